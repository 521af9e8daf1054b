"""Testing a placeholder's format over all the values that it may get."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from botorch_extreme.inputs import InputDistribution
from botorch_extreme.models.runs import MAX_RUNS
from botorch_extreme.study.external.placeholders import written
from botorch_extreme.study.results import MAX_SEED, SEED

_SCORES = np.linspace(-5, 5, 401)
# The greatest rounding error, as a share of the scale: to refuse, and to warn of.
_REFUSED, _WARNED = 0.2, 0.02
_CONSTANTS_SCALE = 0.05  # a constant has no spread, so its scale is this share of its size


@dataclass(frozen=True)
class Probe:
    """Values across a placeholder's range, and the `scale` on which differences matter."""

    values: list[Any]
    scale: float


def probes(
    inputs: InputDistribution, fidelities: Mapping[Any, Mapping[str, Any]]
) -> dict[str, Probe]:
    """Return a probe for each placeholder that is a number."""
    found = {SEED: Probe([1, 123_456_789, MAX_SEED], 1), "run": Probe([0, MAX_RUNS - 1], 1)}
    fixed: dict[str, list[Any]] = {name: [value] for name, value in inputs.constants.items()}
    for table in fidelities.values():
        for name, value in table.items():
            fixed.setdefault(name, []).extend([] if isinstance(value, str) else [value])
    for name, numbers in fixed.items():
        least = min((abs(number) for number in numbers if number), default=1)
        found[name] = Probe(numbers, _CONSTANTS_SCALE * least)
    quantiles = inputs.snap(inputs.quantiles(special.ndtr(_SCORES))).numpy()
    for j, name in enumerate(inputs.names):
        values = [*quantiles[:, j].tolist(), *inputs.bounds[:, j].tolist()]
        spreads = np.diff(np.interp([-1, 0, 1], _SCORES, quantiles[:, j]))
        steps = np.diff(np.unique(values))
        is_stepped = inputs.discrete[j] and inputs.rows is None
        scale = steps.min() if is_stepped else min(spreads[spreads > 0], default=steps.max())
        found[name] = Probe(values, float(scale))
    for name, array in inputs.arrays.items():
        found[name] = found[array.names[0]]
        if array.field:
            drawn = array.field(np.random.default_rng(0).normal(size=(16, len(array.names))))
            ends = [*drawn[0].tolist(), float(drawn.min()), float(drawn.max())]
            found[name] = Probe(ends, float(np.median(drawn.std(0))))
        if array.names[0] in inputs.labels:
            del found[name]
    return {name: probe for name, probe in found.items() if name not in inputs.labels}


def check_format(name: str, spec: str, probe: Probe) -> str | None:
    """Refuse a format that overflows or rounds a value away. Return a warning if it is coarse."""
    pairs = [(value, written(name, value, spec).strip()) for value in probe.values]
    if not pairs:
        return None
    value, text = max(pairs, key=lambda pair: abs(float(pair[1]) - pair[0]))
    share = abs(float(text) - value) / probe.scale
    fault = f"the format {spec} of `{name}` writes {value:.6g} as {text}"
    if share > _REFUSED:
        raise ValueError(
            f"{fault}, which rounds it away. Give more digits, or an exponent, as in .6e."
        )
    if share > _WARNED:
        return f"{fault}, which makes the results rough. Give more digits."
    return None

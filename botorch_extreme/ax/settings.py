"""The strategy's options: checked once, and stored as plain JSON."""

from __future__ import annotations

import math
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from botorch.acquisition.active_learning import qNegIntegratedPosteriorVariance

from botorch_extreme.acquisition import CRITERIA
from botorch_extreme.acquisition.design import DESIGNS
from botorch_extreme.ax.candidates import Candidates
from botorch_extreme.focus import check_focus
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.inputs.storage import decode_array, decode_inputs, encode_array, encode_inputs
from botorch_extreme.models import check_size

LEAST_INITIAL_RUNS = 4
CORE_RUNS = 8

_CRITERIA: dict[str, type] = {
    **CRITERIA,
    qNegIntegratedPosteriorVariance.__name__: qNegIntegratedPosteriorVariance,
}
_OUTPUT_TRANSFORMS = ("auto", "log", "none")


def default_initial_runs(inputs: InputDistribution) -> int:
    """Return the number of results that the first stage collects, unless told otherwise."""
    return max(LEAST_INITIAL_RUNS, inputs.dim + 1)


@dataclass(frozen=True, eq=False)
class Settings:
    """The arguments of `extreme_strategy`, with the defaults filled in."""

    inputs: InputDistribution
    seed: int
    initial_runs: int
    core_runs: int
    focus: tuple[float, float] | None
    candidates: Candidates | None
    design: str
    core_criterion: type
    criterion: type
    scout: bool
    refit_every: int
    output_transform: str
    outputs: tuple[str, ...] | None

    @classmethod
    def checked(cls, inputs: InputDistribution, **given: Any) -> Settings:
        """Check a user's arguments, all of which must be present."""
        if not isinstance(inputs, InputDistribution):
            raise TypeError(
                "inputs must be an input distribution, such as Independent({...}), "
                f"not {type(inputs).__name__}."
            )
        defaults = {
            "seed": secrets.randbits(31),
            "initial_runs": default_initial_runs(inputs),
            "core_runs": CORE_RUNS,
        }
        given |= {key: value for key, value in defaults.items() if given[key] is None}
        initial_runs = _whole("initial_runs", given["initial_runs"], 1)
        check_size(initial_runs, inputs.dim)
        candidates = given["candidates"]
        if not isinstance(candidates, Candidates | None):
            candidates = Candidates.read(candidates, inputs)
        return cls(
            inputs=inputs,
            seed=_whole("seed", given["seed"], 0),
            initial_runs=initial_runs,
            core_runs=_whole("core_runs", given["core_runs"], 0),
            focus=check_focus(given["focus"]),
            candidates=candidates,
            design=_one_of("design", given["design"], DESIGNS),
            core_criterion=_criterion("core_criterion", given["core_criterion"]),
            criterion=_criterion("criterion", given["criterion"]),
            scout=_one_of("scout", given["scout"], (True, False)),
            refit_every=_whole("refit_every", given["refit_every"], 1),
            output_transform=_one_of(
                "output_transform", given["output_transform"], _OUTPUT_TRANSFORMS
            ),
            outputs=_outputs(given["outputs"]),
        )

    def encode(self) -> dict[str, Any]:
        """Return plain JSON values, or raise a `ValueError` if the inputs cannot be stored."""
        return vars(self) | {
            "inputs": encode_inputs(self.inputs),
            "focus": self.focus and [end if math.isfinite(end) else None for end in self.focus],
            "candidates": self.candidates and encode_array(self.candidates.rows),
            "core_criterion": self.core_criterion.__name__,
            "criterion": self.criterion.__name__,
            "outputs": self.outputs and list(self.outputs),
        }

    @classmethod
    def decode(cls, stored: Mapping[str, Any]) -> Settings:
        """Rebuild what `encode` stored."""
        given = {**stored, "inputs": decode_inputs(stored["inputs"])}
        if stored["candidates"] is not None:
            given["candidates"] = Candidates(decode_array(stored["candidates"]))
        return cls.checked(**given)


def _whole(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def _one_of(name: str, value: Any, choices: Sequence[Any]) -> Any:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def _criterion(name: str, value: Any) -> type:
    if value in _CRITERIA.values():
        return value
    return _CRITERIA[_one_of(name, value, list(_CRITERIA))]


def _outputs(outputs: Any) -> tuple[str, ...] | None:
    if outputs is None:
        return None
    names = [outputs] if isinstance(outputs, str) else list(outputs)
    if not names or not all(isinstance(name, str) for name in names):
        raise TypeError(f"outputs must name at least one metric, not {outputs!r}.")
    return tuple(dict.fromkeys(names))

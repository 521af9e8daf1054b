"""The probability of passing each limit, and of passing any, with a verdict on each."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from botorch_extreme.diagnostics import FOR_VERDICTS
from botorch_extreme.diagnostics.base import Diagnostic
from botorch_extreme.output.check import warnings_about
from botorch_extreme.output.distribution import (
    OutputDistribution,
    propagation_of,
    reliability_warnings,
)
from botorch_extreme.quantities.limits import SYSTEM, Bound, Limit, verdict
from botorch_extreme.runs.derived import MARGIN


class Chance(NamedTuple):
    """A probability, its 95% band, and the reasons not to rely on it."""

    probability: float
    low: float
    high: float
    warnings: tuple[str, ...]


def chance_of(
    distribution: OutputDistribution,
    side: str,
    value: float,
    diagnostics: Sequence[Diagnostic] = FOR_VERDICTS,
) -> Chance:
    """Return the probability of passing a value on its "lower" or its "upper" side.

    One that is too small to resolve is given as it is found, and its band starts at 0.
    """
    statistic, propagation = "sf" if side == "upper" else "cdf", propagation_of(distribution)
    with reliability_warnings():  # those that bear on this value are among the diagnostics'
        p, band = getattr(distribution, statistic)(value), distribution.band(statistic, value)
    warnings = tuple(warnings_about(propagation, diagnostics, (value, value)))
    return Chance(float(p), float(band[0]), float(band[1]), warnings)


def reliability(
    limits: Mapping[str, Limit],
    bounds: Sequence[Bound],
    distribution: Callable[[str], OutputDistribution],
) -> pd.DataFrame:
    """Return the table of `Study.reliability`, given the distribution of each column."""
    sides: dict[Bound, Chance] = {}
    columns = list(dict.fromkeys(bound.column for bound in bounds))
    for column in columns:  # one at a time, since each is large
        answer = distribution(column)
        sides |= {b: chance_of(answer, b.side, b.value) for b in bounds if b.column == column}
    return table_of(
        limits, sides, chance_of(distribution(MARGIN), "upper", 0.0) if len(columns) > 1 else None
    )


def table_of(
    limits: Mapping[str, Limit], sides: Mapping[Bound, Chance], margin: Chance | None
) -> pd.DataFrame:
    """Return a row for each limit and one for the system.

    Args:
        limits: The limits, with their targets.
        sides: The probability of passing each bound.
        margin: That of passing any, if they bound several columns.
    """
    rows = {}
    for name in (name for name in limits if name != SYSTEM):
        rows[name] = _either({b: chance for b, chance in sides.items() if b.limit == name}, margin)
    rows[SYSTEM] = _either(sides, margin, is_all=True)
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="limit"))
    targets = [limits.get(name, Limit()).probability for name in rows]
    table.insert(3, "reliability_index", -special.ndtri(table["probability"]))
    table.insert(4, "target", np.array(targets, dtype=float))
    verdicts = [
        verdict(row.low, row.high, target, is_trusted=not row.warnings)
        for row, target in zip(rows.values(), targets, strict=True)
    ]
    table.insert(5, "verdict", verdicts)
    return table


def _either(
    sides: Mapping[Bound, Chance], margin: Chance | None, *, is_all: bool = False
) -> Chance:
    """Return the probability of passing any of some bounds.

    The two sides of one number exclude each other, so they add. Otherwise it is held between the
    greatest of them and their sum, since the `margin` comes from integration points of its own.
    """
    warnings = tuple(dict.fromkeys(text for each in sides.values() for text in each.warnings))
    numbers = np.array([each[:3] for each in sides.values()])
    greatest, total = numbers.max(0), numbers.sum(0).clip(max=1)
    is_exclusive = len({b.column for b in sides}) == 1 and len({b.side for b in sides}) == len(
        sides
    )
    if is_exclusive:
        probability, low, high = total.tolist()
    elif margin is not None and is_all:
        probability, low, high = np.clip(margin[:3], greatest, total).tolist()
    else:  # only the greatest is sure, and the sum errs on the safe side
        probability, low, high = float(total[0]), float(greatest[1]), float(total[2])
    return Chance(probability, low, high, warnings)

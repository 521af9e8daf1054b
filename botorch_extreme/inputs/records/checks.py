"""Reasons not to rely on the fit to a record. More runs cure none of them."""

from __future__ import annotations

from collections.abc import Iterator
from weakref import WeakKeyDictionary

import numpy as np
from scipy import stats

from botorch_extreme.inputs.records.record import Record
from botorch_extreme.inputs.records.serial import blocks_of, storm_peaks
from botorch_extreme.inputs.records.times import season_weights

FURTHEST = 10
"""How many times rarer than once in the record an event may be, without a warning."""

_SIGNIFICANT = 0.005  # for each column, so that few sound records get a warning
_LEAST_TREND = 0.2  # in standard deviations, from the record's start to its end
_MOST_PARTS = 40  # of the record, whose means are compared
_PEAKS = 40  # the highest, among which a second population is sought
_MOST_APART = 10  # of those
_FOUND: WeakKeyDictionary[Record, list[str]] = WeakKeyDictionary()


def too_short(record: Record, probability: float) -> Iterator[str]:
    """Yield a warning if a probability is far rarer than anything that the record can hold."""
    if (factor := 1 / (probability * record.events)) > FURTHEST * (1 + 1e-3):
        held = f"{record.count:,.0f} observations"
        held = f"{record.events / record.rate:.3g} years" if record.rate else held
        yield (
            f"The record of {', '.join(record.names)} is short for this question. It holds {held}, "
            f"and a probability of {probability:.2g} is {factor:,.0f} times rarer than once in it. "
            "The answer rests on the shape that its tails are assumed to keep. Use the band and "
            "not the estimate, and add data if you can."
        )


def warnings_of(record: Record) -> list[str]:
    """Return the warnings that hold whatever is asked."""
    if record not in _FOUND:
        _FOUND[record] = _searched(record)
    return _FOUND[record]


def _searched(record: Record) -> list[str]:
    found = []
    if record.times is not None and season_weights(record.times) is None:
        found.append(
            f"The record of {', '.join(record.names)} has almost no rows in some months of the "
            "year, so the fit describes only the others. Add data from those months."
        )
    for j in (j for j, period in enumerate(record.periods) if period is None):
        found += [*_trend(record, j), *_second_population(record, j)]
    return found


def _trend(record: Record, j: int) -> Iterator[str]:
    """Regress the means of independent blocks on their times."""
    if not record.is_series:
        return
    count = len(record.X)
    parts = np.arange(count) * min(blocks_of(count, record.memory)[-1] + 1, _MOST_PARTS) // count
    times, means = (
        np.bincount(parts, each) / np.bincount(parts)
        for each in (record.steps / record.steps[-1], record.anomalies[:, j])
    )
    line = stats.linregress(times, means)
    if line.pvalue < _SIGNIFICANT and abs(line.slope) > _LEAST_TREND:
        early, late = (np.median(half) for half in np.array_split(record.X[:, j], 2))
        yield (
            f"{record.names[j]} has a trend: its median is {early:.4g} in the first half of the "
            f"record, and {late:.4g} in the second. The fit takes the record as steady. Fit only "
            "the part that stands for the future, or try the change with `what_if`."
        )


def _second_population(record: Record, j: int) -> Iterator[str]:
    """Compare the spacings of the highest peaks with those of the next ones.

    Under an exponential tail, the gap below the i-th highest is exponential with a mean in
    proportion to 1 / i. The test is made on the values and on their logarithms, and a second
    population must stand out in both, so that a tail that is merely heavy passes.
    """
    if record.weights is not None:
        return
    x, count = record.X[:, j], min(_PEAKS, int(len(record.X) / record.memory) // 2)
    for sign, word in ((1, "highest"), (-1, "lowest")):
        peaks = x[storm_peaks(sign * x, record.steps, record.memory, count + 1)]
        if len(peaks) < 12 or len(np.unique(peaks)) < len(peaks) / 2:  # too coarsely rounded
            continue
        apart = np.arange(1, min(_MOST_APART, len(peaks) // 3) + 1)
        rest, chances = len(peaks) - 1 - apart, np.zeros(len(apart))
        for values in (peaks, np.log(peaks)) if x.min() > 0 else (peaks,):
            sums = (abs(np.diff(values)) * np.arange(1, len(values))).cumsum()
            with np.errstate(divide="ignore"):
                ratios = sums[apart - 1] / apart / ((sums[-1] - sums[apart - 1]) / rest)
            chances = np.maximum(chances, stats.f.sf(ratios, 2 * apart, 2 * rest))
        if chances.min() < _SIGNIFICANT:
            k = int(apart[chances.argmin()])
            which = f"{k} {word} peaks stand" if k > 1 else f"{word} peak stands"
            yield (
                f"{record.names[j]} may hold a second population, such as cyclones or a faulty "
                f"batch. Its {which} apart from the rest: they reach {peaks[0]:.4g}, and the next "
                f"is {peaks[k]:.4g}. The true tail may then lie outside the band. Check those "
                "rows. If they are real, fit each kind of event by itself."
            )

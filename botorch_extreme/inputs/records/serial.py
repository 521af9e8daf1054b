"""Serial dependence: how long a record remembers, its independent blocks, and its storms."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import signal, special, stats

_SIGNIFICANT = 3.5  # standard errors, which the correlation of neighbouring rows must pass
_FADED = 0.05  # the autocorrelation at which a record has forgotten
_BLOCK = 8  # correlation times
_LEAST_BLOCKS = 16
_STORMS = 30  # the highest ones, whose mean length is measured


class History(NamedTuple):
    """Inputs in order of time.

    Attributes:
        X: `N x d` rows.
        steps: The `N` times, counted in rows.
        memory: The correlation time, in rows. Exceedances nearer than this share a storm.
        events: The number of events that a row stands for.
    """

    X: np.ndarray
    steps: np.ndarray
    memory: float
    events: float = 1.0


def rank_scores(X: np.ndarray) -> np.ndarray:
    """Return the normal score of each value's rank in its column."""
    return special.ndtri((stats.rankdata(X, axis=0) - 0.5) / len(X))


def is_sorted(X: np.ndarray) -> bool:
    """Return whether `N x d` rows are sorted by a column, so that their order is not of time."""
    steps = np.diff(X, axis=0)
    return bool(((steps >= 0).all(0) | (steps <= 0).all(0)).any())


def without_seasons(scores: np.ndarray, times: np.ndarray | None) -> np.ndarray:
    """Return `N x d` scores less their yearly cycle, if the times show at least two."""
    if times is None or np.ptp(times) < 2 or np.median(np.diff(times)) > 0.1:
        return scores
    phases = 2 * np.pi * times[:, None] * [1, 2, 3]
    cycle = np.c_[np.ones(len(times)), np.cos(phases), np.sin(phases)]
    return scores - cycle @ np.linalg.lstsq(cycle, scores)[0]


def correlation_time(scores: np.ndarray, times: np.ndarray | None = None) -> float:
    """Return how many of `N x d` rows are worth one independent row. It is 1 if they all are.

    It is the greatest integrated autocorrelation time of any column, or of its size, once any
    yearly cycle is taken out.
    """
    count, longest = len(scores), 1.0
    scores = without_seasons(scores, times)
    for column in (*scores.T, *without_seasons(abs(scores), times).T):
        centred = column - column.mean()
        sums = signal.correlate(centred, centred, method="fft")[count - 1 : count + count // 4]
        if len(sums) > 1 and sums[1] > _SIGNIFICANT * sums[0] / np.sqrt(count):
            correlations = sums[1:] / sums[0]
            kept = np.logical_and.accumulate(correlations > _FADED)
            longest = max(longest, 1 + 2 * float(correlations[kept].sum()))
    return longest


def blocks_of(count: int, memory: float) -> np.ndarray:
    """Return the block of each row. Blocks are long enough to be nearly independent."""
    if memory == 1:
        return np.arange(count)
    blocks = max(round(count / (_BLOCK * memory)), min(_LEAST_BLOCKS, count))
    return np.arange(count) * blocks // count


def storm_peaks(values: np.ndarray, steps: np.ndarray, memory: float, count: int) -> np.ndarray:
    """Return the rows of the `count` highest peaks, which lie more than a `memory` apart."""
    left = values.astype(float)
    peaks: list[np.intp] = []
    while len(peaks) < count and np.isfinite(left[peak := left.argmax()]):
        peaks.append(peak)
        left[peak] = -np.inf
        if memory > 1:
            first, last = np.searchsorted(steps, steps[peak] + np.array([-memory, memory]))
            left[first:last] = -np.inf
    return np.array(peaks)


def storm_length(values: np.ndarray, history: History, probability: np.ndarray) -> np.ndarray:
    """Return the mean number of events in a storm that pass the level of each probability.

    It is measured at the level of the record's 30th storm. Beyond that, it shrinks as the inverse
    of the normal score, as it does for a Gaussian process by Rice's formula.
    """
    _, steps, memory, events = history
    count = max(min(_STORMS, round(len(values) / (4 * memory))), 1)
    peaks = storm_peaks(values, steps, memory, count)
    passing = int((values >= values[peaks[-1]]).sum())
    scores = (-special.ndtri(p).clip(max=-1) for p in (passing / len(values), probability))
    return 1 + max(events * passing / len(peaks) - 1, 0) * np.minimum(np.divide(*scores), 1)

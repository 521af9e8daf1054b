"""Points that reach both tails of a function of many normal inputs, by subset simulation.

No density can be fitted to a tail in hundreds of dimensions from a few hundred points, so this fits
none (Au and Beck, 2001). The highest tenth of the points start Markov chains that stay above the
rest, and so fill the next tenth of the probability. Each move is

    z' = sqrt(1 - s^2) z + s e,    e standard normal

which keeps the normal distribution in any dimension (Papaioannou, Betz, Zwirglmaier and Straub,
2015). A separate extreme keeps its share of the chains for as long as it has any.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from botorch_extreme.inputs.normal_space import sobol

_MOVES = 10  # of each chain, at each level
_FIRST_CHAINS = 64  # the plain points are so many times as many as the chains of one tail
_ACCEPTED = 0.44  # the share of the moves at which the step s aims
_LEAST_CHAINS = 16


class Points(NamedTuple):
    """`N x d` normal points, with their `N` probabilities and the function's `N` values."""

    Z: np.ndarray
    weights: np.ndarray
    values: np.ndarray

    def take(self, kept: np.ndarray) -> Points:
        """Return some of them."""
        return Points(self.Z[kept], self.weights[kept], self.values[kept])

    @staticmethod
    def join(parts: list[Points]) -> Points:
        """Return all the points of some parts."""
        return Points(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass
class _Tail:
    """The points beyond the latest level in one tail, and the list that those before it join."""

    sign: int
    beyond: Points
    settled: list[Points]
    level: float = -np.inf
    step: float = 0.6

    def advance(self, share: float) -> bool:
        """Raise the level, so that about a `share` stays beyond it. Return whether any does."""
        heights, weights = self.sign * self.beyond.values, self.beyond.weights
        order = np.argsort(-heights, kind="stable")
        last = np.searchsorted(weights[order].cumsum(), share * weights.sum())
        self.level = heights[order[min(last, len(order) - 1)]]
        is_beyond = heights > self.level
        if is_beyond.any():  # otherwise the tail ends on a plateau
            self.settled.append(self.beyond.take(~is_beyond))
            self.beyond = self.beyond.take(is_beyond)
        return bool(is_beyond.any())


def split(
    evaluate: Callable[[np.ndarray], np.ndarray],
    dim: int,
    count: int,
    rarest: float,
    replicates: int,
    rng: np.random.Generator,
) -> list[Points]:
    """Return independent sets of points, the weights of each of which sum to 1.

    Args:
        evaluate: Maps `n x dim` standard normal points to `n` values.
        dim: Their number of columns.
        count: The number of plain points in each set. The tails add about as many again.
        rarest: The least probability to reach in each tail.
        replicates: The number of sets. They are evaluated together, which is quicker.
        rng: Draws the points.
    """
    chains = max(count // _FIRST_CHAINS, _LEAST_CHAINS)
    share, sets, tails = min(chains / count, 0.25), [], []
    for _ in range(replicates):
        Z = special.ndtri(sobol(count, dim, int(rng.integers(2**31))))
        plain = Points(Z, np.full(count, 1 / count), evaluate(Z))
        sets.append(settled := [plain])
        for sign in (-1, 1):
            rest = settled.pop()
            tail = _Tail(sign, rest, settled)
            if tail.advance(share):
                tails.append(tail)
            else:
                settled.append(rest)
    while tails:
        _spread(evaluate, tails, chains, rng)
        going = []
        for tail in tails:
            is_deep = tail.beyond.weights.sum() / _MOVES < rarest
            if not is_deep and tail.advance(1 / _MOVES):
                going.append(tail)
            else:
                tail.settled.append(tail.beyond)
        tails = going
    return list(map(Points.join, sets))


def _spread(
    evaluate: Callable[[np.ndarray], np.ndarray],
    tails: list[_Tail],
    chains: int,
    rng: np.random.Generator,
) -> None:
    """Replace the points beyond each tail's level by those that chains from them visit."""
    starts = []
    for tail in tails:
        weights = tail.beyond.weights
        places = (np.arange(chains) + rng.random()) / chains * weights.sum()
        starts.append(tail.beyond.take(np.searchsorted(weights.cumsum()[:-1], places)))
    first = Points.join(starts)
    Z, values = first.Z.copy(), first.values.copy()
    signs, levels, steps = np.transpose([(each.sign, each.level, each.step) for each in tails])
    owner = np.arange(len(tails)).repeat(chains)
    # A point is kept once, with the number of moves for which its chain stayed there.
    latest, visits = np.arange(len(Z)), np.zeros(len(Z) * (_MOVES + 1))
    found, owners, total = [first], [owner], len(Z)
    for _ in range(_MOVES):
        s = steps[owner, None]
        proposed = np.sqrt(1 - s * s) * Z + s * rng.standard_normal(Z.shape)
        heights = evaluate(proposed)
        moved = np.flatnonzero(signs[owner] * heights > levels[owner])
        Z[moved], values[moved] = proposed[moved], heights[moved]
        found.append(Points(Z[moved], np.zeros(len(moved)), values[moved]))
        owners.append(owner[moved])
        latest[moved], total = total + np.arange(len(moved)), total + len(moved)
        visits[latest] += 1
        rates = np.bincount(owner[moved], minlength=len(tails)) / chains
        steps = np.minimum(steps * np.exp((rates - _ACCEPTED) / 2), 1.0)
    (Z, _, values), owner = Points.join(found), np.concatenate(owners)
    visited = Points(Z, visits[:total], values)
    for k, tail in enumerate(tails):
        own = visited.take((owner == k) & (visited.weights > 0))
        weights = own.weights * tail.beyond.weights.sum() / own.weights.sum()
        tail.beyond, tail.step = Points(own.Z, weights, own.values), steps[k]

"""Quick estimates of the cost and the safety of many designs, on the surrogates.

A requirement is met where a quantile of its margin is at most 0. The margin is the greatest excess
over its bounds, and the quantile is that at its target probability. Unlike the probability of
failure, that quantile changes smoothly even far from the limit (Moustapha et al., 2016).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from botorch_extreme.core.arrays import as_array
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.inputs.normal_space import sobol
from botorch_extreme.integration.adaptive import tail_points
from botorch_extreme.models.latent import Z95
from botorch_extreme.models.responses.base import Response
from botorch_extreme.optimisation.designs import DesignSpace
from botorch_extreme.optimisation.goal import Goal, Requirement
from botorch_extreme.propagation.plausible import outermost
from botorch_extreme.quantities.limits import Bound

_SMOOTHING = 0.08  # a quantile is averaged over so many normal scores about its own
_COARSE = 4  # so many times fewer points serve to compare designs that lie far apart
_MEAN_SHARE = 4  # a mean needs so many times fewer points than a tail
_PROBES = 64  # designs, and points at one design, that set the scales
_AROUND = np.geomspace(0.5, 2, 15)  # multiples of a tail's probability, which lie at its quantile
_LEAST_UNIT = 0.01  # of how much an output varies between designs


class Sample(NamedTuple):
    """`N` points in the normal space of some `inputs`, and their `N` probabilities."""

    Z: np.ndarray
    weights: np.ndarray
    inputs: InputDistribution


class DesignProblem:
    """A goal, and the responses of the columns that it needs.

    An estimate is made with a `caution`: 0 takes the models as they are, 1 takes every prediction
    at the unsafe end of its 95% interval, and -1 at the safe end.

    Args:
        goal: What is minimised and required.
        responses: One for each of its columns.
        count: About how many points integrate each tail.
        seed: Fixes the points.
        inflations: How many times too sure of itself each response is. By default none is.
        lean: If the inputs are uncertain, each tail is taken under the plausible ones at the unsafe
            end of its band if this is 1, and at the safe end if it is -1.

    Attributes:
        space: The designs that may be chosen.
        tails: The requirements, and after them the cost if that is a quantile.
        samples: The points that integrate each tail. They suit the design that `adapt` last got.
        units: For each column, about its standard deviation at one design.
    """

    def __init__(
        self,
        goal: Goal,
        responses: Mapping[str, Response],
        *,
        count: int,
        seed: int,
        inflations: Mapping[str, float] | None = None,
        lean: int = 1,
    ) -> None:
        self._lean = lean
        self.goal, self.responses, self.seed = goal, responses, seed
        self._inputs, self._count, self._inflations = goal.inputs, count, inflations or {}
        self.space = DesignSpace(goal.inputs, goal.constraints)
        designs, names = goal.inputs.designs, goal.inputs.names
        self._has_noise = any(each.space.has_noise for each in responses.values())
        is_random = [name not in designs or designs[name].has_scatter for name in names]
        self._random = np.flatnonzero([*is_random, self._has_noise])
        self._dim = max(len(self._random), 1)
        self._plain = special.ndtri(sobol(count // _MEAN_SHARE, self._dim, seed))
        self.tails = list(goal.requirements)
        if quantile := goal.cost.quantile:
            name, side = goal.cost.quantity.text, "upper" if quantile.score > 0 else "lower"
            probability = float(special.ndtr(-abs(quantile.score)))
            self.tails.append(Requirement(name, [Bound(name, name, side, 0.0)], probability))
        probes = self.space.spread(_PROBES, seed)
        centre = probes[abs((probes - probes.mean(0)) / (np.ptp(probes) or 1)).sum(1).argmin()]
        self.units = {column: self._unit(column, probes, centre) for column in goal.columns}
        self.adapt(centre)

    def _unit(self, column: str, designs: np.ndarray, centre: np.ndarray) -> float:
        within = self.predictions(column, self.points(centre[None], self._plain[:_PROBES]), 0)[0]
        between = self.predictions(column, self.points(designs, np.zeros((1, self._dim))), 0)[0]
        return max(_spread(within), _LEAST_UNIT * _spread(between)) or abs(within[0]) or 1.0

    def points(
        self, designs: np.ndarray, Z: np.ndarray, inputs: InputDistribution | None = None
    ) -> Tensor:
        """Return the `m N` integration points of `m x k` designs, each with `N` normal values."""
        inputs = inputs or self._inputs
        scores = np.zeros((len(designs) * len(Z), inputs.dim + 1))
        scores[:, self._random] = np.tile(Z, (len(designs), 1))[:, : len(self._random)]
        columns = {}
        for name, sizes in self.space.columns(designs.repeat(len(Z), 0)).items():
            j = inputs.names.index(name)
            built = sizes + inputs.designs[name].scatter(sizes) * scores[:, j]
            columns[j] = built.clip(*inputs.bounds[:, j].tolist())
        X = inputs.from_normal_at(scores[:, :-1], columns)
        return torch.from_numpy(np.c_[X, scores[:, -1]] if self._has_noise else X)

    @torch.no_grad()
    def predictions(
        self, column: str, points: Tensor, caution: float, *, uncensored: bool = True
    ) -> np.ndarray:
        """Return `2 x n` values of a column, moved down and moved up by the `caution`.

        By default they carry on past any plateau, so that a margin has a slope there too.
        """
        response = self.responses[column].uncensored() if uncensored else self.responses[column]
        points = points.to(response.like)
        if not caution:
            return np.broadcast_to(as_array(response.predict(points)), (2, len(points)))
        ends = response.latent_interval(points)
        reach = caution * self._inflations.get(column, 1.0) * (ends - ends.mean(0))
        return np.nan_to_num(as_array(response.to_output(ends.mean(0) + reach))).clip(-1e300, 1e300)

    def excesses(self, bounds: Sequence[Bound], points: Tensor, caution: float) -> np.ndarray:
        """Return how far each of `B` bounds is passed at `n` points, in its column's `units`."""
        found = {c: self.predictions(c, points, caution) for c in {b.column for b in bounds}}
        return np.array(
            [
                b.sign * (found[b.column][int(b.sign > 0)] - b.value) / self.units[b.column]
                for b in bounds
            ]
        )

    def adapt(self, design: np.ndarray) -> None:
        """Gather the points of each tail where one design reaches it."""
        self.samples, self._coarse = [], []
        for tail in self.tails:
            fine, coarse = self._gathered(design, tail, self._inputs)
            if plausible := self._inputs.plausible:
                margins = [self._margin(design, tail, each, coarse.Z) for each in plausible]
                score = -special.ndtri(tail.probability)
                levels = self._lean * tail_quantile(np.array(margins), coarse.weights, score)
                fine, coarse = self._gathered(design, tail, plausible[outermost(levels.tolist())])
            self.samples.append(fine)
            self._coarse.append(coarse)
        self._deciding = self._deciding_points(design) if self.goal.crashes else []
        probes = self.space.spread(_PROBES, self.seed)
        if self._deciding and not (self.slacks(probes, 1) >= 0).all(1).any():
            self._deciding = []  # no design avoids the crashes, so the bands must allow for them

    def _deciding_points(self, design: np.ndarray) -> list[np.ndarray]:
        """Return the normal values of a typical run, and of some at each tail's quantile."""
        found = [np.zeros((1, self._dim))]
        for tail, (Z, weights, inputs) in zip(self.tails, self.samples, strict=True):
            order = np.argsort(-self._margin(design, tail, inputs, Z))
            ranks = np.searchsorted(weights[order].cumsum(), tail.probability * _AROUND)
            found.append(Z[order[ranks.clip(max=len(Z) - 1)]])
        return found

    def slacks(self, designs: np.ndarray, caution: float) -> np.ndarray:
        """Return `m x c` numbers, which are negative where one of `m x k` designs is ruled out.

        It is if it breaks a constraint, or if most of the runs that would decide on it crash.
        """
        slacks = [self.space.slacks(designs)]
        for Z in self._deciding:
            assert self.goal.crashes is not None
            X = self.points(designs, Z)[:, : self._inputs.dim]
            clearances = self.goal.crashes.clearance(X, special.ndtr(Z95 * caution))
            slacks.append(np.median(clearances.reshape(len(designs), -1), axis=1, keepdims=True))
        return np.hstack(slacks)

    def _margin(
        self, design: np.ndarray, tail: Requirement, inputs: InputDistribution, Z: np.ndarray
    ) -> np.ndarray:
        return self.excesses(tail.bounds, self.points(design[None], Z, inputs), 0).max(0)

    def _gathered(
        self, design: np.ndarray, tail: Requirement, inputs: InputDistribution
    ) -> list[Sample]:
        margin = partial(self._margin, design, tail, inputs)
        counts = self._count, self._count // _COARSE
        found = tail_points(margin, self._dim, tail.probability, counts, self.seed)
        return [Sample(*each, inputs) for each in found]

    def evaluate(
        self, designs: np.ndarray, caution: float, *, coarse: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the `m` costs of `m x k` designs, and their `m x R` margins."""
        quantiles = np.empty((len(designs), len(self.tails)))
        for k, (Z, weights, inputs) in enumerate(self._coarse if coarse else self.samples):
            _, bounds, probability = self.tails[k]
            # For a cost in a lower tail, the unsafe end is the one nearer the median.
            turned = k == len(self.goal.requirements) and bounds[0].sign < 0
            excesses = self.excesses(
                bounds, self.points(designs, Z, inputs), -caution if turned else caution
            )
            values = excesses.max(0).reshape(len(designs), -1)
            quantiles[:, k] = tail_quantile(values, weights, -special.ndtri(probability))
        if self.goal.cost.quantile is None:
            return self._costs(designs, caution, coarse), quantiles
        (bound,) = self.tails[-1].bounds
        return bound.sign * self.units[bound.column] * quantiles[:, -1], quantiles[:, :-1]

    def mean_points(self, designs: np.ndarray, *, coarse: bool = False) -> Tensor:
        """Return the equally weighted points that give the outputs' means at each design."""
        return self.points(designs, self._plain[: len(self._plain) // (_COARSE if coarse else 1)])

    def _costs(self, designs: np.ndarray, caution: float, coarse: bool) -> np.ndarray:
        """With caution, each output's mean moves in turn, and the changes of the cost add up."""
        cost, columns, ends = self.goal.cost, self.space.columns(designs), {}
        for name in cost.outputs(self._inputs):
            points = self.mean_points(designs, coarse=coarse)
            values = self.predictions(name, points, abs(caution), uncensored=False)
            ends[name] = values.reshape(2, len(designs), -1).mean(-1)
            columns[name] = ends[name].mean(0)
        costs = total = cost.of(self._inputs, columns)
        for name in ends if caution else ():
            change = cost.of(self._inputs, columns | {name: ends[name][1]}) - costs
            total = total + np.sign(caution) * abs(np.nan_to_num(change))
        if not np.isfinite(costs).all() and not ends:
            at = self.space.values(designs[np.isfinite(costs).argmin()])
            raise ValueError(f"minimize={str(cost)!r} is not finite at {at}. Correct it.")
        return np.nan_to_num(total, nan=np.inf)

    @cached_property
    def cost_scale(self) -> float:
        """How much the cost varies between designs."""
        costs = self.evaluate(self.space.spread(_PROBES, self.seed), 0, coarse=True)[0]
        return _spread(costs) or abs(float(costs[0])) or 1.0


def tail_quantile(values: np.ndarray, weights: np.ndarray, score: float) -> np.ndarray:
    """Return an upper quantile of each row of `m x N` values, by its normal score.

    It is a weighted mean of the sorted values near it, so it changes continuously with them.
    """
    order = np.argsort(-values, axis=-1)
    beyond = special.ndtri(weights[order].cumsum(-1).clip(1e-300, 1 - 1e-9))
    reached = special.ndtr((beyond + score) / _SMOOTHING)
    reached[..., -1] = 1.0
    return (np.diff(reached, prepend=0.0) * np.take_along_axis(values, order, -1)).sum(-1)


def _spread(values: np.ndarray) -> float:
    """Return the standard deviation that the quantiles of some values would have if normal."""
    return float(np.ptp(np.quantile(values, special.ndtr([-1, 1])))) / 2

"""The search for the cheapest design that meets its requirements, on the surrogates."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize

from botorch_extreme.optimisation.problem import DesignProblem

_PENALTY = 100.0  # scales of the cost, for each unit by which a requirement is missed
_TOLERANCE = 1e-3  # by which a margin may pass 0
_SPREAD = 96  # designs that are compared before any is refined
_STEP = 5e-4  # of a finite difference, as a share of a variable's range
_WIDE_MOVE, _NARROW_MOVE = 0.2, 0.02  # the first move limits, as shares of a variable's range
_ITERATIONS = 30
_COARSE_GAIN, _LEAST_GAIN = 2e-3, 1e-4  # of the merit, below which a step is not worth taking
_HOPELESS = 2.0  # a start is given up if so many times its slopes could not mend a constraint
_ROUNDS = 30  # of moves among discrete values
_REFINED_NEIGHBOURS = 6
_INSIDE, _MOST_INSIDE = 1e-6, 0.01  # how far inside a constraint a step aims, so that it ends there


class Solution(NamedTuple):
    """A design, with its cost and its margins. The least `merit` is the best."""

    merit: float
    design: np.ndarray
    cost: float
    margins: np.ndarray

    @property
    def is_feasible(self) -> bool:
        """Whether it meets every requirement."""
        return bool((self.margins <= 2 * _TOLERANCE).all())


@dataclass(frozen=True)
class Solver:
    """Minimises the cost, plus a steep penalty on the worst margin above 0.

    So if no design meets the requirements, the one that comes nearest is found.

    Attributes:
        problem: What estimates the costs and the margins.
        caution: That of its estimates.
        offsets: Added to the margins.
    """

    problem: DesignProblem
    caution: float
    offsets: np.ndarray | float = 0.0

    def solutions(self, designs: np.ndarray, *, coarse: bool = False) -> list[Solution]:
        """Evaluate `m x k` designs."""
        costs, margins = self.problem.evaluate(designs, self.caution, coarse=coarse)
        margins = np.arcsinh(margins + self.offsets)  # some are vast, far from their limits
        missed = (margins.max(1, initial=0) - _TOLERANCE).clip(0)
        merits = costs / self.problem.cost_scale + _PENALTY * missed
        is_allowed = (self.problem.slacks(designs, self.caution) >= 0).all(1)
        rows = np.where(is_allowed, merits, np.inf).tolist(), designs, costs.tolist(), margins
        return list(map(Solution, *rows))

    def search(self, starts: int, known: np.ndarray | None = None) -> Solution:
        """Refine the most promising of many designs, and any `known` one. Return the best."""
        problem = self.problem
        spread = self.solutions(problem.space.spread(_SPREAD, problem.seed), coarse=True)
        designs = self._promising(spread, starts) + ([] if known is None else [known])
        return _best(self.refined(design, coarse=True) for design in designs)

    def _promising(self, solutions: list[Solution], count: int) -> list[np.ndarray]:
        """Return the best designs, in turn with those that are cheap and only narrowly miss."""
        scale = self.problem.cost_scale
        orders = (
            sorted(solutions, key=lambda each: each.merit),
            sorted(solutions, key=lambda each: each.cost / scale + each.margins.max(initial=0)),
        )
        ranked = [each.design for pair in zip(*orders, strict=True) for each in pair]
        return list({design.tobytes(): design for design in ranked}.values())[:count]

    def refined(self, design: np.ndarray, *, coarse: bool = False) -> Solution:
        """Return the best design near one, by steps of the discrete variables and by gradient."""
        space = self.problem.space
        seen: set[bytes] = set()
        best = self._by_gradient(design, space.is_continuous, coarse)
        # Single steps stall on a long list of values. A Python function may take no others.
        if space.is_long.any() and self.problem.goal.cost.quantity.tree is not None:
            relaxed = self._by_gradient(design, space.is_continuous | space.is_long, coarse).design
            nearest = self._by_gradient(space.nearest(relaxed), space.is_continuous, coarse)
            best = _best([best, nearest, *self._after_a_step(nearest.design, set(), coarse)])
        for _ in range(_ROUNDS):
            if (better := _best([best, *self._after_a_step(best.design, seen, coarse)])) is best:
                break
            best = better
        return best

    def _after_a_step(self, design: np.ndarray, seen: set[bytes], coarse: bool) -> list[Solution]:
        """Return the promising neighbours whose discrete values are not yet `seen`, refined."""
        is_continuous = self.problem.space.is_continuous
        seen.add(design[~is_continuous].tobytes())
        neighbours = self.problem.space.neighbours(design)
        is_new = [each[~is_continuous].tobytes() not in seen for each in neighbours]
        found = self.solutions(neighbours[is_new], coarse=coarse) if any(is_new) else []
        if not is_continuous.any():
            return found
        starts = self._promising(found, _REFINED_NEIGHBOURS)
        seen.update(start[~is_continuous].tobytes() for start in starts)
        return [self._by_gradient(start, is_continuous, coarse) for start in starts]

    def _by_gradient(self, start: np.ndarray, is_free: np.ndarray, coarse: bool) -> Solution:
        """Move some of the variables by sequential linear programming, with move limits.

        A variable's limit halves when it turns back. A method with a line search is easily lost
        here, since one long step can reach designs that all fail alike.
        """
        space, scale = self.problem.space, self.problem.cost_scale
        free = np.flatnonzero(is_free)
        if not len(free):
            return self.solutions(start[None], coarse=coarse)[0]
        low, width, visited = space.low[free], (space.high - space.low)[free], []
        u, last = (start[free] - low) / width, np.zeros(len(free))
        limits = np.full(len(free), _WIDE_MOVE if coarse else _NARROW_MOVE)
        for _ in range(_ITERATIONS):
            steps = np.where(u < 0.5, _STEP, -_STEP)
            designs = np.tile(start, (len(free) + 1, 1))
            designs[:, free] = low + width * (u + np.vstack([0 * u, np.diag(steps)]))
            found = self.solutions(designs.clip(space.low, space.high), coarse=coarse)
            visited.append(found[0])
            # A curved constraint is left a little at each step, so the next aims as far inside.
            slacks = self.problem.slacks(designs, self.caution)
            broken = _INSIDE + (-slacks[0]).clip(0, _MOST_INSIDE) - slacks
            values = np.c_[[[each.cost / scale, *each.margins] for each in found], broken]
            slopes = ((values[1:] - values[0]) / steps[:, None]).T
            reach = abs(slopes[len(slopes) - slacks.shape[1] :]).sum(1)  # over the whole ranges
            if not np.isfinite(slopes).all() or (slacks[0] + _HOPELESS * reach < 0).any():
                break
            ends = np.c_[np.maximum(-u, -limits), np.minimum(1 - u, limits)]
            move, gain = _linear_step(values[0], slopes, ends, len(found[0].margins))
            if gain < (_COARSE_GAIN if coarse else _LEAST_GAIN) and found[0].merit < np.inf:
                break
            limits *= np.where(move * last < 0, 0.5, np.where(abs(move) > 0.99 * limits, 1.2, 1))
            u, last, limits = u + move, move, limits.clip(max=_WIDE_MOVE)
        return _best(visited)


def _best(solutions: Iterable[Solution]) -> Solution:
    return min(solutions, key=lambda each: each.merit)


def _linear_step(
    values: np.ndarray, slopes: np.ndarray, ends: np.ndarray, margins: int
) -> tuple[np.ndarray, float]:
    """Return the move within some `ends` that lowers the linearised merit most, and by how much.

    Args:
        values: The cost, the margins, and by how much each constraint is broken.
        slopes: Their Jacobian.
        ends: The least and the greatest move of each variable.
        margins: How many of the values are margins.
    """
    # Two further variables bound the worst margin and the worst constraint, which counts for more.
    is_margin = np.arange(len(values) - 1) < margins
    result = optimize.linprog(
        np.r_[slopes[0], _PENALTY, _PENALTY**2],
        np.c_[slopes[1:], -1.0 * is_margin, -1.0 * ~is_margin],
        -values[1:],
        bounds=[*map(tuple, ends), (0, None), (0, None)],
    )
    if result.x is None:
        return np.zeros(len(ends)), 0.0
    missed = values[1:][is_margin].max(initial=0)
    # A margin within the tolerance is met, so bringing it to 0 gains nothing.
    return result.x[:-2], abs(_PENALTY * missed * (missed > _TOLERANCE) - result.fun)

"""Families of simulators with an extreme hidden far out, or with crashes.

Each case is a smooth response to skewed inputs, plus one feature at a random place. The feature
depends on one to three of the inputs. Its shapes differ from those of the surrogate's own kernels.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special, stats

from benchmarks.problems import Problem

MARGINALS = (stats.norm(), stats.gumbel_r(), stats.lognorm(0.2), stats.weibull_min(2.5))
BUDGETS = {2: 40, 3: 50, 4: 60, 6: 70}

# Each takes how far a point lies past the feature's centre, and how far to its side.
Shape = Callable[[np.ndarray, np.ndarray], np.ndarray]
TUNED: dict[str, Shape] = {
    "cone": lambda past, side: 7 * (1 - np.hypot(past, side) / 1.5).clip(0),
    "lorentzian": lambda past, side: 7 / (1 + (past**2 + side**2) / 0.55**2),
    "ramp": lambda past, side: 4 * (past / 0.4).clip(0, 1),
    "plain": lambda past, side: 0 * past,
}
HELD_OUT: dict[str, Shape] = {
    "bump": lambda past, side: 7 * np.cos(np.hypot(past, 0.7 * side).clip(max=np.pi / 2)) ** 2,
    "cliff": lambda past, side: 4.0 * (past > 0.1 * side**2),
    "onset": lambda past, side: 4 * (past + 0.5).clip(0) ** 2,
    "plain": TUNED["plain"],
}


def case(number: int, shapes: dict[str, Shape]) -> Problem:
    """The shape cycles fastest, and then the number of inputs."""
    rng = np.random.default_rng([number, 7])
    kind, dim = list(shapes)[number % 4], list(BUDGETS)[number // 4 % 4]
    marginals = [MARGINALS[i] for i in rng.integers(len(MARGINALS), size=dim)]
    mean, std = np.array([[each.mean(), each.std()] for each in marginals]).T
    slope, curve = _direction(rng, dim), _direction(rng, dim)
    involved = rng.permutation(dim)[: rng.choice([1, 2, 2, 3])]
    way, far = _direction(rng, len(involved)), rng.uniform(2.5, 3.5)

    def simulate(x: np.ndarray) -> np.ndarray:
        s = (x - mean) / std
        z = np.column_stack([scores(marginals[j], x[:, j]) for j in involved])
        along = z @ way
        side = np.sqrt(((z**2).sum(1) - along**2).clip(0))
        usual = (
            10 + s @ slope + 0.5 * np.hypot(1.5, s @ curve) + 0.2 * np.tanh(s[:, 0] * s[:, 1] / 4)
        )
        return usual + shapes[kind](along - far, side)

    return Problem(f"{kind}{dim}", kind, simulate, marginals, BUDGETS[dim])


def crashing(
    problem: Problem, number: int, kind: str
) -> tuple[Callable[[np.ndarray], bool], float]:
    """Whether the run at a point crashes, and the probability of the region where all do."""
    rng = np.random.default_rng([number, 8])
    if kind != "region":
        return lambda x: rng.random() < {"none": 0.0, "chance": 0.1}[kind], 0.0
    way, far = _direction(rng, 2), rng.uniform(1.3, 2.3)
    pair = problem.marginals[:2]
    return lambda x: way @ list(map(scores, pair, x)) > far, float(special.ndtr(-far))


def scores(marginal, x: np.ndarray) -> np.ndarray:
    return special.ndtri(marginal.cdf(x).clip(1e-15, 1 - 1e-15))


def _direction(rng: np.random.Generator, dim: int) -> np.ndarray:
    vector = rng.normal(size=dim)
    return vector / np.linalg.norm(vector)

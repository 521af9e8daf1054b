"""The probability that an output which is nearly always 0 is not, as for overtopping.

python -m benchmarks.plateaus [--seeds 3] [--first-seed 0]
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy import stats

import botorch_extreme as bx
from benchmarks.speed import run_parts
from benchmarks.summary import table

Level = Callable[[np.ndarray], np.ndarray]
# The number of normal inputs, the budget, and the level of which only the excess is returned.
LEVELS: list[tuple[int, int, Level]] = [
    (2, 28, lambda z: z[0] + z[1]),
    (2, 32, lambda z: np.hypot(z[0] + 0.2, 0.6 * z[1])),
    (3, 36, lambda z: z[0] + 0.25 * z[1] ** 2 + 0.3 * z[2]),
    (3, 36, lambda z: z[0] + 0.6 * np.sin(1.5 * z[1]) + 0.4 * z[2]),
    (4, 40, lambda z: np.exp(0.3 * z[0] + 0.2 * z[1]) * (1 + 0.1 * z[2]) + 0.1 * np.sin(z[3])),
]
SAMPLES = 3_000_000


def study(dim: int, budget: int, level: Level, p: float, seed: int) -> tuple[float, bool, bool]:
    """The factor by which the estimate is off, whether its band held, and whether it warned."""
    crest = np.quantile(level(np.random.default_rng(0).normal(size=(dim, SAMPLES))), 1 - p)
    inputs = bx.Independent({"z": bx.Repeated(stats.norm(), count=dim)})
    options = {"limits": {"output": bx.Limit(upper=0)}, "seed": seed, "progress": False}
    done = bx.estimate(lambda z: max(level(z) - crest, 0), inputs, budget, **options)
    row, slack = done.reliability().iloc[0], 2 * np.sqrt(p / SAMPLES)
    held = row["low"] - slack <= p <= row["high"] + slack
    return max(row["probability"] / p, p / row["probability"]), held, bool(row["warnings"])


def edges(seeds: range) -> None:
    rows = []
    for p in (1e-2, 3e-4):
        found = [study(*each, p, seed) for each, seed in product(LEVELS, seeds)]
        factors, held, warned = np.array(found, dtype=float).T
        counts = (f"{each.sum():.0f}" for each in (held, warned, (1 - held) * (1 - warned)))
        errors = (f"{x:.3g}" for x in (np.median(factors), factors.max()))
        rows.append([f"{p:g}", str(len(found)), *errors, *counts])
    table(["probability", "studies", "median factor", "worst", "held", "warned", "fooled"], rows)


if __name__ == "__main__":
    run_parts(__doc__, {"edges": edges}, seeds=3)

"""How often a study notices jitter of 1% that was not stated, and how often it imagines some.

python -m benchmarks.jitter
"""

from __future__ import annotations

import warnings

import numpy as np
import torch

import botorch_extreme as bx
from benchmarks.problems import PROBLEMS
from benchmarks.studies import inputs_of

NAMES = ("ripple1", "peaks2", "heavy3", "resonance3", "decades4", "softening5", "piston7", "wing10")
RUNS = 30


def noticed(name: str, size: float, seed: int) -> bool:
    problem, rng = PROBLEMS[name], np.random.default_rng(seed)

    def simulate(**point: float) -> float:
        return problem.simulate(np.array([[*point.values()]]))[0] * (1 + size * rng.normal())

    study = bx.estimate(simulate, inputs_of(problem), RUNS, seed=seed, progress=False)
    return study.distribution().check().noise > 0


def main() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", bx.ReliabilityWarning)
    for size, seeds in ((0.01, range(2)), (0.0, range(1))):
        found = [noticed(name, size, seed) for name in NAMES for seed in seeds]
        print(f"jitter of {size:.0%}: noise reported in {sum(found)} of {len(found)} studies")


if __name__ == "__main__":
    main()

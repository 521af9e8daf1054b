"""Four workers against one, with an external solver that sleeps.

Both studies are run from a study file. The error is the mean miss of the 1e-2, 1e-3 and 1e-4
upper tail levels, in standard deviations of the output, against brute force.
"""

from __future__ import annotations

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import special

from botorch_extreme.cli.study_file import StudyFile

TAILS = np.array([1e-2, 1e-3, 1e-4])
RESPONSE = "exp(0.4 * a) * (2 + sin(1.5 * b)) + 0.3 * a * b"

# Run times vary by half either way, as real ones do, so that the workers fall out of step.
SOLVER = f"""
import random, sys, time
from math import exp, sin
a, b, seconds = map(float, sys.argv[1:])
time.sleep(seconds * random.Random(a).uniform(0.5, 1.5))
print({RESPONSE})
"""

STUDY = """
budget = {budget}
seed = {seed}
inputs.a = {{ distribution = "norm" }}
inputs.b = {{ distribution = "norm" }}

[simulator]
command = ["python", "{{study_dir}}/solver.py", "{{a}}", "{{b}}", "{sleep}"]
workers = {workers}
"""


def true_levels() -> tuple[np.ndarray, float]:
    """The tail levels and the standard deviation, from a fine grid."""
    edges = np.linspace(-6, 6, 2002)
    middles, mass = (edges[1:] + edges[:-1]) / 2, np.diff(special.ndtr(edges))
    names = {"a": middles[:, None], "b": middles[None], "exp": np.exp, "sin": np.sin}
    y, weights = eval(RESPONSE, names).ravel(), np.outer(mass, mass).ravel()
    order = np.argsort(-y)
    levels = np.interp(TAILS, np.cumsum(weights[order]), y[order])
    return levels, float(np.sqrt(weights @ (y - weights @ y) ** 2))


def run_study(**settings: float) -> tuple[float, np.ndarray]:
    """The seconds that a study takes, and its tail levels."""
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "solver.py").write_text(SOLVER)
        (Path(folder) / "study.toml").write_text(STUDY.format(**settings))
        start = time.perf_counter()
        study = StudyFile(Path(folder) / "study.toml").run(progress=False)
        return time.perf_counter() - start, study.distribution().isf(TAILS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budget", type=int, default=40)
    parser.add_argument("--sleep", type=float, default=8.0, help="mean seconds a run")
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()
    truth, std = true_levels()
    seconds, errors = np.zeros((2, args.seeds, 2))
    print("seed  workers  seconds    error")
    for seed in range(args.seeds):
        for j, workers in enumerate((1, 4)):
            seconds[seed, j], levels = run_study(
                budget=args.budget, seed=seed, sleep=args.sleep, workers=workers
            )
            errors[seed, j] = np.mean(np.abs(levels - truth)) / std
            print(
                f"{seed:4} {workers:8} {seconds[seed, j]:8.1f} {errors[seed, j]:8.4f}", flush=True
            )
    one, four = np.median(errors, axis=0)
    print(f"Four workers are {np.median(seconds[:, 0] / seconds[:, 1]):.2f} times as fast.")
    print(f"Their median error is {four / one:.2f} times as large.")


if __name__ == "__main__":
    main()

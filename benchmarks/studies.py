"""Run seeded studies of every problem through Ax, and append one line of JSON for each.

    python -m benchmarks.studies --methods default --seeds 0 1 2 3 4
    python -m benchmarks.summary

Studies that the file already holds are skipped, so several processes can share the work. The file
is kept in the repository: delete it to measure afresh.
"""

from __future__ import annotations

import argparse
import json
import warnings
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from ax.api.client import Client

import botorch_extreme as bx
from benchmarks.problems import PROBLEMS, Problem
from benchmarks.scoring import CORE, RECORDS, TAILS, Truth
from botorch_extreme.ax import quiet

RESULTS = RECORDS / "studies.jsonl"
SHARES = (0.4, 0.6, 0.8, 1.0)  # of the budget, where the error is measured
TOLERANCES = (0.3, 0.1, 0.03)

# A peer's criterion steers from the end of the first stage, on the default surrogate.
METHODS: dict[str, dict[str, Any]] = {
    "default": {},
    "paper": {"criterion": "qLogPdfL1"},
    "theorem-1": {"criterion": "qAsymptoticLogPdf"},
    "likelihood-weighted": {"criterion": "qLikelihoodWeighted", "core_runs": 0},
    "generalised": {"criterion": "qGeneralizedLikelihoodWeighted", "core_runs": 0},
    "integrated-variance": {"criterion": "qNegIntegratedPosteriorVariance", "core_runs": 0},
    "space-filling": {"initial_runs": 1000},
}


@cache
def truth_of(name: str) -> Truth:
    return Truth(PROBLEMS[name])


def inputs_of(problem: Problem) -> bx.Independent:
    return bx.Independent(dict(zip(problem.names, problem.marginals, strict=True)))


def bands(answer: bx.OutputDistribution, truth: Truth) -> dict[str, Any]:
    """The misses and half-widths of the tail quantiles, and how often each kind of band held."""
    values, error = truth.statistics(answer.predict)
    count = 2 * len(TAILS)
    lower, upper, core, density = np.split(values, np.cumsum([len(TAILS), len(TAILS), len(CORE)]))
    asked = (("ppf", TAILS), ("isf", TAILS), ("ppf", CORE), ("pdf", core))
    low, high = np.hstack([answer.band(*each) for each in asked])
    held = (low - 2 * error <= values) & (values <= high + 2 * error)
    # A probability's band holds if it does at some threshold within the truth's own error.
    slack = np.split(2 * error[:count] * np.array([[-1], [1]]), 2, axis=1)
    chances = [answer.band("cdf", lower + slack[0]), answer.band("sf", upper + slack[1])]
    # On a plateau, the probability is the plateau's and not the nominal one.
    off = np.ptp([lower, upper], axis=1) > 0
    inside = np.array([(a.min(0) <= TAILS) & (b.max(0) >= TAILS) for a, b in chances])
    return {
        "miss": abs(np.r_[answer.ppf(TAILS), answer.isf(TAILS)] - values[:count]).tolist(),
        "half_width": ((high - low)[:count] / 2).tolist(),
        "tails": held[:count].mean(),
        "probabilities": inside[off].mean(),
        "core": held[count : -len(CORE)].mean(),
        "density": held[-len(CORE) :][np.isfinite(density)].mean(),
        "warned": bool(answer.check().warnings),
    }


def run(name: str, method: str, seed: int, *, in_full: bool) -> dict[str, Any]:
    """One study's errors. `in_full` adds its runs, its bands, and where it could have stopped."""
    problem, truth = PROBLEMS[name], truth_of(name)
    inputs, client = inputs_of(problem), Client()
    client.configure_experiment(parameters=inputs.ax_parameters())
    client.configure_optimization(objective="y")
    client.set_generation_strategy(bx.extreme_strategy(inputs, seed=seed, **METHODS[method]))
    marks = {round(share * problem.budget): share for share in SHARES}
    record: dict[str, Any] = {"problem": name, "method": method, "seed": seed}
    record |= {"errors": [], "bands": {}, "stops": {}, "runs": []}
    for count in range(1, problem.budget + 1):
        ((index, point),) = client.get_next_trials(1).items()
        x = [point[key] for key in problem.names]
        y = float(problem.simulate(np.array([x]))[0])
        client.complete_trial(index, {"y": y})
        record["runs"] += [x] if in_full else []
        if count in marks:
            answer = bx.fit_client(client)
            record["errors"].append(truth.error(answer.predict))
            if in_full and marks[count] in (0.6, 1.0):
                record["bands"][marks[count]] = bands(answer, truth)
        for tolerance in TOLERANCES[len(record["stops"]) :] if in_full else ():
            if not bx.should_stop(client, tolerance):
                break
            record["stops"][tolerance] = count, truth.error(bx.fit_client(client).predict)
    return record


def read(path: Path) -> list[dict[str, Any]]:
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def append(path: Path, record: dict[str, Any]) -> None:
    """Add a line, with five digits for each number."""
    rounded = json.loads(json.dumps(record), parse_float=lambda text: float(f"{float(text):.5g}"))
    with path.open("a") as file:
        file.write(json.dumps(rounded, separators=(",", ":")) + "\n")


def measure(tasks: Iterable[tuple[str, str, int]], path: Path, in_full: str = "") -> None:
    """Run each (problem, method, seed) that the file lacks, and one method `in_full`."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", bx.ReliabilityWarning)
    for task in tasks:
        if task in {(r["problem"], r["method"], r["seed"]) for r in read(path)}:
            continue
        with quiet():
            record = run(*task, in_full=task[1] == in_full)
        append(path, record)
        print(*task, f"{record['errors'][-1]:.4f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--file", type=Path, default=RESULTS)
    args = parser.parse_args()
    tasks = ((p, m, s) for s in args.seeds for m in args.methods for p in args.problems)
    measure(tasks, args.file, in_full="default")


if __name__ == "__main__":
    main()

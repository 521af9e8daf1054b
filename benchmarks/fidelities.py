"""Studies with a coarse twin, against fine runs alone at the same cost.

    python -m benchmarks.fidelities --seeds 0 1 2

It runs the studies that its records lack, and then prints the table of all of them.
"""

from __future__ import annotations

import argparse
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

import botorch_extreme as bx
from benchmarks.problems import PROBLEMS, Simulator
from benchmarks.scoring import RECORDS, TAILS
from benchmarks.studies import append, inputs_of, read, truth_of
from benchmarks.summary import NEGLIGIBLE, table

RESULTS = RECORDS / "fidelities.jsonl"
COSTS = {"coarse": 0.2, "fine": 1.0}
BUDGET = 24


@dataclass(frozen=True)
class Twin:
    problem: str
    trait: str
    simulate: Simulator


def _distorted(x: np.ndarray) -> np.ndarray:
    return 0.8 * PROBLEMS["peaks2"].simulate(x) + 0.1 * x[:, 0] - 0.03 * x[:, 1] ** 2


def _shifted(x: np.ndarray) -> np.ndarray:
    return PROBLEMS["resonance3"].simulate(x * [1.03, 1, 1])


TWINS = {
    "biased": Twin("peaks2", "scaled, plus a smooth bias", _distorted),
    "detuned": Twin("resonance3", "its resonance is 3% off", _shifted),
    "blind": Twin("jump2", "it lacks the jump", lambda x: x[:, 0] + 0.2 * x[:, 1] ** 2),
    "useless": Twin("peaks2", "unrelated", lambda x: np.sin(x[:, 0] * x[:, 1])),
}


def bands(answer: bx.OutputDistribution) -> np.ndarray:
    return np.hstack([answer.band(side, TAILS) for side in ("ppf", "isf")])


def run(problem_name: str, twin: str | None, seed: int) -> dict[str, Any]:
    problem, truth = PROBLEMS[problem_name], truth_of(problem_name)

    def simulate(fidelity: str = "fine", **point: float) -> float:
        function = TWINS[twin].simulate if fidelity == "coarse" else problem.simulate
        return function(np.array([[*point.values()]]))[0]

    options = {"seed": seed, "progress": False, "fidelities": twin and COSTS}
    study = bx.estimate(simulate, inputs_of(problem), BUDGET, **options)
    answer = study.distribution()
    values, error = (each[: 2 * len(TAILS)] for each in truth.statistics(answer.predict))
    low, high = bands(answer)
    record = {
        "problem": problem_name,
        "twin": twin,
        "seed": seed,
        "error": max(truth.error(answer.predict), NEGLIGIBLE),
        "coverage": np.mean((low - 2 * error <= values) & (values <= high + 2 * error)),
    }
    if twin:
        fine = study.runs[study.runs["fidelity"] == "fine"]
        without = bands(bx.fit(fine[[*answer.inputs.names, answer.name]], answer.inputs))
        record["coarse"] = (len(study.runs) - len(fine)) * COSTS["coarse"] / BUDGET
        record["width"] = np.mean(high - low) / np.mean(without[1] - without[0])
    return record


def summarise(records: list[dict[str, Any]]) -> None:
    def of(problem: str, twin: str | None, key: str) -> list[float]:
        return [r[key] for r in records if (r["problem"], r["twin"]) == (problem, twin)]

    rows = []
    for name, twin in TWINS.items():
        alone, both = (np.median(of(twin.problem, each, "error")) for each in (None, name))
        means = (np.mean(of(twin.problem, name, key)) for key in ("coarse", "coverage"))
        width = np.median(of(twin.problem, name, "width"))
        rows.append([twin.problem, twin.trait, alone, both, alone / both, *means, width])
    headers = ["fine alone", "both", "gain", "coarse share", "coverage", "band, as a multiple"]
    table(["problem", "the coarse version", *headers], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="*", type=int, default=[])
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", bx.ReliabilityWarning)
    for seed in parser.parse_args().seeds:
        for name, twin in TWINS.items():
            for task in ((twin.problem, name, seed), (twin.problem, None, seed)):
                if task not in {(r["problem"], r["twin"], r["seed"]) for r in read(RESULTS)}:
                    append(RESULTS, run(*task))
    summarise(read(RESULTS))


if __name__ == "__main__":
    main()

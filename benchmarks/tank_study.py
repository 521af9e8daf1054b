"""The paper's study on the recorded particle tank: the error against the cost, for three methods.

    python -m benchmarks.tank_study

The truth is the interpolated grid of fine runs, at every group of the first sea state. Our methods
steer by force and moment together. The paper's protocol makes a study for each, and is charged for
one. Studies that the file already holds are skipped: delete it to measure afresh.
"""

from __future__ import annotations

import argparse
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import botorch_extreme as bx
from benchmarks.scoring import RECORDS, density_error
from benchmarks.studies import append, read
from botorch_extreme.cli.demos import PLATFORM_PROTOCOL
from botorch_extreme.problems import PAPER_SEA_STATES, RecordedTank
from botorch_extreme.problems.brute_force import BruteForce
from botorch_extreme.report import format_table

TAIL = 1e-3
COSTS = (8, 12, 16, 20)  # in fine runs
LOADS = ("force", "moment")


def methods(tank: RecordedTank) -> dict[str, list[dict[str, Any]]]:
    """The options of each method's studies."""
    return {
        "paper's protocol": [{"outputs": [load], **PLATFORM_PROTOCOL} for load in LOADS],
        "our defaults": [{}],
        "two fidelities": [{"fidelities": tank.costs}],
    }


def scores(
    tank: RecordedTank, groups: bx.Empirical, seed: int, options: dict[str, Any]
) -> Iterator[dict[str, Any]]:
    """One study, which is resumed with each larger budget, and scored there."""
    truth, weights = tank.evaluate(groups.table), np.full(len(groups.table), 1 / len(groups.table))
    with tempfile.TemporaryDirectory() as folder:
        for cost in COSTS:
            study = bx.estimate(
                tank, groups, cost, seed=seed, directory=folder, progress=False, **options
            )
            for load in study.outputs:
                answer, values = study.distribution(load), truth[load].to_numpy()
                quantile, (low, high) = BruteForce(values).isf(TAIL), answer.band("isf", TAIL)
                yield {
                    "load": load,
                    "cost": cost,
                    "runs": len(study.runs),
                    "density": density_error(values, answer.predict(groups.table), weights),
                    "quantile": float(abs(answer.isf(TAIL) / quantile - 1)),
                    "held": bool(low <= quantile <= high),
                }


def describe(tank: RecordedTank, groups: bx.Empirical) -> None:
    print(f"{len(groups.table):,} groups. Mean seconds of a run:")
    print(tank.runs.groupby("fidelity")["seconds"].mean().round(1).to_dict())
    fine, coarse = (tank.evaluate(groups.table, fidelity=name) for name in ("fine", "coarse"))
    for load in LOADS:
        low, high = np.quantile(coarse[load] / fine[load], [0.025, 0.975])
        print(
            f"{load}: the {TAIL:g} quantile is {BruteForce(fine[load]).isf(TAIL):.4g}. "
            f"Coarse over fine is {low:.2f} to {high:.2f} for 95% of the groups."
        )


def summarise(records: list[dict[str, Any]]) -> None:
    table = pd.DataFrame([{"method": r["method"], **s} for r in records for s in r["scores"]])
    for error, style in (("density", "{:.3f}"), ("quantile", "{:.2%}")):
        rows = [
            [*key, *part.groupby("cost")[error].median().map(style.format)]
            for key, part in table.groupby(["load", "method"], sort=False)
        ]
        print(f"\nMedian error of the {error}, at each cost")
        print(format_table(["load", "method", *map(str, COSTS)], sorted(rows, key=lambda r: r[0])))
    for method, part in table.groupby("method", sort=False):
        runs = part.loc[part["cost"] == COSTS[-1], "runs"].median()
        print(
            f"{method}: {part['held'].sum()} of {len(part)} bands held the quantile, "
            f"whose worst error was {part['quantile'].max():.1%}; {runs:.0f} runs in a study."
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2, 3, 4])
    parser.add_argument("--file", type=Path, default=RECORDS / "tank.jsonl")
    args = parser.parse_args()
    warnings.simplefilter("ignore", bx.ReliabilityWarning)
    tank, groups = RecordedTank(), PAPER_SEA_STATES[0].groups(seed=1)
    describe(tank, groups)
    for seed in args.seeds:
        for method, studies in methods(tank).items():
            if (method, seed) not in {(r["method"], r["seed"]) for r in read(args.file)}:
                found = [row for each in studies for row in scores(tank, groups, seed, each)]
                append(args.file, {"method": method, "seed": seed, "scores": found})
                print("Done:", method, seed, flush=True)
    summarise([record for record in read(args.file) if record["seed"] in args.seeds])


if __name__ == "__main__":
    main()

"""Studies of the families in `benchmarks.hidden`, scored on their upper quantiles.

    python -m benchmarks.surprises --cases 0 32
    python -m benchmarks.surprises --cases 0 16 --crashes chance

It runs the cases that its records lack, and then prints the table of all of them.
"""

from __future__ import annotations

import argparse
import logging
import warnings
from itertools import groupby
from typing import Any

import numpy as np
import torch

import botorch_extreme as bx
from benchmarks import hidden
from benchmarks.scoring import RECORDS, TAILS, Truth
from benchmarks.studies import append, inputs_of, read
from benchmarks.summary import table

RESULTS = RECORDS / "surprises.jsonl"
FAMILIES = {"held out": hidden.HELD_OUT, "tuned": hidden.TUNED}


def run(family: str, crashes: str, number: int) -> dict[str, Any]:
    problem = hidden.case(number, FAMILIES[family])
    fails, mass = hidden.crashing(problem, number, crashes)

    def simulate(**point: float) -> float:
        x = np.array(list(point.values()))
        return np.nan if fails(x) else problem.simulate(x[None])[0]

    study = bx.estimate(simulate, inputs_of(problem), problem.budget, seed=number, progress=False)
    answer, upper = study.distribution(), slice(len(TAILS), 2 * len(TAILS))
    truth, error = (each[upper] for each in Truth(problem, repeats=4).statistics(answer.predict))
    (low, high), height = answer.band("isf", TAILS), truth - answer.ppf(0.5)
    return {
        "family": family,
        "crashes": crashes,
        "case": number,
        "shape": problem.trait,
        "miss": abs((answer.isf(TAILS) - truth) / height).max(),
        "outside": ((np.maximum(low - truth, truth - high) - 2 * error) / height).tolist(),
        "half_width": ((high - low) / 2 / height).max(),
        "warned": bool(answer.check().warnings),
        "crash_probability": [mass, study.crash_probability, *study.crash_probability_band],
    }


def summarise(records: list[dict[str, Any]]) -> None:
    def key(record: dict[str, Any]) -> tuple[str, str, bool]:
        return record["family"], record["crashes"], record["shape"] == "plain"

    rows = []
    for (family, crashes, plain), group in groupby(sorted(records, key=key), key):
        own = list(group)
        miss, outside, width, warned, masses = (
            np.array([each[name] for each in own])
            for name in ("miss", "outside", "half_width", "warned", "crash_probability")
        )
        true, _, low, high = masses.T
        fooled = (outside.max(1) > 0.05) & ~warned
        counts = [len(own), sum(miss < 0.1), sum(fooled), sum(warned)]
        rows.append([family, crashes, "none" if plain else "hidden", *counts])
        rows[-1] += [np.mean(outside <= 0), np.median(width), sum((low <= true) & (true <= high))]
    headers = ["cases", "found", "fooled", "warned", "coverage", "half-width", "crash band held"]
    table(["family", "crashes", "extreme", *headers], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs=2, type=int, default=[0, 0], metavar=("FIRST", "END"))
    parser.add_argument("--crashes", choices=("none", "chance", "region"), default="none")
    parser.add_argument("--family", choices=FAMILIES, default="held out")
    args = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", bx.ReliabilityWarning)
    logging.getLogger("botorch_extreme").setLevel(logging.ERROR)
    for task in ((args.family, args.crashes, number) for number in range(*args.cases)):
        if task not in {(r["family"], r["crashes"], r["case"]) for r in read(RESULTS)}:
            append(RESULTS, run(*task))
    summarise(read(RESULTS))


if __name__ == "__main__":
    main()

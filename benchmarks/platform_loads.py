"""The platform's 1e-3 load levels from a few runs, against brute force over the same groups.

    python -m benchmarks.platform_loads --seeds 5

Every run is chosen for the first sea state; the second reuses them. Our defaults steer by force
and moment together. The paper's protocol makes a study for each, so twice the runs.
"""

from __future__ import annotations

import argparse

import pandas as pd

import botorch_extreme as bx
from botorch_extreme.cli.demos import PLATFORM_PROTOCOL
from botorch_extreme.problems import PAPER_SEA_STATES, Platform
from botorch_extreme.problems.brute_force import BruteForce
from botorch_extreme.report import format_table

TAIL = 1e-3
LOADS = ("force", "moment")


def answers(platform: Platform, groups: bx.Empirical, budget: int, seed: int):
    """Yield each method's name, a load's name, and its distribution."""
    options = {"seed": seed, "progress": False}
    study = bx.estimate(platform, groups, budget, **options)
    for load in LOADS:
        yield "our defaults", load, study.distribution(load)
        paper = bx.estimate(
            platform, groups, budget, outputs=[load], **options, **PLATFORM_PROTOCOL
        )
        yield "paper's protocol", load, paper.distribution()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--budget", type=int, default=20)
    options = parser.parse_args()

    platform = Platform.from_paper()
    seas = [sea.groups(seed=number) for number, sea in enumerate(PAPER_SEA_STATES, start=1)]
    loads = [platform.evaluate(groups.table) for groups in seas]
    print("Groups in each sea state:", *(f"{len(table):,}" for table in loads))

    results = []
    for seed in range(options.first_seed, options.first_seed + options.seeds):
        for method, load, first in answers(platform, seas[0], options.budget, seed):
            for sea, answer in enumerate([first, first.under(seas[1])], start=1):
                level = float(BruteForce(loads[sea - 1][load]).isf(TAIL))
                low, high = answer.band("isf", TAIL)
                error = abs(answer.isf(TAIL) / level - 1)
                results.append((method, load, sea, level, error, low <= level <= high))
    keys = ["method", "load", "sea state"]
    table = pd.DataFrame(results, columns=[*keys, "level", "error", "held"])
    rows = [
        [
            *key,
            f"{part['level'].iloc[0] / 1e6:.1f}",
            f"{part['error'].median():.2%}",
            f"{part['error'].max():.2%}",
            f"{part['held'].sum()} of {len(part)}",
        ]
        for key, part in table.groupby(keys)
    ]
    print(format_table([*keys, "level (MN, MN m)", "median error", "worst", "in band"], rows))


if __name__ == "__main__":
    main()

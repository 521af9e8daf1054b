"""Compare the criteria that aim at the tails, on the same problems and seeds.

    python -m benchmarks.criteria [--criteria paper theorem-1 likelihood-weighted generalised]

It runs the studies that its records lack, and prints the table. The problems are tuned ones on
which the error stays above the floor for most of the budget, so that criteria can differ.
"""

from __future__ import annotations

import argparse

import numpy as np
from scipy import stats

from benchmarks.scoring import RECORDS
from benchmarks.studies import measure, read
from benchmarks.summary import NEGLIGIBLE, table

RESULTS = RECORDS / "criteria.jsonl"
NAMES = ("jump2", "peaks2", "kinks3", "resonance3", "decades4", "wing10")
CRITERIA = ("paper", "theorem-1", "likelihood-weighted", "generalised")
SEEDS = range(30, 40)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--criteria", nargs="+", choices=CRITERIA, default=CRITERIA[:2])
    criteria = parser.parse_args().criteria
    measure(((p, c, s) for s in SEEDS for c in criteria for p in NAMES), RESULTS)
    found = {(r["method"], r["problem"], r["seed"]): r["errors"] for r in read(RESULTS)}
    errors = np.array([[[found[c, p, s] for s in SEEDS] for p in NAMES] for c in criteria])
    logs = np.log(errors.clip(NEGLIGIBLE))  # criteria x problems x seeds x shares of the budget
    final, rows = logs[..., -1], []
    rows += [[name, *np.exp(final[:, j].mean(1))] for j, name in enumerate(NAMES)]
    rows.append(["**all**", *np.exp(final.mean((1, 2)))])
    rows.append(["the worst seeds", *np.exp(final.max(2).mean(1))])
    earlier = logs[..., 1:3].mean(3)
    for label, values in (("at the budget", final), ("at 60% and 80% of it", earlier)):
        gaps = (values - values[0]).mean(1)  # one for each criterion and seed
        reach = stats.t.ppf(0.975, len(SEEDS) - 1) * stats.sem(gaps, axis=1)
        ratios = np.exp(gaps.mean(1) + np.outer([0, -1, 1], reach)).T
        cells = [f"{ratio:.2f} ({low:.2f} to {high:.2f})" for ratio, low, high in ratios[1:]]
        rows.append([f"over the first, {label}", 1, *cells])
    table(["problem", *criteria], rows)


if __name__ == "__main__":
    main()

"""Print the tables of the benchmark page from `benchmarks.studies`, and draw its plot."""

from __future__ import annotations

import argparse
from collections import Counter
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

from benchmarks.problems import PROBLEMS
from benchmarks.studies import METHODS, RESULTS, SHARES, TOLERANCES, read

NEGLIGIBLE = 0.002  # errors below this count as equal


def _cell(value) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:.3f}" if 0.995 <= value < 1 else f"{value:.2g}"  # not rounded up to 1


def table(header, rows) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(_cell, row)) + " |")
    print()


def errors(records, problem, method) -> np.ndarray:
    """Seeds x shares of the budget."""
    own = [r["errors"] for r in records if (r["problem"], r["method"]) == (problem, method)]
    return np.maximum(own, NEGLIGIBLE)


def accuracy(records) -> None:
    medians = np.array(
        [[np.median(errors(records, p, m)[:, -1]) for m in METHODS] for p in PROBLEMS]
    )
    worst = np.array([[errors(records, p, m)[:, -1].max() for m in METHODS] for p in PROBLEMS])
    rows = [
        [name, problem.trait, problem.budget, *row]
        for (name, problem), row in zip(PROBLEMS.items(), medians, strict=True)
    ]
    rows.append(["**geometric mean**", "", "", *stats.gmean(medians)])
    rows.append(["**the same, of worst seeds**", "", "", *stats.gmean(worst)])
    rows.append(
        ["seeds", "", "", *(len(errors(records, next(iter(PROBLEMS)), m)) for m in METHODS)]
    )
    table(["problem", "trait", "runs", *METHODS], rows)


def coverage(records) -> None:
    rows = []
    for name in PROBLEMS:
        own, row = [r for r in records if r["problem"] == name], [name]
        final = errors(own, name, "default")[:, -1]
        row += [np.median(final), final.max()]
        for share in ("1.0", "0.6"):
            miss, half, covered = (
                np.array([r["bands"][share][key] for r in own])
                for key in ("miss", "half_width", "covered")
            )
            width = np.median(half, axis=0) / (np.sqrt((miss**2).mean(0)) + 1e-300)
            row += [covered.mean(), np.median(width)]
        rows.append(row)
    columns = np.array([row[1:] for row in rows]).T
    summaries = (stats.gmean, stats.gmean, np.mean, np.median, np.mean, np.median)
    rows.append(["**all**", *(f(column) for f, column in zip(summaries, columns, strict=True))])
    early = ["coverage at 60% of the runs", "width there"]
    table(["problem", "median error", "worst seed", "coverage", "width", *early], rows)


def stopping(records) -> None:
    rows = []
    for tolerance in TOLERANCES:
        stopped = [
            (r, *r["stops"][str(tolerance)]) for r in records if str(tolerance) in r["stops"]
        ]
        within = sum(error <= tolerance for _, _, error in stopped)
        used = np.median([count / PROBLEMS[r["problem"]].budget for r, count, _ in stopped])
        missed = sorted({r["problem"] for r, _, error in stopped if error > tolerance})
        held = f"{within} ({within / len(stopped):.0%})"
        rows.append(
            [tolerance, f"{len(stopped)} of {len(records)}", held, f"{used:.0%}", ", ".join(missed)]
        )
    table(
        ["tolerance", "stopped", "error within it", "median share of the budget", "misses on"], rows
    )


def plot(records, path: Path) -> None:
    figure, axes = plt.subplots(4, 4, figsize=(12, 10), layout="constrained")
    for axis, (name, problem) in zip(axes.flat, PROBLEMS.items(), strict=False):
        runs = [round(share * problem.budget) for share in SHARES]
        for method in METHODS:
            found, ours = errors(records, name, method), method == "default"
            style = {"color": "black", "linewidth": 2.2, "zorder": 3} if ours else {}
            (line,) = axis.semilogy(runs, np.median(found, axis=0), label=method, **style)
            axis.fill_between(
                runs, found.min(0), found.max(0), color=line.get_color(), alpha=0.12, lw=0
            )
        axis.set(title=name, xlabel="runs", ylabel="error", ylim=(1.5e-3, 6))
    for axis in axes.flat[len(PROBLEMS) :]:
        axis.axis("off")
    axes.flat[-1].legend(*axes.flat[0].get_legend_handles_labels(), loc="center", frameon=False)
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", type=Path, default=RESULTS)
    parser.add_argument("--plot", type=Path, default=Path("docs/images/benchmark.png"))
    args = parser.parse_args()
    records = read(args.file)
    default = [r for r in records if r["method"] == "default"]
    coverage(default)
    stopping(default)
    # A seed counts for a method once it has been run on every problem.
    counts = Counter((r["method"], r["seed"]) for r in records)
    whole = [r for r in records if counts[r["method"], r["seed"]] == len(PROBLEMS)]
    if {r["method"] for r in whole} == set(METHODS):
        accuracy(whole)
        plot(whole, args.plot)


if __name__ == "__main__":
    main()

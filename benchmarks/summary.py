"""Print the tables of the benchmark page from `benchmarks.studies`, and draw its plot."""

from __future__ import annotations

import argparse
from collections import Counter
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

from benchmarks.problems import HELD_OUT, PROBLEMS, TUNED
from benchmarks.studies import METHODS, RESULTS, SHARES, TOLERANCES, read

NEGLIGIBLE = 0.002  # errors below this count as equal
KINDS = ("tails", "probabilities", "core", "density")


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


def accuracy(records, names, methods) -> None:
    final = [[errors(records, p, m)[:, -1] for m in methods] for p in names]
    medians, worst = (np.array([[f(x) for x in row] for row in final]) for f in (np.median, np.max))
    rows = [
        [n, PROBLEMS[n].trait, PROBLEMS[n].budget, *row]
        for n, row in zip(names, medians, strict=True)
    ]
    rows.append(["**geometric mean**", "", "", *stats.gmean(medians)])
    rows.append(["**the same, of the worst seeds**", "", "", *stats.gmean(worst)])
    rows.append(["seeds", "", "", *map(len, final[0])])
    table(["problem", "trait", "runs", *methods], rows)


def coverage(records, names) -> None:
    rows = []
    for name in names:
        row = [name]
        for share, kinds in (("1.0", KINDS), ("0.6", KINDS[:1])):
            own = [r["bands"][share] for r in records if r["problem"] == name]
            miss, half = (np.array([each[key] for each in own]) for key in ("miss", "half_width"))
            missed = miss.any(axis=0)  # a quantile on a plateau is exact
            width = np.median(half, axis=0)[missed] / np.sqrt((miss**2).mean(0))[missed]
            row += [np.median(width), *(np.mean([each[kind] for each in own]) for kind in kinds)]
        rows.append(row)
    columns = np.array([row[1:] for row in rows]).T
    summaries = (np.median, *[np.mean] * len(KINDS), np.median, np.mean)
    rows.append(["**all**", *(f(column) for f, column in zip(summaries, columns, strict=True))])
    table(["problem", "width", *KINDS, "width at 60% of the runs", "tails there"], rows)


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


def plot(records, methods, path: Path) -> None:
    figure, axes = plt.subplots(4, 5, figsize=(14, 10), layout="constrained")
    for axis, (name, problem) in zip(axes.flat, PROBLEMS.items(), strict=False):
        runs = [round(share * problem.budget) for share in SHARES]
        for method in methods:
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
    # A seed counts for a method once it has been run on every problem.
    counts = Counter((r["method"], r["seed"]) for r in records)
    whole = [r for r in records if counts[r["method"], r["seed"]] == len(PROBLEMS)]
    methods = [method for method in METHODS if any(r["method"] == method for r in whole)]
    for names in (HELD_OUT, TUNED):
        accuracy(whole, names, methods)
        coverage(default, names)
        stopping([r for r in default if r["problem"] in names])
    plot(whole, methods, args.plot)


if __name__ == "__main__":
    main()

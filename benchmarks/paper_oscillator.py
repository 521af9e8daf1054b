"""The paper's oscillator studies, by its own protocol and by our defaults.

    python -m benchmarks.paper_oscillator --terms 3 --seeds 3
    python -m benchmarks.paper_oscillator --terms 2 --seeds 5

The forcing is that of the paper's text: standard deviation 4, correlation time 0.1. The error is
the mean of |log f - log f_true| over the range of the true density, so 0.05 is about 5%. Both
densities come from the same weighted points and kernel, and a perfect surrogate scores 0. The
points are the paper's 40 x 40 x 40 grid for three terms, and 65,536 Sobol points for two.
"""

from __future__ import annotations

import argparse
import itertools

import numpy as np
import pandas as pd
from scipy import stats

import botorch_extreme as bx
from benchmarks.scoring import density_error
from botorch_extreme.problems import Oscillator
from botorch_extreme.report import format_table

PROTOCOL = {
    "design": "lhs",
    "initial_runs": 6,
    "core_runs": 12,
    "output_transform": "none",
    "scout": False,
}


def designs(oscillator: Oscillator, sizes: list[int], seeds: range, hypercubes: int):
    """Yield each method's name and a table of its runs, once for each size and seed."""
    inputs = oscillator.inputs
    for name, options in (("paper's protocol", PROTOCOL), ("our defaults", {})):
        for seed in seeds:
            study = bx.estimate(oscillator, inputs, sizes[-1], seed=seed, progress=False, **options)
            for size in sizes:
                yield name, study.runs.iloc[:size]
    for size, seed in itertools.product(sizes, range(hypercubes)):
        unit = stats.qmc.LatinHypercube(inputs.dim, seed=seeds[0] + seed).random(size)
        for name, X in (
            ("Latin hypercube, box", stats.qmc.scale(unit, *inputs.bounds.numpy())),
            ("Latin hypercube, inputs", stats.norm.ppf(unit)),
        ):
            yield name, pd.DataFrame(X, columns=inputs.names).assign(output=oscillator.evaluate(X))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--terms", type=int, choices=(2, 3), default=2)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--budget", type=int, help="by default 50 for two terms, 100 for three")
    parser.add_argument("--hypercubes", type=int, default=10, help="designs of each size")
    options = parser.parse_args()
    budget = options.budget or {2: 50, 3: 100}[options.terms]
    seeds = range(options.first_seed, options.first_seed + options.seeds)

    oscillator = Oscillator(terms=options.terms)
    if options.terms == 3:
        X = np.array(list(itertools.product(np.linspace(-6, 6, 40), repeat=3)))
        weights = stats.norm.pdf(X).prod(axis=1)
    else:
        X, weights = (each.numpy() for each in oscillator.inputs.integration_points(2**16))
    y, weights = oscillator.evaluate(X), weights / weights.sum()

    def error(runs: pd.DataFrame) -> float:
        answer = bx.fit(runs, oscillator.inputs, output="output")
        return density_error(y, answer.predict(X), weights)

    errors = [
        (len(runs), method, error(runs))
        for method, runs in designs(oscillator, [budget // 2, budget], seeds, options.hypercubes)
    ]
    table = pd.DataFrame(errors, columns=["runs", "method", "error"])
    summary = table.groupby(["runs", "method"])["error"].agg(["median", "max"])
    rows = []
    for (runs, method), (median, worst) in summary.iterrows():
        lead = summary.loc[runs].filter(like="Latin", axis=0)["median"].min() / median
        rows.append([runs, method, f"{median:.3f}", f"{worst:.3f}", f"{lead:.1f}"])
    print(
        format_table(["runs", "method", "median", "worst", "lead over the better hypercube"], rows)
    )


if __name__ == "__main__":
    main()

"""Studies of simulators with a scatter of their own, against the truth by quadrature.

    python -m benchmarks.stochastic

It runs the studies that its records lack, and prints the table. Each
problem asks for one quantile, and has a budget of 100 runs.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import torch
from scipy import optimize, stats

import botorch_extreme as bx
from benchmarks.scoring import RECORDS
from benchmarks.studies import append, read
from benchmarks.summary import table

RESULTS = RECORDS / "stochastic.jsonl"
BUDGET, SEEDS = 100, range(10, 20)
METHODS = {"default": {}, "space-filling": {"initial_runs": BUDGET}}


@dataclass(frozen=True)
class Problem:
    first: Any  # the distribution of the first input
    second: Callable[[np.ndarray], Any]  # that of the second, given the first
    result: Callable[[np.ndarray, np.ndarray], Any]  # that of one run's result
    tail: str
    probability: float

    def truth(self) -> float:
        z = np.linspace(-5.9, 5.9, 591)
        a = self.first.ppf(stats.norm.cdf(z))[:, None]
        law = self.result(a, self.second(a).ppf(stats.norm.cdf(z)))
        weights = np.outer(*[stats.norm.pdf(z) / stats.norm.pdf(z).sum()] * 2)

        def excess(y: float) -> float:
            with np.errstate(over="ignore"):
                return (weights * getattr(law, self.tail)(y)).sum() - self.probability

        return optimize.brentq(excess, 0, 1e3)


def surge(height, period):
    """The largest of three hours' Rayleigh peaks, of a platform with a resonance at 13 s"""
    ratio = 13 / period
    size = 0.25 * height / np.hypot(1 - ratio**2, 0.5 * ratio)
    return stats.exponweib(10800 / period, 2, scale=np.sqrt(2) * size)


def blade(wind, turbulence):
    """A Gumbel load on a wind turbine, which falls at its cut-out speed"""
    running = 6 * np.tanh(wind / 7) + 1.6 * turbulence
    usual = np.where(wind < 25, running, 0.006 * wind**2 + 0.5 * turbulence)
    return stats.gumbel_r(usual, 0.1 + 0.25 * turbulence)


def strength(thickness, flaw):
    """The lower tail of a Weibull strength"""
    return stats.weibull_min(12, scale=10 * thickness**2 / np.sqrt(1 + flaw))


class Yielding:
    """A Gumbel force that grows five times more slowly once the structure yields, at 10"""

    def __init__(self, wind, exposure):
        self._free = stats.gumbel_r(0.5 * wind * exposure, 0.12 * wind)

    def rvs(self, random_state):
        force = self._free.rvs(random_state=random_state)
        return min(force, 10 + (force - 10) / 5)

    def sf(self, y):
        return self._free.sf(max(y, 10 + 5 * (y - 10)))


PROBLEMS = {
    "surge": Problem(
        stats.weibull_min(1.5, scale=2.8),
        lambda a: stats.lognorm(0.15, scale=5.5 + 1.8 * np.sqrt(a)),
        surge,
        "sf",
        1e-5,
    ),
    "blade": Problem(
        stats.rayleigh(scale=8.0),
        lambda a: stats.lognorm(0.2, scale=0.5 + 0.1 * a),
        blade,
        "sf",
        1e-5,
    ),
    "strength": Problem(
        stats.lognorm(0.08), lambda a: stats.gamma(2, scale=0.2 * a), strength, "cdf", 1e-4
    ),
    "yielding": Problem(
        stats.weibull_min(2.5, scale=9.0),
        lambda a: stats.lognorm(0.15 + 0 * a),
        Yielding,
        "sf",
        1e-3,
    ),
}


def run(name: str, method: str, seed: int) -> dict[str, Any]:
    problem = PROBLEMS[name]
    study = bx.estimate(
        lambda a, b, seed: problem.result(a, b).rvs(random_state=seed),
        bx.Conditional({"a": problem.first, "b": problem.second}),
        BUDGET,
        seed=seed,
        stochastic=True,
        focus=bx.Quantile(**{problem.tail: problem.probability}),
        progress=False,
        **METHODS[method],
    )
    answer, statistic = study.distribution(), {"sf": "isf", "cdf": "ppf"}[problem.tail]
    found = [
        getattr(answer, statistic)(problem.probability),
        *answer.band(statistic, problem.probability),
    ]
    errors = (np.array(found) / problem.truth() - 1).tolist()
    return {"problem": name, "method": method, "seed": seed, "errors": errors}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    problems = parser.parse_args().problems
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", bx.ReliabilityWarning)
    for seed, name, method in product(SEEDS, problems, METHODS):
        if (name, method, seed) not in {
            (r["problem"], r["method"], r["seed"]) for r in read(RESULTS)
        }:
            append(RESULTS, run(name, method, seed))
    rows = []
    for name, method in product(problems, METHODS):
        own = [r["errors"] for r in read(RESULTS) if (r["problem"], r["method"]) == (name, method)]
        miss, low, high = np.transpose(own)
        error, held = np.sqrt(np.mean(miss**2)), int(((low <= 0) & (high >= 0)).sum())
        width = np.median(high - low) / 2 / error
        rows.append(
            [name, method, f"{error:.1%}", f"{miss.mean():+.1%}", f"{held} of {len(own)}", width]
        )
    table(["problem", "method", "error", "bias", "band held", "width"], rows)


if __name__ == "__main__":
    main()

"""Studies with many inputs. Times are CPU seconds on one thread.

python -m benchmarks.many_inputs [accuracy] [peers] [gradients] [gain] [size] [--seeds 3]

A miss is the worst error of the quantiles exceeded with probability 1e-2, 1e-3 and 1e-4, relative
to their height above the median. Each table gives its median over the seeds.
"""

from __future__ import annotations

import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood
from sklearn.linear_model import LassoLarsCV, LinearRegression
from torch import Tensor

import botorch_extreme as bx
from benchmarks.many_problems import PROBLEMS, TAILS, Problem
from benchmarks.speed import alone, run_parts, step_seconds
from benchmarks.summary import table
from botorch_extreme import report
from botorch_extreme.core.sample import WeightedSample
from botorch_extreme.integration.adaptive import adapted_points
from botorch_extreme.search.design import initial_points

Predictor = Callable[[Tensor], Tensor]


def studied(problem: Problem, seed: int, *, gradients: bool = False) -> bx.Study:
    simulate, options = problem.simulator(gradients=gradients)
    return bx.estimate(
        simulate, problem.inputs, problem.budget, seed=seed, progress=False, **options
    )


def scored(problem: Problem, answer: bx.OutputDistribution) -> list[float]:
    """The miss, the share of the bands that held, and the widest half-width."""
    (true, errors, heights), (low, high) = problem.truth, answer.band("isf", TAILS)
    held = (low - 2 * errors <= true) & (true <= high + 2 * errors)
    return [problem.miss(answer.isf(TAILS)), held.mean(), np.max((high - low) / 2 / heights)]


def studies(name: str, problem: Problem, seeds: Sequence[int], **how: bool) -> list[object]:
    rows = []
    for seed in seeds:
        answer = studied(problem, seed, **how).distribution("y")
        rows.append([*scored(problem, answer), bool(answer.check().warnings)])
        print(name, seed, np.round(rows[-1], 3), [w[:50] for w in answer.check().warnings])
    miss, held, width, warned = np.transpose(rows)
    return [name, problem.budget, np.median(miss), held.mean(), np.median(width), int(warned.sum())]


HEADER = ["problem", "runs", "miss", "coverage", "half-width", "studies with a warning"]


def accuracy(seeds: Sequence[int]) -> None:
    table(HEADER, [studies(name, problem, seeds) for name, problem in PROBLEMS.items()])


def gradients(seeds: Sequence[int]) -> None:
    fifths = {name: replace(each, budget=each.budget // 5) for name, each in PROBLEMS.items()}
    table(HEADER, [studies(name, each, seeds, gradients=True) for name, each in fifths.items()])


def space_filling(problem: Problem, seed: int) -> float:
    """The miss of our own surrogate, on the runs of the first stage alone."""
    X = initial_points(problem.inputs, problem.budget, seed=seed)
    runs, values = pd.DataFrame(X.numpy(), columns=problem.inputs.names), problem.function(X)
    if values.ndim == 1:
        answer = bx.fit(runs.assign(y=values), problem.inputs, output="y")
    else:
        runs["parts"] = [pd.Series(row) for row in values.numpy()]
        answer = bx.fit(runs, problem.inputs, output="max(parts)")
    return problem.miss(answer.isf(TAILS))


def botorch_model(kind: type) -> Callable[[Problem, Tensor, Tensor], Predictor]:
    def fitted(problem: Problem, X: Tensor, y: Tensor) -> Predictor:
        model = kind(X, y[:, None], input_transform=Normalize(problem.dim))
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        return lambda X: torch.cat(
            [model.posterior(part).mean.view(-1, len(part)).mean(0) for part in X.split(256)]
        )

    return fitted


def sparse_chaos(problem: Problem, X: Tensor, y: Tensor) -> Predictor:
    """Hermite polynomials of one input up to degree 3, and all products of two inputs.

    Least-angle regression chooses among them, and least squares fits those (Blatman and Sudret,
    2011).
    """
    dim = problem.dim
    pairs = [(j, 3 * dim) for j in range(3 * dim)] + list(combinations(range(dim), 2))

    def terms(X: Tensor, pairs: np.ndarray) -> np.ndarray:
        z = problem.inputs.to_normal(X).numpy()
        single = np.c_[z, (z**2 - 1) / 2**0.5, (z**3 - 3 * z) / 6**0.5, np.ones(len(z))]
        return single[:, pairs[:, 0]] * single[:, pairs[:, 1]]

    best = []
    for basis in (np.array(pairs[:dim]), np.array(pairs[: 3 * dim]), np.array(pairs)):
        lars = LassoLarsCV(cv=5).fit(terms(X, basis), y.numpy())
        best.append((lars.mse_path_.mean(1).min(), basis[lars.coef_ != 0]))
    kept = min(best, key=lambda each: each[0])[1]
    if not len(kept):
        return lambda X: y.mean().expand(len(X))
    fit = LinearRegression().fit(terms(X, kept), y.numpy())
    return lambda X: torch.from_numpy(fit.predict(terms(X, kept)))


PEERS = {
    "BoTorch's default": botorch_model(SingleTaskGP),
    "SAAS": botorch_model(EnsembleMapSaasSingleTaskGP),
    "sparse chaos": sparse_chaos,
}


def peer_miss(problem: Problem, peer: str, seed: int, *, log: bool) -> float:
    X = initial_points(problem.inputs, problem.budget, seed=seed)
    y = problem.result(X)
    if log and y.min() <= 0:
        return np.inf
    torch.manual_seed(seed)
    predict = PEERS[peer](problem, X, y.log() if log else y)
    with torch.no_grad():
        points, weights = adapted_points(predict, problem.inputs, 2**15, seed)
        quantiles = WeightedSample(predict(points).numpy(), weights.numpy()).isf(TAILS)
    return problem.miss(np.exp(quantiles) if log else quantiles)


def peers(seeds: Sequence[int]) -> None:
    """Each peer gets the better of the result and its logarithm, with hindsight."""
    rows = []
    for name, problem in PROBLEMS.items():
        row = [name, np.median([space_filling(problem, seed) for seed in seeds])]
        for peer in PEERS:
            misses = [[peer_miss(problem, peer, s, log=log) for s in seeds] for log in (0, 1)]
            row.append(np.median(misses, axis=1).min())
        rows.append(row)
        print(row)
    table(["problem", "ours, space-filling", *PEERS], rows)


def gain(seeds: Sequence[int]) -> None:
    rows = []
    for name in ("beam120", "ridge40"):
        for dim in (5, 20, 60, 200):
            problem = replace(PROBLEMS[name], dim=dim, budget=60)
            answers = (studied(problem, seed).distribution("y") for seed in seeds)
            chosen, held, _ = np.transpose([scored(problem, each) for each in answers])
            spread = np.median([space_filling(problem, seed) for seed in seeds])
            chosen = np.median(chosen)
            rows.append(
                [name.rstrip("0123456789"), dim, chosen, spread, spread / chosen, held.mean()]
            )
            print(rows[-1])
    table(["problem", "inputs", "chosen runs", "space-filling", "gain", "coverage"], rows)


def whole_study() -> float:
    warnings.simplefilter("ignore")
    start, problem = time.process_time(), replace(PROBLEMS["beam120"], dim=200, budget=400)
    with tempfile.TemporaryDirectory() as folder:
        report.write_html(studied(problem, 0), Path(folder, "report.html"))
    return time.process_time() - start


def size(_: Sequence[int]) -> None:
    """At 200 inputs and 400 runs. With `refits`, every step fits its model afresh."""
    ours = alone(step_seconds, 200, 400, True, 3)[0]
    refits = alone(step_seconds, 200, 400, True, 3, 0.0, True)[0]
    default = alone(step_seconds, 200, 400, False, 1)[0]
    print(f"a step: {ours:.1f} s, or {refits:.1f} s with a refit, against Ax's {default:.1f} s")
    took, peak = alone(whole_study)
    print(f"a whole study with its report: {took:.0f} s, {peak:.2f} GB")


def main() -> None:
    parts = {each.__name__: each for each in (accuracy, peers, gradients, gain, size)}
    run_parts(__doc__, parts, seeds=3, first_seed=100)


if __name__ == "__main__":
    main()

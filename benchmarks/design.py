"""Choosing a design, and fragility curves. Times are CPU seconds on one thread.

python -m benchmarks.design [sizing] [risk] [fragility] [step] [--seeds 5] [--first-seed 0]
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from ax.api.client import Client
from botorch.acquisition import qLogExpectedImprovement
from botorch.acquisition.risk_measures import VaR
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.models.transforms.input import AppendFeatures, ChainedInputTransform
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import optimize, special, stats

import botorch_extreme as bx
from benchmarks.speed import run_parts
from benchmarks.summary import table
from botorch_extreme.ax import quiet
from botorch_extreme.search.design import initial_points


def normal_points(dim: int, power: int, seed: int = 0) -> np.ndarray:
    return special.ndtri(stats.qmc.Sobol(dim, rng=seed).random_base2(power).clip(1e-12, 1 - 1e-12))


def widened(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Half a million normal points that reach the tails, and their probabilities."""
    z = 1.7 * normal_points(dim, 19)
    return z, special.softmax(-0.5 * (1 - 1.7**-2) * (z**2).sum(1))


def quantile(values: np.ndarray, weights: np.ndarray, probability: float) -> float:
    order = np.argsort(-values)
    return float(np.interp(probability, weights[order].cumsum(), values[order]))


class Sizing(NamedTuple):
    """Outputs of two design variables and some standard normal inputs, each to stay below 1."""

    outputs: Callable[..., dict[str, np.ndarray]]
    designs: dict[str, tuple[float, float]]
    dim: int
    cost: str
    target: float
    budget: int


def cantilever(width, depth, z):
    """The beam of Wu, Shin, Sues and Cesare (2001), in inches and pounds."""
    side, down = 500 + 100 * z[..., 0], 1000 + 100 * z[..., 1]
    strength, modulus = 4e4 + 2e3 * z[..., 2], 2.9e7 + 1.45e6 * z[..., 3]
    sag = 4e6 / (modulus * width * depth) * np.hypot(down / depth**2, side / width**2)
    stress = 600 * (down / depth + side / width) / (width * depth)
    return {"stress": stress / strength, "sag": sag / 2.2535}


def mount(stiffness, damping, z):
    """A machine on a mount, which is shaken at a random frequency that can near its own."""
    ratio, force = 2.2 * np.exp(0.1 * z[..., 0]) / np.sqrt(stiffness), np.exp(0.15 * z[..., 1])
    loss = 2 * damping * np.exp(0.1 * z[..., 2]) * ratio
    gain = force / np.hypot(1 - ratio**2, loss)
    return {"passed": gain * np.hypot(1, loss) / 1.8, "travel": gain / stiffness}


SIZINGS = {
    "cantilever": Sizing(
        cantilever, {"width": (1, 5), "depth": (1, 5)}, 4, "width * depth", 1.35e-3, 36
    ),
    "mount": Sizing(
        mount,
        {"stiffness": (0.5, 3), "damping": (0.02, 0.5)},
        3,
        "damping - stiffness / 5 + 1",
        1e-4,
        40,
    ),
}


def inputs_of(designs: dict[str, tuple[float, float]], dim: int) -> bx.Independent:
    chosen = {name: bx.Design(*ends) for name, ends in designs.items()}
    return bx.Independent(chosen | {f"z{j}": stats.norm() for j in range(dim)})


def by_name(outputs: Callable[..., dict]) -> Callable[..., dict[str, float]]:
    def simulate(**point: float) -> dict[str, float]:
        first, second, *z = point.values()
        return {name: float(y) for name, y in outputs(first, second, np.array(z)).items()}

    return simulate


def limits_of(task: Sizing) -> dict[str, bx.Limit]:
    names = task.outputs(1.0, 1.0, np.zeros(task.dim))
    return dict.fromkeys(names, bx.Limit(upper=1, probability=task.target))


def least_cost(task: Sizing, z: np.ndarray, weights: np.ndarray) -> float:
    def cost(design: np.ndarray) -> float:
        return eval(task.cost, {}, dict(zip(task.designs, design, strict=True)))

    def slack(design: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        found, share = task.outputs(*design, z[rows]).values(), weights[rows] / weights[rows].sum()
        return -np.log([quantile(y, share, task.target) for y in found])

    ends = list(task.designs.values())
    grid = np.array(list(product(*(np.linspace(*each, 24) for each in ends))))
    start = min((each for each in grid if slack(each, slice(2**12)).min() > 0), key=cost)
    met = {"type": "ineq", "fun": slack}
    result = optimize.minimize(
        cost, start, method="SLSQP", bounds=ends, constraints=met, options={"eps": 1e-3}
    )
    assert slack(result.x).min() > -1e-4
    return result.fun


def sizing(seeds: Iterable[int]) -> None:
    rows = []
    for name, task in SIZINGS.items():
        z, weights = widened(task.dim)
        least, found = least_cost(task, z, weights), []
        for seed in seeds:
            goal = {"minimize": task.cost, "limits": limits_of(task), "seed": seed}
            inputs, simulate = inputs_of(task.designs, task.dim), by_name(task.outputs)
            best = bx.estimate(simulate, inputs, task.budget, progress=False, **goal).best_design()
            outputs = task.outputs(*best.values.values(), z).values()
            worst = max(weights @ (y > 1) for y in outputs) / task.target
            is_held = best.cost - best.saving <= least
            found.append([best.cost / least - 1, worst, is_held, best.verdict == "met"])
            print(name, seed, best.values, found[-1], best.warnings, flush=True)
        excess, worst, held, met = np.transpose(found)
        counts = (f"{int(each.sum())} of {len(found)}" for each in (worst <= 1, held, met))
        rows.append([name, task.budget, f"{np.median(excess):.2%}", f"{worst.max():.2f}", *counts])
    headers = ["excess cost", "worst probability over its target", "safe", "saving held", "met"]
    table(["problem", "runs", *headers], rows)


def damper(mass, tuning, z):
    """The sway of a floor with a tuned mass, at a random forcing, plus a price for that mass."""
    ratio, force = np.exp(0.12 * z[..., 0]), np.exp(0.2 * z[..., 1])
    own = tuning**2 + 0.4j * tuning * ratio
    stiffness = 1 - ratio**2 + 0.1j * ratio - mass * ratio**2 * own / (own - ratio**2)
    return {"load": force / abs(stiffness) + 25 * mass}


def two_hazards(a, b, z):
    """One hazard is frequent and mild, and one is rare and steep. A design trades them."""
    mild = (1.3 - a) * (1 + 0.25 * z[..., 0])
    steep = 0.4 * a * np.logaddexp(0, 3 * (z[..., 1] - 1.5 - b)) + 0.5 * (b - 0.2) ** 2
    return {"load": mild + steep + 0.4 * a**2}


RISKS = {
    "damper": (damper, {"mass": (0.01, 0.3), "tuning": (0.6, 1.2)}),
    "two hazards": (two_hazards, {"a": (0.0, 1.2), "b": (0.0, 1.5)}),
}
RISK_RUNS, RISK_PROBABILITY = 30, 1e-3


def value_at_risk(outputs: Callable, designs: dict, seed: int) -> np.ndarray:
    """BoTorch's recipe: expected improvement of the VaR picks a design, and the rest is drawn.

    Its samples of the random inputs are as many as its cost allows. The final design is the best
    by far more of them, under its posterior mean.
    """
    torch.manual_seed(seed)
    rng, bounds = np.random.default_rng(seed), torch.tensor(list(designs.values())).double().T
    low, high = bounds.numpy()
    unit = stats.qmc.Sobol(4, rng=seed).random_base2(3)
    X = np.c_[low + (high - low) * unit[:, :2], special.ndtri(unit[:, 2:])]
    while True:
        samples = torch.from_numpy(normal_points(2, 7, seed + len(X)))
        transform = ChainedInputTransform(append=AppendFeatures(samples), scale=Normalize(4))
        Y = -torch.from_numpy(outputs(X[:, 0], X[:, 1], X[:, 2:])["load"])[:, None]
        model = SingleTaskGP(torch.from_numpy(X), Y, input_transform=transform)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        if len(X) == RISK_RUNS:
            break
        risk = VaR(alpha=1 - RISK_PROBABILITY, n_w=len(samples))
        with torch.no_grad():
            best = risk(model.posterior(torch.from_numpy(X[:, None, :2])).mean[None]).max()
        sampler = SobolQMCNormalSampler(torch.Size([64]))
        acqf = qLogExpectedImprovement(model, best, sampler=sampler, objective=risk)
        design, _ = optimize_acqf(acqf, bounds, 1, 3, 48, options={"maxiter": 20})
        X = np.r_[X, [[*design[0].tolist(), *rng.normal(size=2)]]]
    z, weights = (each[:2048] for each in widened(2))
    runs = model.train_inputs[0]
    gram = model.likelihood(model.forward(runs)).covariance_matrix
    alpha = torch.linalg.solve(gram, model.train_targets - model.mean_module(runs))

    @torch.no_grad()
    def predicted(design: np.ndarray) -> float:
        points = transform["scale"](torch.from_numpy(np.c_[np.tile(design, (len(z), 1)), z]))
        mean = model.covar_module(points, runs).to_dense() @ alpha
        return quantile(-mean.numpy(), weights / weights.sum(), RISK_PROBABILITY)

    return optimize.direct(predicted, list(designs.values()), maxfun=300).x


def risk(seeds: Iterable[int]) -> None:
    rows, (z, weights) = [], widened(2)
    for name, (outputs, designs) in RISKS.items():

        def true(design: Iterable[float], outputs: Callable = outputs) -> float:
            return quantile(outputs(*design, z)["load"], weights, RISK_PROBABILITY)

        least, found = optimize.direct(true, list(designs.values()), maxfun=300).fun, []
        for seed in seeds:
            goal = {"minimize": {"load": bx.Quantile(sf=RISK_PROBABILITY)}, "seed": seed}
            inputs = inputs_of(designs, 2)
            study = bx.estimate(by_name(outputs), inputs, RISK_RUNS, progress=False, **goal)
            best = study.best_design()
            ours, theirs = true(best.values.values()), true(value_at_risk(outputs, designs, seed))
            is_held = best.cost_band[0] <= ours <= best.cost_band[1]
            found.append([ours / least - 1, theirs / least - 1, is_held])
            print(name, seed, found[-1], flush=True)
        *excesses, held = np.transpose(found)
        cells = [f"{np.median(each):.2%} ({each.max():.2%})" for each in excesses]
        rows.append([name, *cells, f"{int(held.sum())} of {len(held)}"])
    table(["problem", "ours", "BoTorch's VaR", "our band held"], rows)


def drift(shaking, strength, record):
    """A frame that softens once it yields, with a period that some records excite."""
    demand = shaking * record * (1 + 0.3 * np.exp(-4 * np.log(strength * record) ** 2))
    return demand + 0.2 * np.logaddexp(0, 5 * (demand - strength))


def fragility(seeds: Iterable[int]) -> None:
    strength, record, threshold = stats.lognorm(0.2), stats.lognorm(0.35), 2.0
    z, weights = widened(2)

    def truth(shaking: float) -> float:
        return weights @ (drift(shaking, *np.exp(z * [0.2, 0.35]).T) > threshold)

    def with_records(shaking: float, strength: float, seed: int) -> float:
        return drift(shaking, strength, record.rvs(random_state=seed))

    inputs = {"shaking": bx.Design(0.35, 2.5), "strength": strength}
    cases = {
        "the record as an input": (drift, inputs | {"record": record}, 30, False),
        "the record as scatter": (with_records, inputs, 100, True),
    }
    low, median, high = (
        optimize.brentq(lambda x, p=p: truth(x) - p, 0.4, 3) for p in special.ndtr([-1, 0, 1])
    )
    rows = []
    for name, (simulate, marginals, budget, stochastic) in cases.items():
        found = []
        for seed in seeds:
            options = {"focus": (threshold,) * 2, "stochastic": stochastic, "seed": seed}
            study = bx.estimate(
                simulate, bx.Independent(marginals), budget, progress=False, **options
            )
            answer = study.distribution()
            answer.distance()  # the calibration, which any band needs, is left out of the time
            start = time.process_time()
            curve = answer.fragility("sf", threshold)
            took, points = time.process_time() - start, curve.table
            true = np.array(list(map(truth, points.index)))
            held = np.mean((points["low"] <= true) & (true <= points["high"]))
            width = np.median((points["high"] - points["low"]) / (2 * true))
            errors = curve.median / median - 1, curve.dispersion / np.log(high / low) * 2 - 1
            found.append([held, width, *np.abs(errors), took / len(points)])
            print(name, seed, np.round(found[-1], 3), flush=True)
        held, *medians, took = np.mean(found, 0)[0], *np.median(found, 0)[1:]
        rows.append([name, budget, f"{held:.2f}", *(f"{x:.1%}" for x in medians), f"{took:.2f} s"])
    print(f"The probabilities run from {true.min():.1g} to {true.max():.2g}.")
    headers = ["coverage", "half-width", "error of the median", "of the dispersion", "a point"]
    table(["study", "runs", *headers], rows)


def step_seconds(task: Sizing, ours: bool) -> float:
    """The median time of asking for a trial, just after a new result, from 30 runs on."""
    inputs, client, times = inputs_of(task.designs, task.dim), Client(random_seed=0), []
    limits, simulate = limits_of(task), by_name(task.outputs)
    client.configure_experiment(inputs.ax_parameters())
    client.configure_optimization("-cost", [f"{name} <= 1" for name in limits])
    if ours:
        client.set_generation_strategy(bx.extreme_strategy(inputs, seed=0, limits=limits))
    else:
        client.configure_generation_strategy(initialize_with_center=False)

    def complete(index: int, point: dict) -> None:
        client.complete_trial(index, simulate(**point) | {"cost": eval(task.cost, {}, dict(point))})

    for x in initial_points(inputs, 29, seed=0):
        complete(client.attach_trial(inputs.named(x)), inputs.named(x))
    for _ in range(6):  # the first warms up
        start = time.process_time()
        ((index, point),) = client.get_next_trials(1).items()
        times.append(time.process_time() - start)
        complete(index, point)
    return float(np.median(times[1:]))


def step(_: Iterable[int]) -> None:
    rows = []
    for name, task in SIZINGS.items():
        with quiet():
            ours, default = (step_seconds(task, ours) for ours in (True, False))
        rows.append([name, f"{ours:.1f} s", f"{default:.1f} s", f"{ours / default:.2f}"])
    table(["problem", "a step", "Ax's default", "ratio"], rows)


def main() -> None:
    parts = {"sizing": sizing, "risk": risk, "fragility": fragility, "step": step}
    run_parts(__doc__, parts, seeds=5)


if __name__ == "__main__":
    main()

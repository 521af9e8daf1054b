"""Several limits in one study, and the cost of many parts. Times are CPU seconds on one thread.

python -m benchmarks.systems [limits] [step] [report] [outputs] [--seeds 6]
"""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

import botorch_extreme as bx
from benchmarks.speed import alone, normal_inputs, run_parts, seconds
from benchmarks.summary import table
from botorch_extreme import report
from botorch_extreme.search.design import initial_points


class System(NamedTuple):
    """A simulator of `n x d` normal inputs, its limits, and each limit's own values."""

    simulate: Callable[[np.ndarray], dict[str, np.ndarray]]
    dim: int
    budget: int
    limits: dict[str, bx.Limit]
    values: Callable[[dict[str, np.ndarray]], list[np.ndarray]]


def frame(x: np.ndarray) -> dict[str, np.ndarray]:
    """Four storeys that soften past their yield, with an acceleration and a base's margin."""
    shaking, period = np.exp(0.4 * x[:, :1]), np.exp(0.25 * x[:, 1:2])
    strength, taper = np.exp(0.15 * x[:, 2:3]), 0.08 * x[:, 3:4]
    height = np.linspace(0, 1, 4)
    elastic = (
        shaking * (1 - 0.3 * height + height * 0.4 * np.sin(2.5 * period)) / (1 + taper * height)
    )
    drift = elastic + 0.25 * np.logaddexp(0, 4 * (elastic - 1.5 * strength))
    acceleration = (
        strength * np.tanh(shaking / strength) * (1 + 0.5 / (1 + 8 * (period - 1.3) ** 2))
    )
    margin = 3.1 * strength - shaking * (1 + 0.2 * np.cos(3 * period))
    return {"drift": drift, "acceleration": acceleration[:, 0], "margin": margin[:, 0]}


def pulse(x: np.ndarray) -> dict[str, np.ndarray]:
    """A damped oscillator, struck twice. The second blow adds to the first, or cancels it."""
    t, size = np.linspace(0, 12, 120), 1 + 0.2 * x[:, :1]
    frequency, delay = np.exp(0.1 * x[:, 1:2]), 4.6 + 0.3 * x[:, 2:3]

    def response(since: np.ndarray) -> np.ndarray:
        return (since > 0) * np.exp(-0.12 * since) * np.sin(frequency * since)

    return {"motion": size * response(t) + response(t - delay)}


SYSTEMS = {
    "frame": System(
        frame,
        4,
        36,
        {
            "drift": bx.Limit(upper=5.0),
            "acceleration": bx.Limit(upper=1.8),
            "margin": bx.Limit(lower=0),
        },
        lambda y: [y["drift"].max(1), y["acceleration"], y["margin"]],
    ),
    "pulse": System(
        pulse,
        3,
        30,
        {
            "max(motion)": bx.Limit(upper=1.42),
            "min(motion)": bx.Limit(lower=-1.08),
            "mean(motion**2)": bx.Limit(upper=0.53),
        },
        lambda y: [y["motion"].max(1), y["motion"].min(1), (y["motion"] ** 2).mean(1)],
    ),
}


def truth(system: System) -> np.ndarray:
    """The probability of passing each limit, and any, from 2 million widened Sobol points."""
    sobol, total = stats.qmc.Sobol(system.dim, seed=0), np.zeros(len(system.limits) + 2)
    for _ in range(64):
        x = 1.6 * special.ndtri(sobol.random(2**15).clip(1e-12, 1 - 1e-12))
        pairs = zip(system.values(system.simulate(x)), system.limits.values(), strict=True)
        fails = [y > limit.upper if limit.lower is None else y < limit.lower for y, limit in pairs]
        weights = np.exp(-0.5 * (1 - 1.6**-2) * (x**2).sum(1))
        total += np.array([*fails, np.any(fails, axis=0), np.ones(len(x))]) @ weights
    return total[:-1] / total[-1]


def as_function(simulate: Callable[[np.ndarray], dict[str, np.ndarray]]) -> Callable[..., dict]:
    def one_run(**point: float) -> dict:
        found = simulate(np.array([list(point.values())]))
        return {name: pd.Series(y[0]) if y.ndim > 1 else float(y[0]) for name, y in found.items()}

    return one_run


def limits(seeds: range) -> None:
    rows = []
    for name, system in SYSTEMS.items():
        true, found = truth(system), []
        for seed in seeds:
            options = {"limits": system.limits, "seed": seed, "progress": False}
            inputs, simulate = normal_inputs(system.dim), as_function(system.simulate)
            answer = bx.estimate(simulate, inputs, system.budget, **options).reliability()
            found.append(answer[["probability", "low", "high"]].to_numpy().T / true)
            print(name, seed, found[-1].round(3).tolist(), flush=True)
        estimate, low, high = np.transpose(found, (1, 0, 2))
        held, error, width = (low <= 1) & (high >= 1), abs(estimate - 1), (high - low) / 2
        for k, limit in enumerate(answer.index):
            figures = f"{np.median(error[:, k]):.1%}", f"{np.median(width[:, k]):.1%}"
            rows.append(
                [name, limit, f"{true[k]:.2g}", *figures, f"{held[:, k].sum()} of {len(seeds)}"]
            )
        rows.append([name, "all together", "", "", "", f"{held.all(1).sum()} of {len(seeds)}"])
    table(["problem", "limit", "probability", "error", "half-width", "held"], rows)


def members(x: np.ndarray) -> np.ndarray:
    """100 members, each with a direction of its own in the inputs, so that many can govern."""
    directions = np.random.default_rng(0).normal(size=(x.shape[1], 100)) / 2
    return np.tanh(x @ directions / 2) + 0.3 * x[:, :1] + 0.1 * np.sin(x[:, 1:2] * x[:, 2:3])


def history(x: np.ndarray) -> np.ndarray:
    """100,000 steps of three decaying waves."""
    t = np.linspace(0, 200, 100_000)
    waves = ((1 + 0.3 * x[:, [k]]) * np.sin((1 + 0.6 * k + 0.02 * x[:, 3:]) * t) for k in range(3))
    return np.exp(-t / 60) * sum(waves)


def step_seconds(parts: Callable[[np.ndarray], np.ndarray], whole: bool) -> float:
    """The median time of choosing a run, just after a new result, from 50 runs on."""
    inputs, times = normal_inputs(4), []
    study = bx.Study(inputs, seed=0, quantities={"worst": "max(part)"} if whole else None)
    cases = pd.DataFrame(initial_points(inputs, 49, seed=0).numpy(), columns=inputs.names)
    for _ in range(6):  # the first warms up
        y = parts(cases.to_numpy())
        study.tell(cases.assign(part=[pd.Series(row) for row in y] if whole else y.max(1)))
        start = time.process_time()
        cases = study.ask()
        times.append(time.process_time() - start)
    return float(np.median(times[1:]))


def step(_: range) -> None:
    rows = []
    for parts in (members, history):
        (took, peak), (scalar, _) = (alone(step_seconds, parts, whole) for whole in (True, False))
        rows.append([parts.__name__, f"{took:.1f} s", f"{took / scalar:.1f}", f"{peak:.2f} GB"])
    table(["result", "a step", "over the scalar's", "peak memory"], rows)


def report_seconds(count: int) -> float:
    inputs = normal_inputs(4)
    x = initial_points(inputs, 40, seed=0).numpy()
    found = frame(x)
    columns = [*found["drift"].T, found["acceleration"]][:count]
    outputs = {f"y{k}": column for k, column in enumerate(columns)}
    own = {
        name: bx.Limit(upper=np.quantile(y, 0.9), probability=1e-3) for name, y in outputs.items()
    }
    study = bx.Study(inputs, limits=own, seed=0)
    study.tell(pd.DataFrame(x, columns=inputs.names).assign(**outputs))
    with tempfile.TemporaryDirectory() as folder:
        return seconds(partial(report.write_html, study, f"{folder}/report.html"))


def reports(_: range) -> None:
    (one, _), (five, peak) = (alone(report_seconds, count) for count in (1, 5))
    print(f"one limit {one:.1f} s, five {five:.1f} s: {five / one:.1f} times, in {peak:.2f} GB")


def hundred_outputs_seconds() -> float:
    inputs = normal_inputs(4)
    x = initial_points(inputs, 30, seed=0).numpy()
    outputs = pd.DataFrame(members(x)).add_prefix("y")
    study = bx.Study(inputs, outputs=list(outputs), seed=0)
    study.tell(pd.DataFrame(x, columns=inputs.names).join(outputs))
    with tempfile.TemporaryDirectory() as folder:
        return seconds(partial(report.write_html, study, f"{folder}/report.html"))


def hundred_outputs(_: range) -> None:
    took, peak = alone(hundred_outputs_seconds)
    print(f"a report of 100 outputs: {took:.0f} s, in {peak:.2f} GB")


def main() -> None:
    parts = {"limits": limits, "step": step, "report": reports, "outputs": hundred_outputs}
    run_parts(__doc__, parts, seeds=6)


if __name__ == "__main__":
    main()

"""Runs the paper's two studies from start to finish, and compares each with brute force."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import plotly.graph_objects as go

from botorch_extreme.acquisition import qPdfL1
from botorch_extreme.core.style import GREEN
from botorch_extreme.output import OutputDistribution
from botorch_extreme.problems.brute_force import BruteForce
from botorch_extreme.problems.offshore.platform import Platform
from botorch_extreme.problems.oscillator import Oscillator
from botorch_extreme.problems.waves.sea_state import PAPER_SEA_STATES
from botorch_extreme.report import format_table
from botorch_extreme.study import estimate

PLATFORM_PROTOCOL: dict[str, Any] = {
    "design": "lhs",
    "initial_runs": 4,
    "core_runs": 4,
    "core_criterion": qPdfL1,
    "scout": False,
    "output_transform": "log",
}
_UNITS = {"force": "MN", "moment": "MN m"}
_MEGA = 1e6  # converts the platform's N and N m to those units
_BRUTE_FORCE_RUNS = 2**16  # of the oscillator
_WAVES = 50_000  # of each sea state


def oscillator_demo(
    *, directory: Path, seed: int = 0, budget: int | None = None, progress: bool = True
) -> None:
    """Study the oscillator with two terms. Print its quantiles, and write `oscillator.html`."""
    budget = 50 if budget is None else budget
    directory.mkdir(parents=True, exist_ok=True)
    oscillator = Oscillator(terms=2)
    print("The mean displacement of a nonlinear oscillator, under random forcing of two terms.")
    study = estimate(
        lambda **theta: {"displacement": oscillator(**theta)},
        oscillator.inputs,
        budget,
        seed=seed,
        progress=progress,
    )
    answer = study.distribution()
    X, weights = oscillator.inputs.integration_points(_BRUTE_FORCE_RUNS)
    reference = BruteForce(oscillator.evaluate(X), weights)

    tails = [1e-2, 1e-3, 1e-4, 1e-5]
    rows = [["above", *row] for row in _rows(answer, reference, "isf", tails)]
    rows += [["below", *row] for row in _rows(answer, reference, "ppf", tails)]
    print(f"\nTail quantiles from {budget} runs, and by brute force from {len(X):,}:\n")
    print(format_table(["tail", *_HEADERS], rows))
    _write(reference.draw_on(answer.plot(), 1e-6), directory / "oscillator.html")


def platform_demo(
    *, directory: Path, seed: int = 0, budget: int | None = None, progress: bool = True
) -> None:
    """Study the platform in both sea states. Print its loads, and write `platform_*.html`."""
    budget = 20 if budget is None else budget
    directory.mkdir(parents=True, exist_ok=True)
    platform = Platform.from_paper()

    def simulate(length: float, amplitude: float) -> dict[str, float]:
        peaks = platform(length=length, amplitude=amplitude)
        return {name: peak / _MEGA for name, peak in peaks.items()}

    print("Peak loads on a gravity platform under one wave group, by diffraction and Morison.")
    print("The model leaves out breaking and slamming, which seas as steep as these would bring.\n")
    seas = []
    for number, sea in enumerate(PAPER_SEA_STATES, start=1):
        seas.append(sea.groups(waves=_WAVES, seed=number))
        print(f"Sea state {number}: Hs {sea.height:g} m, {len(seas[-1].table):,} wave groups.")
    study = estimate(simulate, seas[0], budget, seed=seed, progress=progress)
    loads = [platform.evaluate(groups.table) / _MEGA for groups in seas]

    tails = [1e-2, 1e-3]
    rows, figures = [], {}
    for name, unit in _UNITS.items():
        first = study.distribution(name)
        for number, answer in enumerate([first, first.under(seas[1])], start=1):
            reference = BruteForce(loads[number - 1][name])
            labels = [f"{name} ({unit})", str(number)]
            rows += [labels + row for row in _rows(answer, reference, "isf", tails)]
            figure = reference.draw_on(answer.plot(), answer.least_probability)
            figures[f"platform_{name}_{number}.html"] = figure.update_xaxes(title=labels[0])
    print(
        f"\nQuantiles from {budget} runs, all in sea state 1, and by brute force over all groups:\n"
    )
    print(format_table(["load", "sea state", *_HEADERS], rows))

    print("\nThe paper's protocol, for the force (MN) in sea state 1: 4 Latin hypercube runs,")
    print("4 L1 core runs and a log output. Its plot adds the range of 200 posterior draws.\n")
    paper = estimate(
        simulate,
        seas[0],
        budget,
        seed=seed,
        outputs=["force"],
        progress=progress,
        **PLATFORM_PROTOCOL,
    ).distribution()
    reference = BruteForce(loads[0]["force"])
    print(format_table(_HEADERS, _rows(paper, reference, "isf", tails)))
    figure = reference.draw_on(_with_draws(paper), paper.least_probability)
    figures["platform_paper.html"] = figure.update_xaxes(title="force (MN)")
    for file, figure in figures.items():
        _write(figure, directory / file)


DEMOS: dict[str, Callable[..., None]] = {"oscillator": oscillator_demo, "platform": platform_demo}

_HEADERS = ["probability", "quantile", "95% band", "brute force"]


def _rows(
    answer: OutputDistribution, reference: BruteForce, statistic: str, tails: Sequence[float]
) -> list[list[str]]:
    p = np.array(tails)
    quantiles, exact = getattr(answer, statistic)(p), getattr(reference, statistic)(p)
    columns = p, quantiles, *answer.band(statistic, p), exact
    return [
        [f"{chance:.0e}", f"{quantile:#.5g}", f"{low:#.5g} to {high:#.5g}", f"{true:#.5g}"]
        for chance, quantile, low, high, true in zip(*columns, strict=True)
    ]


def _with_draws(answer: OutputDistribution) -> go.Figure:
    """Return the usual plot, with the least and the greatest density of 200 posterior draws."""
    y = np.linspace(answer.ppf(answer.least_probability), answer.isf(answer.least_probability), 121)
    low, high = answer.density_band(y, draws=200)
    edges = go.Scatter(
        x=[*y.tolist(), None, *y.tolist()],
        y=[*low.tolist(), None, *high.tolist()],
        name="200 draws",
        mode="lines",
        line={"color": GREEN, "width": 1},
    )
    return answer.plot().add_trace(edges, row=1, col=1)


def _write(figure: go.Figure, path: Path) -> None:
    figure.write_html(path, include_plotlyjs=True, config={"displaylogo": False})
    print(f"Wrote {path}")

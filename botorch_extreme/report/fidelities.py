"""Coarse against fine: what each fidelity cost, and how well the cheaper ones agree."""

from __future__ import annotations

from typing import Any

import numpy as np
import plotly.graph_objects as go
import torch
from scipy import stats

from botorch_extreme.core.arrays import as_array
from botorch_extreme.core.style import BLUE, GREY, ORANGE, label, styled
from botorch_extreme.inputs.space import Space
from botorch_extreme.models.responses.outputs import responses
from botorch_extreme.output import OutputDistribution
from botorch_extreme.report.subject import Subject


def costs(subject: Subject) -> list[dict[str, Any]]:
    """Return each fidelity's runs and their cost, the coarsest first. Empty with only one."""
    if not (fidelities := subject.answers.options.fidelities):
        return []
    runs = [[run for run in subject.runs if run.fidelity == name] for name in fidelities.names]
    return [
        {"name": name, "cost": cost, "runs": len(own), "spent": fidelities.cost([name] * len(own))}
        for name, cost, own in zip(fidelities.names, fidelities.costs, runs, strict=True)
    ]


@torch.no_grad()
def agreement(subject: Subject, distribution: OutputDistribution) -> list[dict[str, Any]]:
    """Return how each coarse fidelity's own model follows the fine runs, the finest first."""
    options, found = subject.answers.options, []
    runs = subject.table.informative([distribution.name])
    X, y, _ = runs.observations(distribution.name)
    model: Any = distribution.model
    for level in runs.used_levels[-2::-1] if hasattr(model, "coarse") else []:
        weight, model = model.coupling, model.coarse
        x = as_array(responses(model, Space(options.inputs))[0].predict(X))
        correlation = float(stats.pearsonr(x, y)[0]) if np.ptp(x) and len(y.unique()) > 1 else None
        name = options.fidelities.names[level]
        facts = {"name": name, "weight": float(weight), "correlation": correlation}
        found.append(facts | {"coarse": x.tolist(), "fine": y.tolist()})
    return found


def plot_agreement(found: list[dict[str, Any]], name: str) -> go.Figure:
    """Plot each fine result against the coarse models' predictions at its inputs."""
    ends = [min(found[0]["fine"]), max(found[0]["fine"])]
    figure = go.Figure()
    figure.add_scatter(x=ends, y=ends, name="equal", mode="lines", line={"color": GREY, "width": 1})
    for k, each in enumerate(found):
        marker = {"color": (BLUE, ORANGE)[k % 2], "symbol": k, "size": 8}
        figure.add_scatter(
            x=each["fine"],
            y=each["coarse"],
            name=label(str(each["name"])),
            mode="markers",
            marker=marker,
        )
    figure.update_xaxes(title=f"{label(name)}, in the finest runs")
    return styled(figure.update_yaxes(title="coarse, at the same inputs"), height=330)

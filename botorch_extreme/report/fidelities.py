"""Coarse against fine: what each fidelity cost, and how well the cheaper ones agree."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go
import torch

from botorch_extreme.core.arrays import as_array
from botorch_extreme.core.fidelities import FIDELITY
from botorch_extreme.output.plots import BLUE, GREY, ORANGE, label, styled
from botorch_extreme.study.study import Study, client_sync


def costs(study: Study) -> list[dict[str, Any]]:
    """For each fidelity, the coarsest first, its runs and what they cost. Empty with only one."""
    sync = client_sync(study)
    if (fidelities := sync.options.fidelities) is None:
        return []
    runs = [[run for run in sync.store.runs if run.fidelity == name] for name in fidelities.names]
    return [
        {"name": name, "cost": cost, "runs": len(own), "spent": sync.cost(own)}
        for name, cost, own in zip(fidelities.names, fidelities.costs, runs, strict=True)
    ]


def levels(study: Study, runs: pd.DataFrame) -> pd.Series:
    """The level of each of the study's `runs`, where 0 is the finest and the rest are negative."""
    fidelities = client_sync(study).options.fidelities
    if fidelities is None:
        return pd.Series(0, runs.index)
    return runs[FIDELITY].map(fidelities.level) + 1 - len(fidelities.names)


@torch.no_grad()
def agreement(study: Study, output: str) -> list[dict[str, Any]]:
    """For each coarse fidelity that has a model, the finest first, how it follows the fine runs."""
    fine: Any = study.distribution(output).model
    if getattr(fine, "coarse", None) is None:
        return []
    runs = study.runs.query("status == 'completed'")
    varied = runs.groupby(FIDELITY)[output].nunique()
    names = [each["name"] for each in costs(study)[-2::-1] if varied.get(each["name"], 0) > 1]
    found, model, y = [], fine, as_array(fine.train_Y[:, 0])
    for name in names:
        weight, model = model.average.coupling, model.coarse
        x = as_array(model.latent_gp.predict(fine.train_X))
        correlation = float(np.corrcoef(x, y)[0, 1]) if np.ptp(x) and np.ptp(y) else None
        facts = {"name": name, "weight": float(weight), "correlation": correlation}
        found.append(facts | {"coarse": x.tolist(), "fine": y.tolist()})
    return found


def plot_agreement(found: list[dict[str, Any]], name: str) -> go.Figure:
    """Each fine result against the coarse models' predictions at its inputs."""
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

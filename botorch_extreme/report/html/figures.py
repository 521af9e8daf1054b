"""The report's own figures: convergence, the model check, and where the runs went."""

from collections.abc import Mapping, Sequence
from itertools import combinations, cycle
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go
from plotly.subplots import make_subplots
from scipy import stats

from botorch_extreme.core.fidelities import FIDELITY
from botorch_extreme.core.style import (
    BLUE,
    BLUE_FILL,
    GREEN,
    GREY,
    ORANGE,
    ORANGE_FILL,
    RED,
    label,
    styled,
)
from botorch_extreme.diagnostics.shape import qq_points
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.models.latent import Z95
from botorch_extreme.models.responses.base import LeaveOneOut
from botorch_extreme.report.html.convergence import Convergence
from botorch_extreme.report.many import leading_inputs, ranked_shares
from botorch_extreme.report.wording import Facts, labelled, sensitivity_columns

_COLUMNS = 3
_SHOWN_RATIO = 1e-4  # the least probability that is drawn, over the top of its band


def plot_convergence(histories: Sequence[Convergence], name: str) -> go.Figure:
    """Plot each answer against the number of runs, over the final answer's band."""
    figure = make_subplots(cols=len(histories), horizontal_spacing=0.1)
    for column, history in enumerate(histories, start=1):
        first, last = history.runs[0] - 0.5, history.runs[-1] + 0.5
        is_upper = history.question.statistic in ("sf", "isf")
        colour, fill = (BLUE, BLUE_FILL) if is_upper else (ORANGE, ORANGE_FILL)
        values, (low, high) = np.array(history.values), history.band
        axis = {"title": label(name)}
        if history.question.statistic in ("sf", "cdf"):  # a log axis has no place for 0
            floor = high * _SHOWN_RATIO
            values, low = values.clip(floor), max(low, floor)
            axis = {"title": "probability", "type": "log"}
        band = go.Scatter(
            x=[first, last, last, first],
            y=[low, low, high, high],
            name="final 95% band",
            mode="none",
            fill="toself",
            fillcolor=fill,
            hoverinfo="skip",
            showlegend=column == len(histories),
        )
        curve = go.Scatter(
            x=history.runs,
            y=values.tolist(),
            name=label(history.question.label),
            mode="lines+markers",
            line={"color": colour},
            legendrank=column,
        )
        figure.add_traces([band, curve], rows=1, cols=column)
        figure.update_yaxes(col=column, **axis)
        figure.update_xaxes(title="completed runs", tickvals=history.runs, range=[first, last])
    return styled(figure, height=300)


def plot_check(check: LeaveOneOut, name: str) -> go.Figure:
    """Plot each result against its leave-one-out prediction, and the standardised errors."""
    observed, name = check.observed.tolist(), label(name)
    ends = [min(observed), max(observed)]
    interval = {
        "array": (check.high - check.predicted).tolist(),
        "arrayminus": (check.predicted - check.low).tolist(),
        "color": "rgba(31,95,168,0.45)",
        "thickness": 1,
        "width": 0,
    }
    points = {"x": observed, "mode": "markers", "marker": {"color": BLUE}, "hoverinfo": "x+y"}
    figure = make_subplots(cols=2, horizontal_spacing=0.1)
    figure.add_scatter(x=ends, y=ends, mode="lines", line={"color": GREY, "width": 1}, row=1, col=1)
    figure.add_scatter(y=check.predicted.tolist(), error_y=interval, row=1, col=1, **points)
    figure.add_scatter(y=check.errors.tolist(), row=1, col=2, **points)
    figure.add_hrect(-Z95, Z95, fillcolor=BLUE_FILL, line_width=0, layer="below", row=1, col=2)
    figure.update_xaxes(title=f"{name}, as run")
    figure.update_yaxes(title="predicted from the other runs", col=1)
    reach = 1.1 * np.abs(check.errors[np.isfinite(check.errors)]).max(initial=3)
    figure.update_yaxes(title="error in standard deviations", range=[-reach, reach], col=2)
    return styled(figure, height=330).update_layout(showlegend=False, margin_t=25)


def plot_sensitivity(output: Facts) -> go.Figure:
    """Plot each input's share of the variance and of the tail as bars, the greatest first."""
    ranked = ranked_shares(output)
    names, figure = [label(name) for name, _ in ranked], go.Figure()
    colours = {"first": "#9dbbdd", "total": BLUE, "lower_tail": ORANGE, "upper_tail": GREEN}
    for key, header in sensitivity_columns(output).items():
        shares = [row[key] for _, row in ranked]
        figure.add_bar(x=names, y=shares, name=header, marker_color=colours[key])
    figure.update_xaxes(type="category")
    figure.update_yaxes(title="share", tickformat=".0%", rangemode="tozero")
    return styled(figure, height=300)


def plot_qq(check: LeaveOneOut) -> go.Figure:
    """Plot the runs' errors against the fitted noise distribution, with 95% intervals."""
    expected, observed = qq_points(check.errors)
    ranks = np.arange(1, len(observed) + 1)
    low, high = stats.norm.ppf(stats.beta.ppf([[0.025], [0.975]], ranks, ranks[::-1]))
    figure = go.Figure()
    figure.add_scatter(
        x=[*expected.tolist(), *expected[::-1].tolist()],
        y=[*low.tolist(), *high[::-1].tolist()],
        mode="none",
        fill="toself",
        fillcolor=BLUE_FILL,
        hoverinfo="skip",
    )
    figure.add_scatter(
        x=expected.tolist(), y=observed.tolist(), mode="markers", marker_color=BLUE, hoverinfo="x+y"
    )
    figure.update_xaxes(title="normal score, if the fitted scatter is right")
    figure.update_yaxes(title="normal score of each run")
    return styled(figure, height=330).update_layout(showlegend=False, margin_t=25)


def plot_runs(
    runs: pd.DataFrame,
    inputs: InputDistribution,
    contours: Mapping[str, pd.DataFrame],
    summary: Facts,
) -> go.Figure:
    """Plot the runs by stage for pairs of inputs, over an input sample and any contours."""
    names = list(inputs.names)
    sample = pd.DataFrame(inputs.sample(400, seed=0).numpy(force=True), columns=names)
    runs = runs.assign(**{name: runs[name].map(label) for name in inputs.labels})
    for name, labels in inputs.labels.items():
        sample[name] = [label(labels[round(position)]) for position in sample[name]]
    pairs = _pairs(leading_inputs(summary))
    columns = min(len(pairs), _COLUMNS)
    rows = -(-len(pairs) // columns)
    figure = make_subplots(rows, columns, horizontal_spacing=0.09, vertical_spacing=0.25 / rows)
    groups = runs["stage"].where(runs["status"] == "completed", runs["status"])
    markers = _markers(runs, groups)
    sizes = pd.Series(9, runs.index)
    if summary["fidelities"]:
        sizes = sizes.where(runs[FIDELITY] == summary["fidelities"][-1]["name"], 4)
    for i, (x, y) in enumerate(pairs):
        where = {"row": i // columns + 1, "col": i % columns + 1}
        common = {"mode": "markers", "showlegend": i == 0, **where}
        if y is not None:
            figure.add_scatter(
                x=sample[x].tolist(),
                y=sample[y].tolist(),
                name="typical inputs",
                legendgroup="typical inputs",
                marker={"color": "#cfd4dc", "size": 4},
                hoverinfo="skip",
                **common,
            )
        for (name, contour), dash in zip(contours.items(), cycle(["solid", "dash", "dot"])):
            closed = contour.iloc[[*range(len(contour)), 0]]
            line = {"color": GREY, "width": 1.5, "dash": dash}
            xs, ys = closed[x].tolist(), closed[y].tolist()
            figure.add_scatter(x=xs, y=ys, name=name, mode="lines", line=line, **where)
        for group, marker in markers.items():
            part = runs[groups == group]
            figure.add_scatter(
                x=part[x].tolist(),
                y=(part.index if y is None else part[y]).tolist(),
                text=[f"run {number}" for number in part.index],
                name=label(group),
                legendgroup=label(group),
                marker={"size": sizes[part.index].tolist(), **marker},
                hoverinfo="x+y+text",
                **common,
            )
        for key, update_axes in ((x, figure.update_xaxes), (y, figure.update_yaxes)):
            title = "run" if key is None else label(labelled(summary, key))
            scale = "linear" if key is None else _scale(sample[key], runs[key])
            update_axes(title=title, type=scale, **where)
    return styled(figure, height=110 + (420 if contours else 300) * rows)


def _pairs(names: list[str]) -> list[tuple[str, str | None]]:
    """Return every pair of a few inputs, or enough pairs to show each of many."""
    if len(names) == 1:
        return [(names[0], None)]
    if len(names) <= 4:
        return list(combinations(names, 2))
    return [(names[i], names[(i + 1) % len(names)]) for i in range(0, len(names), 2)]


def _markers(runs: pd.DataFrame, groups: pd.Series) -> dict[str, dict[str, Any]]:
    looks = cycle([(GREEN, "square"), (ORANGE, "diamond"), (BLUE, "circle"), ("#7c4dab", "star")])
    done = runs["status"] == "completed"
    markers: dict[str, dict[str, Any]] = {
        stage: {"color": colour, "symbol": symbol}
        for stage, (colour, symbol) in zip(groups[done].unique(), looks, strict=False)
    }
    for status in groups[~done].unique():
        colour, symbol = (RED, "x") if status == "failed" else (GREY, "circle-open")
        markers[status] = {"color": colour, "symbol": symbol}
    return markers


def _scale(sample: pd.Series, values: pd.Series) -> str:
    if not pd.api.types.is_numeric_dtype(sample):
        return "category"
    low, high = np.quantile(sample, [0.05, 0.95])
    return "log" if min(sample.min(), values.min()) > 0 and high > 100 * low else "linear"

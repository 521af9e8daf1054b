"""The plots of an output distribution, of a curve and of a fragility curve."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np
import pandas as pd
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from botorch_extreme.core.style import (
    BLUE,
    BLUE_FILL,
    GREY,
    ORANGE,
    ORANGE_FILL,
    RED,
    label,
    styled,
)
from botorch_extreme.inputs import InputDistribution

_LEAST_PROBABILITY = 1e-6
_MOST_MARKERS = 30


class Plottable(Protocol):
    """What the plot needs of a distribution. The members are those of `OutputDistribution`."""

    name: str
    inputs: InputDistribution

    @property
    def least_probability(self) -> float: ...
    def pdf(self, y: Any) -> Any: ...
    def ppf(self, p: Any) -> Any: ...
    def isf(self, p: Any) -> Any: ...
    def band(self, statistic: str, at: Any) -> tuple[Any, Any]: ...
    def envelope(self) -> tuple[Any, Any]: ...


def plot_distribution(
    distribution: Plottable, sides: tuple[str, ...] = ("lower", "upper")
) -> go.Figure:
    """Plot the density and some tails on log axes, with the 95% band and the envelope.

    The curves end at one in a million, or at `least_probability` if that comes first.
    """
    figure = styled(make_subplots(cols=2, horizontal_spacing=0.1), height=440)
    least = max(distribution.least_probability, _LEAST_PROBABILITY)
    if least >= 0.25:
        return _add_note(figure, "The table of inputs has too few rows to resolve a tail.")
    p = np.geomspace(least, 0.5, 31).clip(min=least)
    low, high = float(distribution.ppf(least)), float(distribution.isf(least))
    logarithmic = low > 0 and high > 30 * float(distribution.ppf(0.5))

    if high > low and not all(distribution.inputs.discrete):
        y = (np.geomspace if logarithmic else np.linspace)(low, high, 241)
        _draw_density(figure, distribution, y, least)
    else:
        _add_note(figure, "The output takes separate values, so it has no density.")
    _draw_tails(figure, distribution, p, sides)

    scale = "log" if logarithmic else "linear"
    figure.update_xaxes(title_text=label(distribution.name), type=scale)
    figure.update_yaxes(type="log", dtick=1)
    figure.update_yaxes(title_text="probability density", col=1)
    figure.update_yaxes(title_text="exceedance probability", range=[np.log10(least), 0.05], col=2)
    if not logarithmic and high > low:
        # A wide band may run off the plot, but must not squeeze the curves out of sight.
        margin = 0.12 * (high - low)
        figure.update_xaxes(range=[low - margin, high + margin], col=2)
        figure.update_xaxes(range=[low - margin / 4, high + margin / 4], col=1)
    return figure


def plot_curve(
    name: str, lower: pd.DataFrame, upper: pd.DataFrame, curve: pd.Series | None
) -> go.Figure:
    """Plot pointwise quantiles, with a column for each probability and the median first."""

    def places(series: pd.Series | pd.DataFrame) -> list[Any]:
        return [label(x) if isinstance(x, str) else x for x in series.index.tolist()]

    figure, x = styled(go.Figure(), height=380), places(lower)
    mode = "lines+markers" if len(x) <= _MOST_MARKERS else "lines"
    for k, p in reversed(list(enumerate(lower.columns))[1:]):
        edges = [*lower[p].tolist(), *upper[p].tolist()[::-1]]
        fill = f"rgba(31,95,168,{0.36 - 0.08 * k:.2f})"
        area = _band([*x, *x[::-1]], edges, fill)
        figure.add_trace(area.update(name=f"{p:g} in each tail", legendgroup=None, showlegend=True))
    figure.add_scatter(x=x, y=lower.iloc[:, 0].tolist(), name="median", mode=mode, line_color=BLUE)
    if curve is not None:
        name_there = "at the given input"
        figure.add_scatter(
            x=places(curve), y=curve.tolist(), name=name_there, mode=mode, line_color=RED
        )
    return figure.update_yaxes(title=label(name))


def plot_fragility(table: pd.DataFrame, title: str, is_probability: bool) -> go.Figure:
    """Plot an `estimate` between `low` and `high`. A probability gets a log axis as well."""
    figure = styled(make_subplots(cols=1 + is_probability, horizontal_spacing=0.1), height=380)
    x = [label(each) if isinstance(each, str) else each for each in table.index.tolist()]
    # On a log axis a zero is a gap, so curves are taken to just below the plot.
    panels = [table, table.clip(lower=_LEAST_PROBABILITY / 10)] if is_probability else [table]
    for column, panel in enumerate(panels, start=1):
        estimate, low, high = (panel[key].to_numpy() for key in ("estimate", "low", "high"))
        band = _band([*x, *x[::-1]], np.r_[low, high[::-1]], BLUE_FILL)
        curve = _line(x, estimate, label(title), line={"color": BLUE, "width": 2.2})
        curve.update(mode="lines+markers", hoverinfo="x+y")
        figure.add_traces(
            [each.update(showlegend=column == 1) for each in (band, curve)], 1, column
        )
    if is_probability:
        least = max(table["low"].min(), _LEAST_PROBABILITY)
        figure.update_yaxes(title="probability", rangemode="tozero")
        figure.update_yaxes(type="log", dtick=1, range=[np.log10(least / 2), 0.1], col=2)
    return figure.update_xaxes(title=label(table.index.name))


def _add_note(figure: go.Figure, note: str) -> go.Figure:
    place = {"x": 0.225, "y": 0.5, "xref": "paper", "yref": "paper", "xanchor": "center"}
    return figure.add_annotation(text=note, showarrow=False, **place)


def _draw_density(figure: go.Figure, distribution: Plottable, y: np.ndarray, least: float) -> None:
    density = np.asarray(distribution.pdf(y))
    shown = density[np.isfinite(density) & (density > 0)]
    if not len(shown):
        return
    floor = max(shown.min(), 0.1 * least / (y[-1] - y[0])) / 2
    # On a log axis a zero is a gap, so curves are taken to just below the plot.
    low, high = (np.maximum(side, floor / 10) for side in distribution.band("pdf", y))
    traces = [_band(np.r_[y, y[::-1]], np.r_[low, high[::-1]], BLUE_FILL)]
    traces += [_bound(y, np.maximum(side.pdf(y), floor / 10)) for side in distribution.envelope()]
    traces.append(_curve(y, np.maximum(density, floor / 10), "density", BLUE))
    figure.add_traces(traces, rows=1, cols=1)
    figure.update_yaxes(range=[np.log10(floor), np.log10(2 * shown.max())], col=1)


def _draw_tails(
    figure: go.Figure, distribution: Plottable, p: np.ndarray, sides: tuple[str, ...]
) -> None:
    looks = {
        "upper": ("isf", "upper tail, P(above)", BLUE, BLUE_FILL),
        "lower": ("ppf", "lower tail, P(below)", ORANGE, ORANGE_FILL),
    }
    for k, (statistic, name, colour, fill) in enumerate(looks[s] for s in looks if s in sides):
        low, high = distribution.band(statistic, p)
        traces = [
            _curve(getattr(distribution, statistic)(p), p, name, colour, showlegend=True),
            _band(np.r_[low, high[::-1]], np.r_[p, p[::-1]], fill),
            *(_bound(getattr(side, statistic)(p), p) for side in distribution.envelope()),
        ]
        if not k:
            traces[1].update(showlegend=True, legendrank=1001)
            traces[2].update(showlegend=True, legendrank=1002)
        figure.add_traces([*traces[1:], traces[0]], rows=1, cols=2)


def _line(x: Any, y: Any, name: str, **style: Any) -> go.Scatter:
    x, y = np.asarray(x).tolist(), np.asarray(y).tolist()
    style = {"showlegend": False, "hoverinfo": "skip", **style}
    return go.Scatter(x=x, y=y, mode="lines", name=name, legendgroup=name, **style)


def _curve(x: Any, y: Any, name: str, colour: str, **style: Any) -> go.Scatter:
    hover = {"hoverinfo": None, "hovertemplate": "%{x:.5g}: %{y:.2e}<extra></extra>"}
    return _line(x, y, name, line={"color": colour, "width": 2.2}, **hover, **style)


def _band(x: Any, y: Any, fill: str) -> go.Scatter:
    return _line(x, y, "95% band", fill="toself", fillcolor=fill, line={"width": 0})


def _bound(x: Any, y: Any) -> go.Scatter:
    return _line(x, y, "envelope", line={"color": GREY, "width": 1, "dash": "dot"})

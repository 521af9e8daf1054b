"""The fit to a record, drawn against its data."""

from __future__ import annotations

from itertools import combinations

import numpy as np
import plotly.graph_objects as go
from plotly.subplots import make_subplots
from scipy import special

from botorch_extreme.core.style import BLUE, BLUE_FILL, GREY, label, styled
from botorch_extreme.inputs.records.record import Record
from botorch_extreme.inputs.records.serial import rank_scores
from botorch_extreme.inputs.records.subsample import tails
from botorch_extreme.inputs.univariate.tabulated import SCORES

_ACROSS = 3  # panels
_MOST_PAIRS = 6
_BEYOND = 100  # how many times rarer than once in the record the tails are drawn
_MARKERS = 120  # in a tail
_CLOUD = 1500  # points, of which half are the outermost
_MOST_DRAWN = 100_000


def plot_record(record: Record) -> go.Figure:
    """Plot both tails of each column with their band, and the most closely related pairs."""
    count = len(record.names)
    relation = abs(np.atleast_2d(np.corrcoef(rank_scores(record.X[:_MOST_DRAWN]).T)))
    pairs = sorted(combinations(range(count), 2), key=lambda pair: -relation[pair])[:_MOST_PAIRS]
    across = min(_ACROSS, count + len(pairs))
    rows = -(-(count + len(pairs)) // across)
    figure = make_subplots(rows, across, horizontal_spacing=0.09, vertical_spacing=0.25 / rows)
    places = [{"row": k // across + 1, "col": k % across + 1} for k in range(rows * across)]
    for j in range(count):
        for trace in _tail_traces(record, j):
            figure.add_trace(trace, **places[j])
        figure.update_xaxes(title_text=label(record.names[j]), **places[j])
        figure.update_yaxes(title_text="probability beyond", type="log", **places[j])
    # As many rows are drawn as were measured, so that the two clouds should reach equally far.
    drawn = record.sample(round(min(record.count, _MOST_DRAWN))) if pairs else record.X
    measured = record.X[:: -(-len(record.X) // _MOST_DRAWN)]
    for pair, place in zip(pairs, places[count:], strict=False):
        for name, X, colour in (("drawn from the fit", drawn, BLUE), ("data", measured, GREY)):
            x, y = _thinned(X[:, pair]).T
            figure.add_trace(_markers(name, x, y, colour), **place)
        figure.update_xaxes(title_text=label(record.names[pair[0]]), **place)
        figure.update_yaxes(title_text=label(record.names[pair[1]]), **place)
    names = [trace.name for trace in figure.data]
    for k, trace in enumerate(figure.data):
        trace.update(legendgroup=trace.name, showlegend=names.index(trace.name) == k)
    return styled(figure, height=60 + 340 * rows)


def _markers(name: str, x: np.ndarray, y: np.ndarray, colour: str) -> go.Scatter:
    marker = {"color": colour, "size": 4, "opacity": 0.6}
    return go.Scatter(x=x, y=y, name=name, mode="markers", marker=marker)


def _tail_traces(record: Record, j: int) -> list[go.Scatter]:
    p = special.ndtr(-abs(SCORES))
    kept = p * record.count * _BEYOND >= 1
    quantiles, p = record.quantiles[j][:, kept], p[kept]
    low, high = np.quantile(quantiles[1:], [0.025, 0.975], axis=0)
    values, first = np.unique(record.X[:, j], return_index=True)
    beyond = np.minimum(*tails(record.X[:, j], record.resampling.weights))[first]
    outermost = np.geomspace(1, len(values), _MARKERS).astype(int)
    shown = np.unique(np.r_[outermost - 1, len(values) - outermost])
    band = {"fill": "toself", "fillcolor": BLUE_FILL, "line": {"width": 0}, "mode": "lines"}
    return [
        go.Scatter(x=np.r_[low, high[::-1]], y=np.r_[p, p[::-1]], name="95% band", **band),
        go.Scatter(x=quantiles[0], y=p, name="fit", mode="lines", line={"color": BLUE}),
        _markers("data", values[shown], beyond[shown], GREY),
    ]


def _thinned(X: np.ndarray) -> np.ndarray:
    """Return the outermost of `n x 2` points, and an even selection of the others."""
    order = np.argsort(-np.square(rank_scores(X)).sum(1))
    inner = order[_CLOUD // 2 :]
    return X[np.r_[order[: _CLOUD // 2], inner[:: 1 + 2 * len(inner) // _CLOUD]]]

import html
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from botorch_extreme.core.style import label
from botorch_extreme.inputs import Empirical, Independent
from botorch_extreme.output import ReliabilityWarning
from botorch_extreme.output.fit import fit

FULL_EFFORT = False
NORMAL = Independent({"x": stats.norm()})
X = np.linspace(-5.5, 5.5, 12)


def plot(y, inputs=NORMAL):
    return fit(pd.DataFrame({"x": X, "load": y}), inputs).plot()


def curves(figure, name):
    return [(np.array(t.x), np.array(t.y)) for t in figure.data if t.name.startswith(name)]


def test_the_curves_are_those_of_the_exact_distribution():
    figure, exact = plot(1 + 2 * X), stats.norm(1, 2)
    assert figure.layout.yaxis.type == figure.layout.yaxis2.type == "log"
    assert figure.layout.xaxis.type == "linear"
    [(y, density)] = curves(figure, "density")
    np.testing.assert_allclose(np.log(density), exact.logpdf(y), atol=0.2)
    for name, tail in [("upper", exact.isf), ("lower", exact.ppf)]:
        [(level, p)] = curves(figure, name)
        assert p.min() == pytest.approx(1e-6)
        np.testing.assert_allclose(level, tail(p), atol=0.1)
    [(level, p)], (outline, _) = curves(figure, "upper"), curves(figure, "95% band")[1]
    assert np.all((outline[: len(p)] <= level) & (level <= outline[len(p) :][::-1]))
    assert len(curves(figure, "envelope")) == 6


def test_an_output_over_many_decades_gets_a_log_axis():
    assert plot(np.exp(2 * X)).layout.xaxis2.type == "log"


def test_the_curves_end_where_the_inputs_stop_resolving():
    inputs = Empirical(pd.DataFrame({"x": np.random.default_rng(0).normal(size=2000)}))
    [(_, p)] = curves(plot(X, inputs), "upper")
    assert p.min() >= inputs.depth >= 1 / 2000


def test_equal_results_can_be_plotted():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)
        [(level, _)] = curves(plot(np.full(12, 7.0)), "upper")
    np.testing.assert_allclose(level, 7.0, rtol=1e-6)


def test_a_label_holds_no_markup_and_loses_no_text():
    text = '<a href="x">$y$</a> &amp; %{x}'
    assert not set(label(text)) & set("<>$%")
    assert html.unescape(label(text)) == text


def test_what_does_not_exist_is_not_drawn():
    figure = plot(X, Independent({"x": stats.randint(-6, 7)}))
    assert curves(figure, "upper")
    assert not curves(figure, "density")
    assert "no density" in figure.layout.annotations[0].text
    figure = plot(X, Empirical(pd.DataFrame({"x": X[::2]})))
    assert not figure.data
    assert "too few rows" in figure.layout.annotations[0].text

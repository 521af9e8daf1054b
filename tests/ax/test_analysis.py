import math

import pytest
from scipy import stats

from botorch_extreme.ax import DistributionAnalysis
from botorch_extreme.inputs import Independent

LINE = Independent({"x": stats.norm()})


def test_the_card_holds_the_tail_levels_and_the_plot(loop):
    runs = [{"x": float(x)} for x in range(-5, 6)]
    study = loop(LINE).attach(runs, lambda point: {"load": 0.0, "<b>sway": 2 * point["x"]})
    (card,) = study.client.compute_analyses([DistributionAnalysis("<b>sway")], display=False)
    table = card.df
    signs = table["tail"].map({"lower": -1, "upper": 1})
    assert len(table) == 8
    assert table["level"].tolist() == pytest.approx(
        2 * signs * stats.norm.isf(table["probability"]), rel=0.01
    )
    assert table["level"].between(table["low"], table["high"]).all()
    assert card.title == "Distribution of &lt;b&gt;sway"
    assert card.get_figure().data


def test_doubts_are_on_the_card(loop):
    study = loop(LINE).attach(6, lambda point: math.sin(500 * point["x"]))
    (card,) = study.client.compute_analyses([DistributionAnalysis()], display=False)
    assert card.subtitle.removeprefix("From 6 runs, with 95% bands.") not in ("", card.subtitle)


def test_with_no_results_the_card_says_so(loop):
    (card,) = loop().client.compute_analyses([DistributionAnalysis()], display=False)
    assert "No trial has been completed" in card.subtitle + card.blob

"""Ax's own calls on a client that uses the strategy."""

import numpy as np
import pandas as pd
import pytest
from ax.adapter.cross_validation import cross_validate
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig
from ax.core.analysis_card import ErrorAnalysisCard
from ax.exceptions.core import UnsupportedError
from scipy import stats

from botorch_extreme.ax import fit_client
from botorch_extreme.inputs import Independent

POINT = {"period": 9.0, "height": 2.5}


@pytest.fixture(scope="module")
def study(loop):
    study = loop().attach(9)
    study.run(1)
    return study


def test_predictions_are_the_surrogates_even_straight_after_a_load(study, tmp_path):
    study.client.save_to_json_file(str(tmp_path / "client.json"))
    expected = fit_client(study.client).predict(pd.DataFrame([POINT]))
    for client in (study.client, Client.load_from_json_file(str(tmp_path / "client.json"))):
        ((mean, sem),) = client.predict([POINT])[0].values()
        assert mean == pytest.approx(expected.item(), rel=1e-6)
        assert abs(mean - study.load(POINT)) < 1
        assert 0 < sem < 2


@pytest.mark.filterwarnings("ignore::ax.exceptions.core.AxParameterWarning")
def test_predictions_take_an_unordered_choice_at_its_value(loop):
    inputs = Independent({"k": stats.rv_discrete(values=([1, 10, 100, 1000], [0.25] * 4))})
    study = loop(inputs, parameters=[ChoiceParameterConfig("k", [1000, 1, 10, 100], "int", False)])
    study.run(4, lambda point: point["k"] ** 0.5)
    assert study.client.predict([{"k": 100}])[0]["load"][0] == pytest.approx(10, rel=1e-2)


@pytest.mark.filterwarnings("ignore")  # Ax warns of its own defaults
def test_the_pareto_frontier(loop):
    study = loop(objective="a, b").attach(6, lambda p: {"a": p["height"], "b": -p["height"]})
    assert len(study.client.get_pareto_frontier()) >= 4


def test_nothing_is_predicted_in_the_first_stage(loop):
    with pytest.raises(UnsupportedError, match="not predictive"):
        loop().attach(2).client.predict([POINT])


def test_cross_validation_leaves_each_run_out(study):
    results = cross_validate(study.strategy.adapter)
    results.sort(key=lambda each: each.observed.features.trial_index)
    observed = np.array([each.observed.data.means[0] for each in results])
    predicted = np.array([each.predicted.means[0] for each in results])
    np.testing.assert_allclose(predicted, fit_client(study.client).check().predicted, rtol=1e-6)
    assert 1e-8 < np.median(np.abs(predicted / observed - 1)) < 0.2


def test_the_best_point(study):
    *_, index, _ = study.client.get_best_parameterization()
    assert index == study.client.summarize()["load"].idxmax()


@pytest.mark.filterwarnings("ignore")  # Ax's plots use deprecated calls of their own
def test_the_default_analyses(study):
    (overview,) = study.client.compute_analyses(display=False)
    cards = overview.flatten()
    assert [card.subtitle for card in cards if isinstance(card, ErrorAnalysisCard)] == []
    assert {"CrossValidationPlot", "SensitivityAnalysisPlot"} <= {card.name for card in cards}

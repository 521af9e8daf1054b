import pytest
from ax.api.client import Client

from botorch_extreme.ax import fit_client


def test_the_fit_is_current_and_takes_each_runs_last_result(loop):
    study = loop().attach(2)
    ((index, _),) = study.ask().items()
    study.client.attach_data(index, {"load": 7.0}, progression=2)
    study.client.attach_data(index, {"load": 5.0}, progression=1)
    assert len(fit_client(study.client).model.train_Y) == 2
    study.client.complete_trial(index)
    assert fit_client(study.client).model.train_Y[2] == 7.0


def test_the_objectives_direction_is_irrelevant(loop):
    down, up = (fit_client(loop(objective=text).attach(3).client) for text in ("-load", "load"))
    assert down.model.train_Y.tolist() == up.model.train_Y.tolist()


def test_what_is_missing_is_named(loop):
    with pytest.raises(TypeError, match="Client"):
        fit_client(loop())
    with pytest.raises(ValueError, match="configure_experiment"):
        fit_client(client := Client())
    client.configure_experiment(loop.inputs.ax_parameters())
    with pytest.raises(ValueError, match="extreme_strategy"):
        fit_client(client)
    with pytest.raises(ValueError, match="No trial has been completed"):
        fit_client(loop().client)
    with pytest.raises(ValueError, match="Did you mean 'load'"):
        fit_client(loop().attach(1).client, output="laod")
    with pytest.raises(ValueError, match="Name one"):
        fit_client(loop(objective="a, b").attach(1, lambda point: {"a": 1, "b": 2}).client)

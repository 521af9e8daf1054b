"""The criteria in Ax's own generator."""

import numpy as np
import pandas as pd
import pytest
import torch
from ax.adapter.registry import Generators
from ax.adapter.transforms.log import Log
from ax.adapter.transforms.remove_fixed import RemoveFixed
from ax.api.client import Client
from ax.api.configs import RangeParameterConfig
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.generators.torch.botorch_modular.surrogate import SurrogateSpec
from ax.generators.torch.botorch_modular.utils import ModelConfig
from botorch.models.transforms import Standardize
from scipy import stats

import botorch_extreme as bx
from botorch_extreme import acquisition
from botorch_extreme.ax.experiment.features import Features
from botorch_extreme.planning.classes import CRITERIA

pytestmark = pytest.mark.filterwarnings(
    "ignore::botorch.exceptions.BotorchWarning",
    "ignore:Optimization failed",
    "ignore:Encountered a `MultiObjective`",
    "ignore:To copy construct",
)
INPUTS = bx.Independent({"a": stats.norm(100, 10), "b": stats.lognorm(0.5, scale=0.01)})
PHYSICAL = {
    "transforms": [RemoveFixed, Log],
    "surrogate_spec": SurrogateSpec(
        model_configs=[ModelConfig(outcome_transform_classes=[Standardize])]
    ),
}
QUICK = {"model_gen_options": {"optimizer_kwargs": {"num_restarts": 2, "raw_samples": 64}}}


def load(a, b):
    return 50 + (a - 100) / 10 + np.log(b / 0.01) + 0.3 * np.sin(a / 7)


def client_for(
    criterion=bx.qLogPdfL1,
    generator=None,
    *,
    inputs=INPUTS,
    goal=("y",),
    storage=None,
    outlier=0,
    **options,
):
    """With the parameters in another order than the inputs, and one on a log scale."""
    kwargs = {
        "botorch_acqf_class": criterion,
        "botorch_acqf_options": {"inputs": inputs, "num_points": 256, **options},
    }
    spec = GeneratorSpec(Generators.BOTORCH_MODULAR, kwargs | (generator or {}), QUICK)
    a, b = INPUTS.bounds.T.tolist()
    client = Client(storage_config=storage, random_seed=0)
    parameters = [
        RangeParameterConfig("b", (1e-4, b[1]), "float", scaling="log"),
        RangeParameterConfig("a", tuple(a), "float"),
    ]
    client.configure_experiment(parameters, name="study")
    client.configure_optimization(*goal)
    client.set_generation_strategy(GenerationStrategy(nodes=[GenerationNode("own", [spec])]))
    for k, (a, b) in enumerate(INPUTS.integration_points(12)[0].tolist()):
        results = {"y": load(a, b) + outlier * (k == 3), "time": a * b}
        client.complete_trial(client.attach_trial({"a": a, "b": b}), results)
    return client


def suggested(client):
    (point,) = client.get_next_trials(1).values()
    return load(**point)


@pytest.mark.parametrize("name", [name for name in CRITERIA if name in acquisition.__all__])
def test_every_criterion_generates_saves_and_loads(name, tmp_path):
    client = client_for(getattr(bx, name), {"fit_tracking_metrics": False})
    assert 40 < suggested(client) < 60
    client.save_to_json_file(file := str(tmp_path / "client.json"))
    assert 40 < suggested(Client.load_from_json_file(file)) < 60


@pytest.mark.parametrize("objective", ["y", "-y"])
def test_a_focus_is_in_physical_units_whatever_the_direction(objective, monkeypatch):
    seen, forward = [], bx.qLogPdfL1.forward
    monkeypatch.setattr(
        bx.qLogPdfL1, "forward", lambda self, X: seen.append(self) or forward(self, X)
    )
    assert suggested(client_for(generator=PHYSICAL, goal=[objective], focus=(46.5, 46.5))) < 48
    exact, axis = load(*INPUTS.sample(99_999, seed=0).T.numpy()), seen[-1].caches[0].axis
    assert (axis.mean.item(), axis.std.item()) == pytest.approx(
        (exact.mean(), exact.std()), abs=0.1
    )
    assert suggested(client_for(generator=PHYSICAL, goal=[objective], focus=(53.5, 53.5))) > 52
    assert suggested(client_for(goal=[objective], focus=bx.Quantile(sf=1e-3))) > 52


def test_a_database_takes_the_node(database):
    client = client_for(storage=database, focus=bx.Quantile(sf=1e-3))
    suggested(client)
    assert suggested(Client.load_from_database("study", database)) > 51


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"focus": (53, None)}, "standardised"),
        ({"outlier": -100}, "Winsorize has clipped a tail of 'y'"),
        ({"outlier": 100, "goal": ["-y"]}, "Winsorize has clipped a tail of 'y'"),
        ({"goal": ["y, time"]}, "bends or clips"),
    ],
)
def test_what_the_default_transforms_spoil_is_refused_with_a_cure_that_works(arguments, message):
    with pytest.raises(ValueError, match=f"{message}.*RemoveFixed, Log"):
        suggested(client_for(**arguments))
    assert np.isfinite(suggested(client_for(generator=PHYSICAL, **arguments)))


def test_inputs_that_cannot_be_stored_never_cost_the_file(tmp_path):
    inputs = bx.Conditional(
        {"a": stats.norm(100, 10), "b": lambda a: stats.uniform(0.005, a / 1e4)}
    )
    client_for(inputs=inputs).save_to_json_file(file := str(tmp_path / "client.json"))
    loaded = Client.load_from_json_file(file)
    assert len(loaded.summarize()) == 12
    with pytest.raises(ValueError, match="strategy set again"):
        suggested(loaded)


def test_a_large_table_is_refused():
    table = bx.Empirical(pd.DataFrame(INPUTS.sample(9000, seed=0), columns=INPUTS.names))
    with pytest.raises(ValueError, match="again with every trial"):
        suggested(client_for(inputs=table))


def test_features_follow_the_range_that_the_model_sees():
    inputs = bx.Independent({"x": stats.uniform(1.5, 1)})
    X = inputs.sample(5, seed=0)
    assert torch.equal(Features(inputs, ["x"], [(1, 30)]).sample(5, seed=0), X)
    features = Features(inputs, ["step", "x"], [(0, 9), (0, 1)])
    assert torch.equal(features.sample(5, seed=0), torch.cat([0 * X + 9, X.log10()], 1))
    for bounds, message in (
        ((0, 3), "may or may not be its logarithm"),
        ((2, 9), "does not cover"),
    ):
        with pytest.raises(ValueError, match=message):
            Features(inputs, ["x"], [bounds])
    with pytest.raises(ValueError, match="'z' has no distribution"):
        Features(inputs, ["x", "z"], [(1, 30)] * 2)

"""A user's own surrogate and criterion, in a study and in an Ax loop."""

import numpy as np
import pandas as pd
import pytest
import torch
from ax.api.client import Client
from botorch.models import SingleTaskGP, SingleTaskMultiFidelityGP, SingleTaskVariationalGP
from botorch.models.transforms import Normalize
from scipy import stats

import botorch_extreme as bx
from botorch_extreme import report
from botorch_extreme.acquisition import DistributionCriterion
from botorch_extreme.ax import quiet

FULL_EFFORT = False
pytestmark = pytest.mark.filterwarnings(
    "ignore::botorch.exceptions.OptimizationWarning", "ignore::botorch_extreme.ReliabilityWarning"
)
INPUTS = bx.Independent({"a": stats.norm(100, 10), "b": stats.norm()})
QUANTILE = 5 * stats.norm.isf(1e-2) + 30
QUICK = {"seed": 0, "core_runs": 1, "progress": False}


def load(a, b, fidelity="fine"):
    return 0.3 * a + 4 * b + (fidelity == "coarse")


def unfitted(train_X, train_Y, train_Yvar):
    transform = Normalize(2, bounds=INPUTS.bounds)
    model = SingleTaskGP(train_X, train_Y, input_transform=transform)
    model.covar_module.lengthscale, model.likelihood.noise = 3.0, 2e-4
    model.stated = train_Yvar
    return model


class Outermost(DistributionCriterion):
    """Prefers the greatest value of the first input."""

    def _value(self, cache, X):
        return X[..., 0].sum(-1, keepdim=True)


class Sharper(bx.qLogPdfL1):
    def _gap(self, a, b):
        return super()._gap(a, b) ** 2


def test_a_stock_model_steers_answers_and_is_stored_by_name(tmp_path):
    def simulate(a, b):
        return np.nan if b < -2.5 else load(a, b)

    bx.estimate(simulate, INPUTS, 12, surrogate=SingleTaskGP, directory=tmp_path, **QUICK)
    study = bx.Study.open(tmp_path)
    answer = study.distribution()
    assert type(answer.model) is SingleTaskGP
    assert answer.isf(1e-2) == pytest.approx(QUANTILE, rel=0.02)
    assert {"criterion", "crash test"} <= set(study.runs["purpose"])
    assert any("unsampled" in warning for warning in answer.check().warnings)
    report.write_html(study, tmp_path / "report.html")
    again = bx.fit(study.runs, INPUTS, surrogate="SingleTaskGP")
    assert again.isf(1e-2) == answer.isf(1e-2)


def test_a_function_gets_the_stated_variances_and_must_be_given_again(tmp_path):
    options = {"surrogate": unfitted, "directory": tmp_path, **QUICK}
    study = bx.estimate(lambda a, b: (load(a, b), 0.5), INPUTS, 6, **options)
    assert study.distribution().model.stated.tolist() == [[0.25]] * 6
    assert bx.fit_client(study.client, stochastic=False).model.stated is not None
    opened = bx.Study.open(tmp_path)
    assert opened.runs.equals(study.runs)
    with pytest.raises(ValueError, match=r"surrogate is .*:unfitted.*pass surrogate= again"):
        opened.distribution()
    assert len(bx.estimate(load, INPUTS, 7, **options).runs) == 7


def test_a_stock_model_of_several_fidelities_chooses_among_them():
    costs = {"coarse": 0.25, "fine": 1.0}
    study = bx.estimate(
        load, INPUTS, 8, fidelities=costs, surrogate=SingleTaskMultiFidelityGP, **QUICK
    )
    answer, runs = study.distribution(), study.runs
    assert answer.model.train_inputs[0][:, -1].unique().tolist() == [0, 1]
    assert answer.mean() == pytest.approx(30, abs=0.4)  # the coarse one's is 31
    assert sorted(answer.check().observed) == pytest.approx(
        sorted(runs.query("fidelity == 'fine'").output)
    )
    assert set(runs.query("purpose != 'design'").fidelity) == set(costs)


def test_an_ax_loop_predicts_with_the_users_model_and_criterion_after_a_reload(tmp_path):
    client, file = Client(), str(tmp_path / "client.json")
    client.configure_experiment(parameters=INPUTS.ax_parameters())
    client.configure_optimization(objective="load")
    options = {"surrogate": SingleTaskGP, "criterion": Outermost, "core_runs": 0, "seed": 0}
    client.set_generation_strategy(bx.extreme_strategy(INPUTS, **options))
    with quiet():
        for index, point in client.get_next_trials(4).items():
            client.complete_trial(index, {"load": load(**point)})
        client.save_to_json_file(file)
        client = Client.load_from_json_file(file)
        (point,) = client.get_next_trials(1).values()
    assert point["a"] > 140
    expected = bx.fit_client(client).predict(pd.DataFrame([point]))[0]
    assert client.predict([point])[0]["load"][0] == pytest.approx(expected)


def test_a_subclass_of_a_tail_criterion_keeps_the_scouting():
    study = bx.estimate(load, INPUTS, 9, criterion=Sharper, initial_runs=7, **QUICK)
    assert study.runs["purpose"].tolist()[7:] == ["criterion", "scouting"]


def test_a_stored_name_imports_nothing(tmp_path):
    study = bx.Study(INPUTS, outputs="y", criterion="this:s", core_runs=0, directory=tmp_path)
    study.tell(study.ask(4).assign(y=[1.0, 2.0, 4.0, 3.0]))
    assert bx.Study.open(tmp_path).distribution().mean() > 0
    with pytest.raises(ValueError, match="criterion is this:s, which cannot be stored"):
        study.ask()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"surrogate": "SingleTaskGp"}, "SingleTaskGP"),
        ({"surrogate": SingleTaskVariationalGP}, "or a function from"),
        ({"surrogate": bx.ExtremeGP}, "Leave it out"),
        ({"surrogate": SingleTaskGP, "output_transform": "log"}, "does not go with"),
        ({"surrogate": lambda X, Y: None}, "must return a fitted BoTorch model"),
        ({"surrogate": unfitted, "stochastic": True, "initial_runs": 4}, "needs a StochasticGP"),
        ({"criterion": DistributionCriterion}, "is abstract"),
        ({"criterion": torch.nn.Linear}, "criterion must be"),
    ],
)
def test_what_cannot_serve_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bx.estimate(load, INPUTS, 5, **QUICK, **options)


def test_botorchs_own_criterion_takes_several_outputs_in_turn():
    inputs = bx.Independent({"a": stats.norm()})
    options = {"core_criterion": "qNegIntegratedPosteriorVariance", "seed": 0, "progress": False}
    study = bx.estimate(lambda a: {"y": a, "z": a**2}, inputs, 6, **options)
    assert list(study.runs["purpose"][4:]) == ["criterion"] * 2

"""Ax's other clients, its orchestrator, and all that it can say of a trial."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from ax.api.client import Client
from ax.core.arm import Arm
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.core.metric import Metric, MetricFetchE
from ax.core.objective import Objective
from ax.core.optimization_config import OptimizationConfig
from ax.core.parameter import ParameterType, RangeParameter
from ax.core.search_space import SearchSpace
from ax.orchestration.orchestrator import Orchestrator, OrchestratorOptions
from ax.runners.synthetic import SyntheticRunner
from ax.service.ax_client import AxClient, ObjectiveProperties
from ax.storage.json_store.decoder import object_from_json
from ax.storage.json_store.encoder import object_to_json
from ax.storage.registry_bundle import RegistryBundle
from ax.storage.sqa_store.structs import DBSettings
from ax.utils.common.result import Err, Ok
from scipy import stats

import botorch_extreme as bx

NORMAL = bx.Independent({"a": stats.norm(), "b": stats.norm()})
EXACT = stats.norm(0, math.sqrt(5)).isf(1e-3)  # of 2 a + b


def table(trial, means, sem=math.nan):
    columns = {
        "trial_index": trial.index,
        "arm_name": [arm.name for arm in trial.arms],
        "mean": means,
    }
    return Data(
        df=pd.DataFrame(columns).assign(metric_name="load", metric_signature="load", sem=sem)
    )


class Load(Metric):
    """In tiny units. The second trial's cannot be fetched."""

    def fetch_trial_data(self, trial, **kwargs):
        a, b = (trial.arm.parameters[name] for name in "ab")
        if trial.index == 1:
            return Err(MetricFetchE(message="The file is missing.", exception=None))
        return Ok(table(trial, [1e-12 * (2 * a + b)]))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_service_client_and_a_bare_experiment():
    client = AxClient(bx.extreme_strategy(NORMAL, seed=0), verbose_logging=False)
    with pytest.raises(ValueError, match="create_experiment"):
        bx.fit_client(client)
    client.create_experiment(
        parameters=[{"name": name, "type": "range", "bounds": [-6.0, 6.0]} for name in "ab"],
        objectives={"load": ObjectiveProperties(minimize=True)},
    )
    for _ in range(8):
        point, index = client.get_next_trial()
        client.complete_trial(index, {"load": 2 * point["a"] + point["b"]})
    client = AxClient.from_json_snapshot(json.loads(json.dumps(client.to_json_snapshot())))
    assert bx.fit_client(client).isf(1e-3) == pytest.approx(EXACT, rel=0.01)
    assert bx.fit_client(client.experiment, inputs=NORMAL).isf(1e-3) == pytest.approx(
        EXACT, rel=0.01
    )
    assert not bx.should_stop(client, 0.1)  # the core stage is not over
    angles = np.linspace(0, 2 * np.pi, 12, endpoint=False)
    for radius, angle in zip([4.8, 2.8] * 6, angles, strict=True):
        point = {"a": float(radius * np.cos(angle)), "b": float(radius * np.sin(angle))}
        client.complete_trial(client.attach_trial(point)[1], {"load": 2 * point["a"] + point["b"]})
    assert bx.should_stop(client, 0.1)
    assert bx.should_stop(client.experiment, 0.1, inputs=NORMAL)
    assert not bx.should_stop(client, 1e-12)
    with pytest.raises(ValueError, match="inputs="):
        bx.fit_client(client.experiment)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:Ax's database keeps")
def test_a_whole_study_under_the_orchestrator_is_saved_and_reloaded(database):
    bundle = RegistryBundle({Load: None}, {SyntheticRunner: None})
    settings = DBSettings(url=database.url, encoder=bundle.encoder, decoder=bundle.decoder)
    experiment = Experiment(
        SearchSpace([RangeParameter(name, ParameterType.FLOAT, -6, 6) for name in "ab"]),
        name="study",
        tracking_metrics=[Load("load")],
        optimization_config=OptimizationConfig(Objective(metric=Load("load"), minimize=False)),
        runner=SyntheticRunner(),
    )
    strategy = bx.extreme_strategy(NORMAL, seed=0, core_runs=2)
    stopping = bx.ToleranceStopping(strategy, 0.1)

    def options(stopping):
        waits = {"init_seconds_between_polls": 0, "min_seconds_before_poll": 0}
        return OrchestratorOptions(global_stopping_strategy=stopping, max_pending_trials=1, **waits)

    first = Orchestrator(experiment, strategy, options(stopping), settings)
    first.run_n_trials(8)
    assert experiment.trials[1].status.is_abandoned
    stopping = object_from_json(json.loads(json.dumps(object_to_json(stopping))))
    second = Orchestrator.from_stored_experiment("study", options(stopping), settings)
    # The database rounds the last result, and the orchestrator's metric can give it again.
    second.experiment.attach_data(
        second.experiment.metrics["load"].fetch_trial_data(second.experiment.trials[7]).unwrap()
    )
    second.run_n_trials(40)
    assert 16 <= len(second.experiment.trials) < 40
    assert bx.should_stop(second, 0.1)
    assert bx.fit_client(second).isf(1e-3) == pytest.approx(1e-12 * EXACT, rel=0.01, abs=0)


def test_abandoned_trials_mark_a_failing_region(loop):
    study, lost = loop(NORMAL, core_runs=4), 0
    for _ in range(24):
        ((index, x),) = study.ask().items()
        if x["a"] > 1.5:
            study.client.mark_trial_abandoned(index)
            lost += 1
        else:
            study.client.complete_trial(
                index, {"load": x["a"] ** 3 / 3 + x["a"] * (1 + 0.3 * x["b"])}
            )
    assert 0 < lost <= 8
    assert any("crashes in a region" in w for w in bx.fit_client(study.client).check().warnings)


def test_a_batch_with_an_abandoned_arm_and_a_blank_status_quo(loop):
    study, rows = loop(NORMAL), NORMAL.sample(7, seed=0).tolist()
    experiment = study.strategy.experiment
    experiment.status_quo = Arm({"a": None, "b": None}, name="status_quo")
    trial = experiment.new_batch_trial(should_add_status_quo_arm=True)
    trial.add_arms_and_weights([Arm({"a": a, "b": b}) for a, b in rows]).mark_running(
        no_runner_required=True
    )
    assert len(study.ask(2)) == 2
    arms = [arm for arm in trial.arms if arm.name != "status_quo"]
    means = {arm.name: 2 * arm.parameters["a"] + arm.parameters["b"] for arm in arms[:6]}
    experiment.attach_data(table(trial, [means.get(arm.name, 1e6) for arm in trial.arms]))
    trial.mark_arm_abandoned(arms[6].name, "diverged").mark_completed()
    assert bx.fit_client(study.client).isf(1e-3) == pytest.approx(EXACT, rel=0.05)
    assert study.client.predict([{"a": 1.0, "b": 0.0}])[0]["load"][0] == pytest.approx(2, abs=0.1)


def test_a_stale_trial_never_ran(loop):
    study = loop(NORMAL, candidates=NORMAL.sample(2, seed=0))
    ((run,),) = study.strategy.gen(study.strategy.experiment)
    study.strategy.experiment.new_trial(run).mark_stale()
    assert next(iter(study.ask(2).values())) == run.arms[0].parameters
    assert len(study.strategy.experiment.trials) == 3


@pytest.mark.parametrize("stated", [30, 10])
@pytest.mark.usefixtures("full_effort")
def test_a_standard_error_of_zero_means_noiseless(loop, stated):
    study = loop(bx.Independent({"a": stats.norm()}))
    a = 2 * study.inputs.sample(30, seed=0).numpy()
    y = (a + 0.2 * np.sin(9000 * a))[:, 0]
    for k in range(30):
        result = (float(y[k]), 0.0) if k < stated else float(y[k])
        study.client.complete_trial(
            study.client.attach_trial({"a": float(a[k, 0])}), {"load": result}
        )
    assert bx.fit_client(study.client).predict(a[:stated]) == pytest.approx(y[:stated], abs=0.01)


def test_both_routes_to_the_variance_choose_the_same_runs(loop, monkeypatch):
    calls, real = [], bx.ExtremeGP.condition_on_observations

    def counted(*args, **kwargs):
        calls.append(1)
        return real(*args, **kwargs)

    monkeypatch.setattr(bx.ExtremeGP, "condition_on_observations", counted)
    closed = loop(variance="closed_form").run(4, batch=2)
    assert not calls
    assert loop(variance="fantasy").run(4, batch=2) == [pytest.approx(x, rel=1e-4) for x in closed]
    assert calls


def test_any_strategy_will_do_if_the_inputs_are_given():
    client = Client()
    client.configure_experiment(NORMAL.ax_parameters())
    client.configure_optimization("load")
    for a, b in NORMAL.sample(8, seed=0).tolist():
        client.complete_trial(client.attach_trial({"a": a, "b": b}), {"load": 2 * a + b})
    assert bx.fit_client(client, inputs=NORMAL).isf(1e-3) == pytest.approx(EXACT, rel=0.01)

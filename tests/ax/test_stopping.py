import math

import pytest
from ax.api.protocols.metric import IMetric
from ax.api.protocols.runner import IRunner, TrialStatus
from ax.orchestration.orchestrator import Orchestrator, OrchestratorOptions
from scipy import stats

from botorch_extreme.ax import ToleranceStopping, fit_client, should_stop
from botorch_extreme.inputs import Independent

LINE = Independent({"x": stats.norm()})
RUNS = [{"x": x} for x in (-2.0, 2.0, 0.0, -4.0, 4.0, 1.0, -1.0)]


def wave(point):
    return point["x"] + 0.4 * math.sin(point["x"])


class Runner(IRunner):
    def run_trial(self, trial_index, parameterization):
        return {"load": wave(parameterization)}

    def poll_trial(self, trial_index, trial_metadata):
        return TrialStatus.COMPLETED


class Load(IMetric):
    def fetch(self, trial_index, trial_metadata):
        return 0, trial_metadata["load"]


@pytest.mark.filterwarnings("ignore::botorch_extreme.output.ReliabilityWarning")
def test_the_distance_must_have_been_small_three_times(loop):
    study, distances = loop(LINE, focus=(0, math.inf)).attach(RUNS[:4], wave), []
    for point in RUNS[4:]:
        distances.append(fit_client(study.attach([point], wave).client).distance((0, math.inf)))
    assert distances[-1] < max(distances)
    assert should_stop(study.client, 1.001 * max(distances))
    assert not should_stop(study.client, 0.999 * max(distances))


def test_never_before_the_core_is_over_nor_on_equal_results(loop):
    assert not should_stop(loop(LINE).client, 1e9)
    assert not should_stop(loop(LINE, core_runs=4).attach(RUNS, wave).client, 1e9)
    assert not should_stop(loop(LINE).attach(RUNS, lambda point: 0.0).client, 1e9)


def test_every_steering_output_must_be_settled(loop):
    def both(point):
        return {"load": point["x"], "rough": math.sin(40 * point["x"])}

    assert should_stop(loop(LINE, outputs="load").attach(RUNS, both).client, 0.3)
    assert not should_stop(loop(LINE).attach(RUNS, both).client, 0.3)


@pytest.mark.parametrize("tolerance", [0, -1, math.nan, "5%", None])
def test_a_bad_tolerance_is_refused(loop, tolerance):
    with pytest.raises(ValueError, match="tolerance"):
        should_stop(loop().client, tolerance)


def test_run_trials_and_then_the_orchestrator_until_it_stops(loop):
    study = loop(LINE)
    study.client.configure_runner(Runner())
    study.client.configure_metrics([Load("load")])
    study.client.run_trials(5, parallelism=2, initial_seconds_between_polls=0)
    assert len(fit_client(study.client).model.train_X) == 5
    options = OrchestratorOptions(
        global_stopping_strategy=ToleranceStopping(study.strategy, 0.3),
        max_pending_trials=1,
        init_seconds_between_polls=0,
        min_seconds_before_poll=0,
    )
    Orchestrator(study.strategy.experiment, study.strategy, options).run_n_trials(15)
    assert 5 < len(study.client.summarize()) < 20
    assert should_stop(study.client, 0.3)

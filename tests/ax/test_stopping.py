import math

import pytest
from ax.api.protocols.metric import IMetric
from ax.api.protocols.runner import IRunner, TrialStatus
from ax.orchestration.orchestrator import Orchestrator, OrchestratorOptions
from scipy import stats

from botorch_extreme.ax import ToleranceStopping, fit_client, should_stop
from botorch_extreme.inputs import Independent
from botorch_extreme.output.distribution import propagation_of
from botorch_extreme.propagation.distance import distance

LINE = Independent({"x": stats.norm()})
RUNS = [{"x": 0.6 * k} for k in (-8, 8, 0, -4, 4, 2, -2, 1, -1, 3, -3, -6, 6, 5, -5, 7, -7)]


def wave(point):
    return point["x"] + 0.4 * math.sin(2 * point["x"])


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
    focus, distances = (0, math.inf), []
    study = loop(LINE, focus=focus).attach(RUNS[:-3], wave)
    for point in RUNS[-3:]:
        propagation = propagation_of(fit_client(study.attach([point], wave).client))
        distances.append(distance(propagation, focus))
    inflation = propagation.response.calibration.inflation
    assert distances[-1] < max(distances)
    assert should_stop(study.client, 1.001 * max(distances) * inflation)
    assert not should_stop(study.client, 0.999 * max(distances) * inflation)


def test_never_while_a_doubt_stands_that_bears_on_the_focus(loop):
    assert not should_stop(loop(LINE).attach(RUNS[:14], wave).client, 1e9)  # too few to test
    assert should_stop(loop(LINE).attach(RUNS[:15], wave).client, 1e9)
    short = [{"x": 0.4 * k} for k in range(-7, 13)]  # the lower tail is not reached
    assert not should_stop(loop(LINE).attach(short, wave).client, 1e9)
    assert should_stop(loop(LINE, focus=(1, None)).attach(short, wave).client, 1e9)


def test_never_before_the_core_is_over_nor_on_equal_results(loop):
    assert not should_stop(loop(LINE).client, 1e9)
    assert not should_stop(loop(LINE, core_runs=14).attach(RUNS, wave).client, 1e9)
    assert not should_stop(loop(LINE).attach(RUNS, lambda point: 0.0).client, 1e9)


def test_every_steering_output_must_be_settled(loop):
    def both(point):
        return {"load": point["x"], "rough": math.sin(40 * point["x"] ** 3)}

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
    Orchestrator(study.strategy.experiment, study.strategy, options).run_n_trials(25)
    assert 5 < len(study.client.summarize()) < 30
    assert should_stop(study.client, 0.3)

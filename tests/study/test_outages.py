"""Simulators that stop working in mid-study, and results that should not be trusted."""

import contextlib
import itertools
import math
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
from scipy import stats

import botorch_extreme as bx
from botorch_extreme.report import summary

INPUTS = bx.Independent({"a": stats.norm(), "b": stats.norm()})


def spread(simulate, budget, **options):
    """A study that stays in its first stage, which costs no search."""
    options = {"seed": 0, "progress": False, "initial_runs": budget} | options
    return bx.estimate(simulate, INPUTS, budget, **options)


def down_for(calls):
    """A simulator whose licence server is down for these of its calls."""
    count = itertools.count()

    def simulate(a, b):
        if next(count) in calls:
            raise ConnectionError("licence server down")
        return a + b

    return simulate


def assert_unharmed(study, budget):
    assert list(study.runs["status"]) == ["completed"] * budget
    assert study.crash_probability == 0


@pytest.mark.parametrize("workers", [1, 3])
def test_an_outage_stops_the_study_and_resuming_makes_its_runs_again(tmp_path, workers):
    with ThreadPoolExecutor(workers) as pool:
        options = {"directory": tmp_path, "executor": pool}
        with pytest.raises(bx.SimulatorError, match=r"(?s)had worked.*licence server") as caught:
            spread(down_for(range(6, 99)), 20, **options)
        stopped = caught.value.study
        assert stopped.crash_probability == 0
        assert 12 <= len(stopped.runs) < 12 + workers
        with pytest.raises(bx.SimulatorError):  # while it lasts, resuming spends nothing
            spread(down_for(range(99)), 20, **options)
        assert len(bx.Study.open(tmp_path).runs) < 12 + workers
        assert_unharmed(spread(down_for(()), 20, **options), 20)


def test_an_outage_that_ends_by_itself_is_made_good():
    study = spread(down_for(range(4, 9)), 14)
    assert_unharmed(study, 14)
    assert list(study.runs["stage"]).count("control") == 1
    assert study.distribution().isf(1e-3) == pytest.approx(2**0.5 * stats.norm.isf(1e-3), rel=0.02)


@pytest.mark.parametrize("failures", [2, 5])
def test_an_outage_at_the_end_of_the_budget(tmp_path, failures):
    for first in (10 - failures, 0):  # the second call comes while it lasts
        with pytest.raises(bx.SimulatorError) if failures == 5 else contextlib.nullcontext():
            spread(down_for(range(first, 99)), 10, directory=tmp_path)
    assert_unharmed(spread(down_for(()), 10, directory=tmp_path), 10)


def test_a_streak_in_a_region_that_does_fail_does_not_stop_the_study():
    seen = []

    def simulate(a, b):
        seen.append(a)
        return math.nan if a in seen[3:8] else a

    study = spread(simulate, 12)
    assert list(study.runs["status"]) == ["completed"] * 3 + ["failed"] * 5 + ["completed"] * 4
    assert len(seen) == 12 + 5  # each of the five had one more try


def test_a_lone_failure_is_tried_again_only_on_request(tmp_path):
    spread(down_for([2]), 5, directory=tmp_path)
    assert spread(down_for(()), 5, directory=tmp_path).runs["status"][2] == "failed"
    assert_unharmed(spread(down_for(()), 5, directory=tmp_path, retry_failed=True), 5)


def wild_at(call, value):
    count = itertools.count()
    return lambda a, b: value if next(count) == call else a + b


@pytest.mark.parametrize(("call", "value"), [(0, 1e160), (2, -1e308), (5, 9.99e37)])
def test_an_absurd_result_is_left_out_and_named(call, value, caplog):
    study = spread(wild_at(call, value), 9, initial_runs=4)
    assert f"run {call} gave output = {value:g}" in caplog.text
    with pytest.warns(bx.ReliabilityWarning, match=rf"run {call} gave.*leaves that out.*withdraw"):
        assert study.distribution().std() == pytest.approx(2**0.5, rel=0.02)


def test_a_code_for_a_failure_is_named_until_it_is_withdrawn(tmp_path):
    study = spread(wild_at(4, -999.0), 10, directory=tmp_path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bx.ReliabilityWarning)
        assert "run 4 gave output = -999" in study.distribution().check().warnings[0]
    study.withdraw(4)
    assert "-999" in study.runs["reason"][4]
    assert study.distribution().std() == pytest.approx(2**0.5, rel=0.02)
    resumed = spread(wild_at(-1, 0), 10, directory=tmp_path, retry_failed=True)
    assert resumed.runs["status"][4] == "failed"
    with pytest.raises(ValueError, match="no run 10"):
        study.withdraw(10)


def test_the_report_of_a_study_with_an_absurd_result_names_it():
    output = summary(spread(wild_at(3, 1e200), 7))["outputs"]["output"]
    assert output["runs"] == 6
    assert any("run 3 gave output = 1e+200" in warning for warning in output["warnings"])


def test_a_result_outside_the_range_fails_until_the_range_holds_it(tmp_path):
    def simulate(a, b):
        return {"load": a + b, "steps": -5}

    options = {"directory": tmp_path, "outputs": ["load"]}
    runs = spread(simulate, 8, range=(-1, math.inf), **options).runs
    outside = runs["a"] + runs["b"] < -1
    assert outside.any()
    assert list(runs["status"] == "failed") == list(outside)
    assert "outside its range" in runs["reason"][outside.idxmax()]
    study = bx.Study.open(tmp_path)
    row = study.ask(1).assign(load=-7.0)
    assert (study.tell(row).failed, study.tell(row).known) == (1, 1)
    assert_unharmed(bx.Study(INPUTS, range={"load": (-9, 9)}, **options), 9)
    with pytest.raises(ValueError, match="Did you mean 'load'"):
        bx.Study(INPUTS, range={"laod": (0, 1)}, **options)


def test_unnamed_results_are_taken_in_the_order_of_the_outputs():
    runs = spread(lambda a, b: [a, 2 * b], 4, outputs=["sag", "sway"]).runs
    assert (list(runs["sag"]), list(runs["sway"])) == (list(runs["a"]), list(2 * runs["b"]))
    with pytest.raises(bx.SimulatorError, match="has no names"):  # a value and its standard error
        spread(lambda a, b: (a, 0.1), 4, outputs=["sag", "sway"])

import math
import multiprocessing
import os
import pickle
import random
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import botorch_extreme as bx
from botorch_extreme.study import JournalError, SimulatorError

INPUTS = bx.Independent({"a": stats.norm(), "b": stats.norm()})
STAGES = {"initial_runs": 4, "core_runs": 2}


def linear(a, b):
    return 3 * a + 4 * b


def curved(a, b):
    return math.exp(0.4 * a) + math.sin(b)


def estimate(simulate, budget, inputs=INPUTS, **options):
    return bx.estimate(simulate, inputs, budget, **{"seed": 0, "progress": False, **options})


def spread(simulate, budget, **options):
    """A study that stays in its first stage, which costs no search."""
    return estimate(simulate, budget, initial_runs=budget, **options)


@pytest.fixture(scope="module")
def study():
    return estimate(curved, 8, **STAGES)


def test_a_linear_map_gives_the_normal_tail_quietly(capfd):
    states = random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()  # noqa: NPY002
    study = estimate(linear, 12)
    assert study.distribution().isf(1e-4) == pytest.approx(5 * stats.norm.isf(1e-4), rel=0.02)
    assert capfd.readouterr() == ("", "")
    assert states[0] == random.getstate()
    assert states[1] == np.random.get_state()[1].tolist()  # noqa: NPY002
    assert states[2] == torch.get_rng_state().tolist()


def test_the_runs_are_those_of_a_real_client(study):
    runs = study.runs
    assert list(runs) == ["a", "b", "output", "stage", "status", "reason", "purpose"]
    assert list(runs["stage"]) == ["sobol"] * 4 + ["core"] * 2 + ["log"] * 2
    assert list(runs["output"]) == [curved(a, b) for a, b in zip(runs.a, runs.b, strict=True)]
    trials = study.client.summarize()
    assert list(trials["generation_node"]) == list(runs["stage"])
    assert trials[["a", "b", "output"]].to_numpy() == pytest.approx(runs.iloc[:, :3].to_numpy())
    assert study.failure_probability == 0


def test_a_raised_budget_carries_on_as_if_never_stopped(study, tmp_path):
    estimate(curved, 5, directory=tmp_path, **STAGES)
    calls = []
    again = estimate(
        lambda a, b: calls.append(a) or curved(a, b), 7, directory=tmp_path, seed=None, **STAGES
    )
    assert len(calls) == 2
    pd.testing.assert_frame_equal(again.runs, study.runs[:7], check_exact=True)
    asked = bx.Study.open(tmp_path).ask()
    pd.testing.assert_frame_equal(asked, study.runs.loc[[7], ["a", "b"]], check_exact=True)


def test_changed_inputs_or_outputs_are_refused(tmp_path):
    spread(linear, 4, directory=tmp_path)
    before = (tmp_path / "journal.jsonl").read_bytes()
    other = bx.Independent({"a": stats.norm(), "b": stats.norm(1000)})
    with pytest.raises(JournalError, match=r"inputs have changed.*\bb\b"):
        spread(linear, 4, directory=tmp_path, inputs=other)
    with pytest.raises(JournalError, match="outputs have changed"):
        spread(linear, 4, directory=tmp_path, outputs=["load"])
    assert (tmp_path / "journal.jsonl").read_bytes() == before


def test_several_outputs_with_any_names_and_some_standard_errors():
    def simulate(a, b):
        return {"beta": (a, 0.01) if b > 0 else a, "peak load [kN]": 10 + b}

    study = estimate(simulate, 8, initial_runs=7)
    runs = study.runs
    assert study.outputs == ["beta", "peak load [kN]"]
    assert list(runs["beta_sem"].notna()) == list(runs["b"] > 0)
    assert list(study.client.summarize()["generation_node"]) == list(runs["stage"])
    stated = study.distribution("beta").model.train_Y.flatten()
    assert stated.tolist() == list(runs["a"])
    point = pd.DataFrame({"a": [0.5], "b": [0.5]})
    assert study.distribution("peak load [kN]").predict(point) == pytest.approx(10.5, abs=0.05)
    with pytest.raises(ValueError, match="Name the output"):
        study.distribution()


def test_a_stated_standard_error_lowers_a_runs_weight():
    def simulate(a, b):
        calls.append(a)
        return (a + 5, 5.0) if len(calls) == 3 else (a, 0.001)

    calls = []
    study = spread(simulate, 10)
    doubtful = study.runs.loc[[2]]
    assert study.distribution().predict(doubtful) == pytest.approx(doubtful["a"].item(), abs=0.2)


def test_failures_count_and_are_said_and_the_study_goes_on(caplog):
    faults = iter([None, ZeroDivisionError("tangled"), math.nan, SystemExit(3), None, None, None])

    def simulate(a, b):
        if isinstance(fault := next(faults), BaseException):
            raise fault
        return fault or a

    runs = estimate(simulate, 7, initial_runs=3).runs
    assert list(runs["status"]) == ["completed"] + ["failed"] * 3 + ["completed"] * 3
    assert list(runs["stage"]) == ["sobol"] * 6 + ["core"]
    assert runs["reason"][1] == "ZeroDivisionError: tangled"
    assert runs["a"].is_unique
    assert "tangled" in caplog.text
    assert "3 of 7 runs failed" in caplog.text


def test_the_probability_of_a_failing_region():
    study = spread(lambda a, b: a if a < 1 else math.nan, 24)
    assert study.failure_probability == pytest.approx(stats.norm.sf(1), rel=0.5)


@pytest.mark.parametrize("budget", [5, 8])
def test_a_broken_simulator_stops_the_study_and_a_mended_one_resumes_it(tmp_path, budget):
    with pytest.raises(SimulatorError, match=r"(?s)first 5 runs all failed.*no licence") as caught:
        spread(lambda a, b: open("no licence"), budget, directory=tmp_path)  # noqa: SIM115
    assert isinstance(caught.value.__cause__, FileNotFoundError)
    assert list(caught.value.study.runs["status"]) == ["failed"] * 5
    study = spread(linear, budget, directory=tmp_path)
    assert list(study.runs["status"]) == ["completed"] * budget
    assert study.failure_probability == 0


def failing_at_first():
    """A simulator that always fails at the first five points that it is given."""
    seen = []

    def simulate(a, b):
        seen.append(a)
        return math.nan if a in seen[:5] else a

    return simulate


def test_a_study_that_starts_in_a_failing_region_gets_out(tmp_path):
    simulate = failing_at_first()
    with pytest.raises(SimulatorError):
        spread(simulate, 8, directory=tmp_path)
    study = spread(simulate, 8, directory=tmp_path)
    assert list(study.runs["status"]) == ["failed"] * 5 + ["completed"] * 3


def test_a_study_can_be_read_while_it_runs_and_sent_to_another_process(tmp_path):
    def simulate(a, b):
        assert bx.Study.open(tmp_path).runs["status"].iloc[-1] == "running"
        return a

    for study in (spread(simulate, 4, directory=tmp_path), spread(linear, 4)):
        assert list(study.runs["status"]) == ["completed"] * 4
        study.distribution()
        copy = pickle.loads(pickle.dumps(study))
        assert copy.runs.equals(study.runs)
        assert list(copy.ask().index) == [4]


def test_ctrl_c_keeps_what_a_thread_goes_on_to_finish(tmp_path):
    calls, go = [], threading.Event()

    def simulate(a, b):
        calls.append(a)
        if a != calls[0]:
            raise KeyboardInterrupt
        assert go.wait(180)
        return a

    with ThreadPoolExecutor(2) as pool:
        with pytest.raises(KeyboardInterrupt):
            spread(simulate, 4, directory=tmp_path, executor=pool)
        go.set()
    assert list(bx.Study.open(tmp_path).runs["status"]) == ["completed", "interrupted"]


def test_ctrl_c_hands_the_study_over():
    results = iter([1.0, 2.0, 3.0])

    def simulate(a, b):
        if (result := next(results, None)) is None:
            raise KeyboardInterrupt
        return result

    with pytest.raises(KeyboardInterrupt) as caught:
        spread(simulate, 8)
    runs = caught.value.study.runs
    assert list(runs["status"]) == ["completed"] * 3 + ["interrupted"]
    assert list(runs["output"][:3]) == [1, 2, 3]


def test_a_free_worker_does_not_wait_for_a_slow_one():
    calls, last = [], threading.Event()

    def simulate(a, b):
        calls.append(a)
        if len(calls) == 6:
            last.set()
        if a == calls[0]:
            assert last.wait(180)
        return curved(a, b)

    with ThreadPoolExecutor(2) as pool:
        runs = estimate(simulate, 6, executor=pool, initial_runs=4).runs
    assert list(runs["status"]) == ["completed"] * 6
    assert list(runs["stage"]) == ["sobol"] * 5 + ["core"]


def test_a_batch_is_chosen_with_its_other_runs_pending():
    runs = estimate(curved, 8, batch_size=4, initial_runs=4).runs
    batch = torch.tensor(runs[["a", "b"]][4:].to_numpy())
    assert list(runs["stage"][4:]) == ["core"] * 4
    assert torch.pdist(batch).min() > 0.1


def test_closures_reach_a_process_pool_and_a_dead_pool_loses_nothing(tmp_path):
    offset, context = 7.0, multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context) as pool:
        spread(lambda a, b: a + offset, 3, executor=pool, directory=tmp_path)
        with pytest.raises(SimulatorError, match="worker died"):
            spread(lambda a, b: os._exit(1), 5, executor=pool, directory=tmp_path)
    runs = spread(lambda a, b: a + offset, 5, directory=tmp_path).runs
    assert list(runs["output"]) == list(runs["a"] + 7)


def test_a_tolerance_ends_an_easy_study_early():
    study = estimate(lambda a: 2 * a, 40, bx.Independent({"a": stats.norm()}), tolerance=0.2)
    assert study.converged
    assert len(study.runs) < 25
    assert study.distribution().pdf(4.0) == pytest.approx(stats.norm.pdf(4, scale=2), rel=0.2)


def test_candidates_run_out_and_options_are_stored(tmp_path, caplog):
    cases = pd.DataFrame(INPUTS.sample(6, seed=1).numpy(), columns=["b", "a"])
    options = {"focus": (1, math.inf), "core_criterion": bx.qPdfL1, "initial_runs": 4}
    runs = estimate(linear, 9, candidates=cases, directory=tmp_path, **options).runs
    assert sorted(runs["a"]) == sorted(cases["a"])
    assert "ends before its budget" in caplog.text
    with pytest.raises(ValueError, match="No further run"):
        bx.Study.open(tmp_path).ask()


def test_the_progress_bar_counts_runs(capsys):
    spread(linear, 4, progress=True)
    assert "4/4" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"budget": 2}, ValueError, "below the 4 runs"),
        ({"budget": 10.5}, TypeError, "whole number"),
        ({"budget": 10**6}, ValueError, "1,?000"),
        ({"simulate": lambda x: 0}, TypeError, r"inputs \['a', 'b'\]"),
        ({"simulate": 3}, TypeError, "must be a function"),
        ({"inputs": {"a": stats.norm()}}, TypeError, "InputDistribution"),
        ({"tolerance": 0}, ValueError, "tolerance"),
        ({"tolerence": 0.1}, TypeError, "Did you mean 'tolerance'"),
        ({"focus": (3, 1)}, ValueError, "focus"),
        ({"batch_size": 0}, ValueError, "batch_size"),
        ({"executor": 4}, TypeError, "Executor"),
        ({"seed": -1}, ValueError, "seed"),
        ({"outputs": ["a"]}, ValueError, "another column"),
        ({"candidates": pd.DataFrame({"a": [0.0]})}, ValueError, "no column"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(tmp_path, changes, error, message):
    arguments = {"simulate": linear, "inputs": INPUTS, "budget": 10, "directory": tmp_path / "s"}
    with pytest.raises(error, match=message):
        bx.estimate(**arguments | changes)
    assert not (tmp_path / "s").exists()

"""Real processes, killed at many moments."""

import os
import random
import signal

import psutil
import pytest

from botorch_extreme import Study
from botorch_extreme.study.storage.store import DiskRunStore
from tests.study import children
from tests.study.children import calls, finish, start, wait_for


def completed(folder):
    runs = DiskRunStore(folder / "study_results").runs
    return {run.inputs["a"] for run in runs if run.status == "completed"}


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def assert_whole(folder, budget):
    runs = Study.open(folder / "study_results").runs
    assert list(runs["status"]) == ["completed"] * budget
    assert list(runs["output"]) == list(runs["a"] + 2 * runs["b"])
    assert runs["a"].is_unique
    return runs


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
def test_a_function_study_survives_a_signal_at_any_line(tmp_path, number):
    (tmp_path / "clean").mkdir()
    clean = children.run_function(tmp_path / "clean", 12).runs
    moments, deaths = random.Random(number), 0
    while True:
        done, before = completed(tmp_path), len(calls(tmp_path))
        line = moments.randrange(1, 450)
        code = finish(start(children.signalled, number, line, children.run_function, tmp_path, 12))
        made = [a for _, a in calls(tmp_path)[before:]]
        assert not done & set(made)
        assert done | set(made[:-1]) <= completed(tmp_path)
        if code == 0:
            break
        assert code == (130 if number == signal.SIGINT else -9)
        deaths += 1
    assert deaths >= 8
    assert assert_whole(tmp_path, 12).equals(clean)


def test_the_same_process_resumes_after_ctrl_c_at_any_line(tmp_path):
    assert finish(start(children.interrupted_and_resumed, tmp_path)) == 0


def test_a_solver_is_never_run_twice_whenever_the_study_is_killed(tmp_path):
    children.write_study(tmp_path, 10, workers=2)
    moments, deaths = random.Random(0), 0
    while code := finish(
        start(children.signalled, 9, moments.randrange(100, 800), children.run_solver, tmp_path)
    ):
        assert code == -9
        deaths += 1
    assert deaths >= 4
    assert sorted(a for _, a in calls(tmp_path)) == sorted(assert_whole(tmp_path, 10)["a"])


@pytest.mark.parametrize("still_running", [False, True])
def test_a_solver_that_outlives_its_study_is_picked_up(tmp_path, still_running):
    children.write_study(tmp_path, 3, workers=2)
    (tmp_path / "hold").touch()
    first = start(children.run_solver, tmp_path)
    wait_for(lambda: len(calls(tmp_path)) == 2)
    first.kill()
    finish(first)
    study = Study.open(tmp_path / "study_results")
    assert list(study.runs["status"]) == ["interrupted"] * 2
    if still_running:
        second = start(children.run_solver, tmp_path)
        wait_for(lambda: len(psutil.Process(second.pid).children()) == 2)
        assert list(study.runs["status"]) == ["running"] * 2
        (tmp_path / "hold").unlink()
        assert finish(second) == 0
    else:
        (tmp_path / "hold").unlink()
        wait_for(lambda: all(is_gone(pid) for pid, _ in calls(tmp_path)))
        children.run_solver(tmp_path)
    assert len(calls(tmp_path)) == 3
    assert_whole(tmp_path, 3)


def test_a_solver_killed_with_its_study_is_run_again(tmp_path):
    children.write_study(tmp_path, 2)
    (tmp_path / "hold").touch()
    first = start(children.run_solver, tmp_path)
    wait_for(lambda: calls(tmp_path))
    first.kill()
    finish(first)
    os.kill(calls(tmp_path)[0][0], signal.SIGKILL)
    (tmp_path / "hold").unlink()
    children.run_solver(tmp_path)
    assert_whole(tmp_path, 2)
    assert (tmp_path / "study_results/runs/0000.1/stdout.log").exists()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_ctrl_c_ends_the_solvers_and_fails_no_run(tmp_path, number):
    file = children.write_study(tmp_path, 3, workers=2)
    (tmp_path / "hold").touch()
    process = start(children.command, "run", file, "-q")
    wait_for(lambda: len(calls(tmp_path)) == 2)
    os.kill(process.pid, number)
    assert finish(process) == 130
    wait_for(lambda: all(is_gone(pid) for pid, _ in calls(tmp_path)))
    assert list(Study.open(tmp_path / "study_results").runs["status"]) == ["interrupted"] * 2
    (tmp_path / "hold").unlink()
    children.run_solver(tmp_path)
    assert_whole(tmp_path, 3)


def test_two_processes_share_a_study(tmp_path):
    children.write_study(tmp_path, 8, workers=2)
    (tmp_path / "hold").touch()
    both = [start(children.run_solver, tmp_path) for _ in range(2)]
    wait_for(lambda: len(calls(tmp_path)) == 4)
    (tmp_path / "hold").unlink()
    assert [finish(process) for process in both] == [0, 0]
    assert sorted(a for _, a in calls(tmp_path)) == sorted(assert_whole(tmp_path, 8)["a"])


def test_a_disk_that_fills_at_any_byte_loses_no_run(tmp_path):
    size, stops = 1900, 0
    while code := finish(start(children.on_a_full_disk, size, tmp_path, 8)):
        assert code == 28
        assert {a for _, a in calls(tmp_path)} == completed(tmp_path)
        size, stops = size + 431, stops + 1
    assert stops >= 5
    assert len(calls(tmp_path)) == 8
    assert_whole(tmp_path, 8)


def test_a_forked_worker_does_not_keep_a_dead_studys_claim(tmp_path):
    process = start(children.with_a_forked_pool, tmp_path)
    wait_for(lambda: calls(tmp_path))
    try:
        process.kill()
        study = Study.open(tmp_path / "study_results")
        wait_for(lambda: list(study.runs["status"]) == ["interrupted"])
        assert not is_gone(calls(tmp_path)[0][0])
    finally:
        os.kill(calls(tmp_path)[0][0], signal.SIGKILL)
        finish(process)

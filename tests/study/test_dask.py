"""A real local cluster, with a worker killed in the middle of a run."""

import importlib
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest
from scipy import stats

import botorch_extreme as bx
from botorch_extreme.cli.study_file import StudyFile
from tests.study import children
from tests.study.children import calls, wait_for

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")


@pytest.fixture(autouse=True)
def workers_that_need_no_import():
    children.finish(children.start(int))
    with dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"}):
        yield


def local_cluster(tmp_path, workers):
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        memory_limit=0,
        local_directory=str(tmp_path / "dask"),
    )


def test_a_killed_worker_costs_no_run(tmp_path):
    cluster = local_cluster(tmp_path, 2)
    with cluster, distributed.Client(cluster) as client, ThreadPoolExecutor(1) as thread:
        children.write_study(tmp_path, 6, 2, f'scheduler = "{cluster.scheduler_address}"')
        pids = client.run(os.getpid)
        (tmp_path / "hold").touch()
        running = thread.submit(children.run_solver, tmp_path)
        try:
            wait_for(lambda: calls(tmp_path) or running.done())
            victim = next(worker for worker, tasks in client.processing().items() if tasks)
            os.kill(pids[victim], signal.SIGKILL)
            wait_for(lambda: victim not in client.nthreads())
        finally:
            (tmp_path / "hold").unlink()
        study = running.result(children.PATIENCE)
        options = {"executor": client.get_executor(), "initial_runs": 4, "progress": False}
        by_function = bx.estimate(lambda a, b: a - b, study.inputs, 4, **options).runs
    assert list(by_function["output"]) == list(by_function["a"] - by_function["b"])
    runs = study.runs
    assert list(runs["status"]) == ["completed"] * 6
    assert list(runs["output"]) == list(runs["a"] + 2 * runs["b"])
    assert sorted(a for _, a in calls(tmp_path)) == sorted(runs["a"])


def test_a_solver_gets_every_cpu_and_a_cluster_with_no_workers_says_so(
    tmp_path, monkeypatch, caplog
):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    cluster = local_cluster(tmp_path, 0)
    (tmp_path / "study.toml").write_text(
        f"""budget = 4\ninitial_runs = 4\ninputs.x.distribution = "norm"
        [simulator]\nscheduler = "{cluster.scheduler_address}"
        command = ["sh", "-c", "printenv OMP_NUM_THREADS || echo 0", "{{x}}"]"""
    )
    with cluster, distributed.Client(cluster) as client, ThreadPoolExecutor(1) as thread:
        running = thread.submit(StudyFile(tmp_path / "study.toml").run, progress=False)
        try:
            wait_for(lambda: "has no workers" in caplog.text or running.done())
        finally:
            cluster.scale(1)
        assert list(running.result(children.PATIENCE).runs["output"]) == [0] * 4
        assert list(client.run(os.getenv, "OMP_NUM_THREADS").values()) == ["1"]


def test_dead_workers_and_missing_packages_fail_no_run(tmp_path, monkeypatch):
    def dies_at_first(a):
        if not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return a

    (tmp_path / "only_here.py").write_text("def simulate(a):\n    return a")
    inputs = bx.Independent({"a": stats.norm()})
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        local_cluster(tmp_path, 1) as cluster,
        distributed.Client(cluster) as client,
    ):
        options = {"executor": client.get_executor(), "initial_runs": 2, "batch_size": 1}
        runs = bx.estimate(dies_at_first, inputs, 2, progress=False, **options).runs
        assert list(runs["output"]) == list(runs["a"])
        monkeypatch.syspath_prepend(tmp_path)
        simulate = importlib.import_module("only_here").simulate
        with pytest.raises(bx.SimulatorError, match=r"only_here.*every worker needs") as caught:
            bx.estimate(simulate, inputs, 2, progress=False, **options)
    assert list(caught.value.study.runs["status"]) == ["interrupted"]

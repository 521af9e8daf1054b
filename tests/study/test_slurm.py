"""Studies on a real SLURM, with a solver that saves its state and exits with 0 when stopped."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import submitit
from scipy import stats

import botorch_extreme as bx
from botorch_extreme.cli.study_file import StudyFile
from botorch_extreme.study import schedule
from botorch_extreme.study.slurm import launcher, queue
from botorch_extreme.study.storage.store import DiskRunStore
from tests.cli.test_commands import call
from tests.slurm import Cluster
from tests.study import children
from tests.study.children import finish, start, wait_for

SOLVER = """
trap 'echo 63; exit 0' TERM
echo "start $SLURM_JOB_ID $1" >> "$2/calls"
while [ -e "$2/hold" ]; do sleep 0.05; done
echo "end $SLURM_JOB_ID $1" >> "$2/calls"
echo "$1"
"""
ONE_AT_A_TIME = "cpus = 5"  # of the node's eight


@pytest.fixture(scope="module")
def cluster():
    # A socket's path must be short, and every folder above it open to all.
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        os.chmod(folder, 0o755)
        with Cluster(Path(folder)) as cluster:
            patch.setenv("SLURM_CONF", str(cluster.configuration))
            patch.setattr(launcher, "_SOONEST_SECONDS", 0.2)
            patch.setattr(launcher, "_LATEST_SECONDS", 0.5)
            yield cluster


@pytest.fixture(autouse=True)
def _free_the_node(tmp_path):
    """The jobs of a test that fails must not keep those of the next one waiting."""
    yield
    (tmp_path / "hold").unlink(missing_ok=True)


def write(folder, budget=2, workers=2, slurm="", simulator="", solver=SOLVER):
    folder.mkdir(exist_ok=True)
    (folder / "solver.sh").write_text(solver)
    (folder / "study.toml").write_text(f"""
budget = {budget}
initial_runs = {budget}
seed = 0
inputs.a.distribution = "norm"
[simulator]
command = ["sh", "{{study_dir}}/solver.sh", "{{a}}", "{{study_dir}}"]
workers = {workers}
{simulator}
[simulator.slurm]
{slurm}
""")
    return folder / "study.toml"


def calls(folder, kind):
    """The job and the input of each start, or each end, of the solver."""
    lines = (folder / "calls").read_text().splitlines() if (folder / "calls").exists() else []
    return [(job, float(a)) for word, job, a in map(str.split, lines) if word == kind]


def stored(folder):
    return DiskRunStore(folder / "study_results").runs


def step(file):
    return StudyFile(file).step(progress=False)[1]


def assert_whole(folder, budget):
    """Every run has its true result, and was solved to its end just once."""
    runs = bx.Study.open(folder / "study_results").runs
    assert list(runs["status"]) == ["completed"] * budget
    assert list(runs["output"]) == list(runs["a"])
    assert sorted(a for _, a in calls(folder, "end")) == sorted(runs["a"])


@pytest.fixture(scope="module", autouse=True)
def over_time(cluster, tmp_path_factory):
    """A study whose one job is past its time limit. SLURM notices while the other tests run."""
    folder = tmp_path_factory.mktemp("over_time")
    (folder / "hold").touch()
    step(write(folder, budget=1, slurm='time = 60\npartition = "urgent"'))
    wait_for(lambda: calls(folder, "start"))
    cluster.ask("scontrol", "update", f"JobId={stored(folder)[0].job}", "EndTime=now+2")
    return folder


def test_each_run_is_a_job_with_its_options_and_paths_stay_text(cluster, tmp_path):
    folder = tmp_path / "it's 5%j $(touch x) #a; b"
    options = """cpus = 2\nmemory = "200M"\ncomment = "a b; $(touch y)"\nname = "tank"
    setup = ["export GREETING=hello", "true # a remark"]"""
    solver = f'echo "$GREETING $SLURM_CPUS_PER_TASK $SLURM_JOB_NAME" >&2\n{SOLVER}'
    StudyFile(write(folder, 3, slurm=options, solver=solver)).run(progress=False)
    assert_whole(folder, 3)
    runs = stored(folder)
    assert sorted((run.job, run.inputs["a"]) for run in runs) == sorted(calls(folder, "end"))
    assert (folder / "study_results/runs/0001/stderr.log").read_text().startswith("hello 2 tank-1-")
    assert "Comment=a b; $(touch y)" in cluster.ask("scontrol", "show", "job", runs[0].job)
    assert (folder / f"study_results/jobs/0000.{runs[0].job}.log").exists()
    assert not [*tmp_path.rglob("[xy]"), *Path().glob("[xy]")]


def test_each_fidelity_has_its_own_resources(tmp_path, monkeypatch):
    monkeypatch.setenv("SBATCH_PARTITION", "absent")
    options = 'cpus = 1\nmemory = 500\npartition = "compute"'
    file = write(tmp_path, slurm=options, solver="echo $SLURM_CPUS_PER_TASK")
    tables = "[fidelities.coarse]\ncost = 0.5\n[fidelities.fine]\ncost = 1\nslurm.cpus = 3\n"
    tables += "slurm.mem_per_cpu = 200\n"
    file.write_text(file.read_text().replace("budget = 2", "budget = 20") + tables)
    assert "output = 1.0" in call("check", file).stdout
    shown = call("check", file, "--at", "fidelity=fine").stdout
    assert "output = 3.0" in shown
    assert f"The command, in {tmp_path}/study_results.check-" in shown
    assert not (tmp_path / "study_results").exists()


def run_command(configuration, *words):
    os.environ["SLURM_CONF"] = configuration
    children.command(*words)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
def test_the_next_driver_adopts_running_and_waiting_jobs(cluster, tmp_path, number):
    file = write(tmp_path, slurm=ONE_AT_A_TIME)
    (tmp_path / "hold").touch()
    driver = start(run_command, str(cluster.configuration), "run", file, "-q")
    wait_for(lambda: calls(tmp_path, "start") and [bool(r.job) for r in stored(tmp_path)] == [1, 1])
    os.kill(driver.pid, number)
    assert finish(driver) in (130, -9)
    jobs = [run.job for run in stored(tmp_path)]
    assert set(jobs) <= set(cluster.jobs())
    assert list(bx.Study.open(tmp_path / "study_results").runs["status"]) == ["running"] * 2
    with ThreadPoolExecutor(1) as thread:
        second = thread.submit(children.run_solver, tmp_path)
        wait_for(DiskRunStore(tmp_path / "study_results").has_driver)
        (tmp_path / "hold").unlink()
        second.result(children.PATIENCE)
    assert_whole(tmp_path, 2)
    assert [job for job, _ in calls(tmp_path, "start")] == jobs


def killed_inside_sbatch(configuration, file, *, before):
    """Put an sbatch on the PATH that kills this process, before or after it has done its work."""
    real, folder = subprocess.check_output(["which", "sbatch"], text=True).strip(), file.parent
    kill = f"kill -9 {os.getpid()}"
    (folder / "sbatch").write_text(f"#!/bin/sh\n{'' if before else real + ' $1'}\n{kill}\n")
    (folder / "sbatch").chmod(0o755)
    os.environ["PATH"] = f"{folder}:{os.environ['PATH']}"
    run_command(configuration, "run", file, "-q")


def killed_before_sbatch(*arguments):
    killed_inside_sbatch(*arguments, before=True)


def killed_after_sbatch(*arguments):
    killed_inside_sbatch(*arguments, before=False)


@pytest.mark.parametrize(
    ("driver", "held"),
    [(killed_before_sbatch, False), (killed_after_sbatch, False), (killed_after_sbatch, True)],
)
def test_a_kill_between_submitting_and_journalling(cluster, tmp_path, driver, held):
    file = write(tmp_path, budget=1)
    if held:
        (tmp_path / "hold").touch()
    assert finish(start(driver, str(cluster.configuration), file)) == -9
    (run,) = stored(tmp_path)
    assert run.job is None
    if held:
        step(file)
        assert stored(tmp_path)[0].job is not None
        (tmp_path / "hold").unlink()
    else:
        wait_for(lambda: not queue.live_jobs([run]))
    children.run_solver(tmp_path)
    assert_whole(tmp_path, 1)
    assert len(queue.jobs_of(run, queue.read_queue())) == 1
    assert stored(tmp_path)[0].losses == 0


def test_steps_drive_a_study_and_a_cancelled_job_is_made_again(cluster, tmp_path, caplog):
    file = write(tmp_path, budget=3, slurm=ONE_AT_A_TIME)
    (tmp_path / "hold").touch()
    assert "goes on: 2 running" in call("step", file).stdout
    wait_for(lambda: calls(tmp_path, "start"))
    first = [run.job for run in stored(tmp_path)]
    status = call("status", file).stdout
    assert all(word in status for word in (*first, "RUNNING", "PENDING"))
    assert not step(file)
    assert [run.job for run in stored(tmp_path)] == first

    cluster.ask("scancel", *reversed(first))  # one that runs, and one that waits
    wait_for(lambda: not set(first) & set(cluster.jobs()))
    assert "63" in (tmp_path / "study_results/runs/0000/stdout.log").read_text()
    (tmp_path / "hold").unlink()
    wait_for(lambda: step(file) or time.sleep(0.3))
    assert_whole(tmp_path, 3)
    assert [run.losses for run in stored(tmp_path)] == [1, 1, 0]
    assert "ended as CANCELLED" in caplog.text


def test_a_job_that_slurm_has_forgotten(cluster, tmp_path, monkeypatch):
    file = write(tmp_path)
    (tmp_path / "hold").touch()
    step(file)
    wait_for(lambda: len(calls(tmp_path, "start")) == 2)
    cancelled, finished = (run.job for run in stored(tmp_path))
    cluster.ask("scancel", cancelled)
    wait_for(lambda: cancelled not in cluster.jobs())
    (tmp_path / "hold").unlink()
    wait_for(lambda: finished not in cluster.jobs())
    read = queue.read_queue  # as after MinJobAge, which is minutes
    monkeypatch.setattr(queue, "read_queue", lambda: [j for j in read() if not j.has_ended])
    children.run_solver(tmp_path)
    assert_whole(tmp_path, 2)


def test_a_preempted_job_is_no_result(cluster, tmp_path):
    file = write(tmp_path, budget=1, slurm="cpus = 6")
    (tmp_path / "hold").touch()
    step(file)
    wait_for(lambda: calls(tmp_path, "start"))
    cluster.ask("sbatch", "-p", "urgent", "-c", "6", "-o", "/dev/null", "--wrap", "true")
    wait_for(lambda: stored(tmp_path)[0].job not in cluster.jobs())
    (tmp_path / "hold").unlink()
    children.run_solver(tmp_path)
    assert_whole(tmp_path, 1)


def test_cancel_ends_the_jobs_and_only_then_may_the_solver_change(cluster, tmp_path):
    file = write(tmp_path)
    (tmp_path / "hold").touch()
    step(file)
    jobs = {run.job for run in stored(tmp_path)}
    file.write_text(file.read_text().replace('["sh",', '["sh", "-e",'))
    assert "solver has changed" in call("step", file, code=2).stderr
    assert "`cancel`" in call("step", file, "--on-change", "restart", code=2).stderr
    assert "Ended 2 runs" in call("cancel", file).stdout
    wait_for(lambda: not jobs & set(cluster.jobs()))
    (tmp_path / "hold").unlink()
    children.run_solver(tmp_path)
    assert_whole(tmp_path, 2)
    assert [run.losses for run in stored(tmp_path)] == [0, 0]


def test_a_run_is_lost_only_so_often(tmp_path, monkeypatch):
    monkeypatch.setattr(schedule, "MOST_LOSSES", 2)
    file = write(tmp_path, budget=1, slurm='setup = ["module load absent"]')
    with pytest.raises(bx.SimulatorError, match=r"(?s)lost 2 times.*module: command not found"):
        children.run_solver(tmp_path)
    with pytest.raises(bx.SimulatorError, match="lost 2 times"):
        step(file)  # so that cron does not submit it for ever
    assert not calls(tmp_path, "start")
    write(tmp_path, budget=1)
    children.run_solver(tmp_path)
    assert_whole(tmp_path, 1)


def test_steps_do_not_go_on_submitting_a_solver_that_never_works(tmp_path):
    file = write(tmp_path, solver="exit 3")
    for _ in range(2):
        with pytest.raises(bx.SimulatorError, match="take a step with `--retry-failed`"):
            wait_for(lambda: step(file) or time.sleep(0.3))
    assert [run.attempt for run in stored(tmp_path)] == [1, 1]
    write(tmp_path, workers=1)
    StudyFile(file).step(progress=False, retry_failed=True)
    wait_for(lambda: step(file) or time.sleep(0.3))
    assert_whole(tmp_path, 2)


def test_a_step_that_is_stopped_inside_its_job_is_no_result(cluster, tmp_path):
    file = write(tmp_path, budget=1)
    file.write_text(file.read_text().replace('["sh",', '["srun", "sh",'))
    (tmp_path / "hold").touch()
    step(file)
    wait_for(lambda: calls(tmp_path, "start"))
    cluster.ask("scancel", "--signal=TERM", stored(tmp_path)[0].job)
    with pytest.raises(bx.SimulatorError, match="SLURM stopped the solver"):
        children.run_solver(tmp_path)
    assert (tmp_path / "study_results/runs/0000/stdout.log").read_text() == "63\n"


def test_a_job_that_cannot_start_says_why(cluster, tmp_path, caplog):
    file = write(tmp_path, budget=1, slurm="hold = true")
    for _ in range(2):
        step(file)
    assert "JobHeldUser" in caplog.text
    cluster.ask("scancel", stored(tmp_path)[0].job)


def test_a_refused_option_stops_the_study_and_fails_no_run(tmp_path):
    file = write(tmp_path, slurm='partition = "absent"')
    assert "nvalid partition" in call("run", file, code=1).stderr
    assert [run.status for run in stored(tmp_path)] == ["running"]
    write(tmp_path)
    children.run_solver(tmp_path)
    assert_whole(tmp_path, 2)


def test_the_timeout_does_not_count_the_wait_in_the_queue(tmp_path):
    write(tmp_path, budget=1, slurm='begin = "now+2"', simulator="timeout = 1.5")
    step(tmp_path / "study.toml")
    time.sleep(2)
    subprocess.run(["scontrol", "update", f"JobId={stored(tmp_path)[0].job}", "StartTime=now"])
    children.run_solver(tmp_path)
    assert_whole(tmp_path, 1)


def test_a_job_over_its_memory_says_so(tmp_path):
    solver = f"{sys.executable} -c 'import time; x = b\"x\" * 300_000_000; time.sleep(30)'; echo 1"
    write(tmp_path, budget=1, slurm='memory = "100M"', solver=solver)
    with pytest.raises(bx.SimulatorError, match=r"memory limit. Raise `simulator.slurm.memory`"):
        children.run_solver(tmp_path)


def test_a_function_with_a_submitit_executor(tmp_path):
    def simulate(a):
        if not {"SLURM_STEP_ID", "BOX"} <= set(os.environ) or a > 1:
            raise ArithmeticError("diverged")
        return {"twice": 2 * a, "job": int(os.environ["SLURM_JOB_ID"])}

    executor = submitit.AutoExecutor(tmp_path / "logs", slurm_python=f"env BOX=1 {sys.executable}")
    executor.update_parameters(timeout_min=5, slurm_partition="compute")
    inputs = bx.Independent({"a": stats.norm()})
    options = {"initial_runs": 4, "seed": 0, "progress": False, "directory": tmp_path / "study"}
    runs = bx.estimate(simulate, inputs, 4, executor=executor, **options).runs
    done = runs[runs["a"] <= 1]
    assert 0 < len(done) < 4
    assert list(done["twice"]) == list(2 * done["a"])
    assert set(runs["reason"][runs["a"] > 1]) == {"ArithmeticError: diverged"}
    jobs = [int(run.job) for run in DiskRunStore(tmp_path / "study").runs]
    assert list(done["job"]) == [jobs[number] for number in done.index]


def test_a_job_over_its_time_says_so_and_is_no_result(over_time):
    with pytest.raises(bx.SimulatorError, match=r"time limit. Raise `simulator.slurm.time`"):
        children.run_solver(over_time)
    assert (over_time / "study_results/runs/0000/stdout.log").read_text() == "63\n"
    assert [(run.status, run.values) for run in stored(over_time)] == [("failed", {})]


def test_the_study_rides_out_a_scheduler_that_is_down(cluster, tmp_path, caplog):
    write(tmp_path, budget=2, workers=1)
    (tmp_path / "hold").touch()
    with ThreadPoolExecutor(1) as thread:
        study = thread.submit(children.run_solver, tmp_path)
        wait_for(lambda: calls(tmp_path, "start"))
        cluster.stop("slurmctld")
        try:
            wait_for(lambda: "cannot be used just now" in caplog.text)
        finally:
            cluster.start("slurmctld")
            (tmp_path / "hold").unlink()
        study.result(children.PATIENCE)
    assert_whole(tmp_path, 2)
    assert len(calls(tmp_path, "start")) == 2

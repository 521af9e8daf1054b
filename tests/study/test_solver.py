import json
import math
import os
import random
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from botorch_extreme.study.external import jobs, placeholders
from botorch_extreme.study.external.case import Case, Template
from botorch_extreme.study.external.reading.reader import Reader
from botorch_extreme.study.external.reading.whole import parse_result
from botorch_extreme.study.external.solver import Solver
from botorch_extreme.study.results import Run, RunFailed, RunInterrupted, RunLost
from tests.study.children import wait_for

RUN = Run(3, {"a": 0.1 + 0.2, "n": 4}, "sobol", "running", attempt=1, started="then")


def solver(folder, script, *arguments, **options):
    return Solver([sys.executable, "-S", "-c", script, *arguments], folder, folder, **options)


def solve(solver, run=RUN):
    return solver.result(run, solver.task(run)())


@pytest.mark.parametrize(
    ("text", "result"),
    [
        ("step 1\n  1.5D+03 \r\n\n", 1500.0),
        ("-.5d-2", -0.005),
        ("0.1234-101", 0.1234e-101),
        ("10%\r100%\r7.", 7.0),
        ("-Infinity", -math.inf),
        ('log\n{"f": 1.5D+03, "1D3": [2., .5]}', {"f": 1500.0, "1D3": (2.0, 0.5)}),
        ('{\n  "f": 1e-3,\n  "ok": true\n}\n', {"f": 0.001, "ok": True}),
    ],
)
def test_results_as_solvers_print_them(text, result):
    assert parse_result(text, "out", printed=True) == result


@pytest.mark.parametrize(
    "text", ["", "1,5", "1 2", "1_000", "1.5\ndone", "load = 3", '{"f": }', "2024-101"]
)
def test_anything_else_is_unreadable(text):
    with pytest.raises(RunFailed, match="out"):
        parse_result(text, "out", printed=True)


def test_numbers_survive_a_template_and_a_result_exactly():
    rng = random.Random(0)
    for _ in range(500):
        x = float(f"{rng.gauss(0, 1):.11f}e{rng.randint(-300, 300)}")  # 12 digits, as runs have
        assert parse_result(placeholders.fill("{x}", {"x": x}), "out") == x


def test_only_known_placeholders_are_filled():
    text = 'wall { type {other}; } {"a":{a}} {{a}} {a:10.3E} {wave height} ${HOME}'
    filled = placeholders.fill(text, {"a": 0.25, "wave height": "{a}"})
    assert filled == 'wall { type {other}; } {"a":0.25} {a}  2.500E-01 {a} ${HOME}'
    assert placeholders.unknown(text, ["a", "wave height"]) == {"other": None}
    assert placeholders.unknown("{heigth}", ["height"]) == {"heigth": "height"}
    assert placeholders.unknown(".param cload=1n {cload}", ["rload"]) == {}
    with pytest.raises(ValueError, match="no valid format"):
        placeholders.unknown("{height:F10.3}", ["height"])


@pytest.mark.parametrize(
    ("markers", "text", "filled"),
    [
        (("{", "}"), "a={a}; echo ${a} ${a:5.1f}", "a=0.5; echo ${a} ${a:5.1f}"),
        (("<<", ">>"), "{a} {{a}} <<a>> <<a:.2f>> <<b>>", "{a} {{a}} 0.5 0.50 <<b>>"),
        (("@", "@"), "@a@@a@ me@a", "0.50.5 me@a"),
        (("${", "}"), "${a} {a}", "0.5 {a}"),
    ],
)
def test_markers(markers, text, filled):
    assert placeholders.fill(text, {"a": 0.5}, [markers]) == filled


def test_a_formatted_value_fills_its_field_exactly_or_is_refused():
    rng, outcomes = random.Random(0), set()
    for _ in range(500):
        x = rng.gauss(0, 1) * 10 ** rng.randint(-6, 6)
        width, digits, kind = rng.randint(6, 12), rng.randint(0, 4), rng.choice("fE")
        try:
            text = placeholders.fill(f"{{x:{width}.{digits}{kind}}}", {"x": x})
        except ValueError:
            assert len(f"{x:.{digits}{kind}}") > width
            outcomes.add("refused")
        else:
            assert len(text) == width
            outcomes.add("written")
    assert outcomes == {"refused", "written"}


def test_a_run_has_its_own_folder_and_no_shell(tmp_path):
    script = "import sys; print(sys.argv[2]); print('note', file=sys.stderr); print(sys.argv[1])"
    case = Case(templates={"in/deck": Template("caf\udce9 {a}\r\n{n} {run}")})
    one = solver(tmp_path, script, "{a}", "$(touch x); *", case=case)
    assert solve(one) == 0.1 + 0.2
    folder = tmp_path / "runs" / "0003"
    assert (folder / "stdout.log").read_text().startswith("$(touch x); *\n")
    assert (folder / "stderr.log").read_text() == "note\n"
    assert (folder / "in/deck").read_bytes() == b"caf\xe9 0.30000000000000004\r\n4 3"
    assert json.loads((folder / "inputs.json").read_text()) == RUN.inputs


def test_a_result_file_is_read_and_a_stale_one_is_not(tmp_path):
    script = "open('out.txt', 'w', encoding='utf-16').write('title\\n2.5'); print('done')"
    assert solve(solver(tmp_path, script, reader=Reader(result_file="out.txt"))) == 2.5
    again = Run(3, RUN.inputs, "sobol", "running", attempt=2, started="later")
    with pytest.raises(RunFailed, match=r"out\.txt cannot be read"):
        solve(solver(tmp_path, "print(1)", reader=Reader(result_file="out.txt")), again)


@pytest.mark.parametrize(
    ("script", "reason"),
    [
        ("print(1.0); raise SystemExit('mesh tangled')", r"(?s)exit code 1.*mesh tangled"),
        ("import os; os.kill(os.getpid(), 9)", "SIGKILL"),
        ("import os; os.write(1, b'\\xff\\x00 junk')", "not a number"),
    ],
)
def test_a_failure_has_the_solvers_own_words(tmp_path, script, reason):
    with pytest.raises(RunFailed, match=reason):
        solve(solver(tmp_path, script))


def test_a_time_out_ends_the_children_too(tmp_path):
    # One child leaves the process group, and one is an orphan that ignores SIGTERM.
    script = """
import os, signal, time
def stay():
    os.write(1, b"%d " % os.getpid()); time.sleep(300); os._exit(0)
if not os.fork():
    os.setsid(); stay()
if not os.fork():
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    os._exit(0) if os.fork() else stay()
stay()
"""
    with pytest.raises(RunFailed, match="timed out after 3 s"):
        solve(solver(tmp_path, script, timeout=3))
    pids = set(map(int, (tmp_path / "runs/0003/stdout.log").read_text().split()))
    assert len(pids) == 3
    wait_for(
        lambda: all(
            process.info["status"] == psutil.STATUS_ZOMBIE
            for process in psutil.process_iter(["status"])
            if process.pid in pids
        )
    )


def test_the_program_is_found_beside_the_study_file(tmp_path, monkeypatch):
    (tmp_path / "solve").write_text("#!/bin/sh\necho 4\n")
    (tmp_path / "solve").chmod(0o755)
    monkeypatch.setenv("PATH", "")
    for name in ("solve", "./solve", "{study_dir}/solve"):
        assert Solver([name], tmp_path, tmp_path).program() == str(tmp_path / "solve")
    assert Solver(["python"], tmp_path, tmp_path).program() == sys.executable
    assert Solver(["absent"], tmp_path, tmp_path).program() is None


def shell(folder, script, **options):
    (folder / "solver.sh").write_text(script)
    return Solver(["sh", str(folder / "solver.sh")], folder, folder, **options)


def test_the_grace_period_covers_a_solver_behind_a_wrapper(tmp_path):
    inner = "trap 'sleep 1; touch saved; exit 0' TERM; while :; do sleep 0.05; done"
    with pytest.raises(RunFailed, match="timed out"):
        solve(shell(tmp_path, f'sh -c "{inner}"\necho 1', timeout=0.5))
    assert (tmp_path / "runs/0003/saved").exists()


def test_a_solver_that_outlives_its_supervisor_is_stopped_before_the_next_starts(tmp_path):
    script = """
    echo "start $$ $PPID" >> ../../calls
    trap 'echo "stop $$" >> ../../calls; echo 63; exit 0' TERM
    while [ $(grep -c start ../../calls) = 1 ]; do sleep 0.05; done
    echo 300"""
    one, calls = shell(tmp_path, script), tmp_path / "calls"
    with ThreadPoolExecutor(1) as thread:
        first = thread.submit(solve, one)
        wait_for(lambda: calls.exists() and calls.read_text())
        os.kill(int(calls.read_text().split()[2]), signal.SIGKILL)
        with pytest.raises(RunLost):
            first.result()
    assert jobs.is_being_solved(tmp_path, RUN)
    assert solve(one) == 300
    assert [line.split()[0] for line in calls.read_text().splitlines()] == [
        "start",
        "stop",
        "start",
    ]


def test_a_solver_that_exits_with_0_when_it_is_stopped_has_no_result(tmp_path):
    one = shell(tmp_path, "trap 'echo 63; exit 0' TERM; touch begun; while :; do sleep 0.05; done")
    with ThreadPoolExecutor(1) as thread:
        run = thread.submit(solve, one)
        wait_for((tmp_path / "runs/0003/begun").exists)
        jobs.end_here(tmp_path, RUN)
        with pytest.raises(RunLost):
            run.result()
    assert (tmp_path / "runs/0003/stdout.log").read_text() == "63\n"
    assert jobs.ending_of(tmp_path, RUN) is None


def test_time_in_suspension_does_not_count_and_the_study_may_be_moved(tmp_path):
    (study := tmp_path / "study").mkdir()
    one = shell(
        study, "echo $PPID > pid; while [ ! -e go ]; do sleep 0.05; done; echo 7", timeout=4
    )
    with ThreadPoolExecutor(1) as thread:
        run, pid = thread.submit(one.task(RUN)), study / "runs/0003/pid"
        wait_for(lambda: pid.exists() and pid.read_text())
        os.kill(supervisor := int(pid.read_text()), signal.SIGSTOP)
        moved = study.rename(tmp_path / "moved")
        time.sleep(4)
        os.kill(supervisor, signal.SIGCONT)
        time.sleep(0.2)
        (moved / "runs/0003/go").touch()
        run.result()
    assert Solver([], moved, moved).result(RUN, jobs.ending_of(moved, RUN)) == 7


def test_a_result_that_is_written_just_after_the_command_ends_is_waited_for(tmp_path):
    assert solve(shell(tmp_path, "echo 1; (sleep 0.3; echo 2) &")) == 2


def test_a_solver_that_could_not_write_has_no_result(tmp_path):
    with pytest.raises(RunInterrupted, match=r"disk .* is full"):
        solve(
            shell(tmp_path, "echo 12.5; LC_ALL=C /bin/echo more 2> log.solver > /dev/full; exit 0")
        )
    assert jobs.ending_of(tmp_path, RUN) is None


def test_a_disk_that_fills_silently_leaves_no_result(tmp_path):
    mounted = ["unshare", "--map-root-user", "--mount", "sh", "-c"]
    mounted += ['mount -t tmpfs -o size=200k none "$0" && exec "$@"', str(tmp_path / "runs")]
    (tmp_path / "runs").mkdir()
    if subprocess.run([*mounted, "true"], capture_output=True).returncode:
        pytest.skip("This test needs the right to mount a small disk, in a namespace of its own.")
    job = shell(tmp_path, "echo 12.5; seq 100000 > history 2> /dev/null; exit 0").job(RUN)
    command = [*mounted, sys.executable, "-P", jobs.supervisor.__file__]
    reply = subprocess.check_output(command, input=json.dumps(job), text=True)
    assert "is full" in json.loads(reply)["problem"]


def test_results_are_on_the_disk_before_the_exit_file_vouches_for_them(tmp_path, monkeypatch):
    synced, sync = {}, os.fsync

    def noting(descriptor):
        name = os.path.basename(os.readlink(f"/proc/self/fd/{descriptor}"))
        synced.setdefault(name, (tmp_path / "runs/0003/exit.json").exists())
        sync(descriptor)

    monkeypatch.chdir(tmp_path)  # the supervisor moves into the run's folder
    monkeypatch.setattr(os, "fsync", noting)
    monkeypatch.setattr(signal, "signal", lambda *_: None)  # this process keeps its handlers
    one = shell(tmp_path, "mkdir a; echo 1 > a/out", reader=Reader(result_file="a/out"))
    assert one.result(RUN, jobs.supervisor.supervise(one.job(RUN))) == 1
    assert [synced[name] for name in ("out", "a", "stdout.log")] == [False] * 3

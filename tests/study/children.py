"""Real processes that cost no import: each is forked from one server that has the package."""

import errno
import multiprocessing
import os
import resource
import signal
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from scipy import stats

import botorch_extreme as bx
from botorch_extreme import cli
from botorch_extreme.cli.study_file import StudyFile

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["botorch_extreme.cli.actions"])
PATIENCE = 180

SOLVER = """
import os, sys, time
a, b, home = float(sys.argv[1]), float(sys.argv[2]), sys.argv[3]
with open(home + "/calls", "a") as calls:
    print(os.getpid(), repr(a), file=calls)
deadline = time.time() + 300
while os.path.exists(home + "/hold") and time.time() < deadline:
    time.sleep(0.02)
print(a + 2 * b)
"""


def start(target, *args):
    process = _CONTEXT.Process(target=target, args=args, daemon=False)
    process.start()
    return process


def finish(process):
    process.join(PATIENCE)
    if process.is_alive():
        process.kill()
        raise TimeoutError("The child never ended.")
    return process.exitcode


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def write_study(folder, budget, workers=1, extra=""):
    """A study that never leaves its first stage, whose solver waits while `hold` exists."""
    (folder / "solver.py").write_text(SOLVER)
    (folder / "study.toml").write_text(f"""
budget = {budget}
initial_runs = {budget}
seed = 0
inputs.a.distribution = "norm"
inputs.b.distribution = "norm"
[simulator]
command = ['{sys.executable}', "-S", "{{study_dir}}/solver.py", "{{a}}", "{{b}}", "{{study_dir}}"]
workers = {workers}
{extra}
""")
    return folder / "study.toml"


def calls(folder):
    """The process id and first input of each call so far."""
    path = Path(folder) / "calls"
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    return [(int(pid), float(a)) for pid, a in map(str.split, lines)]


def run_function(folder, budget, **options):
    def simulate(a, b):
        with open(folder / "calls", "a") as file:
            print(os.getpid(), repr(a), file=file)
        return a + 2 * b

    inputs = bx.Independent({"a": stats.norm(), "b": stats.norm()})
    options |= {"seed": 0, "initial_runs": budget, "progress": False}
    return bx.estimate(simulate, inputs, budget, directory=folder / "study_results", **options)


def run_solver(folder):
    return StudyFile(folder / "study.toml").run(progress=False)


def command(*args):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # ignored in a background job
    sys.argv = ["botorch-extreme", *map(str, args)]
    cli.main()


def signalled(number, line, target, *args):
    """Call `target`, and get a signal at the given count of lines run in the loop and journal."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    files = ("study/runner.py", "study/schedule.py", "storage/store.py", "storage/journal.py")
    files += ("external/solver.py", "external/jobs.py", "launchers/local.py", "slurm/launcher.py")
    reading = ("read", "refresh", "_take", "_parse", "_apply", "_slot", "<genexpr>", "<listcomp>")

    def trace(frame, event, _):
        nonlocal line
        if not frame.f_code.co_filename.endswith(files) or frame.f_code.co_name in reading:
            return None
        line -= event == "line"
        if line == 0 and event == "line":
            os.kill(os.getpid(), number)
        return trace

    threading.settrace(trace)
    sys.settrace(trace)
    try:
        target(*args)
    except KeyboardInterrupt:
        sys.exit(130)


def interrupted_and_resumed(home):
    """As in a notebook, which keeps the traceback and all that it refers to."""
    kept = []
    for line in range(1, 560, 7):
        (folder := home / str(line)).mkdir()
        try:
            signalled(signal.SIGINT, line, run_function, folder, 2)
        except SystemExit as error:
            kept.append(error)
        sys.settrace(None)
        assert list(run_function(folder, 2).runs["status"]) == ["completed"] * 2
        assert len(calls(folder)) == 2
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert len(kept) > 40


def on_a_full_disk(size, folder, budget):
    """Run with no file able to grow past `size`."""
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))
    try:
        run_function(folder, budget)
    except OSError as error:
        sys.exit(28 if error.errno == errno.EFBIG else 1)


def with_a_forked_pool(folder):

    def simulate(a, b):
        with open(folder / "calls", "a") as file:
            print(os.getpid(), repr(a), file=file)
        time.sleep(2 * PATIENCE)

    inputs = bx.Independent({"a": stats.norm(), "b": stats.norm()})
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    bx.estimate(simulate, inputs, 4, seed=0, directory=folder / "study_results", executor=pool)

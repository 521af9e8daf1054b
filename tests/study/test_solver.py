import json
import math
import random
import sys

import psutil
import pytest

from botorch_extreme.study.external import placeholders
from botorch_extreme.study.external.solver import Solver, parse_result
from botorch_extreme.study.results import Run, RunFailed
from tests.study.children import wait_for

RUN = Run(3, {"a": 0.1 + 0.2, "n": 4}, "sobol", "running", attempt=1, started="then")


def solver(folder, script, *arguments, **options):
    return Solver([sys.executable, "-S", "-c", script, *arguments], folder, folder, **options)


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
    assert parse_result(text, "out") == result


@pytest.mark.parametrize(
    "text", ["", "1,5", "1 2", "1_000", "*****", "1.5\ndone", "load = 3", '{"f": }', "2024-101"]
)
def test_anything_else_is_unreadable(text):
    with pytest.raises(RunFailed, match="out"):
        parse_result(text, "out")


def test_numbers_survive_a_template_and_a_result_exactly():
    rng = random.Random(0)
    for _ in range(500):
        x = float(f"{rng.gauss(0, 1):.11f}e{rng.randint(-300, 300)}")  # 12 digits, as runs have
        assert parse_result(placeholders.fill("{x}", {"x": x}), "out") == x


def test_only_known_placeholders_are_filled():
    text = 'wall { type {other}; } {"a":{a}} {{a}} {a:10.3E} {wave height} ${HOME}'
    filled = placeholders.fill(text, {"a": 0.25, "wave height": "{a}"})
    assert filled == 'wall { type {other}; } {"a":0.25} {a}  2.500E-01 {a} ${HOME}'
    placeholders.check(text, ["a", "wave height"], strict=False)
    with pytest.raises(ValueError, match=r"Did you mean \{height\}"):
        placeholders.check("{heigth}", ["height"], strict=False)
    with pytest.raises(ValueError, match="no valid format"):
        placeholders.check("{height:F10.3}", ["height"], strict=False)


def test_a_run_has_its_own_folder_and_no_shell(tmp_path):
    script = "import sys; print(sys.argv[2]); print('note', file=sys.stderr); print(sys.argv[1])"
    templates = {"in/deck": ("caf\udce9 {a}\r\n{n} {run}", "utf-8")}
    one = solver(tmp_path, script, "{a}", "$(touch x); *", templates=templates)
    assert one.solve(RUN) == 0.1 + 0.2
    folder = tmp_path / "runs" / "0003"
    assert (folder / "stdout.log").read_text().startswith("$(touch x); *\n")
    assert (folder / "stderr.log").read_text() == "note\n"
    assert (folder / "in/deck").read_bytes() == b"caf\xe9 0.30000000000000004\r\n4 3"
    assert json.loads((folder / "inputs.json").read_text()) == RUN.inputs


def test_a_result_file_is_read_and_a_stale_one_is_not(tmp_path):
    script = "open('out.txt', 'w', encoding='utf-16').write('title\\n2.5'); print('done')"
    assert solver(tmp_path, script, result_file="out.txt").solve(RUN) == 2.5
    again = Run(3, RUN.inputs, "sobol", "running", attempt=2, started="later")
    with pytest.raises(RunFailed, match=r"out\.txt cannot be read"):
        solver(tmp_path, "print(1)", result_file="out.txt").solve(again)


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
        solver(tmp_path, script).solve(RUN)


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
        solver(tmp_path, script, timeout=3).solve(RUN)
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

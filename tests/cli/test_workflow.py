"""Checking a study, watching it, and changing it."""

import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from scipy import stats

from botorch_extreme import Study
from tests.cli.test_commands import call

STUDY = """
title = "<b>Beam</b>"
budget = 4
initial_runs = 4
seed = 0
[inputs]
gain = 2.0
[inputs.density]
distribution = "normal"
mean = 7.85e-9
cov = 0.05
unit = "t/mm3"
[simulator]
command = ["python", "{study_dir}/solver.py", "{gain}"]
templates = { "model.inp" = "model.template" }
[outputs.mass]
after = "total mass"
unit = "t"
"""
SOLVER = """
import sys
density = float(open("model.inp").read().split("=")[1][:20])  # as CalculiX reads a number
print("step 1\\n Total  mass :", float(sys.argv[1]) * density, "t\\nJob finished")
"""


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("study.toml").write_text(STUDY)
    Path("solver.py").write_text(SOLVER)
    Path("model.template").write_text("rho={density}\n")


@pytest.fixture
def no_page(monkeypatch):
    monkeypatch.setattr("botorch_extreme.report.write_html", lambda *_, **__: None)


def edit(old, new, file="study.toml"):
    text = Path(file).read_text()
    assert old in text
    Path(file).write_text(text.replace(old, new))


def runs():
    return Study.open("study_results").runs


def test_check_shows_one_run_and_begins_no_study():
    shown = call("check", "study.toml").stdout
    assert all(text in shown for text in ("rho=7.85e-09", "solver.py 2.0", "mass = 1.57e-08 t"))
    assert not Path("study_results").exists()
    edit("total mass", "net mass")
    error = call("check", "study.toml", code=1).stderr
    assert all(text in error for text in ("'net mass'", "Job finished"))


@pytest.mark.usefixtures("no_page")
def test_a_log_has_a_line_for_each_run_and_status_writes_nothing():
    edit("budget = 4", "budget = 6")
    edit("import sys", "import os, sys\nassert not os.getcwd().endswith('2')", "solver.py")
    result = call("run", "study.toml")
    assert "\r" not in result.stderr
    assert all(f"] run {run} " in result.stderr for run in range(6))
    assert "[6/6, 1 failed]" in result.stderr
    assert "5 completed, 1 failed" in result.stdout
    done = runs().dropna(subset="mass")
    assert list(done["mass"]) == list(2 * done["density"])  # so no digit was lost on the way

    before = {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
    status = call("status", "study.toml").stdout
    assert all(text in status for text in ("density (t/mm3)", "5 completed, 1 failed", "1e-4"))
    assert before == {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.usefixtures("no_page")
@pytest.mark.parametrize(
    ("change", "named"),
    [
        (("rho=", "rho =", "model.template"), "model.inp"),
        (('"{gain}"]', '"{gain}", "--fine"]'), "simulator.command"),
        (("templates =", 'markers = ["<", ">"]\ntemplates ='), "simulator.markers"),
    ],
)
def test_a_changed_solver_stops_the_study_until_the_user_chooses(change, named):
    call("run", "study.toml")
    first = runs()
    edit(*change)
    assert named in call("run", "study.toml", code=2).stderr
    call("run", "study.toml", "--on-change", "keep")
    call("run", "study.toml")
    pd.testing.assert_frame_equal(runs(), first)
    report = json.loads(call("report", "study.toml", "--json").stdout)
    assert report["setting"]["solver_changed_at"] == 4


@pytest.mark.usefixtures("no_page")
def test_a_restart_moves_the_old_runs_aside():
    call("run", "study.toml")
    edit("gain = 2.0", "gain = 3.0")
    assert "`inputs.gain` was 2.0 and is now 3.0" in call("run", "study.toml", code=2).stderr
    call("run", "study.toml", "--on-change", "restart")
    for gain, each in ((3, runs()), (2, Study.open("study_results.1").runs)):
        assert list(each["mass"]) == list(gain * each["density"])


@pytest.mark.usefixtures("no_page")
def test_a_corrected_distribution_keeps_the_runs_and_changes_the_answer(caplog):
    edit("budget = 4", "budget = 7")
    call("run", "study.toml")
    first = runs()
    edit("cov = 0.05", "cov = 0.04")
    call("run", "study.toml")
    assert "`inputs.density.cov` was 0.05 and is now 0.04" in caplog.text
    pd.testing.assert_frame_equal(runs(), first)
    truth = 2 * stats.norm.isf(1e-3, 7.85e-9, 0.04 * 7.85e-9)
    assert Study.open("study_results").distribution().isf(1e-3) == pytest.approx(truth, rel=2e-3)
    edit("7.85e-9", "7850")
    assert "Is its unit the same?" in call("run", "study.toml", code=2).stderr


@pytest.mark.usefixtures("no_page")
def test_a_lower_limit_is_stored_and_opens_the_report():
    edit('unit = "t"', 'unit = "t"\nlower_limit = 1.334e-8')
    edit("budget = 4", "budget = 8\nrate = 10\nreturn_periods = [25]")
    printed = call("run", "study.toml").stdout
    assert printed.index("falls below 1.334e-08 t") < printed.index("lower quantile")
    assert "upper quantile" not in printed
    assert (
        '"limits": {"mass": {"lower": 1.334e-08}}'
        in Path("study_results/journal.jsonl").read_text()
    )
    output = json.loads(call("report", "study.toml", "--json").stdout)["outputs"]["mass"]
    (limit,), index = output["limits"], (1 - 1.334 / 1.57) / 0.05
    assert limit["reliability_index"] == pytest.approx(index, abs=0.02)
    assert limit["band"][0] < stats.norm.sf(index) < limit["band"][1]
    assert limit["likeliest_input"]["density"] == pytest.approx(1.334e-8 / 2, rel=1e-3)
    assert [row["years"] for row in output["return_levels"]] == [25]


def test_a_code_for_a_failed_run_is_refused_until_it_is_named():
    table = pd.DataFrame({"density": [7e-9, 7.5e-9, 8e-9, 8.5e-9], "mass": [1, 2, -999, 4]})
    table.to_csv("results.csv", index=False)
    assert "-999" in call("tell", "study.toml", "results.csv", code=2).stderr
    call("tell", "study.toml", "results.csv", "--missing", "-999")
    assert list(runs()["status"]) == ["completed", "completed", "failed", "completed"]


def test_help_and_mistyped_commands_import_nothing_heavy():
    script = """
import sys
from typer.testing import CliRunner
from botorch_extreme.cli import app
codes = [CliRunner().invoke(app, words).exit_code for words in (["--help"], ["--version"], ["rn"])]
print(codes, sorted({"ax", "torch", "scipy", "pandas"} & set(sys.modules)))
"""
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert printed.strip() == "[0, 0, 2] []"

import io
import json
import runpy
import shutil
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

from botorch_extreme import Study, cli
from botorch_extreme.cli.demos import DEMOS

EXAMPLE = Path(__file__).parents[2] / "examples" / "pile"
STUDY = """
budget = 6
seed = 0

[inputs.height]
distribution = "rayleigh"
scale = 2.0

[inputs.period]
distribution = "lognormal"
mean = 8.0
std = 2.5
bounds = [3.0, 20.0]
"""
SIMULATOR = """
[simulator]
command = ["python", "{study_dir}/solver.py", "{height}", "{period}"]
outputs = ["load"]
workers = 2
timeout = 3600
"""


def call(*args, code=0):
    result = CliRunner().invoke(cli.app, list(map(str, args)), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    (tmp_path / "a folder").mkdir()
    monkeypatch.chdir(tmp_path / "a folder")


def test_the_example_runs_and_reports():
    shutil.copytree(EXAMPLE, "pile", ignore=shutil.ignore_patterns("study_results"))
    file = Path("pile/study.toml")
    file.write_text(file.read_text().replace("budget = 24", "budget = 7"))
    result = call("run", file)
    assert "7/7" in result.stderr
    assert "force" in result.stdout
    assert Path("pile/study_results/report.html").exists()
    runs = Study.open("pile/study_results").runs
    peak_force = runpy.run_path("pile/solver.py")["peak_force"]
    assert list(runs["force"]) == [
        peak_force(r.height, r.period, 30, 1.5) for r in runs.itertuples()
    ]


def test_a_broken_solver_is_shown_and_a_mended_one_resumes():
    Path("study.toml").write_text(STUDY + SIMULATOR)
    Path("solver.py").write_text("raise SystemExit('no licence for feature 12')")
    assert "no licence for feature 12" in call("run", "study.toml", "-q", code=1).stderr
    report = json.loads(call("report", "study.toml", "--json").stdout)
    assert [run["status"] for run in report["runs"]] == ["failed"] * 5
    Path("solver.py").write_text("import sys; print(float(sys.argv[1]) * float(sys.argv[2]))")
    call("run", "study.toml", "-q")
    runs = Study.open("study_results").runs
    assert list(runs["load"]) == list(runs["height"] * runs["period"])
    assert len(runs) == 6


def test_ask_tell_and_report_with_no_simulator():
    Path("study.toml").write_text(STUDY)
    assert "no runs" in call("report", "study.toml", code=1).stderr
    printed = call("ask", "study.toml", "-n", 4).stdout
    assert call("ask", "study.toml", "--pending").stdout == printed
    asked = pd.read_csv(io.StringIO(printed))
    assert list(asked) == ["run", "height", "period"]
    results = asked.eval("load = height * period").round(3)
    results.to_csv("results.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    assert "Took 4 results" in call("tell", "study.toml", "results.csv").stdout
    journal = Path("study_results/journal.jsonl").read_bytes()
    assert "4 rows were already known" in call("tell", "study.toml", "results.csv").stdout
    assert Path("study_results/journal.jsonl").read_bytes() == journal

    assert "Only 2 of 5" in call("ask", "study.toml", "-n", 5).stderr
    assert "Raise `budget`" in call("ask", "study.toml", code=1).stderr
    result = call("report", "study.toml", "--json", "--html", "page.html", "--csv", "runs.csv")
    report = json.loads(result.stdout)
    assert [run["status"] for run in report["runs"]] == ["completed"] * 4 + ["pending"] * 2
    assert report["outputs"]
    assert Path("page.html").exists()
    assert "Took 0 results" in call("tell", "study.toml", "runs.csv").stdout


def test_ask_stops_at_the_tolerance():
    Path("study.toml").write_text(
        "budget = 30\ntolerance = 0.5\ncore_runs = 2\ninputs.x.distribution = 'norm'"
    )
    pd.DataFrame({"x": [k / 2 for k in range(-10, 11)]}).eval("y = 2 * x + 1").to_csv("results.csv")
    call("tell", "study.toml", "results.csv")
    assert "tolerance of 0.5 is met" in call("ask", "study.toml", code=1).stderr


def test_mistakes_end_with_code_2():
    assert "cannot be read" in call("run", "study.toml", code=2).stderr
    Path("study.toml").write_text(STUDY.replace("seed", "sead"))
    assert "Did you mean `seed`" in call("ask", "study.toml", code=2).stderr
    Path("study.toml").write_text(STUDY)
    assert "absent.csv" in call("tell", "study.toml", "absent.csv", code=2).stderr
    call("ask", "study.toml")
    Path("study.toml").write_text(STUDY.replace("inputs.height", "inputs.hs"))
    assert "inputs have changed" in call("ask", "study.toml", code=2).stderr
    assert "below the" in call("demo", "--budget", 1, code=2).stderr


def test_help_lists_every_command_and_demo():
    assert all(name in call("--help").stdout for name in ("check", "run", "status", "report"))
    assert all(name in call("demo", "--help").stdout for name in DEMOS)
    assert call("--version").stdout[0].isdigit()

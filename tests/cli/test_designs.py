"""Design variables, names and directions in a study file."""

import sys

import pytest
from typer.testing import CliRunner

from botorch_extreme import Study, cli
from botorch_extreme.cli.study_file import StudyFile

STUDY = f"""
budget = 8
seed = 0
minimize = "depth * bolts * (2 if steel == 'high' else 1)"
constraints = ["depth * bolts <= 6"]

[inputs]
depth = {{ design = [0.3, 0.8], cov = 0.02, unit = "m" }}
bolts = {{ design = {{ values = [4, 6, 8] }} }}
steel = {{ design = ["mild", "high"] }}
soil = {{ categories = {{ rock = 0.7, "soft clay" = 0.3 }} }}
heading = {{ distribution = "uniform", bounds = [0, 360], period = 360 }}
load = {{ distribution = "lognormal", mean = "2 if soil == 'soft clay' else 1", cov = 0.1 }}

[simulator]
command = ['{sys.executable}', "{{study_dir}}/solver.py", "{{depth}}", "{{bolts}}", "{{load}}"]
templates = {{ "case.txt" = "case.template" }}

[outputs.usage]
upper_limit = 1
probability = 1e-2
"""
SOLVER = """
import sys
soil, steel, _ = open("case.txt").read().split(";")
assert soil in ("rock", "soft clay")
print(float(sys.argv[3]) / float(sys.argv[1]) / int(sys.argv[2]) / {"mild": 1, "high": 1.5}[steel])
"""


@pytest.fixture
def file(tmp_path):
    (tmp_path / "solver.py").write_text(SOLVER)
    (tmp_path / "case.template").write_text("{soil};{steel};{heading:.3f}")
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "study.toml"


def test_names_reach_the_solver_and_the_report_gives_a_design(file):
    checked = CliRunner().invoke(cli.app, ["check", str(file), "--at", "soil=soft clay"])
    assert "soft clay;mild;180.000" in checked.output
    result = CliRunner().invoke(cli.app, ["run", str(file)])
    assert result.exit_code == 0, result.output
    assert "All that follows is for this design" in " ".join(result.output.split())
    study = Study.open(file.with_name("study_results"))
    assert set(study.runs["status"]) == {"completed"}
    assert study.inputs.periods == {"heading": 360}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("{ values = [4, 6, 8] }", "[4, 6, 8]", r"or \{ values = \[4, 6, 8\] \}"),
        ("cov = 0.02", "mean = 0.5", "`inputs.depth.mean` does not go with `design`"),
        ("rock = 0.7", "rock = 0.9", "`inputs.soil`: The probabilities"),
        ("== 'soft clay'", "== 'clay'", "one of the names"),
        ("period = 360", "period = -1", "must be positive"),
    ],
)
def test_a_mistake_names_its_key(file, old, new, message):
    file.write_text(STUDY.replace(old, new))
    with pytest.raises(ValueError, match=message):
        StudyFile(file)

import math
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import botorch_extreme as bx
from botorch_extreme.cli.schema import StudyFileError
from botorch_extreme.cli.study_file import StudyFile
from botorch_extreme.inputs.univariate.families import Family

TEXT = """budget = 6
seed = 0  # höhe
[inputs.height]
distribution = "rayleigh"
scale = 2.0
[inputs.period]
distribution = "lognormal"
mean = 8.0
std = 2.5
bounds = [3.0, 20.0]
[simulator]
command = ["python", "{study_dir}/solver.py", "{height}", "{period}"]
outputs = ["load"]
workers = 2
"""


def load(folder, text, encoding="utf-8"):
    (folder / "study.toml").write_bytes(text.encode(encoding))
    return StudyFile(folder / "study.toml")


@pytest.mark.parametrize("kind", ["normal", "lognormal", "gumbel", "weibull"])
@pytest.mark.parametrize(("mean", "std"), [(8, 2.5), (2e11, 1e9), (1e-6, 3e-6)])
def test_engineers_distributions_have_their_mean_and_std(kind, mean, std):
    marginal = Family("x", {"distribution": kind, "mean": mean, "std": std}, []).frozen()
    assert (marginal.mean(), marginal.std()) == pytest.approx((mean, std), rel=1e-7, abs=0)


def test_a_uniform_input_fills_its_bounds():
    marginal = Family("x", {"distribution": "uniform", "bounds": [0, 5]}, []).frozen()
    assert marginal.support() == (0, 5)


@pytest.mark.parametrize(
    "table", [{"distribution": "beta", "a": 2, "b": 3}, {"distribution": "triang", "c": 0.2}]
)
def test_a_family_on_the_unit_interval_is_stretched_over_its_bounds(table, caplog):
    marginal = Family("x", table | {"bounds": [-1, 4]}, []).frozen()
    assert (*marginal.support(), marginal.mean()) == pytest.approx((-1, 4, 1))
    assert not caplog.text
    assert Family("x", table | {"bounds": [0.2, 0.6]}, []).frozen().support() == (0, 1)
    assert "to stretch it" in caplog.text


def test_bounds_that_cannot_stretch_a_frozen_beta_are_pointed_out(caplog):
    bx.Independent({"gap": stats.beta(2, 2, scale=5)}, bounds={"gap": (0, 5)})
    assert not caplog.text
    bx.Independent({"gap": stats.beta(2, 2)}, bounds={"gap": (0, 5)})
    assert "stays within 0 and 1" in caplog.text


def test_a_lognormal_by_the_moments_of_its_logarithm():
    table = {"distribution": "lognormal", "log_mean": -2.0, "log_std": 0.3}
    assert Family("x", table, []).frozen().isf(1e-3) == pytest.approx(np.exp(-2 + 0.3 * 3.0902323))
    inputs = bx.Conditional({"h": stats.uniform(1, 2), "t": table | {"log_mean": "0.5 * h"}})
    h, t = inputs.sample(4000, seed=0).numpy().T
    assert ((np.log(t) - 0.5 * h).mean(), (np.log(t) - 0.5 * h).std()) == pytest.approx(
        (0, 0.3), abs=0.02
    )
    for wrong, message in (({"log_std": -1}, "above 0"), ({"mean": 1}, "no mixture")):
        with pytest.raises(ValueError, match=message):
            Family("x", table | wrong, []).frozen()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("budget", "budgte", "`budgte` is not a valid key. Did you mean `budget`"),
        ("budget = 6", "", "`budget` is missing"),
        ("budget = 6", "budget = 2", "`budget`.*below the 4 runs"),
        ("budget = 6", 'budget = "6"', "`budget` must be a number of runs"),
        ("budget = 6", "budget = 6,0", "not valid TOML.*line 1"),
        ("seed = 0", "focus = [3, 1]", "focus"),
        ("seed = 0", 'candidates = "absent.csv"', r"absent\.csv"),
        ("seed = 0", "correlation.height.perod = 0.5", "Did you mean 'period'"),
        ("seed = 0", "correlation = 0.5", "height.period = 0.6"),
        ("seed = 0", 'empirical.file = "a.csv"', r"remove \[inputs\]"),
        ("workers = 2", "wokers = 2", "`simulator.wokers`.*Did you mean `workers`"),
        ("workers = 2", "workers = 0", "`simulator.workers` should be greater"),
        ("workers = 2", "tolerance = 0.1", "`tolerance` belongs at the top"),
        ("workers = 2", 'result_file = "../out"', "inside the run's folder"),
        ("workers = 2", 'templates = { "/deck" = "study.toml" }', "inside the run's folder"),
        ("workers = 2", 'templates = { "deck" = "absent" }', "absent cannot be read"),
        ("[simulator]", "[simulater]", "Did you mean `simulator`"),
        ('"rayleigh"', '"raleigh"', "`inputs.height.distribution`.*Did you mean `rayleigh`"),
        ('"rayleigh"', '"gamma"', "`inputs.height.a` is missing"),
        ('distribution = "ray', 'distributon = "ray', "distributon.*Did you mean `distribution`"),
        ("scale = 2.0", "scael = 2.0", "`inputs.height.scael`.*Did you mean `scale`"),
        ("scale = 2.0", "scale = -2.0", "'height'.*not valid"),
        ("scale = 2.0", "scale = [2]", "`inputs.height.scale` must be a number"),
        ("std = 2.5", "std = 0", "`inputs.period.std`"),
        ("mean = 8.0", "mean = -8.0", "`inputs.period.mean`"),
        ("[3.0, 20.0]", "[20.0, 3.0]", "'period'.*lower bound"),
        ("[3.0, 20.0]", "[3.0]", "`inputs.period.bounds`"),
        ('"{height}"', '"{heigth}"', "`simulator.command`.*Did you mean {height}"),
        ('"python"', '"no-such-solver"', "no executable program 'no-such-solver'"),
        ("command = [", 'command = "solver" # [', "must be a list"),
        ("command = [", "# [", "`simulator.command`.*missing"),
    ],
)
def test_a_mistake_names_its_key(tmp_path, old, new, message):
    with pytest.raises(StudyFileError, match=message):
        load(tmp_path, TEXT.replace(old, new)).run()
    assert not (tmp_path / "study_results").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_file_as_windows_saves_it(tmp_path, encoding):
    assert load(tmp_path, TEXT.replace("\n", "\r\n"), encoding).keys == load(tmp_path, TEXT).keys


def test_a_forgotten_input_is_pointed_out(tmp_path, caplog):
    load(tmp_path, TEXT.replace(', "{period}"', "")).solver()
    assert "{period}" in caplog.text


def test_correlated_and_discrete_inputs_with_a_template_and_a_result_file(tmp_path):
    (tmp_path / "deck.template").write_text('{"x": {x}, "n": {n}, "t": {t}}')
    (tmp_path / "solver.py").write_text(
        "import json; d = json.load(open('deck.json')); assert type(d['n']) is int\n"
        "json.dump({'f': [d['x'] * d['n'], 0.1], 'm': d['t']}, open('out.json', 'w'), indent=1)"
    )
    setup = load(
        tmp_path,
        f"""
budget = 4
focus = [1, inf]
directory = "kept"
inputs.x = {{ distribution = "gumbel", mean = 1, std = 0.2 }}
inputs.n = {{ distribution = "poisson", mu = 4 }}
inputs.t = {{ distribution = "discrete", values = [0.5, 0.8], probabilities = [0.3, 0.7] }}
correlation.n.x = 0.5
[simulator]
command = ['{sys.executable}', "-S", "{{study_dir}}/solver.py"]
templates."deck.json" = "deck.template"
result_file = "out.json"
""",
    )
    setup.run(progress=False)
    study = bx.Study.open(tmp_path / "kept")
    runs = study.runs
    assert study.inputs.correlation[0, 1] == 0.5
    assert list(runs["f"]) == list(runs["x"] * runs["n"])
    assert list(runs["f_sem"]) == [0.1] * 4
    assert set(runs["m"]) == {0.5, 0.8}


def test_an_empirical_table_with_candidates_and_no_simulator(tmp_path):
    table = np.random.default_rng(0).uniform(1, 2, (50, 3))
    np.savetxt(tmp_path / "sea.csv", table, delimiter=";", header="Hs;Tz;hours", comments="")
    np.savetxt(tmp_path / "cases.csv", table[:9], delimiter=",", header="Hs,Tz,x", comments="")
    text = 'budget = 9\ncandidates = "cases.csv"\n[empirical]\nfile = "sea.csv"\nweights = "hours"'
    asked = load(tmp_path, text).study().ask(2)
    study = load(tmp_path, text).study()
    assert set(asked["Hs"]) < set(table[:9, 0])
    assert math.isclose(study.inputs.rows[1][0], table[0, 2] / table[:, 2].sum())
    assert list(study.runs["status"]) == ["pending"] * 2


def test_failed_runs_are_tried_again_only_on_request(tmp_path):
    script = "import os, sys; sys.exit('down') if os.path.exists(sys.argv[1]) else print(1)"
    text = f"""
budget = 4
inputs.x.distribution = "norm"
simulator.command = ["python", "-S", "-c", "{script}", "{{study_dir}}/fail{{run}}", "{{x}}"]
"""
    (tmp_path / "fail2").touch()
    setup = load(tmp_path, text)
    first = setup.run(progress=False).runs
    (tmp_path / "fail2").unlink()
    assert setup.run(progress=False).runs["status"][2] == "failed"
    runs = setup.run(progress=False, retry_failed=True).runs
    assert list(runs["status"]) == ["completed"] * 4
    assert runs["x"].equals(first["x"])
    assert "down" in (tmp_path / "study_results/runs/0002.1/stderr.log").read_text()


def test_the_runs_go_to_each_outputs_limit(tmp_path):
    text = "budget = 30\nseed = 0\nscout = false\ninputs.x.distribution = 'norm'\n"
    study = load(tmp_path, text + "outputs.y.upper_limit = 3\noutputs.z.lower_limit = -2").study()
    runs = pd.DataFrame({"x": np.linspace(-5, 5, 8)})
    study.tell(runs.eval("y = x + 0.2 * sin(5 * x)").eval("z = y"))
    x = study.ask(8)["x"]
    near = [(abs(x - limit) < 0.6).sum() for limit in (-2, 3)]
    assert min(near) >= 1
    assert sum(near) >= 6

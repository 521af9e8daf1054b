"""Studies of a stochastic simulator, on every way in."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from ax.api.client import Client
from scipy import stats

import botorch_extreme as bx
from botorch_extreme import report
from botorch_extreme.ax import quiet
from botorch_extreme.cli.study_file import StudyFile

INPUTS = bx.Conditional({"a": stats.norm(), "b": lambda a: stats.norm(0.5 * a)})
QUICK = {"seed": 0, "stochastic": True, "initial_runs": 6, "progress": False}
FILE = """
budget = 8
seed = 0
initial_runs = 6
stochastic = true
rate = 2922
focus = { years = 50 }
inputs.hs = { distribution = "weibull", mean = 2.3, cov = 0.6 }
inputs.tp = { distribution = "lognormal", mean = "5 + hs", std = 1.0 }
[simulator]
command = ["python", "-S", "-c", "print({hs} * (1 + {seed} / 2**33) + 0 * {tp})"]
"""


def simulate(a, b, seed):
    return a + b + 0.5 * np.random.default_rng(seed).normal()


def test_the_criterion_gives_a_narrower_band_than_the_design_alone():
    exact, widths = stats.norm(0, np.sqrt(1.5**2 + 1 + 0.25)).isf(1e-5), []
    for first in (6, 50):
        options = QUICK | {"initial_runs": first, "focus": bx.Quantile(sf=1e-5)}
        low, high = bx.estimate(simulate, INPUTS, 50, **options).distribution().band("isf", 1e-5)
        assert low < exact < high
        widths.append(high - low)
    assert widths[0] < 0.8 * widths[1]


def test_a_quantile_draws_a_deterministic_study_to_its_own_tail():
    for focus, sign in ((bx.Quantile(sf=1e-4), 1), (bx.Quantile(cdf=1e-4), -1)):
        options = {"seed": 0, "focus": focus, "core_runs": 0, "scout": False, "progress": False}
        runs = bx.estimate(lambda a, b: a + b + np.sin(a * b) / 4, INPUTS, 12, **options).runs
        assert sign * runs["output"][-5:].median() == pytest.approx(3.72 * 1.8, rel=0.15)


def test_each_run_keeps_a_seed_of_its_own_through_a_retry_and_a_resume(tmp_path):
    calls = []

    def flaky(a, b, seed=None):
        calls.append(seed)
        return 1 / (len(calls) > 5) * simulate(a, b, seed)

    with pytest.raises(bx.SimulatorError):
        bx.estimate(flaky, INPUTS, 8, directory=tmp_path, **QUICK)
    with ThreadPoolExecutor(3) as pool:
        runs = bx.estimate(flaky, INPUTS, 10, directory=tmp_path, executor=pool, **QUICK).runs
    assert runs["seed"][:5].tolist() == calls[:5]
    assert sorted(runs["seed"]) == sorted(calls[5:]) == sorted(set(calls))
    assert all(type(seed) is int and 0 < seed < 2**31 for seed in calls)
    assert runs["output"].tolist() == [
        simulate(*row) for row in runs[["a", "b", "seed"]].itertuples(False)
    ]


def test_a_deterministic_study_passes_a_seed_only_where_one_is_required():
    assert "seed" in bx.estimate(simulate, INPUTS, 4, progress=False).runs
    runs = bx.estimate(lambda a, b, seed=7: seed, INPUTS, 4, progress=False).runs
    assert "seed" not in runs
    assert (runs["output"] == 7).all()


def test_a_study_of_python_functions_resumes_when_they_are_passed_again(tmp_path):
    whole = bx.estimate(simulate, INPUTS, 9, **QUICK).runs
    bx.estimate(simulate, INPUTS, 7, directory=tmp_path, **QUICK)
    assert bx.estimate(simulate, INPUTS, 9, directory=tmp_path, **QUICK).runs.equals(whole)
    assert bx.Study.open(tmp_path, inputs=INPUTS).runs.equals(whole)
    with pytest.raises(bx.JournalError, match=r"'b' is defined by Python code.*inputs="):
        bx.Study.open(tmp_path)
    other = bx.Conditional({"a": stats.norm(), "b": lambda a: stats.norm(0.51 * a)})
    with pytest.raises(bx.JournalError, match="not those of the study"):
        bx.Study.open(tmp_path, inputs=other)


def test_ask_gives_seeds_and_tell_takes_repeated_runs():
    study = bx.Study(
        bx.Independent({"a": stats.randint(0, 2)}), seed=0, stochastic=True, initial_runs=4
    )
    for _ in range(2):
        cases = study.ask(4)
        results = (
            cases.assign(load=cases["a"] + cases["seed"] % 97).iloc[::-1].reset_index(drop=True)
        )
        assert study.tell(results).completed == 4
    assert study.tell(results).known == 4
    assert (study.runs["load"] == study.runs["a"] + study.runs["seed"] % 97).all()
    assert (
        study.tell(pd.DataFrame({"a": [0, 0], "load": [0.5, 0.5], "seed": [1, 2]})).completed == 2
    )
    assert study.tell(pd.DataFrame({"a": [0], "load": [0.25]})).completed == 1
    with pytest.raises(bx.TableError, match="another result"):
        study.tell(pd.DataFrame({"a": [0], "load": [0.75], "seed": [1]}))


@quiet()
def test_an_ax_client_is_saved_whatever_its_inputs(tmp_path):
    client, file = Client(), str(tmp_path / "client.json")
    client.configure_experiment(parameters=INPUTS.ax_parameters())
    client.configure_optimization(objective="y")
    options = {"seed": 0, "stochastic": True, "initial_runs": 6, "focus": bx.Quantile(sf=1e-3)}
    client.set_generation_strategy(bx.extreme_strategy(INPUTS, **options))
    for _ in range(3):
        for index, point in client.get_next_trials(3).items():
            client.complete_trial(index, {"y": simulate(**point, seed=index)})
    assert client.predict([{"a": 1.0, "b": 1.0}])[0]["y"][0] == pytest.approx(2, abs=0.6)
    client.save_to_json_file(file)
    loaded = Client.load_from_json_file(file)
    with pytest.raises(ValueError, match=r"Pass them again.*seed=0"):
        loaded.get_next_trials(1)
    assert isinstance(bx.fit_client(loaded, inputs=INPUTS).model, bx.StochasticGP)
    assert isinstance(bx.fit_client(client, stochastic=False).model, bx.ExtremeGP)
    loaded.set_generation_strategy(bx.extreme_strategy(INPUTS, **options))
    assert loaded.get_next_trials(1)[9] == pytest.approx(client.get_next_trials(1)[9], abs=1e-3)


def test_a_study_file_and_its_report(tmp_path):
    (tmp_path / "study.toml").write_text(FILE)
    runs = StudyFile(tmp_path / "study.toml").run(progress=False).runs
    assert runs["output"].tolist() == (runs["hs"] * (1 + runs["seed"] / 2**33)).tolist()
    study = bx.Study.open(tmp_path / "study_results")
    facts = report.summary(study, rate=2922)
    assert [run["seed"] for run in facts["runs"]] == runs["seed"].tolist()
    assert "single run's result" in report.format_summary(facts).replace("\n", " ")
    report.write_html(study, tmp_path / "report.html", summary=facts)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "50-year contour" in page
    assert "normal score of each run" in page


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("rate = 2922", "", "`focus.years`.*needs `rate`"),
        ("years = 50", "year = 50", "focus must have one key"),
        ("5 + hs", "5 + Hs", "`inputs.tp.mean` uses 'Hs'"),
        ("[simulator]", "correlation.hs.tp = 0.5\n[simulator]", "does not go with formulas"),
        ("seed = 0", "exact = true", "does not go with stochastic=True"),
    ],
)
def test_a_mistake_in_the_file_is_named(tmp_path, old, new, message):
    (tmp_path / "study.toml").write_text(FILE.replace(old, new))
    with pytest.raises(ValueError, match=message):
        StudyFile(tmp_path / "study.toml").study()

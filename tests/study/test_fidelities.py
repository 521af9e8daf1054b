"""Studies with coarse and fine runs, by every way in."""

import json
import math
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from ax.api.client import Client
from ax.core.experiment import Experiment
from ax.core.parameter import ParameterType, RangeParameter
from ax.core.search_space import SearchSpace
from scipy import stats
from typer.testing import CliRunner

import botorch_extreme as bx
from botorch_extreme import report
from botorch_extreme.cli import app

INPUTS = bx.Independent({"a": stats.norm(), "b": stats.norm()})
COSTS = {"fine": 1.0, "coarse": 0.2}
SAMPLE = pd.DataFrame(np.random.default_rng(0).normal(size=(10**6, 2)), columns=["a", "b"])


def load(a, b, fidelity="fine"):
    shape = a + 0.6 * np.sin(2 * b) + 0.3 * a * b
    return 1.2 * shape + 0.1 * b + 3 if fidelity == "fine" else shape


def run(simulate, budget, **options):
    return bx.estimate(simulate, INPUTS, budget, **{"seed": 0, "progress": False} | options)


def spent(study, costs=COSTS):
    return study.runs["fidelity"].map(costs).groupby(study.runs["fidelity"]).sum()


def miss(distribution):
    rows = SAMPLE[:4000]
    return np.std(distribution.predict(rows) - load(rows["a"], rows["b"]))


@pytest.fixture(scope="module")
def study():
    return run(load, 12.5, fidelities=COSTS)


def test_coarse_runs_beat_fine_ones_alone_at_equal_cost(study):
    assert miss(study.distribution()) < 0.3 * miss(run(load, 13).distribution())
    assert 12.3 < spent(study).sum() <= 12.5
    assert spent(study)["coarse"] <= spent(study)["fine"] + 1


def test_the_answer_and_its_band_are_those_of_the_finest(study):
    low, high = study.distribution().band("isf", 1e-3)
    b = np.linspace(-8, 8, 4000)  # given b, the load is normal
    given = stats.norm(load(0, b), abs(load(1, b) - load(0, b)))
    beyond = [np.average(given.sf(end), weights=stats.norm.pdf(b)) for end in (low, high)]
    assert beyond[0] > 1e-3 > beyond[1]
    assert high < low + 1.5


@pytest.mark.usefixtures("full_effort")
def test_a_useless_coarse_simulator_costs_little():
    def simulate(a, b, fidelity):
        return a + 0.1 * b * b if fidelity == "fine" else math.cos(2 * a) * b

    assert spent(run(simulate, 14, fidelities=COSTS))["coarse"] <= 3


@pytest.mark.usefixtures("full_effort")
def test_a_load_case_that_the_coarse_simulator_lacks_is_found():
    def simulate(a, b, fidelity="fine"):
        return a + 0.3 * b + (fidelity == "fine") * 4 * np.maximum(a - 2, 0)

    answer = run(simulate, 18, fidelities={"coarse": 0.3, "fine": 1}).distribution()
    truth = np.quantile(simulate(SAMPLE["a"], SAMPLE["b"]), 1 - 1e-3)
    low, high = answer.band("isf", 1e-3)
    assert low - 0.05 < truth < high + 0.05
    assert answer.isf(1e-3) == pytest.approx(truth, rel=0.1)


def test_parallel_runs_at_three_fidelities_keep_to_the_budget_though_some_fail():
    costs, calls = {8: 2.0, 4: 5.0, 2: 10.0}, []

    def simulate(a, b, fidelity):
        calls.append(costs[fidelity])
        if fidelity == 8 and a > 1:
            raise RuntimeError("too coarse")
        return load(a, b) * (1 + 0.02 * (fidelity - 2))

    with ThreadPoolExecutor(3) as pool:
        study = run(simulate, 109, fidelities=costs, executor=pool)
    assert 99 < sum(calls) <= 109
    assert set(study.runs["fidelity"]) == set(costs)
    assert "failed" in set(study.runs["status"])
    assert study.crash_probability == 0  # the finest never fails
    assert study.distribution().model.coarse.coarse is not None


@pytest.mark.parametrize("broken", list(COSTS))
def test_a_fidelity_that_never_works_stops_the_study_and_is_retried(broken, tmp_path):
    def simulate(a, b, fidelity):
        return math.nan if fidelity == broken else load(a, b, fidelity)

    with pytest.raises(
        bx.SimulatorError, match=f"(?s)first 5 runs all failed.*fidelity='{broken}'"
    ):
        run(simulate, 30, fidelities=COSTS, directory=tmp_path)
    mended = run(load, 8, fidelities=COSTS, directory=tmp_path)
    assert set(mended.runs["status"]) == {"completed"}


def test_fit_gives_the_studys_answer_from_its_table(study, tmp_path):
    table = study.runs.assign(fidelity=study.runs["fidelity"].str.upper())
    table.to_csv(tmp_path / "runs.csv")
    fitted = bx.fit(tmp_path / "runs.csv", INPUTS, fidelities=COSTS)
    assert fitted.isf(1e-3) == pytest.approx(study.distribution().isf(1e-3), rel=0.02)
    with pytest.raises(ValueError, match=r"several fidelities.*fidelities="):
        bx.fit(study.runs, INPUTS)
    with pytest.raises(ValueError, match="No completed run has the fidelity 'fine'"):
        bx.fit(study.runs.query("fidelity == 'coarse'"), INPUTS, fidelities=COSTS)


def test_ask_and_tell_keep_fidelities_apart_and_count_pending_runs(tmp_path):
    study = bx.Study(INPUTS, directory=tmp_path, seed=0, outputs=["y"], fidelities=COSTS)
    cases = study.ask(20, budget=6.5)
    assert cases["fidelity"].value_counts().to_dict() == {"coarse": 10, "fine": 4}
    assert study.ask(1, budget=6.5).empty
    cases["y"] = [load(**case) for case in cases.to_dict("records")]
    with pytest.raises(ValueError, match="needs a column 'fidelity'"):
        study.tell(cases.drop(columns="fidelity"))
    with pytest.raises(ValueError, match=r"Row .*no fidelity 'corse'. Did you mean 'coarse'"):
        study.tell(cases.replace("coarse", "corse"))
    study.tell(cases[:10])
    with pytest.raises(ValueError, match="No run at the fidelity 'fine'"):
        study.distribution()
    assert study.tell(cases[::-1].reset_index(drop=True)) == (4, 0, 10, 0)
    again = bx.Study.open(tmp_path)
    assert again.runs[["fidelity", "y"]].equals(cases[["fidelity", "y"]])
    with pytest.raises(ValueError, match="has the fidelity 'coarse', which is not among"):
        bx.Study(INPUTS, directory=tmp_path)


def test_a_study_may_gain_a_coarse_simulator_and_resumes_alike(tmp_path, caplog):
    run(load, 5, directory=tmp_path / "study")
    study = run(load, 7.4, directory=tmp_path / "study", fidelities=COSTS)
    assert "5 runs so far are taken to be of the fidelity 'fine'" in caplog.text
    assert study.runs["fidelity"][:6].tolist() == ["fine"] * 5 + ["coarse"]
    copy = bx.Study.open(shutil.copytree(tmp_path / "study", tmp_path / "copy"))
    assert copy.ask(2).equals(study.ask(2))


def client_with(target=2.0, **options):
    parameters = [RangeParameter(name, ParameterType.FLOAT, -7, 7) for name in "ab"]
    parameters += [
        RangeParameter("spacing", ParameterType.FLOAT, 1, 8, is_fidelity=True, target_value=target)
    ]
    client = Client()
    client.set_experiment(Experiment(SearchSpace(parameters), name="tank"))
    client.configure_optimization(objective="y")
    client.set_generation_strategy(bx.extreme_strategy(INPUTS, seed=0, **options))
    return client


def test_in_ax_it_is_a_fidelity_parameter_and_saves(tmp_path):
    client = client_with(fidelities={6: 0.2, 2: 1})
    for count in (14, 4, 4):
        for index, p in client.get_next_trials(max_trials=count).items():
            fidelity = {6: "coarse", 2: "fine"}[p["spacing"]]
            client.complete_trial(index, {"y": load(p["a"], p["b"], fidelity)})
    client.save_to_json_file(str(tmp_path / "client.json"))
    loaded = Client.load_from_json_file(str(tmp_path / "client.json"))
    assert loaded.get_next_trials(1) == client.get_next_trials(1)
    (held,) = client.get_next_trials(1, fixed_parameters={"spacing": 2.0}).values()
    assert held["spacing"] == 2
    answer = bx.fit_client(loaded)
    assert answer.mean() == pytest.approx(3, abs=0.3)  # the coarse mean is 0
    bare = bx.fit_client(client._experiment, inputs=INPUTS, fidelities={6: 0.2, 2: 1})
    assert bare.mean() == pytest.approx(answer.mean(), abs=1e-3)
    (predicted,) = client.predict([{"a": 0.0, "b": 0.0, "spacing": 2.0}])
    assert predicted["y"][0] == pytest.approx(3, abs=0.5)
    assert not bx.should_stop(client, 0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "is a fidelity parameter. Give the strategy the cost"),
        (
            {"fidelities": {6: 1, 2: 0.2}},
            "target value of 'spacing' is 2.0, but the most expensive",
        ),
        ({"fidelities": {9: 0.2, 2: 1}}, "The fidelity 9 is not a value"),
        ({"fidelities": COSTS}, "The fidelity 'coarse' is not a value"),
    ],
)
def test_an_experiment_that_disagrees_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        client_with(**options).get_next_trials(1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fidelities": {"fine": 1}}, "two or more fidelities"),
        ({"fidelities": ["coarse", "fine"]}, "must give the cost of a run"),
        ({"fidelities": {"coarse": 0, "fine": 1}}, "cost of the fidelity 'coarse' must be above 0"),
        ({"fidelities": {"coarse": math.nan, "fine": 1}}, "must be above 0"),
        ({"fidelities": {"a": 1, "b": 1}}, "cost the same"),
        ({"fidelities": {"a": 1, 2: 2}}, "all be named by words, or all by numbers"),
        ({"fidelities": {"coarse": 60, "fine": 600}}, "below the 3360 that the first stage costs"),
        ({"fidelities": COSTS, "criterion": "qLikelihoodWeighted"}, "does not go with fidelities"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        run(load, 20, **options)


def test_a_simulator_that_takes_no_fidelity_is_refused():
    with pytest.raises(TypeError, match="unexpected keyword argument 'fidelity'"):
        run(lambda a, b: a, 20, fidelities=COSTS)


def test_the_report_shows_coarse_against_fine_and_the_costs(study, tmp_path):
    summary = json.loads(json.dumps(report.summary(study), allow_nan=False))
    assert {f["name"]: f["spent"] for f in summary["fidelities"]} == pytest.approx(
        dict(spent(study))
    )
    output, finest = summary["outputs"]["output"], study.runs.query("fidelity == 'fine'")
    (coarse,) = output["coarse"]
    assert output["runs"] == len(finest)
    assert coarse["coarse"] == pytest.approx(load(finest["a"], finest["b"], "coarse"), abs=0.5)
    assert "has a correlation of 0.99" in " ".join(report.format_summary(summary).split())
    report.write_html(study, tmp_path / "report.html", summary=summary)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(
        text in page for text in ("Coarse against fine", "cost of a run", "in the finest runs")
    )


STUDY_FILE = """
budget = 7.4
seed = 0
[inputs.a]
distribution = "normal"
mean = 0
std = 1
[fidelities.coarse]
cost = 0.2
spacing = 6.0
[fidelities.fine]
cost = 1
spacing = 2.0
[simulator]
command = ["python", "-c", "print({a} + {spacing})"]
outputs = ["y"]
"""


def test_a_study_file_fills_in_each_fidelitys_values(tmp_path):
    def command(name, text=STUDY_FILE, *more):
        (tmp_path / "study.toml").write_text(text)
        return CliRunner().invoke(app, [name, str(tmp_path / "study.toml"), *more])

    assert "y = 6" in command("check").output
    assert "cost of a run" in command("run").output
    runs = bx.Study.open(tmp_path / "study_results").runs
    spacing = runs["fidelity"].map({"coarse": 6, "fine": 2})
    assert runs["y"].tolist() == pytest.approx((runs["a"] + spacing).tolist())
    assert "Raise `budget`" in command("ask", STUDY_FILE.replace("7.4", "7.1")).output
    asked = command("ask", STUDY_FILE.replace("7.4", "9")).output
    assert "run,a,fidelity,spacing" in asked
    for old, new, message in [
        ("6.0", "5.0", "`fidelities.coarse.spacing` was 6.0 and is now 5.0"),
        ("spacing = 6.0", "", "`coarse` lacks `spacing`"),
        ("spacing =", "a =", "the name `a` has another use"),
        ("cost = 1\n", "", "`fidelities.fine.cost` is missing"),
        ("6.0", "[6.0]", "a number or a text"),
    ]:
        refused = command("run", STUDY_FILE.replace(old, new))
        assert (refused.exit_code, message in refused.output) == (2, True), refused.output

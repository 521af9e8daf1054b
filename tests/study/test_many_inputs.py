"""Arrays of inputs, fields and gradients, through each way in."""

import json
import re
import sys

import numpy as np
import pandas as pd
import pytest
from ax.api.client import Client
from scipy import special, stats
from typer.testing import CliRunner

import botorch_extreme as bx
from botorch_extreme import cli, report
from botorch_extreme.cli.study_file import StudyFile
from botorch_extreme.inputs.given import given
from botorch_extreme.inputs.storage import decode_inputs, encode_inputs
from botorch_extreme.inputs.univariate.arrays import Field, FieldCoefficients
from botorch_extreme.models import MAX_INPUTS
from botorch_extreme.study.study import engine_of

pytestmark = pytest.mark.filterwarnings("ignore::botorch_extreme.ReliabilityWarning")

MANY = bx.Independent({"z": bx.Repeated(stats.norm(), count=40)})
WEIGHTS = np.linspace(1, 2, 40) / np.linalg.norm(np.linspace(1, 2, 40))
TRUTH = np.exp(0.3 * special.ndtri(1 - 1e-3))
GRADIENTS = {"load": "slopes"}


def with_slopes(z):
    load = np.exp(0.3 * z @ WEIGHTS)
    return {"load": load, "slopes": 0.3 * load * WEIGHTS}


def table_of(count, change=lambda slopes: slopes):
    X = MANY.sample(count, seed=0).numpy()
    results = list(map(with_slopes, X))
    slopes = change(np.array([each["slopes"] for each in results]))
    columns = [*MANY.names, *(f"slopes[{name}]" for name in MANY.names)]
    return pd.DataFrame(np.c_[X, slopes], columns=columns).assign(load=[r["load"] for r in results])


def field():
    return bx.KarhunenLoeve.from_covariance(np.minimum, np.linspace(0, 1, 51), terms=3, mean=2.0)


def test_the_simulator_gets_arrays_and_paths_also_after_resuming(tmp_path):
    laws = {"x2": bx.Repeated(stats.uniform(), count=2), "k": field(), "g": 9.81}
    inputs, seen = bx.Independent(laws, bounds={"x2": (0.0, 0.5)}), []
    assert inputs.names == ["x2_1", "x2_2", "k1", "k2", "k3"]
    assert inputs.bounds[1, :2].tolist() == [0.5, 0.5]

    def simulate(x2, k, g):
        seen.append((x2, k))
        return x2.sum() + k[-1] + g

    study = bx.estimate(simulate, inputs, 6, seed=0, directory=tmp_path, progress=False)
    row = study.runs.iloc[0]
    assert seen[0][0].tolist() == row[["x2_1", "x2_2"]].tolist()
    assert seen[0][1] == pytest.approx(field().path(row[["k1", "k2", "k3"]].to_numpy(float)))
    stored = json.loads(json.dumps(encode_inputs(inputs)))
    assert stored["version"] == 4
    assert decode_inputs(stored).arguments(row)["k"] == pytest.approx(seen[0][1])
    assert len(bx.Study(inputs, directory=tmp_path).runs) == 6
    other = bx.KarhunenLoeve.from_covariance(np.minimum, np.linspace(0, 1, 51), terms=3)
    changed = bx.Independent(laws | {"k": other}, bounds={"x2": (0.0, 0.5)})
    with pytest.raises(bx.JournalError, match="the field 'k' differs"):
        bx.Study(changed, directory=tmp_path)


def test_an_array_may_depend_on_an_earlier_input():
    law = {"distribution": "normal", "mean": "lot", "std": 0.1}
    inputs = bx.Conditional({"lot": stats.norm(), "cell": bx.Repeated(law, count=3)})
    assert np.corrcoef(inputs.sample(2000, seed=0).T)[1, 3] == pytest.approx(1 / 1.01, abs=0.005)


@pytest.mark.parametrize(
    ("laws", "message"),
    [
        (lambda: {"z": bx.Repeated(stats.norm(), count=0)}, "count"),
        (lambda: {"z": bx.Repeated(stats.norm(), count=10**9)}, "past the limit"),
        (lambda: {"z": bx.Repeated(2.0, count=2)}, "not a constant"),
        (lambda: {"z": bx.Repeated(field(), count=2)}, "another array"),
        (lambda: {"z": bx.Repeated(stats.norm(), count=2), "z2": stats.norm()}, "Rename"),
    ],
)
def test_a_wrong_array_is_refused(laws, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bx.Independent(laws())


def test_too_many_inputs_are_refused_before_any_run():
    assert MAX_INPUTS >= 200
    inputs = bx.Independent({"z": bx.Repeated(stats.norm(), count=MAX_INPUTS + 1)})
    with pytest.raises(ValueError, match="past the limit"):
        bx.estimate(lambda z: pytest.fail("it was run"), inputs, 100)


def test_a_study_with_fewer_runs_than_inputs_and_its_report_name_the_few_that_matter(tmp_path):
    inputs = bx.Independent({"z": bx.Repeated(stats.norm(), count=60), "k": field()})
    limits = {"output": bx.Limit(upper=15.0)}
    study = bx.estimate(
        lambda z, k: 3 * z[41] + 4 * z[6], inputs, 36, limits=limits, seed=0, progress=False
    )
    assert set(study.runs["stage"]) == {"sobol", "core"}
    assert study.distribution().isf(1e-3) == pytest.approx(15.45, rel=0.04)
    summary = report.summary(study)
    text = report.format_summary(summary)
    assert re.search(r"the other (5[5-9]|6[01])", text)
    assert "z42 = " in text
    report.write_html(study, tmp_path / "page.html", summary=summary)
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "z: z1 to z60" in page
    assert "Inputs: z (60), k (3)." in page
    assert f"k1 to k3 leave out {1 - field().variance_kept:.1%} of its variance" in page
    assert sum(f">{name}<" in page for name in inputs.names) <= 8


def test_the_worst_of_many_members_is_learned_from_their_own_results():
    X = MANY.sample(50, seed=0).numpy()
    runs = pd.DataFrame(X, columns=MANY.names)
    runs["margin"] = [pd.Series(0.6 * x[:20] + 0.8 * x[20:]) for x in X]
    answer = bx.fit(runs, MANY, output="min(margin)")
    low, high = answer.band("ppf", 1e-3)
    assert low < special.ndtri(1e-3 / 20) < high < low + 0.5


def test_what_the_runs_cannot_resolve_still_widens_the_answer():
    X = MANY.sample(60, seed=0).numpy()
    runs = pd.DataFrame(X, columns=MANY.names).assign(
        y=X[:, 0] + (X[:, 1:21] * X[:, 20:]).sum(1) / 20**0.5
    )
    assert bx.fit(runs, MANY).std() == pytest.approx(2**0.5, rel=0.2)  # its mean alone gives 1


def test_the_band_holds_where_the_models_error_is_unlike_a_noise(full_effort):
    """Sobol's function has a kink at which it vanishes."""
    inputs, sizes = bx.Independent({"x": bx.Repeated(stats.uniform(), count=40)}), np.arange(1, 41)

    def product(X):
        return (1 + (abs(4 * X - 2) - 1) / sizes**1.5).prod(1)

    X = inputs.sample(90, seed=0).numpy()
    answer = bx.fit(pd.DataFrame(X, columns=inputs.names).assign(y=product(X)), inputs)
    low, high = answer.band("isf", 1e-2)
    assert low < np.quantile(product(inputs.sample(50_000, seed=1).numpy()), 0.99) < high


def test_gradients_from_a_function_are_used_and_a_run_may_lack_them():
    calls = []

    def simulate(z):
        calls.append(z)
        return {"load": with_slopes(z)["load"]} if len(calls) == 2 else with_slopes(z)

    options = {"outputs": ["load"], "gradients": GRADIENTS, "seed": 0, "progress": False}
    study = bx.estimate(simulate, MANY, 7, **options)
    assert (study.runs["status"] == "completed").all()
    assert study.distribution().isf(1e-3) == pytest.approx(TRUTH, rel=0.04)
    assert report.summary(study)["outputs"]["load"]["std"] > 0


def test_gradients_from_a_table_are_used_and_a_row_may_lack_them():
    runs = table_of(8)
    runs.loc[3, runs.columns.str.startswith("slopes")] = np.nan
    answer = bx.fit(runs, MANY, gradients=GRADIENTS)
    assert answer.isf(1e-3) == pytest.approx(TRUTH, rel=0.04)
    assert not any("derivatives" in each for each in answer.check().warnings)


@pytest.mark.parametrize(
    "change",
    [np.negative, lambda g: 1000 * g, lambda g: g * np.sign(np.arange(40) - 19.5), lambda g: 0 * g],
)
def test_wrong_derivatives_are_noticed_and_left_out(change):
    runs = table_of(20, change)
    answer, plain = bx.fit(runs, MANY, gradients=GRADIENTS), bx.fit(runs, MANY, output="load")
    assert any("do not agree with the results of load" in x for x in answer.check().warnings)
    assert answer.isf(1e-3) == pytest.approx(plain.isf(1e-3))


def test_one_wrong_derivative_of_a_rough_response_is_noticed_by_a_run_beside_another():
    inputs = bx.Independent({"a": stats.norm(), "b": stats.norm()})

    def warnings(factor):
        def simulate(a, b):
            return {
                "y": np.sin(3 * a) + np.sin(3 * b),
                "dy": 3 * np.cos([3 * a, 3 * b]) * [1, factor],
            }

        options = {"gradients": {"y": "dy"}, "core_runs": 0, "seed": 0, "progress": False}
        return engine_of(bx.estimate(simulate, inputs, 8, **options)).table().warnings["y"]

    assert not warnings(1)
    assert "side by side" in warnings(-1)[0]


@pytest.mark.parametrize(
    ("slopes", "gradients", "message"),
    [
        (np.ones(3), GRADIENTS, "3 derivatives, but there are 40 inputs"),
        (pd.Series({"zz1": 1.0, "z2": 1.0}), GRADIENTS, "'zz1', which is no input"),
        (np.ones(40), {"load": "slope"}, "among the results"),
        (np.ones(40), "slopes", "must give each output"),
    ],
)
def test_gradients_that_cannot_be_read_are_refused(slopes, gradients, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bx.estimate(
            lambda z: {"load": z[0], "slopes": slopes}, MANY, 6, gradients=gradients, progress=False
        )


@pytest.mark.parametrize("labels", [None, MANY.names])
def test_an_ax_loop_takes_arrays_and_gradients_and_is_saved(labels, tmp_path):
    client = Client()
    client.configure_experiment(parameters=MANY.ax_parameters())
    client.configure_optimization(objective="load")
    client.set_generation_strategy(bx.extreme_strategy(MANY, gradients=GRADIENTS, seed=0))
    for _ in range(5):
        ((index, point),) = client.get_next_trials(1).items()
        result = with_slopes(**MANY.arguments(point))
        bx.ax.complete_trial(
            client, index, result | {"slopes": pd.Series(result["slopes"], labels)}
        )
    client.save_to_json_file(str(tmp_path / "client.json"))
    loaded = Client.load_from_json_file(str(tmp_path / "client.json"))
    assert bx.fit_client(loaded).isf(1e-3) == pytest.approx(TRUTH, rel=0.04)


STUDY = f"""
budget = 5
seed = 0
gradients = {{ y = "dy" }}

[inputs.z]
distribution = "normal"
mean = 0
std = 1
count = 2

[inputs.E]
field = "exponential"
correlation_length = 2.0
span = [0, 4]
points = 21
terms = 3
distribution = "lognormal"
mean = 200.0
cov = 0.1
file = "stiffness.txt"

[simulator]
command = ['{sys.executable}', "{{study_dir}}/solver.py", "{{z:.9e}}"]
outputs = ["y"]
"""
SOLVER = """
import json, sys
z, given = list(map(float, sys.argv[1].split())), json.load(open("inputs.json"))
assert abs(z[1] - given["z2"]) < 1e-8 and given["z"][1] == given["z2"]
assert max(abs(float(a) - b) for a, b in zip(open("stiffness.txt"), given["E"], strict=True)) < 1e-8
print(json.dumps({"y": 3 * z[0] + 4 * z[1], "dy": [3, 4, 0, 0, 0]}))
"""


@pytest.fixture
def file(tmp_path):
    (tmp_path / "solver.py").write_text(SOLVER)
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "study.toml"


def test_a_solver_gets_arrays_and_fields_and_gives_gradients(file, caplog):
    study = StudyFile(file).run(progress=False)
    assert (study.runs["status"] == "completed").all()
    assert study.distribution().std() == pytest.approx(5, rel=0.01)
    assert "must read" not in caplog.text
    shown = CliRunner().invoke(cli.app, ["check", str(file)]).output
    assert "and 15 more (its terms leave out" in shown


def test_a_lognormal_field_has_its_stated_moments_and_correlation(file):
    file.write_text(STUDY.replace("terms = 3", "terms = 21"))
    inputs = StudyFile(file).inputs
    values = inputs.arrays["E"].field(inputs.sample(20_000, seed=0).numpy()[:, 2:])
    assert values.mean(0) == pytest.approx(200, rel=0.005)
    assert values.std(0) == pytest.approx(20, rel=0.03)
    assert np.corrcoef(np.log(values.T))[0, 10] == pytest.approx(np.exp(-1), abs=0.02)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("count = 2", "count = 2.5", "`inputs.z`: count"),
        ("terms = 3", "terms = 30", "21 points allow 1 to 21"),
        ("terms = 3", "term = 3", "`inputs.E.term` does not go with `field`.*terms"),
        ("terms = 3", "", "`inputs.E.terms` is missing"),
        ("terms = 3", "terms = 3\ncount = 2", "Use `terms`"),
        ("cov = 0.1", "", "either `std`, or `cov`"),
        ("[0, 4]", "[4, 0]", "the lesser"),
        ('"exponential"', '"spherical"', "`inputs.E.field` should be"),
        ("stiffness.txt", "../stiffness.txt", "inside the run's folder"),
    ],
)
def test_a_mistake_in_an_array_of_a_study_file_is_named(file, old, new, message):
    file.write_text(STUDY.replace(old, new))
    with pytest.raises(ValueError, match=message):
        StudyFile(file).solver()


def test_the_name_of_an_array_scales_all_its_inputs_and_is_refused_where_it_cannot_stand():
    inputs = bx.Independent({"z": bx.Repeated(stats.norm(), count=3)})
    study = bx.estimate(lambda z: z.sum(), inputs, 10, seed=0, progress=False)
    total = study.distribution()
    assert total.what_if(scale={"z": 1.5}).std() == pytest.approx(1.5 * 3**0.5, rel=0.03)
    assert total.given(z=[0.5, 1, -0.25]).ppf(0.5) == pytest.approx(1.25, abs=0.01)
    with pytest.raises(ValueError, match=r"Give 3 values for 'z', not \[0, 1\]"):
        total.given(z=[0, 1])
    with pytest.raises(ValueError, match="'z2' is given twice"):
        total.given(z=[0, 1, 2], z2=1)
    with pytest.raises(ValueError, match="'z' has the name of an input"):
        bx.Study(inputs, quantities={"z": "2 * output"})
    soils = bx.Independent(
        {"soil": bx.Repeated(bx.Categorical({"clay": 0.5, "sand": 0.5}), count=2)}
    )
    with pytest.raises(ValueError, match=r"array of inputs.* single ones, 'soil1' to 'soil2'"):
        bx.Study(soils, outputs=["sag"], quantities={"all": "sum(soil) * sag"})
    field = bx.KarhunenLoeve.from_covariance(np.minimum, np.linspace(0.1, 1, 20), terms=2)
    with pytest.raises(ValueError, match="'wind' is a field"):
        bx.Moved(bx.Independent({"wind": field}), scale={"wind": 1.1})
    with pytest.raises(ValueError, match=r"'wind' is a field.* Give those, 'wind1' to 'wind2'"):
        given(bx.Independent({"wind": field}), {"wind": [0.0, 1.0]})


def test_a_formula_takes_each_members_strength_from_an_array_of_inputs():
    inputs = bx.Independent(
        {"load": stats.lognorm(0.15), "strength": bx.Repeated(stats.lognorm(0.1), count=8)}
    )
    shape = np.linspace(0.5, 0.6, 8)
    study = bx.estimate(
        lambda load, strength: {"stress": load * shape},
        inputs,
        20,
        quantities={"usage": "max(stress / strength)"},
        seed=0,
        progress=False,
    )
    z, weights = np.polynomial.hermite_e.hermegauss(60)
    holds = special.ndtr(-(0.15 * z[:, None] + np.log(shape)) / 0.1).prod(1)
    exact, usage = 1 - holds @ weights / weights.sum(), study.distribution("usage")
    low, high = usage.band("sf", 1.0)
    assert low < exact < high
    assert usage.sf(1.0) == pytest.approx(exact, rel=0.15)


@pytest.mark.parametrize("text", ["y * max(E)", "y / mean(E[3:12])", "y + min(v * E) + E[4]"])
def test_a_field_in_a_formula_has_the_values_that_the_simulator_gets(text):
    modes = 0.1 * np.cos(np.outer([0, 3, 6], np.linspace(0, 1, 15)))
    field = FieldCoefficients(
        stats.norm(), Field(np.linspace(0, 0.1, 15), modes, 0.0, is_lognormal=True)
    )
    inputs, ramp = bx.Independent({"a": stats.norm(), "E": field}), np.linspace(1, 1.2, 15)
    study = bx.estimate(
        lambda a, E: {"y": 5 + a, "v": (5 + a) * ramp},
        inputs,
        30,
        initial_runs=30,
        seed=0,
        progress=False,
    )
    X = inputs.sample(50, seed=1).numpy()
    y, E = 5 + X[:, 0], inputs.arrays["E"].field(X[:, 1:])
    exact = {
        "y * max(E)": y * E.max(1),
        "y / mean(E[3:12])": y / E[:, 3:13].mean(1),
        "y + min(v * E) + E[4]": y + y * (ramp * E).min(1) + E[:, 4],
    }
    assert study.distribution(text).predict(X) == pytest.approx(exact[text], rel=2e-3)

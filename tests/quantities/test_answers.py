"""Quantities, curves and systems, against closed forms."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import botorch_extreme as bx
from botorch_extreme import report
from botorch_extreme.inputs.space import Space
from botorch_extreme.models.combined import CombinedModel
from botorch_extreme.models.responses.outputs import responses
from botorch_extreme.study.study import engine_of

NORMAL = bx.Independent({"a": stats.norm(), "b": stats.norm()})
T = np.linspace(0, 2 * np.pi, 200)
P3 = stats.norm.sf(3)
EITHER = 2 * P3 - stats.multivariate_normal(cov=[[1, 0.96], [0.96, 1]], abseps=1e-9).cdf([-3, -3])


def table(simulate, count=20):
    runs = pd.DataFrame(2.2 * NORMAL.sample(count, seed=0).numpy(), columns=NORMAL.names)
    return runs.join(pd.DataFrame([simulate(a, b) for a, b in runs.to_numpy()]))


def told(simulate, count=20, **options):
    study = bx.Study(NORMAL, seed=0, **options)
    study.tell(table(simulate, count))
    return study


def wave(a, b):
    return {"force": pd.Series(a * np.cos(T) + b * np.sin(T), T)}


def frame(a, b):
    return {"drift": np.exp(0.3 * (0.8 * a + 0.6 * b)), "margin": 3 - 0.6 * a - 0.8 * b}


@pytest.fixture(scope="module")
def waves():
    return told(wave, quantities={"peak": "max(force)"})


def test_the_peak_of_a_wave_has_rayleighs_distribution(waves):
    peak, truth = waves.distribution(), stats.rayleigh.isf(1e-4)
    assert isinstance(peak.model, CombinedModel)
    assert peak.isf(1e-4) == pytest.approx(truth, rel=0.01)
    low, high = peak.band("isf", 1e-4)
    assert low < truth < high < 1.05 * truth
    assert peak.check().explained > 0.999
    assert list(peak.sensitivity()["total"]) == pytest.approx([0.56, 0.56], abs=0.1)
    assert pickle.loads(pickle.dumps(waves)).distribution().isf(0.1) == peak.isf(0.1)
    assert waves.runs["peak"].tolist() == [each.max() for each in waves.runs["force"]]


def test_a_curve_has_pointwise_quantiles_and_a_course_at_the_failing_input(waves):
    curve, truth = waves.distribution("force"), stats.norm.isf(1e-3)
    assert list(curve.isf(1e-3)) == pytest.approx([truth] * len(T), rel=0.02)
    assert list(curve.ppf([0.5, 0.01])[0.01]) == pytest.approx([-2.326] * len(T), rel=0.02)
    assert abs(curve.mean()).max() < 0.01
    low, high = curve.band("isf", 1e-3)
    assert np.mean((low < truth) & (truth < high)) > 0.8
    assert (high - low).max() < 0.2
    assert curve.at(1.0).sf(2.0) == pytest.approx(stats.norm.sf(2), rel=0.02)
    point = waves.distribution("peak").likeliest_input(3.0)
    assert curve.predict(point).max() == pytest.approx(3, rel=0.01)
    assert max(curve.plot(at=point).data[-1].y) == pytest.approx(3, rel=0.01)
    with pytest.raises(ValueError, match="ask for that entry"):
        curve.isf(1e-7)


def test_a_curve_that_cannot_be_rebuilt_warns():
    study = told(lambda a, b: {"y": pd.Series(np.sin(20 * (3 + a * b) * T), T)})
    with pytest.warns(bx.ReliabilityWarning, match="does not explain the entries"):
        study.distribution("y").isf(0.1)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_a_quantity_may_have_any_unit(unit):
    answer = told(lambda a, b: {"y": unit * pd.Series([a, b])}).distribution("max(y)")
    low, high = np.divide(answer.band("ppf", stats.norm.cdf(2) ** 2), unit)
    assert 1.9 < low < 2 < high < 2.1


def test_the_parts_that_govern_have_their_shares_of_the_tail():
    runs = table(lambda a, b: {"y[left]": a, "y[right]": 0.9 * b, "y[top]": -9 + 0.1 * a})
    answer = bx.fit(runs, NORMAL, output="max(y)")
    level = answer.isf(1e-3)
    assert 1 - stats.norm.cdf(level) * stats.norm.cdf(level / 0.9) == pytest.approx(1e-3, rel=0.03)
    shares = answer.governing(1e-3)["upper_tail"]
    left = stats.norm.sf(level) / 1e-3
    assert shares.to_dict() == pytest.approx(
        {"y[left]": left, "y[right]": 1 - left, "y[top]": 0}, abs=0.02
    )
    with pytest.raises(ValueError, match="has no parts"):
        bx.fit(runs, NORMAL, output="y[top]").governing()


def test_two_limits_that_fail_together_get_their_verdicts():
    limits = {
        "drift": bx.Limit(upper=np.exp(0.9), probability=1e-2),
        "margin": bx.Limit(lower=0, probability=1e-3),
        "any": bx.Limit(probability=EITHER),
    }
    study = told(frame, 40, limits=limits)
    found = study.reliability()
    assert list(found["probability"]) == pytest.approx([P3, P3, EITHER], rel=0.04)
    assert list(found["verdict"]) == ["met", "not met", "undecided"]
    # A formula, or a function, that is thought of afterwards gives the same.
    for usage in (
        "max(log(drift) / 0.9, 1 - margin / 3)",
        lambda drift, margin: max(np.log(drift) / 0.9, 1 - margin / 3),
    ):
        assert study.distribution(usage).sf(1) == pytest.approx(EITHER, rel=0.04)
    both = study.reliability({"margin - 3": bx.Limit(lower=-3, upper=3)})
    assert list(both["probability"]) == pytest.approx([2 * P3] * 2, rel=0.04)


def test_a_target_is_not_met_on_an_answer_with_warnings():
    found = told(frame, 8, limits={"margin": bx.Limit(lower=0, probability=0.1)}).reliability()
    assert (found["high"] < 0.1).all()
    assert list(found["verdict"]) == ["undecided", ""]
    assert "too few" in found.loc["any", "warnings"][0]


def test_a_limit_on_a_vector_holds_for_every_entry():
    study = told(lambda a, b: {"y": pd.Series([a, b])}, limits={"y": bx.Limit(lower=-2, upper=2.5)})
    truth = 1 - (stats.norm.cdf(2.5) - stats.norm.cdf(-2)) ** 2
    assert list(study.reliability()["probability"]) == pytest.approx([truth] * 2, rel=0.03)


def test_the_errors_of_parts_that_move_together_cancel_in_their_difference():
    X = 2 * NORMAL.sample(16, seed=0)
    rough = (2 * X[:, :1]).sin() * (2 * X[:, 1:]).cos()
    parts = [bx.ExtremeGP(X, rough + k * 0.01 * X[:, :1], inputs=NORMAL) for k in (1, 2)]

    def width(sign):
        model = CombinedModel(parts, lambda y, _: y[0] + sign * y[1], X)
        low, high = responses(model, Space(NORMAL))[0].latent_interval(NORMAL.sample(64, seed=1))
        return (high - low).median()

    assert width(-1) < 0.3 * width(1)


def test_the_criterions_bounds_agree_with_draws_of_the_maximum():
    """That includes the points at which the uncertain part is unlikely to govern."""
    X = 2 * NORMAL.sample(12, seed=0)
    columns = X[:, :1], (2 * X[:, 1:]).sin() + 0.5 * (2 * X[:, :1]).cos() * X[:, 1:] - 1
    parts = [bx.ExtremeGP(X, each, inputs=NORMAL) for each in columns]
    model = CombinedModel(parts, lambda y, _: torch.maximum(*y), X)
    (response,), points = responses(model, Space(NORMAL)), 1.5 * NORMAL.sample(300, seed=1)
    centre, (_, upper) = response.predict(points), response.latent_interval(points)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        drawn = model.posterior(points[:, None]).rsample(torch.Size([4000]))[..., 0, 0]
    rise = drawn.quantile(0.975, dim=0) - centre
    hidden = (parts[1].posterior(points[:, None]).mean.flatten() < points[:, 0]) & (rise > 0.2)
    assert hidden.sum() > 10
    assert ((upper - centre) / rise)[rise > 0.2].tolist() == pytest.approx(
        [1] * int((rise > 0.2).sum()), abs=0.45
    )


def test_parts_that_say_nothing_lose_to_the_whole():
    def simulate(a, b):
        noise = 5 * np.sin(40 * a * b)
        return {"y": pd.Series([a + noise, b - noise])}

    answer = told(simulate).distribution("sum(y)")
    assert isinstance(answer.model, bx.ExtremeGP)
    assert answer.std() == pytest.approx(2**0.5, rel=0.01)


def test_the_runs_go_to_the_limit_that_matters():
    def simulate(a, b):
        return {"near": a + 0.3 * np.sin(2 * b), "far": b + 0.3 * np.sin(2 * a)}

    limits = {"near": bx.Limit(upper=2.5), "far": bx.Limit(upper=5.5)}
    runs = bx.estimate(
        simulate, NORMAL, 14, seed=0, limits=limits, scout=False, progress=False
    ).runs[4:]
    assert (abs(runs["near"] - 2.5) < 1).sum() >= 6
    assert (runs["far"] > 4).sum() <= 2


def test_a_system_with_scatter_keeps_the_dependence_of_that_scatter():
    rng = np.random.default_rng(0)

    def simulate(a, b):
        shared = a + rng.normal()
        return {"y": shared, "z": shared + 0.01 * b}

    limits = dict.fromkeys("yz", bx.Limit(upper=2))
    found = told(simulate, 120, stochastic=True, limits=limits).reliability()
    assert found.loc["any", "low"] < stats.norm.sf(2**0.5) < found.loc["any", "high"]
    assert found.loc["any", "probability"] < 1.2 * found.loc["y", "probability"]


@pytest.mark.parametrize(
    "options",
    [
        {"fidelities": {"coarse": 0.3, "fine": 1}},
        {"surrogate": "SingleTaskGP"},
        {"exact": True, "tolerance": 0.5},
    ],
    ids=lambda options: next(iter(options)),
)
def test_a_quantity_goes_with_the_other_options(options):
    def simulate(a, b, fidelity="fine"):
        return {"y": pd.Series([a, b]) + 0.1 * (fidelity == "coarse")}

    options |= {"quantities": {"worst": "max(y)"}, "initial_runs": 6, "core_runs": 1}
    study = bx.estimate(simulate, NORMAL, 9, seed=0, progress=False, **options)
    assert study.distribution().cdf(1.0) == pytest.approx(stats.norm.cdf(1) ** 2, abs=0.03)


def test_a_formula_that_is_undefined_for_some_runs_says_so():
    study = told(frame, 30, outputs=["drift", "margin"])
    with pytest.warns(bx.ReliabilityWarning, match="not finite for"):
        assert np.isfinite(study.distribution("sqrt(margin)").mean())
    with pytest.raises(ValueError, match="Did you mean 'drift'"):
        study.distribution("2 * drfit")


def test_curves_are_journalled_whole_and_a_function_must_be_given_again(tmp_path):
    def simulate(a, b):
        t = np.linspace(0, 1, 20 + int(5 * abs(b)))
        return {"force": pd.Series(a * t, t), "drift": {"ground": a, "roof": b}, "mass": (b, 0.1)}

    quantities = {"peak": lambda force: force.max(), "spread": lambda drift: drift.std()}
    first = bx.estimate(
        simulate, NORMAL, 5, seed=0, quantities=quantities, directory=tmp_path, progress=False
    )
    again = bx.Study.open(tmp_path)
    assert engine_of(again).store.runs == engine_of(first).store.runs
    for run in again.runs.itertuples():
        assert run.force.to_dict() == simulate(run.a, run.b)["force"].to_dict()
    records = [json.loads(line) for line in (tmp_path / "journal.jsonl").read_text().splitlines()]
    assert [each["format"] for each in records if "format" in each] == [1, 2]
    assert records[1]["options"]["quantities"]["peak"] == "max(force)"
    assert again.distribution("drift['roof']").std() == pytest.approx(1, rel=0.1)
    with pytest.raises(ValueError, match="Pass quantities= again"):
        again.distribution("spread")
    with pytest.raises(ValueError, match="Pass quantities= again"):
        again.ask()


def test_a_misspelt_quantity_loses_no_run():
    with pytest.raises(ValueError, match="Did you mean 'force'") as caught:
        bx.estimate(wave, NORMAL, 8, quantities={"peak": "max(forc)"}, progress=False)
    assert list(caught.value.study.runs["status"]) == ["completed"]
    with pytest.raises(ValueError, match="Did you mean 'force'"):
        bx.Study(NORMAL, outputs=["force"], limits={"forc": bx.Limit(upper=1)})
    with pytest.raises(ValueError, match="defined by itself"):
        bx.Study(NORMAL, quantities={"p": "q + 1", "q": "p"})


def test_a_formula_that_no_run_can_give_stops_the_study_after_its_first_stage():
    with pytest.raises(ValueError, match="not finite for 4 of the runs") as caught:
        bx.estimate(frame, NORMAL, 20, quantities={"q": "log(-drift)"}, progress=False)
    assert list(caught.value.study.runs["status"]) == ["completed"] * 4


def test_an_entry_outside_the_range_fails_its_run():
    runs = bx.estimate(wave, NORMAL, 4, seed=0, range=(-2, 2), progress=False).runs
    assert list(runs["status"] == "failed") == list(np.hypot(runs["a"], runs["b"]) > 2)
    assert set(runs["status"]) == {"completed", "failed"}


def test_a_table_holds_curves_as_series_as_columns_or_as_files(tmp_path):
    runs = table(lambda a, b: {"y": pd.Series([a, b, a + b], [0.5, 1.0, 2.0])}, 6)
    wide = runs[["a", "b"]].join(pd.DataFrame(list(runs["y"])).rename(columns="y[{}]".format))
    wide.to_csv(tmp_path / "wide.csv", index=False)
    for k, curve in runs["y"].items():
        curve.to_csv(tmp_path / f"{k}.csv", index_label="time", header=["y"])
    runs.assign(y=[f"{k}.csv" for k in runs.index]).to_csv(tmp_path / "named.csv", index=False)
    for source in (runs, tmp_path / "wide.csv", tmp_path / "named.csv"):
        study = bx.Study(NORMAL, quantities={"peak": "max(y)"})
        assert study.tell(source).completed == 6
        assert study.tell(runs).known == 6
        assert study.runs["y"][3].to_dict() == pytest.approx(runs["y"][3].to_dict())
        assert bx.fit(source, NORMAL, output="y[2] - a").std() == pytest.approx(1, rel=0.02)
    with pytest.raises(bx.TableError, match="not finite in 1 of its 3"):
        study.tell(wide.assign(**{"y[2.0]": np.nan}))
    (tmp_path / "0.csv").write_text("y,time\n3,0\n1,1\n")
    with pytest.raises(bx.TableError, match="the rising times"):
        study.tell(tmp_path / "named.csv")
    with pytest.raises(bx.TableError, match="another result"):
        study.tell(runs.assign(y=2 * runs["y"]))
    with pytest.raises(bx.TableError, match="Row 2 has no number for y"):
        study.tell(runs.assign(y=runs["y"].where(runs.index != 2)))


def test_an_ax_loop_takes_curves_and_chooses_a_studys_runs(tmp_path):
    from ax.api.client import Client

    def simulate(a, b):
        return wave(a, b) | {"drift": pd.Series({"ground": a, "roof": 0.5 * b})}

    limits = {"peak": bx.Limit(upper=2.5), "drift": bx.Limit(upper=2)}
    options = {"seed": 0, "quantities": {"peak": "max(force)"}, "limits": limits}
    client = Client()
    client.configure_experiment(parameters=NORMAL.ax_parameters())
    client.configure_optimization(objective="peak")
    client.set_generation_strategy(bx.extreme_strategy(NORMAL, **options))
    for _ in range(7):
        for index, point in client.get_next_trials(1).items():
            bx.ax.complete_trial(client, index, simulate(**point))
    study = bx.estimate(simulate, NORMAL, 7, progress=False, **options)
    columns = ["a", "b", "peak"]
    assert client.summarize()[columns].to_numpy() == pytest.approx(study.runs[columns].to_numpy())
    client.save_to_json_file(str(tmp_path / "client.json"))
    expected = pytest.approx(list(study.reliability()["probability"]), rel=0.05)
    assert (
        list(
            bx.reliability(Client.load_from_json_file(str(tmp_path / "client.json")))["probability"]
        )
        == expected
    )
    assert bx.fit_client(study.client, output="force[1]").std() == pytest.approx(1, rel=0.05)
    rows = report.summary(client)["reliability"]
    assert [row["probability"] for row in rows] == expected


def test_a_curve_and_its_entries_follow_a_change_of_the_inputs(waves):
    force = waves.distribution("force").what_if(scale={"a": 1.5})
    truth = stats.norm.isf(0.01) * np.hypot(1.5 * np.cos(T), np.sin(T))
    assert force.isf(0.01).to_numpy() == pytest.approx(truth, rel=0.03)
    assert force.at(0).isf(0.01) == pytest.approx(truth[0], rel=0.03)

"""Whole studies whose inputs are fitted to a record, or are otherwise uncertain."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from ax.api.client import Client
from scipy import signal, stats

import botorch_extreme as bx
from botorch_extreme import report
from botorch_extreme.cli.study_file import StudyFile

pytestmark = pytest.mark.filterwarnings("ignore::botorch_extreme.ReliabilityWarning")
NOISE = np.random.default_rng(0).normal(size=(2, 3000))
STORMS = signal.lfilter([0.6], [1, -0.8], NOISE[0])
TABLE = pd.DataFrame({"hs": np.exp(0.4 * STORMS), "tp": 8 + STORMS + 0.5 * NOISE[1]})
COUPONS = stats.lognorm(0.08).rvs(40, random_state=0)


def load(hs, tp):
    return 3 * hs + 0.2 * tp


def test_a_study_stops_once_runs_no_longer_matter_and_is_resumed_and_reported(tmp_path):
    sea, focus = bx.Fitted(TABLE, rate=300), bx.Quantile(sf=1 / 15_000)
    options = {"seed": 0, "focus": focus, "tolerance": 1e-6, "progress": False}
    study = bx.estimate(load, sea, 40, directory=tmp_path, **options)
    assert len(study.runs) < 35
    opened = bx.Study.open(tmp_path)
    summary = json.loads(json.dumps(report.summary(opened, years=[50]), allow_nan=False))
    output = summary["outputs"]["output"]
    (level,), (split,) = output["return_levels"], output["sources"]
    low, high = level["upper"]["band"]
    z = np.random.default_rng(1).normal(size=(2, 3_000_000))
    assert low < np.quantile(load(np.exp(0.4 * z[0]), 8 + z[0] + 0.5 * z[1]), 1 - focus.sf) < high
    assert study.runs["output"].max() > 0.9 * high
    assert level["by_storm"]["level"] <= level["upper"]["level"]
    assert np.ptp(split["runs"]) < 0.2 * np.ptp(split["data"])
    assert summary["records"][0]["years"] == 10
    assert not [each for each in output["warnings"] if "record" in each]
    assert "Only more data" in report.format_summary(summary)
    report.write_html(opened, tmp_path / "page.html", summary=summary)
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("by storm", "The fit to the measurements"))


def test_the_runs_reach_a_scenario_far_beyond_the_estimate():
    inputs = bx.Independent({"x": stats.uniform(0, 1), "y": stats.norm()})
    inputs = inputs.with_plausible([bx.Moved(inputs, scale={"x": 3})])
    options = {"seed": 0, "focus": bx.Quantile(sf=1e-2), "progress": False}
    study = bx.estimate(lambda x, y: x**3 + 0.1 * y, inputs, 16, **options)
    assert 2.5 < study.runs["x"].max() <= 3
    assert study.distribution().band("isf", 1e-2)[1] == pytest.approx(2.97**3, rel=0.1)


def test_an_ax_loop_with_scatter_is_saved_and_loaded(tmp_path):
    inputs, client = bx.Independent({"hs": bx.Fitted(TABLE["hs"][:300])}), Client()
    client.configure_experiment(inputs.ax_parameters())
    client.configure_optimization("y")
    client.set_generation_strategy(bx.extreme_strategy(inputs, seed=0, stochastic=True))
    for hs, noise in zip(np.linspace(0.3, 4, 40).tolist(), NOISE[1].tolist(), strict=False):
        client.complete_trial(client.attach_trial({"hs": hs}), {"y": hs + 0.1 * noise})
    client.save_to_json_file(file := str(tmp_path / "client.json"))
    loaded = Client.load_from_json_file(file)
    assert loaded.get_next_trials(1) == client.get_next_trials(1)
    answer = bx.fit_client(loaded)
    low, high = answer.band("isf", 1e-2)
    assert low < np.exp(0.4 * 2.33) < high
    assert np.ptp(answer.band("isf", 1e-2, source="data")) > 0.5 * (high - low)


def test_a_design_is_safe_under_the_plausible_strengths():
    strength = bx.Fitted(COUPONS)
    inputs = bx.Independent({"area": bx.Design(1, 4), "strength": strength})
    goal = {"minimize": "area", "limits": {"output": bx.Limit(upper=1, probability=1e-2)}}
    study = bx.estimate(
        lambda area, strength: 1 / (area * strength), inputs, 16, seed=0, progress=False, **goal
    )
    best = study.best_design()
    weakest = np.quantile([each.quantiles([1e-2]).item() for each in strength.plausible], 0.025)
    assert best.values["area"] == pytest.approx(1 / weakest, rel=0.04)
    assert best.cost - best.saving < 1 / stats.lognorm(0.08).ppf(1e-2) < best.cost
    assert best.saving_from_runs < 0.6 * best.saving


def test_a_study_file_fits_a_record_and_a_column_of_tests(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.set_axis(pd.date_range("2001", periods=3000, freq="D", name="day")).to_csv("sea.csv")
    pd.DataFrame({"yield": COUPONS}).to_csv("tests.csv", index=False)
    Path("study.toml").write_text(
        """
        budget = 6
        focus = { years = 50 }
        fitted = { file = "sea.csv", time = "day", bounds = { tp = [2, inf] } }
        inputs.strength = { fitted = "tests.csv", column = "yield", unit = "MPa" }
        inputs.wind = { distribution = "normal", mean = "2 * hs", std = 1 }
        """
    )
    setup = StudyFile(Path("study.toml"))
    assert setup.inputs.names == ["hs", "tp", "strength", "wind"]
    assert setup.inputs.bounds[0, 1] >= 2
    assert setup.checked_options().focus.sf == pytest.approx(1 / (50 * 365.25))
    study = setup.study()
    study.ask()
    assert bx.Study.open(setup.directory).inputs.rate == 365.25

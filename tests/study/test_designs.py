"""Studies with design variables and names: their runs, their journal and their report."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import botorch_extreme as bx
from botorch_extreme import report

LOAD = stats.lognorm(0.2)
LIMITS = {"usage": bx.Limit(upper=1, probability=1e-3)}
SOILS = {"rock": 1.0, "<b>soft</b> clay": 1.5, "=sand": 1.2}
pytestmark = pytest.mark.filterwarnings("ignore::botorch_extreme.output.ReliabilityWarning")


def with_soils(*chances):
    soil = bx.Categorical(dict(zip(SOILS, chances, strict=False)))
    return bx.Independent({"area": bx.Design(1, 4), "soil": soil, "load": LOAD})


def simulate(area, soil, load):
    return {"usage": SOILS[soil] * load / area}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    options = {"minimize": "area", "limits": LIMITS, "constraints": "area <= 3.5", "seed": 0}
    directory = tmp_path_factory.mktemp("design")
    inputs = with_soils(0.9, 0.01, 0.09)
    return bx.estimate(simulate, inputs, 10, directory=directory, progress=False, **options)


def test_every_name_is_tried_and_every_run_obeys_the_constraint(study):
    assert study.runs["soil"].value_counts().reindex(list(SOILS)).min() >= 2
    assert study.runs["area"].max() <= 3.5


def test_the_journal_holds_names_and_the_goal_in_its_second_format(study):
    lines = (study.directory / "journal.jsonl").read_text().splitlines()
    records = list(map(json.loads, lines))
    assert records[1] == {"record": "format", "format": 2}
    assert records[-1]["runs"][0]["inputs"]["soil"] in SOILS
    opened = bx.Study.open(study.directory)
    pd.testing.assert_frame_equal(opened.runs, study.runs)
    assert opened.best_design().values == bx.best_design(study.client).values


def test_a_name_that_has_runs_cannot_be_dropped(study):
    with pytest.raises(bx.JournalError, match="has soil = '=sand'"):
        bx.Study(with_soils(0.9, 0.1), directory=study.directory)


def test_ask_and_tell_pass_names_through_a_file(tmp_path):
    study = bx.Study(with_soils(0.4, 0.3, 0.3), seed=0)
    cases = study.ask(4)
    table = cases.assign(usage=[simulate(**case)["usage"] for case in cases.to_dict("records")])
    table.assign(soil=table["soil"].str.upper()).to_csv(tmp_path / "runs.csv")
    assert study.tell(tmp_path / "runs.csv").completed == 4
    assert study.runs["soil"].tolist() == cases["soil"].tolist()
    with pytest.raises(bx.TableError, match=r"row 0, column 'soil': 'mud' is none of the names"):
        study.tell(table.assign(soil="mud"))


def test_candidates_may_hold_names():
    cases = pd.DataFrame({"area": [1.0, 2, 3], "soil": list(SOILS), "load": 1.0})
    asked = bx.Study(with_soils(0.4, 0.3, 0.3), candidates=cases, seed=0).ask(3)
    assert dict(zip(asked["area"], asked["soil"], strict=True)) == dict(enumerate(SOILS, 1))


def test_the_report_is_of_the_best_design(study, tmp_path):
    summary = json.loads(json.dumps(report.summary(study), allow_nan=False))
    design = summary["design"]["values"]
    row = study.reliability(given=design).loc["usage"]
    assert summary["reliability"][0]["band"] == pytest.approx([row["low"], row["high"]])
    assert f"area = {design['area']:.6g}" in " ".join(report.format_summary(summary).split())
    report.write_html(study, tmp_path / "page.html", summary=summary)
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "All that follows is for this design" in page
    assert "<b>soft</b>" not in page


def test_with_no_cost_the_report_has_a_fragility_curve_and_no_verdict(tmp_path):
    inputs = bx.Independent({"shaking": bx.Design(0.2, 2), "record": LOAD})
    limits = {"output": bx.Limit(upper=1, probability=0.1)}
    study = bx.estimate(
        lambda shaking, record: shaking * record, inputs, 10, limits=limits, seed=0, progress=False
    )
    summary = json.loads(json.dumps(report.summary(study), allow_nan=False))
    (curve,) = summary["outputs"]["output"]["fragility"]
    assert (summary["reliability"], summary["design"]) == ([], None)
    assert curve["median"] == pytest.approx(1, rel=0.05)
    assert "dispersion" in report.format_summary(summary)
    report.write_html(study, tmp_path / "page.html", summary=summary)
    assert "Against shaking" in (tmp_path / "page.html").read_text(encoding="utf-8")
    with pytest.raises(ValueError, match="depends on the design"):
        study.reliability()
    with pytest.raises(ValueError, match="until there is a cost"):
        study.best_design()


@pytest.mark.usefixtures("full_effort")
def test_a_tolerance_stops_once_little_more_can_be_saved():
    inputs = bx.Independent({"area": bx.Design(1, 4), "load": LOAD})
    options = {"minimize": "area", "limits": LIMITS, "seed": 0, "progress": False, "core_runs": 11}
    study = bx.estimate(
        lambda area, load: {"usage": load / area}, inputs, 30, tolerance=0.02, **options
    )
    assert study.converged
    assert len(study.runs) < 30
    assert 1 <= study.best_design().values["area"] / LOAD.isf(1e-3) <= 1.02


def test_a_design_goes_with_vectors():
    inputs = bx.Independent({"area": bx.Design(1, 4), "load": LOAD})

    def members(area, load):
        return {"usage": pd.Series({"top": load / area, "bottom": 0.5 * load / area})}

    study = bx.estimate(members, inputs, 10, minimize="area", limits=LIMITS, seed=0, progress=False)
    assert study.best_design().values["area"] == pytest.approx(LOAD.isf(1e-3), rel=0.1)
    entries = study.distribution("usage").given(area=2)
    assert entries.ppf(0.5).tolist() == pytest.approx([0.5, 0.25], rel=0.03)
    assert entries.at("top").ppf(0.5) == pytest.approx(0.5, rel=0.03)


def test_a_design_goes_with_scatter_and_fidelities():
    def random(area, fidelity, seed):
        load = LOAD.rvs(random_state=np.random.default_rng(seed))
        return {"usage": load / area * {"coarse": 1.1, "fine": 1.0}[fidelity]}

    study = bx.estimate(
        random,
        bx.Independent({"area": bx.Design(1, 4)}),
        21,
        stochastic=True,
        fidelities={"coarse": 0.5, "fine": 1},
        minimize="area",
        limits=LIMITS,
        seed=0,
        progress=False,
    )
    best = study.best_design()
    assert "criterion" in set(study.runs["purpose"])
    assert best.values["area"] - best.saving < LOAD.isf(1e-3) < best.values["area"]


def crashing(has_crashed):
    """A study whose optimum is a size of 2.33, were it not for the crashes."""
    inputs = bx.Independent({"size": bx.Design(1, 5), "load": stats.norm()})

    def simulate(size, load):
        return np.nan if has_crashed(size, load) else load / size

    goal = {"minimize": "size", "limits": {"output": bx.Limit(upper=1, probability=1e-2)}}
    return bx.estimate(simulate, inputs, 24, seed=0, progress=False, **goal)


@pytest.mark.filterwarnings("ignore::botorch_extreme.ReliabilityWarning")
@pytest.mark.parametrize(("border", "cheapest"), [(1.5, stats.norm.isf(1e-2)), (3, 3)])
def test_cheap_designs_that_crash_neither_spend_the_budget_nor_are_chosen(border, cheapest):
    study = crashing(lambda size, _: size < border)
    assert (study.runs["status"] == "failed").sum() <= 10
    assert cheapest <= study.best_design().values["size"] < 1.15 * cheapest
    if border < cheapest:  # the report is about the best design, where no run fails
        assert report.summary(study)["failure_probability"] < 0.1 * study.crash_probability


@pytest.mark.filterwarnings("ignore::botorch_extreme.ReliabilityWarning")
def test_a_tail_that_crashes_at_every_design_is_never_called_safe():
    best = crashing(lambda _, load: load > 1.8).best_design()
    assert best.verdict == "undecided"
    assert any("crashes in a region" in each for each in best.warnings)


def test_a_name_that_always_crashes_is_left_out():
    inputs = bx.Independent({"soil": bx.Categorical({"a": 0.6, "b": 0.3, "c": 0.1}), "x": LOAD})
    study = bx.estimate(
        lambda soil, x: np.nan if soil == "b" else x, inputs, 20, seed=0, progress=False
    )
    assert (study.runs["status"] == "failed").sum() <= 6
    assert study.crash_probability == pytest.approx(0.3, abs=0.06)

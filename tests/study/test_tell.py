import numpy as np
import pandas as pd
import pytest
from scipy import stats

import botorch_extreme as bx
from botorch_extreme.study.tell import rounding_error

INPUTS = bx.Independent({"height": stats.rayleigh(scale=2), "period": stats.norm(8, 1)})


@pytest.fixture
def study():
    return bx.Study(INPUTS, outputs=["load"], seed=0)


@pytest.fixture
def results(study):
    return study.ask(4).eval("load = height * period")


def row(**cells):
    return pd.DataFrame([cells])


@pytest.mark.parametrize("style", ["%.17g", "%.15g", "%.4g", "%.2f", "%.1f", "%.2E"])
def test_rounded_rows_find_their_runs_once(study, results, style, tmp_path):
    results[::-1].to_csv(tmp_path / "r.csv", index=False, float_format=style)
    assert study.tell(tmp_path / "r.csv") == (4, 0, 0, 0)
    assert study.tell(tmp_path / "r.csv") == (0, 0, 4, 0)
    assert study.tell(results) == (0, 0, 4, 0)
    runs = study.runs
    assert runs[["height", "period"]].equals(results[["height", "period"]])
    assert list(runs["load"]) == [float(style % load) for load in results["load"]]


def test_the_rounding_error_bounds_what_rounding_does():
    rng = np.random.default_rng(0)
    for style in ("%.0f", "%.3f", "%.2g", "%.6g", "%.3E"):
        for _ in range(40):
            exact = rng.normal(size=rng.integers(1, 8)) * 10.0 ** rng.integers(-6, 7)
            shown = np.array([float(style % x) for x in exact])
            assert (np.abs(shown - exact) <= rounding_error(shown)).all()
    assert rounding_error(np.array([2.0, 1.234])) == pytest.approx(0.0005, rel=1e-3)


def test_a_round_unasked_row_does_not_take_a_pending_run(study, results):
    far = results.iloc[[(results["period"] % 1 - 0.5).abs().argmin()]].round(0)
    study.tell(far.reset_index(drop=True))
    assert list(study.runs["status"]) == ["pending"] * 4 + ["completed"]
    assert study.runs["stage"][4] == "told"


def test_a_row_that_names_its_run_may_give_the_inputs_achieved(study, results):
    results["height"] += 0.2
    results.loc[3, "period"] += 2  # too far: another table's run numbers
    study.tell(results)
    assert list(study.runs["status"]) == ["completed"] * 3 + ["pending", "completed"]
    assert list(study.runs["height"][:3]) == list(results["height"][:3])
    assert study.tell(results).known == 4
    assert study.client.summarize()["height"][0] == pytest.approx(results["height"][0])


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("load", "", "Row 5 has no number for load"),
        ("load", "nan", "Row 5 has no number for load"),
        ("load", "broken", "row 5"),
        ("height", "", "row 5"),
        ("period", 8123.0, "Row 5: period = 8123 is far outside"),
        ("status", "maybe", "Row 5: the status"),
        ("load_sem", -1.0, "Row 5: The standard error"),
    ],
)
def test_one_bad_row_refuses_the_file(study, results, tmp_path, column, cell, message):
    results = results.assign(status="", load_sem=0.1).astype(object)
    results.loc[3, column] = cell
    results.to_csv(tmp_path / "r.csv")
    with pytest.raises(ValueError, match=message):
        study.tell(tmp_path / "r.csv")
    assert list(study.runs["status"]) == ["pending"] * 4


def test_failures_waiting_rows_and_later_results(study, results):
    first = results.assign(status=["completed", "FAILED", "pending", ""], reason="paddle stuck")
    first.loc[[1, 2], "load"] = np.nan
    assert study.tell(first) == (2, 1, 0, 1)
    assert study.tell(first) == (0, 0, 3, 1)
    assert study.runs["reason"][1] == "paddle stuck"
    assert study.tell(study.runs) == (0, 0, 3, 1)
    assert study.tell(results) == (2, 0, 2, 0)
    assert list(study.client.summarize()["trial_status"]) == ["COMPLETED"] * 4
    with pytest.raises(ValueError, match="another result"):
        study.tell(first)
    assert study.tell(first, on_conflict="replace").failed == 1
    assert study.runs["load"].isna().tolist() == [False, True, False, False]


def test_another_result_for_the_same_inputs_needs_a_decision(study):
    study.tell(row(height=2.0, period=8.0, load=5.4))
    with pytest.raises(ValueError, match="run 0, which has another result"):
        study.tell(row(height=2.0, period=8.0, load=5.0))
    for _ in range(2):
        study.tell(row(height=2.0, period=8.0, load=5.0), on_conflict="replace")
        study.tell(row(height=2.0, period=8.0, load=6.0), on_conflict="repeat")
        assert list(study.runs["load"]) == [5.0, 6.0]


def test_a_file_may_repeat_a_point_and_grow(study):
    table = pd.DataFrame({"height": 2.0, "period": 8.0, "load": [5.1, 5.2, 5.2, 5.3]})
    assert study.tell(table[:3]) == (2, 0, 1, 0)
    assert study.tell(table) == (1, 0, 3, 0)


def test_told_runs_count_toward_the_stages(study):
    table = pd.DataFrame(INPUTS.sample(5, seed=0).numpy(), columns=INPUTS.names)
    table.loc[0, "height"] = 14.0  # a little outside the bounds
    study.tell(table.eval("load = height * period"))
    study.ask()
    assert study.runs["stage"][5] == "core"


def test_an_undeclared_output_is_the_one_other_column():
    study = bx.Study(INPUTS, seed=0)
    with pytest.raises(ValueError, match="Name the study's outputs"):
        study.tell(row(height=2.0, period=8.0, force=1.0, seconds=3.0))
    study.tell(row(Run=7, Height=2.0, period=8.0, force=2.0, force_sem=0.1, note="calm"))
    assert study.outputs == ["force"]
    assert study.runs["force_sem"][0] == 0.1


def test_discrete_inputs_keep_their_values():
    thickness = stats.rv_discrete(values=([0.5, 0.8, 1.2], [0.2, 0.5, 0.3]))
    study = bx.Study(bx.Independent({"bolts": stats.randint(2, 9), "t": thickness}), seed=0)
    study.tell(row(bolts=4.0, t=0.8, load=1.0))
    assert study.runs["bolts"].dtype == int
    assert len(study.ask(2)) == 2
    with pytest.raises(ValueError, match="not a value that bolts can take"):
        study.tell(row(bolts=4.5, t=0.8, load=1.0))


def test_a_row_that_is_not_yet_run_is_left_alone_whatever_it_holds(study, results):
    results = results.assign(load=[5.0, 0, 0, -999], status=["", "pending", "running", "pending"])
    assert study.tell(results, missing=[-999]) == (1, 0, 0, 3)
    assert list(study.runs["status"]) == ["completed"] + ["pending"] * 3


@pytest.mark.parametrize("code", [-999, "MM"])
def test_an_empty_cell_is_a_failure_only_if_it_is_named_as_one(study, results, code):
    results["load"] = [5.0, code, None, 6.0]
    with pytest.raises(ValueError, match="Row 2 has no number for load"):
        study.tell(results, missing=[code])
    assert study.tell(results.drop(2), missing=[code]) == (2, 1, 0, 0)
    assert study.tell(results, missing=[code, ""]) == (0, 1, 3, 0)

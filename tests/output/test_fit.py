import numpy as np
import pandas as pd
import pytest
from scipy import stats

from botorch_extreme.inputs import Independent
from botorch_extreme.output.fit import fit
from botorch_extreme.tables import TableError

FULL_EFFORT = False
INPUTS = Independent({"a": stats.norm(), "b": stats.norm(10, 2)})


@pytest.fixture
def runs():
    a, b = np.random.default_rng(0).normal([0, 10], [2, 4], (12, 2)).T
    return pd.DataFrame({"Run": range(12), "b": b, "load": 3 * a - b, "a": a})


def assert_trained_on(distribution, runs):
    np.testing.assert_array_equal(distribution.model.train_X, runs[["a", "b"]])
    np.testing.assert_array_equal(distribution.model.train_Y.flatten(), runs["load"])


def test_a_linear_map_gives_its_normal_distribution(runs):
    load, exact = fit(runs, INPUTS), stats.norm(-10, 13**0.5)
    assert load.name == "load"
    assert load.isf(1e-3) == pytest.approx(exact.isf(1e-3), abs=0.05 * exact.std())
    assert load.ppf(1e-3) == pytest.approx(exact.ppf(1e-3), abs=0.05 * exact.std())


def test_a_file_from_a_spreadsheet_gives_the_same_runs(runs, tmp_path):
    saved = runs.rename(columns={"a": "A (m)", "load": "Load (kN)"}).assign(note="ok", cost=1.5)
    saved.to_csv(tmp_path / "runs.csv", sep=";", decimal=",", encoding="utf-16")
    assert_trained_on(fit(tmp_path / "runs.csv", INPUTS, output="load"), runs)


def test_a_file_with_no_header_holds_the_inputs_and_then_the_output(runs, tmp_path):
    np.savetxt(tmp_path / "runs.txt", runs[["a", "b", "load"]])
    assert_trained_on(fit(tmp_path / "runs.txt", INPUTS), runs)


def test_only_completed_runs_are_used(runs):
    runs["status"] = ["failed", "pending"] + ["Completed"] * 10
    runs.loc[:1, "load"] = np.nan
    assert_trained_on(fit(runs, INPUTS), runs[2:])
    runs.loc[5, "status"] = "done"
    with pytest.warns(UserWarning, match="left out.*row 5: 'done'"):
        fit(runs, INPUTS)


def test_a_stated_standard_error_discounts_its_run(runs):
    truth = runs.loc[3, "load"]
    runs.loc[3, ["load", "load_sem"]] = truth + 20, 50.0
    assert fit(runs, INPUTS).predict(runs.loc[[3], ["a", "b"]])[0] == pytest.approx(truth, abs=1)


@pytest.mark.parametrize(
    ("change", "output", "message"),
    [
        (lambda r: r.assign(load=r.load.mask(r.Run == 4)), None, "row 4 has no value for 'load'"),
        (lambda r: r.assign(a=r.a.mask(r.Run == 2, np.inf)), "load", "row 2 has no value for 'a'"),
        (lambda r: r.drop(columns="a"), None, "no column 'a'"),
        (lambda r: r, "lod", "Is 'load' meant as 'lod'"),
        (lambda r: r.assign(moment=1.5), None, "'load', 'moment' could be the output"),
        (lambda r: r.drop(columns="load"), None, "no column of results"),
        (lambda r: r.assign(load_sem=-1.0), None, "row 0 has a negative standard error"),
        (lambda r: r.assign(status="ok"), None, "No run has the status 'completed'"),
        (lambda r: r[:0], None, "no rows"),
    ],
)
def test_bad_tables(runs, change, output, message):
    with pytest.raises(TableError, match=message):
        fit(change(runs), INPUTS, output=output)


def test_bad_arguments(runs):
    with pytest.raises(ValueError, match="'a' is an input"):
        fit(runs, INPUTS, output="a")
    with pytest.raises(TypeError, match="input distribution"):
        fit(runs, {"a": stats.norm()})

"""The order and the unit of the runs do not matter, and they are exact if a user says so."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import botorch_extreme as bx
from botorch_extreme import report

FULL_EFFORT = False
NORMAL = bx.Independent({"a": stats.norm(), "b": stats.norm()})
RUNS = pd.DataFrame(2 * stats.norm.ppf(stats.qmc.Sobol(2, rng=4).random(32)), columns=["a", "b"])
RUNS["y"] = RUNS.a + 0.5 * np.sin(2 * RUNS.b) + 0.2 * RUNS.a * RUNS.a.abs()


def told(runs, **options):
    study = bx.Study(NORMAL, outputs="y", seed=0, **options)
    study.tell(runs)
    return study


def test_sorting_a_table_does_not_change_its_band():
    band = bx.fit(RUNS, NORMAL).band("isf", 1e-4)
    by_result = bx.fit(RUNS.sort_values("y"), NORMAL)
    assert by_result.band("isf", 1e-4) == pytest.approx(band, rel=1e-6)
    assert by_result.check().observed == pytest.approx(sorted(RUNS.y))
    assert told(RUNS.sort_values("a")).distribution().band("isf", 1e-4) == pytest.approx(band)
    rows = torch.tensor(RUNS.sort_values("y").to_numpy())
    own = bx.OutputDistribution(bx.ExtremeGP(rows[:, :2], rows[:, 2:], inputs=NORMAL), NORMAL)
    assert np.ptp(own.band("isf", 1e-4)) < 1.5 * np.ptp(band)


def test_a_studys_own_table_keeps_its_history_however_it_is_sorted(tmp_path):
    study = bx.estimate(lambda a, b: np.sin(a) + a * b, NORMAL, 9, seed=0, progress=False)
    study.runs.sort_values("output").to_csv(tmp_path / "runs.csv")
    band = study.distribution().band("std")
    for table in (study.runs.sort_values("a"), tmp_path / "runs.csv"):
        assert bx.fit(table, NORMAL).band("std") == pytest.approx(band)


@pytest.mark.filterwarnings("ignore::botorch_extreme.ReliabilityWarning")
@pytest.mark.parametrize("stochastic", [False, True])
def test_huge_and_tiny_outputs_have_the_same_answer(stochastic):
    def figures(unit):
        study = told(RUNS[:16].assign(y=unit * RUNS.y), stochastic=stochastic, core_runs=0)
        answer, summary = study.distribution(), report.summary(study)
        json.dumps(summary, allow_nan=False)
        sizes = [answer.std(), *answer.band("isf", 1e-3), *answer.band("mean")]
        shares = [answer.check().explained, *answer.sensitivity()["total"], answer.distance()]
        density = np.array([answer.pdf(unit), *answer.band("pdf", unit)])
        return [*np.divide(sizes, unit), *shares, *(unit * density), *study.ask().iloc[0, :2]]

    usual = figures(1.0)
    for unit in (2.0**990, 2.0**-990):
        assert figures(unit) == pytest.approx(usual, rel=0.02, abs=1e-3)


@pytest.mark.usefixtures("full_effort")
def test_fine_detail_is_not_called_scatter_and_an_exact_solver_has_no_noise():
    a, b = 2 * stats.norm.ppf(stats.qmc.Sobol(2, rng=4).random(64)).T
    rough = pd.DataFrame({"a": a, "b": b, "y": a + np.sin(40 * a * b)})
    check = bx.fit(rough, NORMAL).check()
    (warning,) = (each for each in check.warnings if "exact=True" in each)
    assert check.noise > 0.2
    assert "at the same inputs" not in warning
    for answer in (bx.fit(rough, NORMAL, exact=True), told(rough, exact=True).distribution()):
        assert answer.predict(rough) == pytest.approx(rough.y, abs=1e-3)
        assert "noise" not in str(answer.check()).split("Warning")[0]
    with pytest.raises(ValueError, match="exact=True does not go with stochastic=True"):
        bx.fit(rough, NORMAL, exact=True, stochastic=True)


def test_fit_takes_the_transform_of_the_output():
    answer = bx.fit(RUNS.assign(y=np.exp(RUNS.a)), NORMAL, output_transform="log")
    assert answer.model.output_transform == "log"

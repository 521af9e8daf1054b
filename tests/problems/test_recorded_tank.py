import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import botorch_extreme as bx
from benchmarks.tank_checks import linear_peaks
from botorch_extreme.cli.schema import read_keys
from botorch_extreme.problems import PAPER_SEA_STATES, RecordedTank

EXAMPLE = Path(__file__).parents[2] / "examples" / "tank"
TANK = RecordedTank()


@pytest.mark.parametrize("fidelity", ["coarse", "fine"])
def test_the_replay_passes_through_the_recorded_runs(fidelity):
    runs = TANK.runs[TANK.runs["fidelity"] == fidelity]
    assert len(runs) == 48
    replayed = TANK.evaluate(runs[["length", "amplitude"]], fidelity=fidelity)
    pd.testing.assert_frame_equal(replayed, runs[["force", "moment"]].astype(float), rtol=1e-9)


def test_between_the_runs_a_low_groups_force_is_near_linear_theory():
    linear = linear_peaks(65.0, 3.0)["force"]
    assert TANK(length=65.0, amplitude=3.0)["force"] == pytest.approx(linear, rel=0.1)
    assert TANK(length=65.0, amplitude=3.0, fidelity="coarse")["force"] < 0.9 * linear


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"length": 500.0}, "lengths from 12 to 360 m, not 500 m"),
        ({"amplitude": 1.0}, "amplitudes from 2 to 17 m, not 1 m"),
        ({"amplitude": np.nan}, "finite"),
        ({"fidelity": "medium"}, "'coarse' or 'fine', not 'medium'"),
    ],
)
def test_what_was_not_recorded_is_refused(changed, message):
    with pytest.raises(ValueError, match=message):
        TANK(**{"length": 60.0, "amplitude": 8.0} | changed)


def test_the_example_is_the_recorded_tank_in_the_first_sea_state():
    study = tomllib.loads((EXAMPLE / "study.toml").read_text())
    assert "{spacing}" in read_keys(study).simulator.command
    spacings = TANK.runs.groupby("fidelity")["spacing"].first()
    for name, keys in study["fidelities"].items():
        assert keys["spacing"] == spacings[name]
        assert keys["cost"] == pytest.approx(TANK.costs[name], rel=0.25)
    groups = PAPER_SEA_STATES[0].groups(waves=10_000, seed=1).table
    pd.testing.assert_frame_equal(pd.read_csv(EXAMPLE / "groups.csv"), groups, atol=0.006)


def test_a_study_of_both_fidelities_finds_the_fine_tanks_tail_and_not_the_coarse_ones():
    groups = bx.Empirical(EXAMPLE / "groups.csv")
    options = {"outputs": ["force"], "seed": 0, "progress": False}
    study = bx.estimate(TANK, groups, 10, fidelities=TANK.costs, **options)
    assert set(study.runs["fidelity"]) == {"coarse", "fine"}
    fine, coarse = (
        TANK.evaluate(groups.table, fidelity=name)["force"].quantile(0.99)
        for name in ("fine", "coarse")
    )
    low, high = study.distribution().band("isf", 0.01)
    assert study.distribution().isf(0.01) == pytest.approx(fine, rel=0.03)
    assert coarse < low < fine < high

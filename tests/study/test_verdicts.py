"""A limit is not called met while anything casts doubt on the answer."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import botorch_extreme as bx

pytestmark = pytest.mark.filterwarnings("ignore::botorch_extreme.ReliabilityWarning")
NORMAL = bx.Independent({"a": stats.norm(), "b": stats.norm()})
STEADY = 10 + np.random.default_rng(0).normal(size=400)
RISING = STEADY + np.linspace(-1, 1, 400)


def told(inputs, simulate, count=24, **options):
    Z = stats.norm.ppf(stats.qmc.Sobol(inputs.dim, rng=0).random(64)[:count], scale=2)
    runs = pd.DataFrame(inputs.from_normal(Z), columns=inputs.names)
    study = bx.Study(inputs, seed=0, **options)
    study.tell(runs.assign(y=simulate(**runs)))
    return study


@pytest.mark.parametrize(("record", "verdict"), [(STEADY, "met"), (RISING, "undecided")])
def test_a_trend_in_the_record_leaves_a_limit_undecided(record, verdict):
    limits = {"y": bx.Limit(upper=17, probability=1e-2)}
    study = told(bx.Independent({"x": bx.Fitted(record)}), lambda x: x, limits=limits)
    row = study.reliability().loc["y"]
    assert row["high"] < row["target"]
    assert row["verdict"] == verdict
    assert any("has a trend" in each for each in row["warnings"]) == (record is RISING)


def test_scatter_that_the_answer_leaves_out_leaves_a_limit_undecided():
    runs = pd.DataFrame(2 * NORMAL.sample(16, seed=0).numpy().repeat(4, 0), columns=NORMAL.names)
    study = bx.Study(NORMAL, limits={"y": bx.Limit(upper=7, probability=1e-2)}, seed=0)
    study.tell(runs.assign(y=runs["a"] + runs["b"] + np.random.default_rng(0).normal(size=64)))
    row = study.reliability().loc["y"]
    assert row["high"] < row["target"]
    assert row["verdict"] == "undecided"
    assert any("stochastic=True" in each for each in row["warnings"])


def test_a_design_stops_despite_a_warning_that_runs_cannot_cure_and_is_not_called_safe():
    inputs = bx.Independent({"area": bx.Design(5, 30), "load": bx.Fitted(RISING)})
    goal = {"minimize": "area", "limits": {"y": bx.Limit(upper=1, probability=1e-2)}}
    study = told(inputs, lambda area, load: load / area, 32, **goal)
    assert bx.should_stop(study.client, 0.2)
    best = study.best_design()
    assert best.verdict == "undecided"
    assert ["has a trend" in each for each in best.warnings] == [True]


def test_the_reliability_under_other_inputs_needs_no_new_runs():
    limits = {"y": bx.Limit(upper=4, probability=1e-2)}
    study = told(NORMAL, lambda a, b: a + b, limits=limits)
    assert study.reliability().loc["y", "verdict"] == "met"
    table = study.reliability(under=bx.Moved(NORMAL, shift={"a": 1.5}))
    assert table.loc["y", "probability"] == pytest.approx(stats.norm.sf(2.5 / 2**0.5), rel=0.05)
    assert table.loc["y", "verdict"] == "not met"
    with pytest.raises(TypeError, match="Independent"):
        study.reliability(under={"a": 1.5})

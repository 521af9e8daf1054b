"""The best design and fragility curves from tables of runs, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import botorch_extreme as bx
from botorch_extreme.search.design import initial_points

INPUTS = bx.Independent({"area": bx.Design(1, 4), "load": stats.lognorm(0.2)})


def runs_of(inputs, count):
    return pd.DataFrame([inputs.named(x) for x in initial_points(inputs, count, seed=0)])


def limited(upper=1, probability=1e-3):
    return {"usage": bx.Limit(upper=upper, probability=probability)}


@pytest.fixture(scope="module")
def usage():
    return bx.fit(runs_of(INPUTS, 32).eval("usage = load / area"), INPUTS)


def test_the_best_design_is_safe_and_the_optimum_lies_within_its_saving(usage):
    best = bx.best_design(usage, minimize="10 * area", limits=limited())
    optimum = 10 * stats.lognorm(0.2).isf(1e-3)
    assert best.cost - best.saving <= optimum <= best.cost < 1.005 * optimum
    assert (best.verdict, best.governing, best.warnings) == ("met", "usage", [])
    assert best.cost_band == (best.cost, best.cost) == pytest.approx([10 * best.values["area"]] * 2)
    high = usage.given(**best.values).band("sf", 1)[1]
    assert best.reliability.loc["usage", "high"] == high <= 1e-3
    assert "The limit on usage governs" in str(best)


def test_it_says_so_if_no_design_can_meet_the_limit(usage):
    with pytest.warns(bx.ReliabilityWarning, match="No design was found that can meet"):
        best = bx.best_design(usage, minimize="area", limits=limited(0.3))
    assert (best.verdict, best.values) == ("not met", {"area": 4})
    assert np.isnan(best.saving)


def test_it_says_so_if_the_runs_cannot_yet_tell():
    rough = bx.fit(runs_of(INPUTS, 5).eval("usage = load / area + 0.2 * sin(9 * load)"), INPUTS)
    with pytest.warns(bx.ReliabilityWarning) as raised:
        best = bx.best_design(rough, minimize="area", limits=limited(0.8, 1e-6))
    assert best.verdict == "undecided"
    assert "cannot yet show" in str(raised[0].message)


def test_a_size_as_built_and_a_limit_with_no_chance_in_it():
    inputs = bx.Independent({"a": bx.Design(1, 5, std=0.2), "b": bx.Design(1, 5)})
    runs = runs_of(inputs, 32).assign(gap=lambda t: t["a"] - 2, room=lambda t: t["b"] - 3)
    limits = dict.fromkeys(["gap", "room"], bx.Limit(lower=0, probability=1e-3))
    best = bx.best_design(bx.fit(runs, inputs, minimize="a + b", limits=limits))
    for name, least in {"a": 2 + 0.2 * stats.norm.isf(1e-3), "b": 3}.items():
        assert least < best.values[name] < least + 0.01


@pytest.mark.usefixtures("full_effort")
def test_a_fragility_curve_has_the_lognormal_median_and_dispersion(usage):
    curve = usage.fragility("sf", 0.5)
    truth = special.ndtr(np.log(2 / curve.table.index) / 0.2)
    assert curve.table["estimate"].to_numpy() == pytest.approx(truth, rel=0.03)
    assert ((curve.table["low"] <= truth) & (truth <= curve.table["high"])).mean() > 0.85
    assert (curve.median, curve.dispersion) == pytest.approx((2, 0.2), rel=0.01)
    assert 1.95 < curve.median_band[0] < curve.median < curve.median_band[1] < 2.05
    assert list(curve.plot().data[1].y) == curve.table["estimate"].tolist()


def test_a_curve_of_a_quantile_and_one_over_a_random_input(usage):
    curve = usage.fragility("isf", 1e-3, values=[1, 2])
    expected = stats.lognorm(0.2).isf(1e-3) / np.array([1, 2])
    assert curve.table["estimate"].to_numpy() == pytest.approx(expected, rel=0.01)
    with pytest.raises(ValueError, match="Only a curve of a probability"):
        _ = curve.median
    sure = usage.given(area=2).fragility("sf", 0.6, over="load", values=[0.8, 1.0])
    with pytest.raises(ValueError, match="has no median"):
        _ = sure.median


def test_a_stochastic_curve_needs_no_input_but_the_intensity():
    inputs = bx.Independent({"shaking": bx.Design(0.1, 2)})
    runs = runs_of(inputs, 200)
    runs["drift"] = runs["shaking"] * stats.lognorm(0.4).rvs(200, random_state=0)
    curve = bx.fit(runs, inputs, stochastic=True).fragility("sf", 1, values=[0.5, 0.8, 1.2, 2])
    assert curve.median_band[0] < 1 < curve.median_band[1]
    assert curve.dispersion == pytest.approx(0.4, rel=0.15)


def test_no_statistic_averages_over_designs(usage):
    for ask in (lambda: usage.sf(1), lambda: usage.band("isf", 0.1), usage.mean, usage.plot):
        with pytest.raises(ValueError, match=r"Choose one with `.given\(area=...\)`"):
            ask()
    assert usage.predict([[2.0, 1.0]]) == pytest.approx(0.5, rel=0.01)
    assert list(usage.given(area=2).sensitivity().index) == ["load"]


@pytest.fixture(scope="module")
def soils():
    chances, factors = (
        {"sand": 0.3, "peat": 1e-3, "rock": 0.699},
        {"sand": 1.3, "peat": 3, "rock": 1},
    )
    inputs = bx.Independent({"soil": bx.Categorical(chances), "x": stats.lognorm(0.25)})
    runs = runs_of(inputs, 24)
    return inputs, runs.assign(y=runs["soil"].map(factors) * runs["x"]), chances, factors


def test_a_rare_name_governs_the_tail_and_formulas_can_use_it(soils):
    inputs, runs, chances, factors = soils

    def truth(y):
        return sum(
            p * stats.lognorm(0.25, scale=factors[name]).sf(y) for name, p in chances.items()
        )

    answer = bx.fit(runs, inputs)
    level = optimize.brentq(lambda y: truth(y) - 1e-4, 1, 9)
    assert answer.isf(1e-4) == pytest.approx(level, rel=0.02)
    assert answer.likeliest_input(level)["soil"] == "peat"
    assert answer.predict(pd.DataFrame({"soil": ["sand"], "x": [1]})) == pytest.approx(
        1.3, rel=0.01
    )
    halved = bx.fit(runs, inputs, output="y / (3 if soil == 'peat' else 1)")
    assert halved.given(soil="peat").ppf(0.5) == pytest.approx(1, rel=0.02)
    turned = bx.Independent(
        {"soil": bx.Categorical(dict(reversed(chances.items()))), "x": stats.norm()}
    )
    with pytest.raises(ValueError, match="in the same order"):
        answer.under(turned)


def test_a_name_with_no_run_gets_a_warning(soils):
    inputs, runs, *_ = soils
    warnings = bx.fit(runs[runs["soil"] != "peat"], inputs).check().warnings
    assert any("No run has a result with soil='peat'" in each for each in warnings)


def test_runs_at_one_end_of_a_direction_tell_of_the_other():
    inputs = bx.Independent({"heading": stats.uniform(0, 360)}, periods={"heading": 360})
    runs = pd.DataFrame({"heading": [5.0, 40, 90, 140, 190, 240, 290]})
    answer = bx.fit(runs.assign(y=np.exp(np.sin(np.radians(runs["heading"])))), inputs)
    assert answer.predict([[0.0], [350.0], [360.0]]) == pytest.approx([1, 0.8406, 1], rel=0.02)

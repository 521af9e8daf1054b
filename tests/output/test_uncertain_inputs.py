"""Answers whose inputs are uncertain, are moved, or come in storms."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import botorch_extreme as bx

pytestmark = pytest.mark.filterwarnings("ignore:The record of .* is short")


def normal(mean=0.0, std=1.0):
    return bx.Independent({"a": stats.norm(mean, std), "b": stats.norm()})


def series(count, memory, seed):
    noise = np.random.default_rng(seed).normal(size=count + 500)
    return signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise)[500:]


@pytest.fixture(scope="module")
def total():
    runs = pd.DataFrame(
        3 * normal().sample(20, seed=0).clamp(-1.9, 1.9).numpy(), columns=["a", "b"]
    )
    return bx.fit(runs.assign(y=runs.a + runs.b), normal())


@pytest.fixture(scope="module")
def double():
    runs = pd.DataFrame({"x": np.linspace(-5.5, 5.5, 16)})
    return bx.fit(runs.assign(y=2 * runs.x), bx.Independent({"x": stats.norm()}))


def test_posterior_draws_give_the_band_of_a_closed_form(total):
    means = stats.norm(0, 0.3).ppf((np.arange(100) + 0.5) / 100)
    answer, exact = total.under(normal().with_plausible(map(normal, means))), total.isf(1e-4)
    assert answer.isf(1e-4) == exact
    assert answer.band("isf", 1e-4) == pytest.approx([exact - 0.59, exact + 0.59], abs=0.05)
    assert answer.band("mean") == pytest.approx([-0.59, 0.59], abs=0.05)
    expected = stats.norm(0, 2**0.5).sf([4.61, 3.39])
    assert answer.band("sf", 4.0) == pytest.approx(expected, rel=0.15)
    runs, data = (np.ptp(answer.band("isf", 1e-4, source=each)) for each in ("runs", "data"))
    assert runs < 0.1 * data
    assert np.hypot(runs, data) == pytest.approx(np.ptp(answer.band("isf", 1e-4)), rel=0.01)
    assert np.ptp(total.band("isf", 1e-4, source="data")) < 0.01


def test_the_band_holds_each_of_a_few_scenarios_even_a_table(total):
    rows = bx.Empirical(
        pd.DataFrame(normal(1.0).sample(20_000, seed=0).numpy(), columns=["a", "b"])
    )
    for high in (normal(1.0), rows):
        answer = total.under(normal().with_plausible([normal(0.2), high]))
        assert answer.band("isf", 0.1) - answer.isf(0.1) == pytest.approx([0, 1], abs=0.07)


def test_what_if_is_a_closed_form_and_goes_with_given(total):
    moved = total.what_if(scale={"a": 1.1}, shift={"b": 0.5})
    assert moved.isf(1e-3) == pytest.approx(stats.norm(0.5, np.hypot(1.1, 1)).isf(1e-3), rel=0.01)
    assert moved.given(a=2.0).mean() == pytest.approx(2.5, abs=0.01)
    assert moved.likeliest_input(0.5 + 2.21)["a"] == pytest.approx(1.21, abs=0.03)
    with pytest.raises(ValueError, match="'c' in scale is not an input"):
        total.what_if(scale={"c": 2})


def test_under_takes_a_constant(total):
    for inputs in (
        bx.Independent({"a": 2.0, "b": stats.norm()}),
        bx.Conditional({"a": 2.0, "b": {"distribution": "normal", "mean": "a - 2", "std": 1}}),
    ):
        assert total.under(inputs).isf(1e-3) == pytest.approx(2 + stats.norm.isf(1e-3), rel=0.01)
    with pytest.raises(ValueError, match="outside the range that the runs cover"):
        total.under(bx.Independent({"a": 50.0, "b": stats.norm()}))


def test_a_constant_of_the_runs_cannot_be_changed():
    runs, inputs = pd.DataFrame({"x": np.linspace(-3, 3, 8)}), {"x": stats.norm(), "g": 9.81}
    answer = bx.fit(runs.assign(y=runs.x), bx.Independent(inputs))
    with pytest.raises(ValueError, match=r"'g' was 9\.81 in every run"):
        answer.under(bx.Independent(inputs | {"g": 1.62}))


def test_a_table_of_like_neighbours_has_the_error_of_its_blocks(double):
    x = series(40_000, 0.95, 0)
    ordered, shuffled = (
        double.under(bx.Empirical(pd.DataFrame({"x": each})))
        for each in (x, np.random.default_rng(0).permutation(x))
    )
    error = 2 * 1.96 * 2 / 40_000**0.5
    assert np.ptp(shuffled.band("mean")) == pytest.approx(error, rel=0.5)
    assert np.ptp(ordered.band("mean")) == pytest.approx(error * 39**0.5, rel=0.5)
    assert ordered.least_probability > 2 * shuffled.least_probability
    assert bx.Empirical(pd.DataFrame({"x": np.sort(x)})).row_blocks is None
    moved = ordered.what_if(shift={"x": 0.5})
    assert np.array(moved.band("mean")) - 1 == pytest.approx(ordered.band("mean"), abs=0.05)


def test_the_level_by_storm_is_passed_by_as_many_storms_as_brute_force_counts(double):
    answer = double.under(bx.Fitted(series(30_000, 0.95, 1), rate=1000))
    event, storm = (answer.return_level(20, by=by) for by in ("event", "storm"))
    # The same probability, in a record of 4,000 years.
    passing = np.flatnonzero(series(4_000_000, 0.95, 2) > stats.norm.isf(answer.sf(storm)))
    assert (np.diff(passing) > 39).sum() == pytest.approx(4000 / 20, rel=0.3)
    assert storm < event
    assert answer.band("return_level", 20, by="storm")[1] < answer.band("return_level", 20)[1]
    with pytest.raises(ValueError, match="by='event'"):
        double.return_level(20, rate=1000, by="storm")


def test_a_question_far_past_the_record_warns(double):
    answer = double.under(bx.Fitted(series(50, 0, 0)))
    low, high = answer.band("isf", 1e-2)
    assert low < 2 * stats.norm.isf(1e-2) < high
    with pytest.warns(bx.ReliabilityWarning, match="20 times rarer than once"):
        answer.isf(1e-3)

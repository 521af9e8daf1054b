"""The answer for a stochastic simulator, and for many events."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import botorch_extreme as bx

INPUTS = bx.Independent({"a": stats.norm()})
A = 1.8 * stats.norm.ppf((np.arange(300) + 0.5) / 300)
NOISE = np.random.default_rng(0).normal(size=300)
EXACT = stats.norm(0, np.hypot(1, 0.75))  # of a + 0.75 noise


def answer(y, inputs=INPUTS, **options):
    return bx.fit(pd.DataFrame({"a": A, "seed": range(300), "y": y}), inputs, **options)


@pytest.fixture(scope="module")
def load():
    return answer(A + 0.75 * NOISE, stochastic=True)


@pytest.fixture(scope="module")
def normal():
    """An exact surrogate of a standard normal output."""
    return bx.fit(pd.DataFrame({"a": A[::15], "y": A[::15]}), INPUTS)


@pytest.mark.parametrize(
    ("statistic", "at", "error"),
    [
        ("isf", 1e-5, 0.06),
        ("ppf", 1e-3, 0.06),
        ("sf", 3.0, 0.3),
        ("cdf", 0.5, 0.05),
        ("pdf", 2.0, 0.15),
        ("std", None, 0.04),
    ],
)
def test_every_statistic_includes_the_scatter(load, statistic, at, error):
    arguments = () if at is None else (at,)
    exact, (low, high) = getattr(EXACT, statistic)(*arguments), load.band(statistic, at)
    assert getattr(load, statistic)(*arguments) == pytest.approx(exact, rel=error)
    assert low < exact < high
    assert high - low < 6 * error * abs(exact)


def test_the_other_queries(load):
    assert not load.check().warnings
    assert load.check().scatter == "normal"
    assert load.predict([[2.0]]) == pytest.approx([2.0], abs=0.2)
    assert load.likeliest_input(5.0)["a"] == pytest.approx(5 / 1.5625, rel=0.1)
    assert 0.03 < load.distance((1, 1)) < 0.3 < load.distance(bx.Quantile(sf=1e-5))
    assert load.under(bx.Independent({"a": stats.norm(1, 0.1)})).std() == pytest.approx(
        0.76, rel=0.1
    )
    assert load.plot().data


def test_a_table_of_inputs_adds_its_own_sampling_error():
    table = bx.Empirical(pd.DataFrame({"a": stats.norm.ppf((np.arange(200) + 0.5) / 200)}))
    found = answer(A + 0.1 * NOISE, table, stochastic=True)
    assert found.isf(0.1) == pytest.approx(1.29, abs=0.03)
    assert np.diff(found.band("mean")) / 2 == pytest.approx(1.96 / 200**0.5, rel=0.45)


@pytest.mark.parametrize(
    "noise",
    [np.sign(NOISE) + 0.2 * NOISE[::-1], np.r_[NOISE[:150], 40, NOISE[151:]]],
    ids=["two modes", "outlier"],
)
def test_a_shape_that_does_not_fit_is_pointed_out(noise):
    assert any(
        "shape of the scatter" in w for w in answer(A + noise, stochastic=True).check().warnings
    )


def test_scatter_that_is_left_out_is_pointed_out_if_it_matters():
    def check(share):
        return bx.fit(pd.DataFrame({"a": A, "y": A + share * NOISE})[::5], INPUTS).check()

    (warning,) = [w for w in check(0.5).warnings if "scatter" in w]
    assert "upper tail is too low" in warning
    assert "stochastic=True" in warning
    slight = check(0.02)
    assert slight.noise
    assert not slight.warnings


@pytest.mark.parametrize("n", [1, 30, 1e8])
def test_the_maximum_of_normal_values(normal, n):
    largest, exact = normal.maximum(n), stats.powernorm(n)  # of the least, so it is mirrored
    p = np.array([0.1, 0.5, 0.9])
    y = -exact.isf(p)
    assert largest.ppf(p) == pytest.approx(y, abs=0.003)
    assert largest.isf(1 - p) == pytest.approx(y, abs=0.003)
    assert largest.cdf(y) == pytest.approx(p, rel=0.03)
    assert largest.sf(y) == pytest.approx(1 - p, rel=0.03)
    assert largest.pdf(y) == pytest.approx(exact.pdf(-y), rel=0.05)
    mean = integrate.quad(lambda p: -exact.isf(p), 0, 1)[0]
    assert largest.mean() == pytest.approx(mean, abs=0.005)
    for statistic, at, truth in (
        ("ppf", p, y),
        ("cdf", y, p),
        ("sf", y, 1 - p),
        ("pdf", y, exact.pdf(-y)),
    ):
        low, high = largest.band(statistic, at)
        assert (low - 0.003 < truth).all()
        assert (truth < high + 0.003).all()
        assert (high - low < 0.6).all()


def test_return_levels(normal, load):
    years = np.array([1, 50, 1e5])
    assert normal.return_level(years, rate=2922) == pytest.approx(
        stats.norm.isf(1 / (2922 * years)), abs=0.003
    )
    low, high = load.band("return_level", 50, rate=2922)
    assert low < EXACT.isf(1 / (50 * 2922)) < high < 1.4 * low
    low, high = load.maximum(1e4).band("mean")
    assert low < 3.8516 * EXACT.std() < high


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d.return_level(50), "needs `rate`"),
        (lambda d: d.return_level(0.5, rate=1), "more than one event"),
        (lambda d: d.band("isf", 0.1, rate=3), "rate goes with 'return_level'"),
        (lambda d: d.maximum(0), "1 or more"),
        (lambda d: bx.Quantile(sf=50), "between 0 and 1"),
    ],
)
def test_a_bad_question_is_refused(normal, call, message):
    with pytest.raises(ValueError, match=message):
        call(normal)

"""The integration, against closed forms."""

import numpy as np
import pytest
import torch
from scipy import special, stats

import botorch_extreme as bx
from botorch_extreme.core.sample import WeightedSample
from botorch_extreme.inputs.space import Space
from botorch_extreme.integration.adaptive import adapted_points, integrate, tail_points
from botorch_extreme.integration.splitting import split
from botorch_extreme.runs.crashes import CrashRegion

FULL_EFFORT = True
TAILS = np.array([1e-2, 1e-4, 1e-6])


def normals(dim):
    return bx.Independent({"z": bx.Repeated(stats.norm(), count=dim)})


def separate_extremes(dim):
    """The greatest of some independent normals, each along a direction of its own."""
    count = min(dim, 4)
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, count)))[0]
    return lambda X: (np.asarray(X) @ axes).max(1), count


@pytest.mark.parametrize("dim", [2, 30, 200])
def test_the_answer_reaches_both_tails_of_several_separate_extremes(dim):
    function, count = separate_extremes(dim)
    found = integrate(function, Space(normals(dim)), seed=0)
    sample = WeightedSample(found.values, found.weights)
    assert found.weights.sum() == pytest.approx(1)
    assert np.allclose(found.values[::999], function(found.X[::999]))
    assert sample.isf(TAILS) == pytest.approx(special.ndtri((1 - TAILS) ** (1 / count)), abs=0.07)
    assert sample.ppf(TAILS) == pytest.approx(special.ndtri(TAILS ** (1 / count)), abs=0.07)


@pytest.mark.parametrize("dim", [2, 30, 200])
def test_the_points_of_a_step_reach_them_too(dim):
    function, count = separate_extremes(dim)
    X, weights = adapted_points(function, normals(dim), 2**14, seed=0)
    sample = WeightedSample(function(X), weights.numpy())
    assert sample.isf(TAILS) == pytest.approx(special.ndtri((1 - TAILS) ** (1 / count)), abs=0.25)


def test_a_tail_that_lies_in_no_one_direction_is_reached():
    found = integrate(lambda X: X.square().sum(1).numpy(), Space(normals(30)), seed=1)
    sample = WeightedSample(found.values, found.weights)
    assert sample.isf(TAILS) == pytest.approx(stats.chi2(30).isf(TAILS), rel=0.02)
    assert sample.ppf(TAILS) == pytest.approx(stats.chi2(30).ppf(TAILS), rel=0.04)


def test_the_spread_of_the_replicates_is_the_error():
    rng = np.random.default_rng(0)
    sets = split(lambda Z: Z[:, 0], 20, 2048, 1e-5, 64, rng)
    masses = np.array([each.weights[each.values > 3.7].sum() for each in sets])
    assert abs(masses.mean() - special.ndtr(-3.7)) < 3.5 * masses.std() / 8
    assert masses.std() / 8 < 0.12 * masses.mean()


@pytest.mark.parametrize("function", [lambda Z: 0 * Z[:, 0], lambda Z: Z[:, 0].clip(0, 3)])
def test_a_plateau_keeps_its_probability(function):
    (found,) = split(function, 20, 8192, 1e-7, 1, np.random.default_rng(0))
    top = special.ndtr(-3) if found.values.any() else 1
    assert found.weights.sum() == pytest.approx(1)
    assert found.weights[found.values == found.values.max()].sum() == pytest.approx(top, rel=0.5)


def test_the_points_of_a_design_reach_its_quantile_among_many_inputs():
    ((Z, weights),) = tail_points(lambda Z: Z.sum(1) / 10, 100, 1e-4, [4096], seed=0)
    assert WeightedSample(Z.sum(1) / 10, weights).isf(1e-4) == pytest.approx(3.72, abs=0.25)


def test_a_criterion_sees_a_rare_tail_among_many_inputs():
    inputs = normals(40)
    X = inputs.sample(50, seed=0)
    model = bx.ExtremeGP(X, X.sum(1, keepdim=True) / 40**0.5, inputs=inputs)
    (cache,) = bx.qLogPdfL1(model, inputs).caches
    mass = float(cache.weights[cache.centre[0] > 3.72].sum())
    assert 4e-5 < mass < 2.5e-4


def test_a_rare_crash_region_keeps_its_probability_among_many_inputs():
    inputs = normals(40)
    X = inputs.sample(60, seed=0)
    X[:24, 3] = torch.linspace(3.3, 4.1, 24)
    has_failed = X[:, 3] > 3.7
    mass, low, high = CrashRegion(X[~has_failed], X[has_failed], inputs).mass()
    assert low <= mass <= high
    assert 4e-5 < mass < 2.5e-4  # the truth is 1.1e-4

import copy
import pickle
import random

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats

from botorch_extreme.inputs import Independent

LAWS = [
    stats.norm(3.0, 2.0),
    stats.lognorm(2.0, scale=1e-9),
    stats.rayleigh(scale=2e9),
    stats.t(3),
    stats.gamma(0.3),
    stats.triang(0.3),
    stats.laplace(),
    stats.exponnorm(1.5),  # SciPy has no formula for its quantiles
]


def column(values):
    return torch.tensor(values, dtype=torch.double)[:, None]


def test_only_an_unbounded_side_is_cut():
    inputs = Independent({"a": stats.norm(1, 2), "b": stats.rayleigh(), "c": stats.uniform(2, 3)})
    reach = stats.norm.isf(1e-9)
    expected = [[1 - 2 * reach, 0, 2], [1 + 2 * reach, stats.rayleigh.isf(1e-9), 5]]
    assert inputs.names == ["a", "b", "c"]
    assert inputs.bounds.dtype == torch.double
    np.testing.assert_allclose(inputs.bounds, expected, rtol=1e-12)


@pytest.mark.parametrize("bounds", [(-1.0, 2.0), (7.0, 9.0), (-12.0, -11.0)])
def test_bounds_truncate_and_renormalise(bounds):
    inputs = Independent({"x": stats.norm()}, bounds={"x": bounds})
    truth, p = stats.truncnorm(*bounds), np.array([0, 1e-6, 0.3, 0.9, 1])
    np.testing.assert_allclose(inputs.quantiles(p)[:, 0], truth.ppf(p), rtol=1e-10)
    x = np.linspace(bounds[0] - 0.55, bounds[1] + 0.55, 12)
    np.testing.assert_allclose(inputs.log_prob(column(x)), truth.logpdf(x), rtol=1e-10)


@pytest.mark.parametrize("open_side", [None, np.inf])
def test_one_side_may_stay_open(open_side):
    inputs = Independent({"x": stats.expon()}, bounds={"x": (30, open_side)})
    np.testing.assert_allclose(inputs.bounds[:, 0], [30, 30 - np.log(1e-9)])


@pytest.mark.parametrize("law", LAWS, ids=lambda law: law.dist.name)
def test_the_normal_map_agrees_with_scipy_in_both_tails(law):
    bounds = (law.ppf(1e-22), law.isf(1e-22)) if law.dist.name != "exponnorm" else (-10, 80)
    inputs = Independent({"x": law}, bounds={"x": bounds})
    reach = 5.0 if law.dist.name == "triang" else 8.0  # its sf is 1 - cdf
    z = np.random.default_rng(0).uniform(-reach, reach, 2000)
    x = inputs.from_normal(column(z))[:, 0].numpy()
    back = np.where(z < 0, special.ndtri(law.cdf(x)), -special.ndtri(law.sf(x)))
    np.testing.assert_allclose(back, z, atol=1e-6)
    np.testing.assert_allclose(inputs.to_normal(column(x))[:, 0], z, atol=1e-6)


def test_no_point_falls_in_a_gap_of_the_density():
    law = stats.rv_histogram(([1.0, 0.0, 2.0], [0.0, 1.0, 2.0, 3.0]))
    x = Independent({"x": law}).sample(50_000, seed=0)
    assert not ((x > 1 + 1e-9) & (x < 2 - 1e-9)).any()
    assert (x > 1.5).double().mean() == pytest.approx(2 / 3, abs=0.01)


@pytest.mark.parametrize(("dim", "p", "error"), [(1, 1e-7, 0.1), (2, 1e-6, 0.15), (8, 1e-4, 0.3)])
def test_integration_points_reach_the_tails(dim, p, error):
    X, w = Independent({f"x{j}": stats.norm() for j in range(dim)}).integration_points()
    assert X.shape == (8192, dim)
    assert w.sum() == pytest.approx(1)
    assert w[X.sum(dim=1) > stats.norm.isf(p) * dim**0.5].sum() == pytest.approx(p, rel=error)


def test_weights_do_not_degenerate_with_many_inputs():
    X, w = Independent({f"x{j}": stats.expon() for j in range(30)}).integration_points(5000)
    assert 1 / (w @ w) > 1000
    np.testing.assert_allclose(w @ X, 1, atol=0.08)


def test_seeds_repeat_and_the_global_random_state_is_untouched():
    def state():
        numpy = np.random.get_state()  # noqa: NPY002
        return pickle.dumps((random.getstate(), numpy, torch.get_rng_state().tolist()))

    before = state()
    inputs = Independent({"a": stats.gumbel_r(), "b": torch.distributions.Normal(0.0, 1.0)})
    X = inputs.sample(2000, seed=1)
    assert torch.equal(X, inputs.sample(2000, seed=1))
    assert not torch.equal(inputs.sample(5), inputs.sample(5))
    assert not torch.equal(*(inputs.integration_points(8, seed=seed)[0] for seed in (0, 1)))
    assert stats.kstest(X[:, 0], stats.gumbel_r.cdf).pvalue > 0.01
    assert state() == before


def test_gradients_match_finite_differences():
    inputs = Independent({"a": stats.gamma(3), "b": stats.gumbel_r(1, 2)})
    X = inputs.sample(4, seed=0).requires_grad_()
    for function in (inputs.log_prob, inputs.to_normal, lambda X: inputs.from_normal(X / 4)):
        assert torch.autograd.gradcheck(function, X, atol=1e-5)


def test_batches_dtypes_and_named_columns():
    inputs = Independent({"a": stats.norm(), "b": stats.expon()})
    X = inputs.sample(6, seed=0)
    assert inputs.log_prob(X.reshape(2, 3, 2).float()).shape == (2, 3)
    assert inputs.log_prob(X.float()).dtype == torch.float
    assert inputs.log_prob(X[0]) == inputs.log_prob(X)[0]
    assert inputs.sample(0).shape == (0, 2)
    assert torch.equal(
        inputs.log_prob(pd.DataFrame({"b": X[:, 1], "a": X[:, 0]})), inputs.log_prob(X)
    )
    with pytest.raises(ValueError, match="one column for each"):
        inputs.log_prob(X[:, :1])


@pytest.mark.parametrize(
    "law",
    [
        stats.poisson(3.5),
        stats.binom(10, 0.3),
        stats.randint(-2, 4),
        stats.dlaplace(0.8),
        stats.geom(0.2, loc=0.5),
        stats.rv_discrete(values=([0.5, 2.0, 8.0], [0.2, 0.5, 0.3]))(),
    ],
    ids=lambda law: law.dist.name,
)
def test_discrete_inputs(law):
    inputs = Independent({"k": law})
    (levels,) = inputs.levels
    assert inputs.discrete == [True]
    assert law.pmf(levels).sum() == pytest.approx(1, abs=3e-9)
    np.testing.assert_allclose(inputs.log_prob(levels[:, None]), law.logpmf(levels), atol=1e-8)
    assert inputs.log_prob(levels[:1, None] + 0.25) == -np.inf
    assert torch.equal(inputs.snap(levels[:, None] + 0.25)[:, 0], levels)
    assert torch.equal(inputs.from_normal(inputs.to_normal(levels[:, None]))[:, 0], levels)
    np.testing.assert_array_equal(inputs.quantiles([0.1, 0.6])[:, 0], law.ppf([0.1, 0.6]))
    X, w = inputs.integration_points()
    np.testing.assert_allclose([w[X[:, 0] == k].sum() for k in levels], law.pmf(levels), atol=1e-3)


def test_bounds_truncate_a_discrete_input():
    inputs = Independent({"k": stats.zipf(1.5)}, bounds={"k": (1.5, 4)})
    masses = np.array([2, 3, 4]) ** -1.5
    np.testing.assert_allclose(inputs.log_prob(column([2, 3, 4])).exp(), masses / masses.sum())


def test_copies_are_the_same_distribution():
    inputs = Independent({"a": stats.norm(), "k": stats.poisson(2)}, bounds={"a": (0, 1)})
    for twin in (copy.deepcopy(inputs), pickle.loads(pickle.dumps(inputs))):
        assert torch.equal(twin.sample(9, seed=0), inputs.sample(9, seed=0))


@pytest.mark.parametrize(
    ("marginals", "bounds", "error", "message"),
    [
        ({}, None, ValueError, "at least one"),
        ([stats.norm()], None, TypeError, "by name"),
        ({1: stats.norm()}, None, TypeError, "must be text"),
        ({"x": 3.0}, None, ValueError, "Every input is a constant"),
        ({"x": "3"}, None, TypeError, "'x'.*SciPy or torch"),
        ({"x": stats.Normal}, None, TypeError, "'x'.*SciPy or torch"),
        ({"x": stats.gamma}, None, TypeError, "'x'.*needs its parameters"),
        ({"x": stats.norm}, None, TypeError, "'x'.*needs its parameters"),
        ({"x": stats.multivariate_normal([0, 0])}, None, TypeError, "'x'"),
        ({"x": stats.norm(0, -1)}, None, ValueError, "'x'.*not valid"),
        ({"x": stats.norm([0, 1])}, None, ValueError, "'x'.*several"),
        ({"x": stats.zipf(1.5)}, None, ValueError, "'x'.*narrower bounds"),
        ({"x": stats.bernoulli(1.0)}, None, ValueError, "'x'.*fewer than two"),
        ({"height": stats.norm()}, {"hieght": (0, 1)}, ValueError, "Did you mean 'height'"),
        ({"x": stats.norm()}, [(0, 1)], TypeError, "by name"),
        ({"x": stats.norm()}, {"x": (2, 1)}, ValueError, "'x'.*lower bound must be below"),
        ({"x": stats.norm()}, {"x": (np.nan, 1)}, ValueError, "'x'.*lower bound must be below"),
        ({"x": stats.norm()}, {"x": 3}, ValueError, "'x'.*pair"),
        ({"x": stats.uniform()}, {"x": (2, 3)}, ValueError, "'x'.*no probability"),
    ],
)
def test_bad_input_is_named(marginals, bounds, error, message):
    with pytest.raises(error, match=message):
        Independent(marginals, bounds=bounds)

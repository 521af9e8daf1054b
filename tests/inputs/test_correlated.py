import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from botorch_extreme.inputs import Correlated

R = np.array([[1.0, 0.7, -0.2], [0.7, 1.0, 0.0], [-0.2, 0.0, 1.0]])
MEANS, STDS = np.array([1.0, -2.0, 0.0]), np.array([2.0, 0.5, 1.0])
NORMALS = {name: stats.norm(*each) for name, *each in zip("abc", MEANS, STDS, strict=True)}
JOINT = stats.multivariate_normal(MEANS, R * np.outer(STDS, STDS))


def test_normal_marginals_give_the_multivariate_normal():
    inputs = Correlated(NORMALS, R)
    X = inputs.sample(50, seed=0)
    np.testing.assert_allclose(inputs.log_prob(X), JOINT.logpdf(X), atol=1e-5)
    torch.testing.assert_close(inputs.from_normal(inputs.to_normal(X)), X, atol=1e-6, rtol=0)
    assert torch.autograd.gradcheck(inputs.log_prob, X[:3].clone().requires_grad_(), atol=1e-5)
    X, w = inputs.integration_points(2**15)
    level = stats.norm(MEANS.sum(), JOINT.cov.sum() ** 0.5).isf(1e-5)
    assert w[X.sum(dim=1) > level].sum() == pytest.approx(1e-5, rel=0.1)


def test_skewed_marginals_keep_their_shape_and_the_rank_correlation():
    laws = {"a": stats.weibull_min(1.3), "b": stats.norm()}
    X = Correlated(laws, 0.8, bounds={"b": (0, 1)}).sample(20_000, seed=0).numpy()
    assert stats.kstest(X[:, 0], laws["a"].cdf).pvalue > 0.01
    assert stats.kstest(X[:, 1], stats.truncnorm(0, 1).cdf).pvalue > 0.01
    assert stats.spearmanr(X).statistic == pytest.approx(6 / np.pi * np.arcsin(0.4), abs=0.01)


def test_a_discrete_marginal_is_correlated_too():
    X, w = Correlated({"k": stats.bernoulli(0.5), "x": stats.norm()}, 0.6).integration_points()
    orthant = 0.25 + np.arcsin(0.6) / (2 * np.pi)
    assert w[(X > 0).all(dim=1)].sum() == pytest.approx(orthant, abs=0.003)


@pytest.mark.parametrize(
    "correlation",
    [
        torch.tensor(R),
        {("b", "a"): 0.7, ("a", "c"): -0.2},
        pd.DataFrame(R, index=list("abc"), columns=list("abc")).loc[list("cab"), list("bca")],
        pd.DataFrame(R[::-1, ::-1], columns=list("cba")),
    ],
)
def test_the_correlation_is_matched_by_name(correlation):
    np.testing.assert_array_equal(Correlated(NORMALS, correlation).correlation, R)


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        (np.eye(2), "3 x 3"),
        (JOINT.cov, "covariance"),
        (np.triu(R), "symmetric"),
        ({("a", "b"): 1.2}, "between -1 and 1"),
        ({("a", "b"): np.nan}, "between -1 and 1"),
        ({("a", "b"): 1.0}, "positive definite"),
        ({("a", "b"): 0.9, ("b", "c"): 0.9, ("a", "c"): -0.9}, "positive definite"),
        ({("a", "b"): 0.1, ("b", "a"): 0.2}, "twice"),
        ({("a", "z"): 0.1}, "'z'"),
        (pd.DataFrame(R, index=list("abz"), columns=list("abz")), "'c'"),
    ],
)
def test_a_bad_correlation_is_refused(correlation, message):
    with pytest.raises(ValueError, match=message):
        Correlated(NORMALS, correlation)

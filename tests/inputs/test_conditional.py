"""Conditional inputs, against SciPy and closed forms."""

import json
import math
import pickle

import numpy as np
import pytest
import torch
from scipy import integrate, stats

import botorch_extreme as bx
from botorch_extreme.inputs.storage import UnstoredInputsError, decode_inputs, encode_inputs
from botorch_extreme.inputs.univariate.formulas import Formula

HEIGHT = stats.weibull_min(1.255, 0.5026, 1.9536)


def period(hs):
    return stats.lognorm(
        np.sqrt(0.005 + 0.137 * np.exp(-0.454 * hs)), scale=np.exp(1.557 + 0.403 * hs**0.408)
    )


PERIOD = {
    "distribution": "lognorm",
    "s": "sqrt(0.005 + 0.137 * exp(-0.454 * hs))",
    "scale": "exp(1.557 + 0.403 * hs^0.408)",
}
SEA = bx.Conditional({"hs": HEIGHT, "tp": period})
# b is N(1, 1.3^2) by itself, and c is N(0, 0.9 + 0.6^2).
GAUSSIAN = bx.Conditional(
    {
        "a": stats.norm(),
        "b": lambda a: stats.Normal(mu=1 + 1.2 * a, sigma=0.5),
        "c": {"distribution": "normal", "mean": "b - 1 - 0.4 * a", "std": 0.6},
    }
)
JOINT = stats.multivariate_normal([0, 1, 0], [[1, 1.2, 0.8], [1.2, 1.69, 1.21], [0.8, 1.21, 1.25]])


def test_a_chain_of_normals_is_jointly_normal():
    X = GAUSSIAN.sample(50_000, seed=0)
    assert np.cov(X.T) == pytest.approx(JOINT.cov, abs=0.03)
    assert GAUSSIAN.log_prob(X[:50]).numpy() == pytest.approx(JOINT.logpdf(X[:50]), abs=1e-6)
    p = np.array([1e-6, 1e-3, 0.3, 0.5, 0.999, 1 - 1e-6])
    exact = JOINT.mean + np.outer(stats.norm.ppf(p), np.sqrt(JOINT.cov.diagonal()))
    assert GAUSSIAN.quantiles(p).numpy() == pytest.approx(exact, abs=0.05)
    assert GAUSSIAN.normal_scores(torch.tensor(exact))[:, 2].numpy() == pytest.approx(
        stats.norm.ppf(p), abs=0.05
    )


def test_the_rosenblatt_transform_holds_in_both_tails():
    Z = torch.tensor(np.random.default_rng(0).uniform(-4, 4, (200, 2)))
    X = SEA.from_normal(Z)
    hs, tp = X.T.numpy()
    assert hs == pytest.approx(HEIGHT.ppf(stats.norm.cdf(Z[:, 0])), rel=1e-4)
    assert tp == pytest.approx(period(hs).ppf(stats.norm.cdf(Z[:, 1])), rel=1e-9)
    assert SEA.to_normal(X).numpy() == pytest.approx(Z.numpy(), abs=1e-6)


def test_the_bounds_leave_out_about_the_cut():
    low, high = GAUSSIAN.bounds[:, 1].tolist()
    assert 1e-11 < stats.norm(1, 1.3).cdf(low) < 2e-9
    assert 1e-11 < stats.norm(1, 1.3).sf(high) < 2e-9
    X = GAUSSIAN.from_normal(torch.full((1, 3), 9.0).double())
    assert torch.equal(GAUSSIAN.snap(X), X)


def test_bounds_truncate_each_conditional_distribution():
    sea = bx.Conditional({"hs": HEIGHT, "tp": period}, bounds={"tp": (6.0, 12.0)})
    X, weights = sea.integration_points(2**14)
    assert X[:, 1].min() >= 6
    assert X[:, 1].max() <= 12

    def above_ten(hs):
        law = period(hs)
        return HEIGHT.pdf(hs) * (law.sf(10) - law.sf(12)) / (law.sf(6) - law.sf(12))

    assert float(weights[X[:, 1] > 10].sum()) == pytest.approx(
        integrate.quad(above_ten, 0.51, 20)[0], rel=0.01
    )
    line = torch.tensor(np.c_[np.full(601, 3.0), np.linspace(6, 12, 601)])
    assert np.trapezoid(sea.log_prob(line).exp(), dx=0.01) == pytest.approx(HEIGHT.pdf(3), rel=1e-4)


def test_a_discrete_input_may_depend_on_others():
    inputs = bx.Conditional({"rate": stats.gamma(3), "count": lambda rate: stats.poisson(rate)})
    X, weights = inputs.integration_points(2**14)
    exact = stats.nbinom(3, 0.5)  # a gamma mixture of Poissons
    assert inputs.discrete == [False, True]
    assert float(weights[X[:, 1] >= 15].sum()) == pytest.approx(exact.sf(14), rel=0.03)
    assert inputs.quantiles([0.4, 0.99])[:, 1].tolist() == exact.ppf([0.4, 0.99]).tolist()


@pytest.mark.parametrize("method", ["from_normal", "to_normal", "log_prob"])
def test_gradients(method):
    Z = torch.tensor([[0.3, -1.0], [3.5, 2.0]]).double()
    X = (Z if method == "from_normal" else SEA.from_normal(Z)).requires_grad_()
    assert torch.autograd.gradcheck(getattr(SEA, method), X, eps=1e-4, rtol=1e-4)


def test_the_contour_of_normal_inputs_is_their_ellipse():
    radius = stats.norm.isf(1 / (50 * 2922))
    gaps = GAUSSIAN.contour(50, rate=2922).to_numpy() - JOINT.mean
    assert np.sqrt(((gaps @ np.linalg.inv(JOINT.cov)) * gaps).sum(1)) == pytest.approx(
        radius, rel=1e-4
    )
    contour = SEA.contour(50, rate=2922, points=8)
    top = HEIGHT.isf(1 / (50 * 2922))
    assert contour.iloc[0].tolist() == pytest.approx([top, period(top).median()], rel=1e-4)
    assert contour["tp"][2] == pytest.approx(period(HEIGHT.median()).isf(1 / (50 * 2922)))


def test_formulas_give_the_same_inputs_and_can_be_stored():
    table = PERIOD | {"bounds": [2.0, math.inf]}
    sea = bx.Conditional({"hs": HEIGHT, "tp": table})
    reference = bx.Conditional({"hs": HEIGHT, "tp": period}, bounds={"tp": (2, None)})
    assert torch.allclose(sea.sample(99, seed=0), reference.sample(99, seed=0))
    stored = json.loads(json.dumps(encode_inputs(sea), allow_nan=False))
    for copy in (decode_inputs(stored), pickle.loads(pickle.dumps(sea))):
        assert torch.equal(copy.sample(99, seed=0), sea.sample(99, seed=0))
    with pytest.raises(UnstoredInputsError, match="'tp' is defined by Python code"):
        decode_inputs(encode_inputs(SEA))


@pytest.mark.parametrize("kind", ["normal", "lognormal", "gumbel", "weibull"])
def test_moments_may_be_formulas(kind):
    table = {"distribution": kind, "mean": "2 + a", "cov": "0.2 if a < 0.5 else max(0.1, 0.4)"}
    X = bx.Conditional({"a": stats.uniform(), "b": table}).sample(20_000, seed=0).numpy()
    errors = (X[:, 1] / (2 + X[:, 0]) - 1) / np.where(X[:, 0] < 0.5, 0.2, 0.4)
    assert (errors.mean(), errors.std()) == pytest.approx((0, 1), abs=0.03)


def test_a_formula_follows_the_rules_of_arithmetic():
    x = np.array([0.5, 2.0])
    found = Formula("key", "-x^2 + 2**-x * min(x, 1, pi) / (1 - log10(x))", ["x"])({"x": x})
    assert found == pytest.approx(-(x**2) + 2**-x * np.minimum(x, 1) / (1 - np.log10(x)))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("2 * h", "`inputs.tp.scale` uses 'h'.*Did you mean 'hs'"),
        ("tp + 1", "`inputs.tp.scale` uses 'tp', which is no earlier input"),
        ("sqr(hs)", "`inputs.tp.scale` uses 'sqr'.*'sqrt'"),
        ("exp(hs, hs)", "`inputs.tp.scale`: exp takes one value"),
        ("hs +", "`inputs.tp.scale` must be a number, or a formula"),
        ("open('written', 'w')", "`inputs.tp.scale` uses 'open'"),
        ("hs.real", "`inputs.tp.scale` cannot hold 'hs.real'"),
        ("[hs for hs in (1,)][0]", "`inputs.tp.scale` cannot hold"),
        ("1+" * 300 + "1", "`inputs.tp.scale` is longer"),
        ("9 - hs", "`inputs.tp.scale` must be finite and above 0.* at hs = .*bounds to hs"),
        ("hs * 9**9**9", "`inputs.tp.scale` must be finite"),
    ],
)
def test_a_bad_formula_is_refused_by_its_key(formula, message):
    with pytest.raises(ValueError, match=message):
        bx.Conditional({"hs": HEIGHT, "tp": PERIOD | {"scale": formula}})


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda h: stats.norm(h), "takes 'h'.*Did you mean 'hs'"),
        (lambda hs: stats.norm(math.exp(hs)), "must take arrays"),
        (lambda hs: 2 * hs, "return a SciPy distribution"),
        (lambda hs: stats.norm(0, 5 - hs), "not valid at hs = "),
    ],
)
def test_a_bad_function_is_refused_by_its_input(function, message):
    with pytest.raises((TypeError, ValueError), match=f"Input 'tp'.*{message}"):
        bx.Conditional({"hs": HEIGHT, "tp": function})


def test_a_deterministic_study_of_conditional_inputs():
    study = bx.estimate(lambda a, b, c: b + c, GAUSSIAN, 14, seed=0, progress=False)
    exact = stats.norm(1, math.sqrt(JOINT.cov[1:, 1:].sum()))
    assert study.distribution().isf(1e-6) == pytest.approx(exact.isf(1e-6), rel=0.005)

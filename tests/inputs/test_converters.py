"""Each kind of distribution keeps its own density, and survives storage exactly."""

import json

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as td

from botorch_extreme.inputs import Independent
from botorch_extreme.inputs.storage import decode_inputs, encode_inputs

a, b, c = torch.tensor([2.5, 1.5, 0.3], dtype=torch.double)
TORCH = [
    *(
        kind(a, b)
        for kind in (td.Normal, td.LogNormal, td.Gamma, td.InverseGamma, td.Beta, td.Weibull)
    ),
    *(kind(a, b) for kind in (td.Gumbel, td.Laplace, td.Cauchy, td.Pareto, td.Kumaraswamy)),
    *(kind(a) for kind in (td.Exponential, td.Chi2, td.HalfNormal, td.HalfCauchy, td.Poisson)),
    td.FisherSnedecor(4 * a, 4 * b),
    td.Uniform(b, a),
    td.StudentT(a, b, c),
    *([td.GeneralizedPareto(2.5, 1.5, 0.25)] if hasattr(td, "GeneralizedPareto") else []),
    td.Bernoulli(c),
    td.Binomial(7, c),
    td.Geometric(c),
    td.NegativeBinomial(a, c),
    td.Categorical(torch.stack([a, b, c])),
    td.Normal(a[None], b[None]),
    td.TransformedDistribution(td.Gamma(a, b), [td.AffineTransform(c, -c), td.ExpTransform()]),
    td.TransformedDistribution(td.Gamma(a, b), [td.PowerTransform(b)]),
    td.MixtureSameFamily(td.Categorical(torch.stack([b, c])), td.Normal(torch.stack([a, -b]), c)),
]
NEWER = {
    "standard": lambda: stats.Normal(),
    "normal": lambda: stats.Normal(mu=1.0, sigma=2.0),
    "uniform": lambda: stats.Uniform(a=1.0, b=4.0),
    "affine": lambda: 1 - 3 * stats.make_distribution(stats.weibull_min)(c=1.7),
    "exp": lambda: stats.exp(stats.Normal(mu=1.0, sigma=0.3)),
    "log": lambda: stats.log(stats.Uniform(a=1.0, b=4.0)),
    "truncated": lambda: stats.truncate(stats.Normal(), lb=0.5),
    "mixture": lambda: stats.Mixture(
        [stats.Normal(mu=-2.0), stats.Normal(mu=3.0, sigma=0.5)], weights=[0.3, 0.7]
    ),
}
FROZEN = [
    stats.weibull_min(1.5, 2.0, scale=3.0),
    stats.truncnorm(0, np.inf),
    stats.loguniform(np.float32(1e-3), np.int64(5)),
    stats.rv_histogram(([1.0, 3.0, 2.0], [0.0, 1.0, 2.0, 5.0]), density=False)(1.0, 2.0),
]
P = [0.001, 0.2, 0.5, 0.95]


def assert_storable(inputs):
    text = json.dumps(encode_inputs(inputs), allow_nan=False)
    twin = decode_inputs(json.loads(text))
    assert torch.equal(twin.quantiles([0, *P, 1]), inputs.quantiles([0, *P, 1]))
    assert json.dumps(encode_inputs(twin)) == text


@pytest.mark.parametrize("law", TORCH, ids=lambda law: type(law).__name__)
def test_torch(law):
    inputs = Independent({"x": law})
    X = inputs.quantiles(P)
    np.testing.assert_allclose(inputs.log_prob(X), law.log_prob(X[:, 0]), atol=1e-6)
    assert_storable(inputs)


@pytest.mark.parametrize("name", NEWER)
def test_newer_scipy(name):
    law = NEWER[name]()
    inputs = Independent({"x": law})
    X = inputs.quantiles(P)
    np.testing.assert_allclose(law.cdf(X[:, 0].numpy()), P, atol=1e-8)
    np.testing.assert_allclose(inputs.log_prob(X), law.logpdf(X[:, 0].numpy()), atol=1e-8)
    assert_storable(inputs)


@pytest.mark.parametrize("law", FROZEN, ids=lambda law: type(law.dist).__name__)
def test_frozen_scipy(law):
    inputs = Independent({"x": law})
    np.testing.assert_allclose(law.cdf(inputs.quantiles(P)[:, 0]), P, atol=1e-7)
    assert_storable(inputs)


class Ramp(stats.rv_continuous):
    def _pdf(self, x):
        return 2 * x

    def _cdf(self, x):
        return x**2


@pytest.mark.parametrize(
    ("law", "quantile"),
    [
        (Ramp(a=0, b=1, name="norm")(), np.sqrt),
        (stats.Uniform(a=0.0, b=1.0) ** 3, lambda p: p**3),
        (
            td.TransformedDistribution(td.Normal(0.0, 1.0), td.SigmoidTransform()),
            lambda p: stats.logistic.cdf(stats.norm.ppf(p)),
        ),
    ],
    ids=["subclass", "newer", "torch"],
)
def test_others_work_but_are_not_stored(law, quantile):
    inputs = Independent({"load": law})
    z = torch.tensor(stats.norm.ppf(P))[:, None]
    np.testing.assert_allclose(inputs.from_normal(z)[:, 0], quantile(np.array(P)), rtol=1e-6)
    with pytest.raises(ValueError, match="'load' is defined by Python code"):
        decode_inputs(encode_inputs(inputs))


def test_a_torch_distribution_with_no_cdf_is_refused():
    with pytest.raises(TypeError, match=r"'angle'.*no cdf"):
        Independent({"angle": td.VonMises(0.0, 1.0)})

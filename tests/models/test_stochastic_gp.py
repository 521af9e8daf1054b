"""The model of a stochastic simulator, and its criterion."""

import numpy as np
import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.models import SingleTaskGP
from scipy import optimize, stats

import botorch_extreme as bx
from botorch_extreme.models.scatter import shapes, variational

INPUTS = bx.Independent({"a": stats.norm(), "b": stats.lognorm(0.3)})
ANYWHERE = torch.zeros(()).double()  # a location, for a shape that is the same at all
SHAPES = {shape.name: shape for series in shapes.departures() for shape in series}


def scale(X):
    return 0.3 * (0.4 * X[..., 0]).exp()


def location(X):
    return X[..., 0].sin() + X[..., 1] ** 2 - 2


def fitted(law, n, seed=0):
    X = INPUTS.from_normal(1.4 * torch.tensor(np.random.default_rng(seed).normal(size=(n, 2))))
    y = location(X) + scale(X) * torch.tensor(law.rvs(n, random_state=seed))
    return bx.StochasticGP(X, y[:, None], inputs=INPUTS)


@pytest.fixture(scope="module")
def model():
    return fitted(stats.norm(), 150)


@pytest.mark.parametrize(
    ("name", "law"),
    [
        ("Gumbel's, of maxima", stats.gumbel_r()),
        ("the least of 6 normal values", stats.powernorm(6)),
        ("logistic", stats.logistic()),
    ],
)
def test_a_shape_is_scipys_in_a_standard_form(name, law):
    shape, z = SHAPES[name], np.linspace(-3.5, 3.5, 29)
    e, x = shape.value(torch.tensor(z), ANYWHERE).numpy(), law.ppf(stats.norm.cdf(z))
    assert np.diff(e) == pytest.approx(np.diff(x) / law.std(), rel=1e-3)
    assert shape.log_density(e)[0] == pytest.approx(law.logpdf(x) + np.log(law.std()), abs=0.01)
    assert shape.score(torch.tensor(e), ANYWHERE)[0].numpy() == pytest.approx(z, abs=1e-9)


def test_sites_give_the_exact_posterior_and_its_divergence():
    rng = np.random.default_rng(0)
    u, values, noise = rng.normal(size=(7, 2)), rng.normal(size=7), rng.uniform(0.1, 1, 7)
    prior = variational.Prior.of(2, 0.3, (1.0, 1.0), (0.7, 1.0), (0.5, 1.0))
    sites, K = variational.Sites(prior, u, values, noise), prior(u, u)
    V = np.linalg.inv(np.linalg.inv(K) + np.diag(1 / noise))
    mean = 0.3 + V @ ((values - 0.3) / noise)
    assert (sites.mean, sites.variance) == (pytest.approx(mean), pytest.approx(V.diagonal()))
    normal = torch.distributions.MultivariateNormal
    q, p = normal(*map(torch.tensor, (mean, V))), normal(*map(torch.tensor, (np.full(7, 0.3), K)))
    assert sites.divergence == pytest.approx(float(torch.distributions.kl_divergence(q, p)))


def test_hyperparameters_reach_the_mode_that_scipy_finds_without_gradients():
    rng = np.random.default_rng(0)
    u, noise = rng.normal(size=(30, 1)), np.full(30, 0.01)
    values, prior = (
        np.sin(2 * u[:, 0]),
        variational.Prior.of(1, 0.0, (3.0, 1.0), (0.5, 2.0), (0.5, 1.0)),
    )

    def loss(logs):
        other = variational.Prior(0.0, logs, prior.medians, prior.spreads)
        return (
            -stats.multivariate_normal(cov=other(u, u) + np.diag(noise)).logpdf(values)
            - other.log_density
        )

    found = prior.adapted(u, values, noise).adapted(u, values, noise)
    assert loss(found.logs) < optimize.minimize(loss, prior.logs, method="Nelder-Mead").fun + 0.1


def test_it_learns_the_location_and_the_scale_without_repeated_runs(model):
    X = INPUTS.sample(200, seed=9)
    one_run = model.posterior(X[:, None], observation_noise=True)
    assert (one_run.mean.flatten() - location(X)).abs().mean() < 0.12  # the scatter is 0.3
    assert (one_run.variance.flatten().sqrt() / scale(X)).log().abs().mean() < 0.15


@pytest.mark.parametrize(
    ("law", "skew"), [(stats.gumbel_r(), 1), (stats.norm(), 0), (stats.gumbel_l(), -1)]
)
def test_it_learns_the_shape(law, skew):
    ends = torch.tensor([-3.0, 0.0, 3.0]).double()
    tails = sum(
        w * each.shape.value(ends, ANYWHERE).diff()
        for w, each in fitted(law, 200, seed=1).components
    )
    assert float(tails[1] / tails[0]) == pytest.approx(2.4**skew, rel=0.35)


def test_the_posteriors_moments_are_those_of_its_draws(model):
    torch.manual_seed(0)
    posterior = model.posterior(INPUTS.sample(3, seed=1), observation_noise=True)
    draws = posterior.rsample(torch.Size([100_000]))
    assert torch.allclose(draws.mean(0), posterior.mean, atol=0.01)
    assert torch.allclose(draws.var(0), posterior.variance, rtol=0.03)
    X = INPUTS.sample(4, seed=2).view(2, 2, 2).requires_grad_()
    assert torch.autograd.grad(qLogExpectedImprovement(model, 0.0)(X).sum(), X)[0].isfinite().all()


def test_repeated_runs_narrow_the_posterior_as_their_mean_would(model):
    x = torch.tensor([[3.5, 1.0]]).double()
    Y = location(x) + scale(x) * torch.tensor(stats.norm.ppf((np.arange(100) + 0.5) / 100))[:, None]
    after = bx.StochasticGP(
        torch.cat([model.train_X, x.expand(100, 2)]), torch.cat([model.train_Y, Y]), inputs=INPUTS
    )
    assert after.posterior(x).variance.sqrt().item() == pytest.approx(
        scale(x).item() / 10, rel=0.25
    )


@pytest.mark.parametrize("y", [[2.0], [2.0, 2.0, 2.0], [0.0, 0.0, 1e-30, 0.0]])
def test_hardly_any_information_still_gives_a_model(y):
    model = bx.StochasticGP(
        INPUTS.sample(len(y), seed=0), torch.tensor(y).double()[:, None], inputs=INPUTS
    )
    assert bx.qExceedanceError(model, INPUTS, num_points=256)(INPUTS.sample(1, seed=1)).isfinite()


@pytest.mark.parametrize(
    "focus", [None, (2.0, 2.0), (1.0, None), bx.Quantile(cdf=1e-3), (1e9, 1e9)]
)
def test_the_criterion_has_gradients_and_batches(model, focus):
    acqf = bx.qExceedanceError(model, INPUTS, focus=focus, num_points=512)
    X = INPUTS.sample(6, seed=3).view(3, 2, 2)
    assert torch.autograd.gradcheck(acqf, X.clone().requires_grad_(), atol=1e-7, rtol=1e-3)
    both, one = acqf(X), acqf(X[:, :1])
    assert (both > one).all()
    assert (one > acqf.baseline()).all()
    acqf.X_pending = X[0, 1:]
    assert acqf(X[0, :1]).item() == pytest.approx(both[0].item(), rel=1e-6)


def test_the_criterion_is_the_spread_of_the_log_probability_over_draws(model):
    torch.manual_seed(0)
    X, weights = INPUTS.integration_points(1024)
    draws = []
    for gp in model.lead.gps:
        moments = gp.moments(X)
        root = torch.linalg.cholesky(gp.covariance(moments, moments)[0] + 1e-8 * torch.eye(len(X)))
        draws.append(moments.mean + torch.randn(2000, len(X)).double() @ root.T)
    e = (model.lead.transform.forward(torch.tensor(1.5)) - draws[0]) / draws[1].exp()
    spread = (
        (torch.special.ndtr(-model.lead.shape.score(e, draws[0])[0]) @ weights).log().std().item()
    )
    value = bx.qExceedanceError(model, INPUTS, focus=(1.5, 1.5)).baseline().item()
    assert -value == pytest.approx(spread, rel=0.15)


@pytest.mark.parametrize("criterion", [bx.qLogPdfL1, bx.qLikelihoodWeighted])
def test_the_criteria_on_the_density_take_it_too(model, criterion):
    acqf = criterion(model, INPUTS, focus=bx.Quantile(sf=1e-3), num_points=512)
    X = INPUTS.integration_points(128, seed=3)[0]
    assert torch.autograd.gradcheck(acqf, X[:2, None].requires_grad_(), atol=1e-6, rtol=1e-2)
    assert location(X[acqf(X[:, None]).argmax()]) > location(INPUTS.sample(99, seed=0)).quantile(
        0.8
    )


def test_the_criterion_on_exceedances_needs_scatter(model):
    with pytest.raises(TypeError, match="needs a StochasticGP, and cannot take a SingleTaskGP"):
        bx.qExceedanceError(
            SingleTaskGP(INPUTS.sample(5, seed=0).sigmoid(), model.train_Y[:5]), INPUTS
        )

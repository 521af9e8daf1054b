"""A fine simulator's model over a coarse one's, against the joint Gaussian written out in full."""

import numpy as np
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskMultiFidelityGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf_mixed
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import stats
from torch.nn.functional import pad

import botorch_extreme as bx
from botorch_extreme.models.components.coupled import CoupledGP
from botorch_extreme.models.fitting.coarse import CoarseTrend
from botorch_extreme.models.fitting.coordinates import Coordinates
from botorch_extreme.models.fitting.posterior import NegLogPosterior
from botorch_extreme.models.fitting.spec import ModelSpec, TrainingData
from botorch_extreme.models.responses.fidelities import JointGP

INPUTS = bx.Independent({"a": stats.norm(), "b": stats.norm()})
TEST = INPUTS.sample(256, seed=9)


def rough(X):
    return (torch.sin(2 * X[:, 0]) + X[:, 1] * torch.cos(X[:, 0]))[:, None]


def fine(X):
    return 1.3 * rough(X) + 0.2 * X[:, :1] + 5


def model_of(function, n, seed, **options):
    X = 1.5 * INPUTS.sample(n, seed=seed)
    return bx.ExtremeGP(X, function(X), inputs=INPUTS, **options)


def miss(model, truth=fine):
    return float((model.latent_gp.predict(TEST) - truth(TEST)[:, 0]).square().mean().sqrt())


@pytest.fixture(scope="module")
def coarse():
    return model_of(rough, 50, 0)


@pytest.fixture(scope="module")
def coupled(coarse):
    return model_of(fine, 10, 1, coarse=coarse)


def test_coarse_runs_elsewhere_make_few_fine_ones_enough(coupled):
    assert miss(coupled) < 0.15 * miss(model_of(fine, 10, 1))


@pytest.mark.parametrize("unit", [-1e6, 1e-6])
def test_the_coarse_result_may_have_any_unit_and_sign(coupled, unit):
    other = model_of(fine, 10, 1, coarse=model_of(lambda X: unit * rough(X), 50, 0))
    assert miss(other) < 2 * miss(coupled)


def test_a_useless_coarse_model_changes_little():
    useless = model_of(lambda X: torch.cos(3 * X[:, 1:]) * X[:, :1], 50, 0)
    alone, both = model_of(fine, 30, 1), model_of(fine, 30, 1, coarse=useless)
    assert miss(both) < 1.3 * miss(alone)
    ratio = both.latent_gp.moments(TEST).std.mean() / alone.latent_gp.moments(TEST).std.mean()
    assert ratio > 0.8


def test_what_the_coarse_runs_leave_unknown_carries_into_the_fine_model():
    few = model_of(fine, 10, 1, coarse=model_of(rough, 10, 0))
    posterior = few.posterior(TEST[:, None])
    errors = (posterior.mean[:, 0] - fine(TEST)) / posterior.variance[:, 0].sqrt()
    assert miss(few) > 0.1
    assert (errors.abs() < 3).double().mean() > 0.85


@pytest.fixture(scope="module")
def runs():
    gp, X = model_of(rough, 20, 0).average.components[0], 1.5 * INPUTS.sample(9, seed=1)
    coordinates, y = Coordinates(INPUTS), fine(X)[:, 0].numpy()
    trend = CoarseTrend.regress(gp, lambda latent: 2 * latent, X, y)
    x = coordinates.standardise(X.numpy())
    return TrainingData(coordinates, x, y, np.zeros(9), trends={"none": trend})


def test_the_gradient_of_the_evidence_matches_finite_differences(runs):
    loss = NegLogPosterior(ModelSpec(trend=True, input_warp=True), runs)
    vector = loss.prior_mean + 0.3 * np.random.default_rng(0).normal(size=len(loss.prior_mean))
    expected = [
        (loss(vector + h)[0] - loss(vector - h)[0]) / 2e-3 for h in 1e-3 * np.eye(len(vector))
    ]
    assert loss(vector)[1] == pytest.approx(expected, rel=1e-3, abs=1e-3)


def test_the_joint_posterior_is_that_of_the_autoregressive_model(runs, coupled):
    fit = NegLogPosterior(ModelSpec(), runs).minimise({}, 30)
    trend, n = runs.trends["none"], 5
    X = torch.cat([trend.X, TEST[:n]])
    below = trend.gp.moments(X)
    m, c = 2 * below.mean[0].numpy() - trend.centre, trend.gp.covariance(below, below)[0].numpy()
    u = runs.coordinates.standardise(X.numpy())
    own = fit.amplitude * (fit.spec.terms()[0](fit.parameters, u, u) + fit.constant)
    slope = 2 * trend.rho
    prior = np.block(
        [[own + slope**2 * c + trend.spread**2 * np.outer(m, m), slope * c], [slope * c, c]]
    )
    seen, asked = np.arange(9), np.r_[9 : 9 + n, 18 + n : 18 + 2 * n]
    gain = np.linalg.solve(prior[np.ix_(seen, seen)], prior[np.ix_(seen, asked)]).T
    expected = prior[np.ix_(asked, asked)] - gain @ prior[np.ix_(seen, asked)]
    mean = fit.mean + trend.rho * m
    mean = mean[9:] + gain[:n] @ (fit.warp.forward(runs.y) - mean[:9])

    component = CoupledGP(fit, runs, None, None)
    model = coupled.refit_over(coupled.coarse._copy(), slice(4))
    model.average = model.latent_gp = type(model.average)([component], [1.0], model.average.units)
    model.coarse.latent_gp = trend.gp
    view = JointGP(model, [0, 1])
    moments = view.moments(torch.cat([pad(TEST[:n], (0, 1), value=k) for k in (1, 0)]))
    assert moments.mean[0, :n].numpy() == pytest.approx(mean, abs=1e-4)
    assert view.covariance(moments, moments)[0].numpy() == pytest.approx(expected, abs=1e-6)
    assert moments.variance[0].numpy() == pytest.approx(expected.diagonal(), abs=1e-6)


def test_the_state_dict_holds_the_coarse_runs_too(coupled):
    other = model_of(fine, 5, 3, coarse=(small := model_of(rough, 6, 4)))
    other.load_state_dict(coupled.state_dict())
    assert torch.equal(other.latent_gp.predict(TEST), coupled.latent_gp.predict(TEST))
    assert len(small.train_X) == 6


def test_a_plateau_bounds_the_coupled_model(coarse):
    def clipped(X):
        return fine(X).clamp_min(4.5)

    both = model_of(clipped, 16, 1, coarse=coarse)
    assert both.has_plateau
    assert miss(both, clipped) < 0.3 * miss(model_of(clipped, 16, 1), clipped)


def stock_model(columns=(0, 1, 2)):
    X = pad(2 * INPUTS.sample(40, seed=0), (0, 1))
    X[:12, 2] = 1
    Y = X[:, :1] + X[:, 1:2] + 2 * (1 - X[:, 2:])
    model = SingleTaskMultiFidelityGP(
        X[:, columns], Y, data_fidelities=[columns.index(2)], input_transform=Normalize(3)
    )
    with torch.random.fork_rng():
        torch.manual_seed(0)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


@pytest.mark.parametrize("own", [True, False])
def test_the_criterion_is_the_fall_in_q_for_the_cost_and_has_its_gradient(coupled, own):
    model = coupled if own else stock_model()
    acqf, dearer = (bx.qLogPdfL1(model, INPUTS, fidelities={0: c, 1: 1}) for c in (0.1, 0.2))
    X = torch.tensor([[[2.0, 2.5, 0]], [[2.0, 2.5, 1]]], dtype=torch.double, requires_grad=True)
    values = acqf(X)
    assert (values > 0).all()
    assert dearer(X).tolist() == pytest.approx((values * X.new_tensor([0.5, 1])).tolist())
    step = X.new_tensor([1e-2, 0, 0])
    expected = (acqf(X + step) - acqf(X - step)) / 2e-2
    slopes = torch.autograd.grad(values.sum(), X)[0][:, 0, 0]
    assert slopes.tolist() == pytest.approx(expected.tolist(), rel=0.03, abs=1e-4)
    acqf.X_pending = X[0].detach()
    assert acqf(X)[0] < 0.7 * values[0]


def test_botorchs_model_gives_the_answer_at_its_target_and_goes_through_its_optimiser():
    model = stock_model()
    answer = bx.OutputDistribution(model, INPUTS)
    assert answer.isf(1e-2) == pytest.approx(stats.norm.isf(1e-2, scale=2**0.5), rel=0.05)
    bounds = torch.cat([INPUTS.bounds, torch.tensor([[0.0], [1.0]])], 1)
    acqf = bx.qPdfL2(model, INPUTS, fidelities={0: 0.1, 1: 1}, num_points=256)
    X, value = optimize_acqf_mixed(
        acqf, bounds, 1, 2, [{2: 0.0}, {2: 1.0}], raw_samples=16, options={"maxiter": 5, "seed": 0}
    )
    assert X.shape == (1, 3)
    assert value > 0


def test_mistakes_are_named(coupled, coarse):
    costs = {0: 0.1, 1: 1}
    with pytest.raises(ValueError, match=r"columns \[0\]. Give it the 2 inputs first"):
        bx.qLogPdfL1(stock_model((2, 0, 1)), INPUTS)
    with pytest.raises(ValueError, match="one for each `coarse` model"):
        bx.qLogPdfL1(coarse, INPUTS, fidelities=costs)
    with pytest.raises(TypeError, match="cannot choose a fidelity"):
        bx.qLikelihoodWeighted(coupled, INPUTS, fidelities=costs)
    with pytest.raises(ValueError, match=r"each of \['a', 'b', 'fidelity'\]"):
        bx.qLogPdfL1(coupled, INPUTS, fidelities=costs)(TEST[:1, None])
    with pytest.raises(ValueError, match="coarse must be another ExtremeGP"):
        model_of(fine, 5, 0, coarse="cheap")

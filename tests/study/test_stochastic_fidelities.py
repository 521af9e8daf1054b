"""A stochastic simulator with a cheap, coarse version of itself."""

import numpy as np
import pytest
import torch
from scipy import stats

import botorch_extreme as bx
from botorch_extreme import report
from botorch_extreme.core.fidelities import Fidelities
from botorch_extreme.inputs.space import Space
from botorch_extreme.models.responses.outputs import responses

pytestmark = pytest.mark.filterwarnings("ignore::botorch_extreme.ReliabilityWarning")
INPUTS = bx.Independent({"a": stats.norm()})
COSTS = {"coarse": 0.2, "fine": 1.0}
GRID = torch.linspace(-3, 3, 25).double()[:, None]


def location(a):
    return a + np.sin(2.5 * a)


def simulate(a, seed, fidelity="fine"):
    fine = location(a) + 0.3 * np.random.default_rng(seed).normal(size=np.shape(a))
    return fine if fidelity == "fine" else 0.7 * fine - 1


def fitted(n, seed, function, coarse=None):
    X = 1.8 * INPUTS.sample(n, seed=seed)
    return bx.StochasticGP(
        X, torch.tensor(function(X.numpy(), seed + 1)), inputs=INPUTS, coarse=coarse
    )


@pytest.fixture(scope="module")
def coupled():
    return fitted(14, 0, simulate, fitted(120, 5, lambda a, seed: simulate(a, seed, "coarse")))


def error(model):
    return (
        (model.posterior(GRID[:, None]).mean.flatten() - torch.tensor(location(GRID[:, 0].numpy())))
        .square()
        .mean()
        .sqrt()
    )


def test_coarse_runs_supply_what_few_fine_ones_cannot(coupled):
    assert coupled.coupling == 1
    assert error(coupled) < min(0.25, error(fitted(14, 0, simulate)) / 2)


def test_an_unrelated_coarse_model_is_ignored_and_its_runs_are_worth_nothing():
    model = fitted(30, 0, simulate, fitted(60, 5, lambda a, seed: simulate(np.cos(3 * a), seed)))
    assert model.coupling == 0
    acqf = bx.qExceedanceError(model, INPUTS, fidelities={0: 0.2, 1: 1.0}, num_points=256)
    coarse, fine = acqf(torch.tensor([[[2.0, 0.0]], [[2.0, 1.0]]]).double())
    assert coarse == pytest.approx(0, abs=1e-9)
    assert fine > 1e-3


def test_the_joint_posterior_is_that_of_conditioning_on_the_fine_sites(coupled):
    (response,) = responses(coupled, Space(INPUTS, Fidelities((0, 1), (0.2, 1.0))))
    joint, sites = response.latents[0], coupled.lead.fit.location
    trend, X = sites.prior.trend, torch.cat([coupled.train_X, GRID[::6]])
    below, n = trend.gp.moments(X), len(coupled.train_X)
    C, m = trend.gp.covariance(below, below)[0].numpy(), below.mean[0].numpy() - trend.centre
    u = coupled._coordinates(X).numpy()
    fine = trend.rho**2 * C + trend.spread**2 * np.outer(m, m) + sites.prior(u, u)
    prior = np.block([[fine, trend.rho * C[:, n:]], [trend.rho * C[n:], C[n:, n:]]])
    gain = np.linalg.solve(prior[:n, :n] + np.diag(sites.noise), prior[:n, n:])
    runs = torch.cat([response.space.runs(GRID[::6], level) for level in (1, 0)])
    moments = joint.moments(runs)
    expected = prior[n:, n:] - prior[n:, :n] @ gain
    assert joint.covariance(moments, moments)[0].numpy() == pytest.approx(expected, abs=1e-6)
    assert moments.variance[0].numpy() == pytest.approx(expected.diagonal(), abs=1e-6)


def test_the_criterion_values_a_coarse_run_and_has_its_gradient(coupled):
    acqf = bx.qExceedanceError(coupled, INPUTS, fidelities={0: 0.2, 1: 1.0}, num_points=256)

    def value(x):
        return acqf(torch.cat([x, torch.tensor([[[0.0]], [[1.0]]]).double()], -1))

    x = torch.full((2, 1, 1), 3.5).double().requires_grad_()
    assert (value(x) > 0).all()
    assert torch.autograd.gradcheck(value, x, atol=1e-6, rtol=1e-3)


def test_a_whole_study_is_run_resumed_fitted_and_reported(tmp_path):
    options = {"stochastic": True, "fidelities": COSTS, "initial_runs": 10, "core_runs": 0}
    options |= {"focus": bx.Quantile(sf=1e-3), "directory": tmp_path, "seed": 0, "progress": False}
    bx.estimate(simulate, INPUTS, 16, **options)
    study = bx.estimate(simulate, INPUTS, 18, **options)
    runs, answer = study.runs, study.distribution()
    assert runs["fidelity"].map(COSTS).sum() == pytest.approx(18, abs=0.21)
    assert runs["seed"].is_unique
    assert set(runs[35:]["fidelity"]) == set(COSTS)
    a = np.linspace(-6, 6, 2001)
    beyond = [
        np.average(stats.norm.sf(end, location(a), 0.3), weights=stats.norm.pdf(a))
        for end in answer.band("isf", 1e-3)
    ]
    assert beyond[0] > 1e-3 > beyond[1]
    again = bx.fit(runs, INPUTS, stochastic=True, fidelities=COSTS)
    assert again.predict(GRID) == pytest.approx(answer.predict(GRID))
    (coarse,) = report.summary(study)["outputs"]["output"]["coarse"]
    assert coarse["correlation"] > 0.9

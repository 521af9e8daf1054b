import copy
import math

import numpy as np
import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import (
    ModelListGP,
    SingleTaskGP,
)
from botorch.models.fully_bayesian import SaasFullyBayesianSingleTaskGP
from botorch.models.transforms import Log, Normalize, Standardize, Warp
from botorch.models.transforms.input import ChainedInputTransform
from botorch.models.transforms.outcome import ChainedOutcomeTransform
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from scipy import stats

import botorch_extreme as bx
from botorch_extreme.acquisition import DistributionCriterion, qExceedanceError
from botorch_extreme.planning.classes import CRITERIA

INPUTS = bx.Independent({"a": stats.norm(10, 2), "b": stats.uniform(-1, 3)})
X = INPUTS.sample(10, seed=1)
Y = torch.stack([(0.3 * X[:, 0] + X[:, 1].sin()), (0.2 * X[:, 0] * X[:, 1]).cos() + 2], -1)
CANDIDATES = INPUTS.sample(6, seed=2).view(3, 2, 2)


def gp(y=Y[:, :1], variance=None, x=X, **options):
    options.setdefault("input_transform", Normalize(2, bounds=INPUTS.bounds.to(x)))
    model = SingleTaskGP(x, y, variance, **options)
    model.covar_module.lengthscale = torch.tensor([0.2, 0.5])
    return model.eval()


def fully_bayesian():
    model = SaasFullyBayesianSingleTaskGP(
        X, Y[:, :1], input_transform=Normalize(2), outcome_transform=Standardize(1)
    )
    samples = {
        "lengthscale": [[[0.4, 0.6]], [[0.7, 0.3]], [[0.5, 0.5]]],
        "outputscale": [1.0, 2.0, 0.7],
        "mean": [0.0, 0.2, -0.1],
        "noise": [[1e-3], [2e-3], [5e-3]],
    }
    model.load_mcmc_samples({k: torch.tensor(v).double() for k, v in samples.items()})
    return model.eval()


def warped():
    warp = Warp(2, [0, 1])
    warp.concentration0.data.fill_(1.5)
    chain = ChainedInputTransform(unit=Normalize(2, bounds=INPUTS.bounds), warp=warp)
    return gp(input_transform=chain)


MODELS = {
    "inferred noise": gp,
    "known noise": lambda: gp(variance=torch.linspace(1e-3, 1e-2, 10).double()[:, None]),
    "no outcome transform": lambda: gp(Y[:, :1] / Y[:, 0].std() - 3, outcome_transform=None),
    "log": lambda: gp(
        outcome_transform=ChainedOutcomeTransform(log=Log(), standard=Standardize(1))
    ),
    "warped inputs": warped,
    "two outputs": lambda: gp(Y),
    "two outputs, known noise": lambda: gp(Y, 1e-3 * Y),
    "list": lambda: ModelListGP(gp(), gp(Y[:, 1:])),
    "fully Bayesian": fully_bayesian,
    "default": lambda: bx.ExtremeGP(X, Y[:, 1:], inputs=INPUTS),
}
pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")


def value_and_gradient(acqf, points):
    points = points.clone().requires_grad_()
    value = acqf(points)
    return value.detach(), torch.autograd.grad(value.sum(), points)[0]


def finite_differences(acqf, points, step=1e-5):
    gradient = torch.zeros_like(points)
    for index in np.ndindex(*points.shape[1:]):
        nudge = torch.zeros_like(points[0])
        nudge[index] = step
        gradient[:, *index] = (acqf(points + nudge) - acqf(points - nudge)) / (2 * step)
    return gradient


@pytest.mark.parametrize("name", MODELS)
def test_the_two_routes_agree_with_each_other_and_with_finite_differences(name):
    model, pending = MODELS[name](), INPUTS.sample(2, seed=3)
    closed, fantasy = (
        bx.qLogPdfL1(model, INPUTS, X_pending=pending, variance=route, num_points=128)
        for route in ("closed_form", "fantasy")
    )
    value, gradient = value_and_gradient(closed, CANDIDATES)
    other_value, other_gradient = value_and_gradient(fantasy, CANDIDATES)
    assert torch.allclose(value, other_value, rtol=1e-7)
    assert torch.allclose(gradient, other_gradient, rtol=1e-5, atol=1e-7)
    assert gradient.abs().max() > 1e-3
    assert torch.allclose(gradient, finite_differences(closed, CANDIDATES), rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(
    "criterion",
    [
        c
        for c in CRITERIA.values()
        if issubclass(c, DistributionCriterion) and c is not qExceedanceError
    ],
)  # that one needs a StochasticGP, and is tested with it
@pytest.mark.parametrize("focus", [None, (4.0, math.inf), (4.0, 4.0)])
def test_every_criterion_has_the_right_gradient(criterion, focus):
    acqf = criterion(gp(), INPUTS, focus=focus, num_points=256)
    _, gradient = value_and_gradient(acqf, CANDIDATES)
    assert gradient.abs().max() > 1e-6
    assert torch.allclose(gradient, finite_differences(acqf, CANDIDATES), rtol=1e-3, atol=1e-6)


def literal_densities(model, candidate, points, weights):
    """Refit the model with the extra point, and sum a Gaussian kernel over the points."""
    mean = model.posterior(candidate).mean.detach()
    scaler = model.outcome_transform
    more = SingleTaskGP(
        torch.cat([X, candidate]),
        scaler(torch.cat([Y[:, :1], mean]))[0],
        likelihood=copy.deepcopy(model.likelihood),
        covar_module=copy.deepcopy(model.covar_module),
        input_transform=Normalize(2, bounds=INPUTS.bounds),
        outcome_transform=None,
    ).eval()
    with torch.no_grad():
        posterior = more.posterior(points.unsqueeze(1))
    m, s = posterior.mean.flatten().numpy(), posterior.variance.sqrt().flatten().numpy()
    centre = weights @ m
    std = np.sqrt(weights @ (m - centre) ** 2)
    grid = np.arange(-12, 12, 0.02)[:, None]
    return [stats.norm.pdf(grid, (m + k * s - centre) / std, 0.1) @ weights for k in (1.96, -1.96)]


def test_q_matches_a_literal_version_that_refits_the_model():
    model, (points, weights) = gp(), INPUTS.integration_points(4096)
    floor = math.exp(-14)
    for candidate in CANDIDATES[:2]:
        upper, lower = literal_densities(model, candidate, points, weights.numpy())
        expected = {
            bx.qLogPdfL1: np.abs(np.log(upper + floor) - np.log(lower + floor)),
            bx.qPdfL2: (upper - lower) ** 2,
            bx.qPdfL1: np.abs(upper - lower),
        }
        for criterion, gap in expected.items():
            value = criterion(model, INPUTS, num_points=4096)(candidate)
            assert -float(value) == pytest.approx(0.5 * 0.02 * gap.sum(), rel=0.03)


def test_q_approaches_theorem_1_as_the_variance_shrinks():
    ratios = []
    for n in (3, 20, 200):
        x = INPUTS.integration_points(n, seed=5)[0]
        y = (0.3 * x[:, :1] + x[:, 1:].sin()).double()
        model = gp(y, torch.full_like(y, 1e-5), x)
        q, limit = (c(model, INPUTS)(CANDIDATES[0]) for c in (bx.qLogPdfL1, bx.qAsymptoticLogPdf))
        ratios.append(abs(math.log(q / limit)))
    assert ratios[0] > ratios[1] > ratios[2]
    assert ratios[2] < 0.01


def test_likelihood_weighting_follows_its_formula():
    model, points = gp(), CANDIDATES[:, :1]
    with torch.no_grad():
        at, draws = model.posterior(points), model.posterior(INPUTS.sample(20000, seed=0)[:, None])
    m, s = at.mean.flatten().numpy(), at.variance.sqrt().flatten().numpy()
    means, stds = draws.mean.flatten().numpy(), draws.variance.sqrt().flatten().numpy()
    width, density = 0.1 * means.std(), INPUTS.log_prob(points[:, 0]).exp().numpy()

    def rarity(c):
        return 1 / stats.norm.pdf((m + c * s)[:, None], means + c * stds, width).mean(1)

    for acqf, weight in (
        (bx.qLikelihoodWeighted(model, INPUTS), rarity(0)),
        (bx.qGeneralizedLikelihoodWeighted(model, INPUTS, alpha=1), sum(map(rarity, (-1, 0, 1)))),
    ):
        gap = acqf(points).numpy() - np.log(s**2 * density * weight)
        assert np.ptp(gap) < 0.12


@pytest.mark.parametrize("name", ["inferred noise", "list", "fully Bayesian", "default"])
def test_any_batch_shape_and_pending_points(name):
    acqf = bx.qPdfL2(MODELS[name](), INPUTS, num_points=128)
    points = INPUTS.sample(24, seed=4).view(2, 3, 2, 2, 2)
    values = acqf(points)
    assert values.shape == (2, 3, 2)
    assert torch.allclose(values[1, 2, 0], acqf(points[1, 2, 0]))
    acqf.set_X_pending(points[0, 0, 0, :1])
    assert torch.allclose(values[0, 0, 0], acqf(points[0, 0, 0, 1:]))
    acqf.set_X_pending(None)
    assert torch.equal(values, acqf(points))


@pytest.mark.parametrize("sequential", [False, True])
@pytest.mark.filterwarnings("ignore:Optimization failed:RuntimeWarning")
def test_stock_optimisers_find_distinct_good_points(sequential):
    acqf = bx.qLogPdfL1(gp(), INPUTS, num_points=256)
    options = {"maxiter": 10, "seed": 0}
    with torch.random.fork_rng():
        torch.manual_seed(0)
        best, _ = optimize_acqf(acqf, INPUTS.bounds, 2, 2, 32, options, sequential=sequential)
    assert (best[0] - best[1]).norm() > 0.1
    assert acqf(best) > acqf(CANDIDATES).max()
    choices = INPUTS.sample(20, seed=6)
    chosen, _ = optimize_acqf_discrete(acqf, q=2, choices=choices)
    assert torch.equal(chosen[0], choices[acqf(choices.unsqueeze(1)).argmax()])


def test_outputs_are_summed_unless_a_transform_picks_one():
    parts = [gp(), gp(Y[:, 1:])]
    alone = [bx.qLogPdfL1(part, INPUTS, num_points=256)(CANDIDATES) for part in parts]
    for model in (ModelListGP(*parts), gp(Y)):
        assert torch.allclose(bx.qLogPdfL1(model, INPUTS, num_points=256)(CANDIDATES), sum(alone))
        pick = ScalarizedPosteriorTransform(torch.tensor([0.0, 1.0]).double())
        acqf = bx.qLogPdfL1(model, INPUTS, posterior_transform=pick, num_points=256)
        assert torch.allclose(acqf(CANDIDATES), alone[1])


def test_a_weighted_sum_has_the_bounds_of_the_transformed_posterior():
    model = gp(Y)
    transform = ScalarizedPosteriorTransform(torch.tensor([2.0, -1.0]).double(), offset=3.0)
    (response,) = bx.qPdfL1(model, INPUTS, posterior_transform=transform, num_points=32).caches
    posterior = model.posterior(response.points, posterior_transform=transform)
    upper = (posterior.mean + 1.96 * posterior.variance.sqrt()).flatten()
    assert torch.allclose(response.bounds()[1][0], upper)


@pytest.mark.parametrize("route", ["closed_form", "fantasy"])
def test_the_model_is_left_as_it_was_found(route):
    model = warped()
    before = model.posterior(X).mean
    model.train()
    state = copy.deepcopy(model.state_dict())
    value_and_gradient(bx.qLogPdfL1(model, INPUTS, variance=route, num_points=32), CANDIDATES)
    assert model.training
    assert all(p.requires_grad and p.grad is None for p in model.parameters())
    assert all(torch.equal(value, state[name]) for name, value in model.state_dict().items())
    assert torch.equal(model.posterior(X).mean, before)


def test_single_precision():
    single = bx.qLogPdfL1(gp(Y[:, :1].float(), x=X.float()), INPUTS)(CANDIDATES.float())
    assert single.dtype == torch.float32
    assert torch.allclose(single.double(), bx.qLogPdfL1(gp(), INPUTS)(CANDIDATES), rtol=0.02)


@pytest.mark.parametrize("scale", [1e-6, 1e9])
def test_the_output_unit_does_not_matter(scale):
    values = [bx.qLogPdfL1(gp(k * Y[:, :1]), INPUTS)(CANDIDATES) for k in (1, scale)]
    assert torch.allclose(*values, rtol=1e-6)


def test_a_focus_draws_the_run_to_its_tail():
    model, choices = gp(), INPUTS.integration_points(256, seed=7)[0]
    for focus, sign in (((5.0, math.inf), 1), ((-math.inf, 1.5), -1)):
        best = choices[bx.qLogPdfL1(model, INPUTS, focus=focus)(choices.unsqueeze(1)).argmax()]
        assert sign * (best[0] - 10) > 2


def test_bad_input_names_its_cause():
    with pytest.raises(ValueError, match="variance must be"):
        bx.qPdfL2(gp(), INPUTS, variance="exact")
    with pytest.raises(ValueError, match="low <= high"):
        bx.qPdfL2(gp(), INPUTS, focus=(2, 1))
    with pytest.raises(ValueError, match="with 1 inputs"):
        bx.qPdfL2(gp(), bx.Independent({"a": stats.norm()}))
    with pytest.raises(ValueError, match="needs a column for each"):
        bx.qPdfL2(gp(), INPUTS, num_points=32)(torch.zeros(1, 3))


@pytest.mark.parametrize("criterion", [bx.qLogPdfL1, bx.qPdfL2])
def test_a_focus_out_of_reach_still_draws_the_run_its_way(criterion):
    model, choices = gp(), INPUTS.integration_points(256, seed=7)[0]
    for focus, sign in (((50.0, math.inf), 1), ((-50.0, -50.0), -1)):
        best = choices[criterion(model, INPUTS, focus=focus)(choices.unsqueeze(1)).argmax()]
        assert sign * (best[0] - 10) > 2


@pytest.mark.parametrize("criterion", [bx.qLogPdfL1, bx.qLikelihoodWeighted])
def test_a_criterion_follows_to_and_takes_an_empty_batch(criterion):
    acqf = criterion(gp(), INPUTS, X_pending=X[:1] + 0.1, num_points=256)
    double = acqf(CANDIDATES)
    assert acqf(CANDIDATES[:0]).shape == (0,)
    assert acqf.to(torch.float32) is acqf
    assert acqf.caches[0].points.dtype == acqf.X_pending.dtype == torch.float32
    assert torch.allclose(acqf(CANDIDATES.float()).double(), double, rtol=0.05)


def test_a_logarithmic_criterion_tells_botorch_so():
    assert bx.qGeneralizedLikelihoodWeighted(gp(), INPUTS, num_points=32)._log
    assert not bx.qLogPdfL1(gp(), INPUTS, num_points=32)._log

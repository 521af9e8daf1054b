"""The criteria and the answer under one of BoTorch's objectives, against the model's own draws."""

import numpy as np
import pytest
import torch
from botorch import models
from botorch.acquisition.objective import GenericMCObjective, ScalarizedPosteriorTransform
from botorch.models.latent_kronecker_gp import LatentKroneckerGP
from botorch.models.transforms import Normalize
from scipy import stats

import botorch_extreme as bx
from botorch_extreme.inputs.space import Space
from botorch_extreme.models.responses.outputs import selected

FULL_EFFORT = False
INPUTS = bx.Independent({"a": stats.norm(), "b": stats.norm()})
X, POINTS = 2 * INPUTS.sample(14, seed=0), 1.5 * INPUTS.sample(6, seed=1)
T = torch.linspace(0, 1.5, 4, dtype=torch.double)
Y = X[:, :1] * T.cos() + X[:, 1:].sin() * T.sin()
GAPS = Y.masked_fill(torch.arange(14 * 4).view(14, 4) % 16 == 3, torch.nan)
BUILDERS = {
    "batched": lambda: models.SingleTaskGP(X, Y, input_transform=Normalize(2)),
    "ours": lambda: models.ModelList(*(bx.ExtremeGP(X, y[:, None], inputs=INPUTS) for y in Y.T)),
    "kronecker": lambda: models.KroneckerMultiTaskGP(X, Y),
    "higher order": lambda: models.HigherOrderGP(X, Y.view(14, 2, 2), input_transform=Normalize(2)),
    "latent": lambda: LatentKroneckerGP(X, T[:, None], Y, input_transform=Normalize(2)),
    "latent with gaps": lambda: LatentKroneckerGP(X, T[:, None], GAPS),
}
pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")


def build(name):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return BUILDERS[name]().eval()


def objective(name, reduce):
    return GenericMCObjective(
        lambda Y, X=None: reduce(Y.flatten(-2) if name == "higher order" else Y, -1) + X[..., 0]
    )


def draws(model):
    """The Kronecker models' own samplers can have less spread than the distribution they state."""
    posterior, count = model.posterior(POINTS), torch.Size([3000])
    if isinstance(model, LatentKroneckerGP):
        drawn = posterior.distribution.rsample(count).unsqueeze(-1)
        return model.outcome_transform.untransform(drawn)[0].view(-1, len(POINTS), len(T))
    is_kronecker = isinstance(model, models.KroneckerMultiTaskGP)
    return (posterior.distribution if is_kronecker else posterior).rsample(count)


@pytest.mark.parametrize("name", [name for name in BUILDERS if name != "ours"])
def test_a_sum_has_the_mean_and_the_spread_of_the_models_own_draws(name):
    model, total = build(name), objective(name, torch.sum)
    (response,) = selected(model, Space(INPUTS), objective=total)
    with torch.random.fork_rng(), torch.no_grad():
        torch.manual_seed(0)
        drawn = total(draws(model), POINTS)
        low, high = response.latent_interval(POINTS)
        assert ((response.predict(POINTS) - drawn.mean(0)).abs() < 0.1 * drawn.std(0)).all()
    assert ((high - low) / 3.92 / drawn.std(0)).tolist() == pytest.approx([1] * 6, abs=0.15)


@pytest.mark.parametrize("name", ["ours", "higher order", "latent"])
@pytest.mark.parametrize("kind", [bx.qLogPdfL1, bx.qLikelihoodWeighted])
def test_the_gradient_is_that_of_finite_differences(name, kind):
    acqf = kind(
        build(name),
        INPUTS,
        objective=objective(name, torch.amax),
        X_pending=POINTS[:1],
        num_points=256,
    )
    at, step = POINTS[2:].view(2, 2, 2).clone().requires_grad_(), POINTS[:4].view(2, 2, 2)
    (gradient,) = torch.autograd.grad(acqf(at).sum(), at)
    change = (acqf(at + 1e-3 * step) - acqf(at - 1e-3 * step)).sum() / 2e-3
    assert float((gradient * step).sum()) == pytest.approx(change.item(), rel=0.05)


@pytest.mark.parametrize("name", ["batched", "higher order"])
def test_the_answer_is_that_of_brute_force_on_the_models_mean(name):
    model, worst = build(name), objective(name, torch.amax)
    answer, points = (
        bx.OutputDistribution(model, INPUTS, objective=worst),
        INPUTS.sample(4096, seed=2),
    )
    with torch.no_grad():
        values = torch.cat([worst(model.posterior(part).mean, part) for part in points.split(256)])
    assert answer.isf(0.1) == pytest.approx(np.quantile(values, 0.9), abs=0.1 * answer.std())
    low, high = answer.band("isf", 0.1)
    assert low < answer.isf(0.1) < high


def test_what_is_no_objective_is_refused():
    model = build("batched")
    with pytest.raises(ValueError, match="one value for each point"):
        bx.qLogPdfL1(model, INPUTS, objective=lambda Y, X=None: Y)
    with pytest.raises(TypeError, match="GenericMCObjective"):
        bx.OutputDistribution(model, INPUTS, objective="max")
    transform = ScalarizedPosteriorTransform(T)
    with pytest.raises(ValueError, match="not both"):
        bx.qLogPdfL1(model, INPUTS, objective=torch.amax, posterior_transform=transform)

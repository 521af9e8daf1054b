"""The surrogates keep the contract of a BoTorch model."""

import io

import pytest
import torch
from botorch.acquisition.objective import (
    ExpectationPosteriorTransform,
    ScalarizedPosteriorTransform,
)
from botorch.models import ModelList
from botorch.sampling import SobolQMCNormalSampler
from scipy import stats

import botorch_extreme as bx

INPUTS = bx.Independent({"a": stats.norm(), "b": stats.norm()})
X, PROBE = 1.5 * INPUTS.sample(16, seed=0), torch.tensor([[1.0, 4.0], [0.1, -3.5]]).double()


def flood(X):
    return (X[..., :1] + 0.3 * X[..., 1:].sin()).clamp_min(0)


MODELS = {
    "plain": lambda: bx.ExtremeGP(
        X[:8], X[:8].sum(1, keepdim=True).sin(), inputs=INPUTS, output_transform="none"
    ),
    "log": lambda: bx.ExtremeGP(
        X[:8], (X[:8, :1] + (2 * X[:8, 1:]).sin() / 2).exp(), inputs=INPUTS, output_transform="log"
    ),
    "plateau": lambda: bx.ExtremeGP(X, flood(X), inputs=INPUTS),
    "stochastic": lambda: bx.StochasticGP(X, X[:, :1] + (99 * X[:, 1:]).sin(), inputs=INPUTS),
}
each_model = pytest.mark.parametrize("name", MODELS)


@each_model
@pytest.mark.parametrize("conditioned", [False, True])
def test_a_saved_state_makes_another_model_the_same(name, conditioned):
    model, file = MODELS[name](), io.BytesIO()
    if conditioned:
        model = model.condition_on_observations(PROBE[:1] / 2, torch.full((1, 1), 0.7).double())
    torch.save(ModelList(model).state_dict(), file)
    other = type(model)(X[:3], X[:3, :1], inputs=INPUTS)
    torch.nn.Module.load_state_dict(
        ModelList(other), torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    )
    assert torch.equal(other.posterior(PROBE).mean, model.posterior(PROBE).mean)
    assert torch.equal(other.posterior(PROBE).variance, model.posterior(PROBE).variance)
    assert all(map(torch.equal, other.state_dict().values(), model.state_dict().values()))
    with pytest.raises(RuntimeError, match="Missing key"):
        other.load_state_dict({})


@each_model
def test_to_sets_the_dtype_of_this_model_alone(name):
    model = MODELS[name]()
    other, before = (
        model.condition_on_observations(PROBE[:1], torch.ones(1, 1)),
        model.posterior(PROBE).mean,
    )
    posterior = model.to(torch.float32).posterior(PROBE.float())
    assert {t.dtype for t in (posterior.mean, posterior.variance, posterior.rsample())} == {
        torch.float32
    }
    assert other.posterior(PROBE).mean.dtype == torch.float64
    assert torch.equal(model.double().posterior(PROBE).mean, before)


@pytest.mark.parametrize("name", ["plain", "log", "plateau"])
def test_the_moments_are_those_of_the_draws_under_a_transform_too(name):
    model, scalarised = (
        MODELS[name](),
        ScalarizedPosteriorTransform(torch.tensor([-2.0]).double(), 1.0),
    )
    draws = SobolQMCNormalSampler(torch.Size([2**16]), seed=0)(model.posterior(PROBE))
    for posterior, values in (
        (model.posterior(PROBE), draws),
        (model.posterior(PROBE, posterior_transform=scalarised), 1 - 2 * draws),
    ):
        assert torch.allclose(posterior.mean, values.mean(0), rtol=0.005, atol=1e-4)
        assert torch.allclose(posterior.variance, values.var(0), rtol=0.05, atol=1e-6)
    average = model.posterior(PROBE, posterior_transform=ExpectationPosteriorTransform(2))
    assert average.mean.item() == pytest.approx(draws.mean().item(), rel=0.005)


def test_a_result_on_a_plateau_only_bounds_the_model():
    model, probe = MODELS["plateau"](), INPUTS.sample(500, seed=1)
    deep = torch.tensor([[-2.0, 0.1]]).double()
    after = model.condition_on_observations(deep, flood(deep))
    assert torch.allclose(after.latent_gp.predict(probe), model.latent_gp.predict(probe), atol=1e-4)

    # Where the model is unsure, its latent value becomes a truncated normal.
    line = torch.stack([torch.linspace(-3, 3, 999), torch.full((999,), 5.0)], 1).double()
    moments, floor = model.latent_gp.moments(line), model.average.to_latent(torch.zeros(1).double())
    i = int((moments.mean[0] - floor - 0.5 * moments.std[0]).abs().argmin())
    mean, std = moments.mean[0, i].item(), moments.std[0, i].item()
    exact = stats.truncnorm(-50, (floor.item() - mean) / std, mean, std)
    found = model.condition_on_observations(line[[i]], torch.zeros(1, 1)).latent_gp.moments(
        line[[i]]
    )
    assert found.mean.item() == pytest.approx(exact.mean(), abs=0.01 * std)
    assert found.std.item() == pytest.approx(exact.std(), rel=0.01)

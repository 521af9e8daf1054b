"""BoTorch's own models and transforms. The manual's table says which work, and is held to it."""

import inspect
import re
from functools import partial
from pathlib import Path

import pytest
import torch
from botorch import models
from botorch.models import (
    additive_gp,
    contextual,
    contextual_multioutput,
    deterministic,
    ensemble,
    fully_bayesian,
    fully_bayesian_multitask,
    heterogeneous_mtgp,
    latent_kronecker_gp,
    robust_relevance_pursuit_model,
)
from botorch.models.transforms import input as inward
from botorch.models.transforms import outcome
from scipy import stats

import botorch_extreme as bx
from botorch_extreme.inputs.space import Space
from botorch_extreme.models.responses.outputs import responses

pytestmark = pytest.mark.filterwarnings("ignore")  # the models warn of much, such as of their data
INPUTS = bx.Independent({"a": stats.beta(3, 3), "b": stats.uniform(0.1, 0.8)})
X = INPUTS.sample(10, seed=1)
Y = 2 + (5 * X[:, :1]).sin() * X[:, 1:]
TWO = torch.cat([Y, X.sum(1, keepdim=True)], 1)
TASKS = torch.cat([X, (torch.arange(10) % 2).double()[:, None]], 1)
UNIT = torch.tensor([[0.0, 0.0], [1.0, 1.0]]).double()


def gp(**options):
    return models.SingleTaskGP(X, Y, **options)


def sampled(model):
    """With three samples of its hyperparameters, as after NUTS."""
    samples = model.pyro_model.get_dummy_mcmc_samples(3, dtype=torch.double)
    model.load_mcmc_samples(
        {name: value * (0.2 + 0.3 * torch.rand_like(value)) for name, value in samples.items()}
    )
    return model


class Members(ensemble.EnsembleModel):
    _num_outputs = 1

    def forward(self, X):
        rates = torch.linspace(1, 6, 8).double()[:, None, None]
        return (rates * X[..., None, :, :1]).sin() + X[..., None, :, 1:]


def variational():
    model = models.SingleTaskVariationalGP(X, Y, inducing_points=X[:6].clone())
    model.posterior(X)  # the first call sets its variational distribution
    return model


MODELS = {
    "SingleTaskGP": gp,
    "SingleTaskMultiFidelityGP": lambda: models.SingleTaskMultiFidelityGP(
        X, Y, data_fidelities=[1]
    ),
    "MixedSingleTaskGP": lambda: models.MixedSingleTaskGP(X, Y, cat_dims=[1]),
    "AdditiveMapSaasSingleTaskGP": lambda: models.AdditiveMapSaasSingleTaskGP(X, Y),
    "OrthogonalAdditiveGP": lambda: additive_gp.OrthogonalAdditiveGP(X, Y),
    "RobustRelevancePursuitSingleTaskGP": lambda: (
        robust_relevance_pursuit_model.RobustRelevancePursuitSingleTaskGP(X, Y)
    ),
    "SACGP": lambda: contextual.SACGP(X, Y, None, {"one": [0], "two": [1]}),
    "LCEAGP": lambda: contextual.LCEAGP(X, Y, None, {"one": [0], "two": [1]}),
    "SingleTaskVariationalGP": variational,
    "ApproximateGPyTorchModel": lambda: models.ApproximateGPyTorchModel(variational().model),
    "PairwiseGP": lambda: models.PairwiseGP(X, Y[:, 0].argsort(descending=True).view(5, 2)),
    "ModelList": lambda: models.ModelList(gp(), variational()),
    "ModelListGP": lambda: models.ModelListGP(gp(), gp()),
    "MultiTaskGP": lambda: models.MultiTaskGP(TASKS, Y, -1),
    "KroneckerMultiTaskGP": lambda: models.KroneckerMultiTaskGP(X, TWO),
    "LCEMGP": lambda: contextual_multioutput.LCEMGP(TASKS, Y, -1, output_tasks=[0]),
    "HeterogeneousMTGP": lambda: heterogeneous_mtgp.HeterogeneousMTGP(
        [X[::2], X[1::2, 1:]], [Y[::2], Y[1::2]], None, [[0, 1], [1]], 2
    ),
    "EnsembleMapSaasSingleTaskGP": lambda: models.EnsembleMapSaasSingleTaskGP(X, Y),
    "FullyBayesianSingleTaskGP": lambda: sampled(fully_bayesian.FullyBayesianSingleTaskGP(X, Y)),
    "SaasFullyBayesianSingleTaskGP": lambda: sampled(
        fully_bayesian.SaasFullyBayesianSingleTaskGP(X, Y)
    ),
    "FullyBayesianLinearSingleTaskGP": lambda: sampled(
        fully_bayesian.FullyBayesianLinearSingleTaskGP(X, Y)
    ),
    "SaasFullyBayesianMultiTaskGP": lambda: sampled(
        fully_bayesian_multitask.SaasFullyBayesianMultiTaskGP(TASKS, Y, -1)
    ),
    "EnsembleModel": Members,
    "HigherOrderGP": lambda: models.HigherOrderGP(X, TWO[:, :, None].repeat(1, 1, 2)),
    "LatentKroneckerGP": lambda: latent_kronecker_gp.LatentKroneckerGP(X, X[:2, :1], TWO),
    "GenericDeterministicModel": lambda: models.GenericDeterministicModel(lambda X: X[..., :1]),
    "AffineDeterministicModel": lambda: models.AffineDeterministicModel(X[:2, :1]),
    "AffineFidelityCostModel": models.AffineFidelityCostModel,
    "PosteriorMeanModel": lambda: models.PosteriorMeanModel(gp()),
    "FixedSingleSampleModel": lambda: deterministic.FixedSingleSampleModel(gp()),
}
INPUT_TRANSFORMS = {
    "Normalize": lambda: inward.Normalize(2),
    "InputStandardize": lambda: inward.InputStandardize(2),
    "AffineInputTransform": lambda: inward.AffineInputTransform(2, X[0], X[1]),
    "Log10": lambda: inward.Log10([1]),
    "Warp": lambda: inward.Warp(2, [0], bounds=UNIT),
    "Round": lambda: inward.Round([1], approximate=True, tau=0.2),
    "FilterFeatures": lambda: inward.FilterFeatures(torch.tensor([0])),
    "InteractionFeatures": inward.InteractionFeatures,
    "OneHotToNumeric": lambda: inward.OneHotToNumeric(2),
    "NumericToCategoricalEncoding": lambda: inward.NumericToCategoricalEncoding(
        2, {1: 2}, {1: partial(torch.nn.functional.one_hot, num_classes=2)}
    ),
    "ChainedInputTransform": lambda: inward.ChainedInputTransform(
        a=inward.Log10([1]), b=inward.Normalize(2)
    ),
    "AppendFeatures": lambda: inward.AppendFeatures(X[:3, :1]),
    "InputPerturbation": lambda: inward.InputPerturbation(0.01 * X[:3]),
    "BatchBroadcastedInputTransform": lambda: inward.BatchBroadcastedInputTransform(
        [inward.Normalize(2)] * 2
    ),
    "LearnedFeatureImputation": lambda: inward.LearnedFeatureImputation(
        {0: [0, 1], 1: [1]}, 2, dtype=torch.double
    ),
}
OUTCOME_TRANSFORMS = {
    "Standardize": lambda: outcome.Standardize(1),
    "Log": outcome.Log,
    "Power": lambda: outcome.Power(2.0),
    "Bilog": outcome.Bilog,
    "ChainedOutcomeTransform": lambda: outcome.ChainedOutcomeTransform(
        a=outcome.Power(0.5), b=outcome.Standardize(1)
    ),
}
CASES = {
    **MODELS,
    **{
        name: lambda make=make: gp(input_transform=make())
        for name, make in INPUT_TRANSFORMS.items()
    },
    **{
        name: lambda make=make: gp(outcome_transform=make())
        for name, make in OUTCOME_TRANSFORMS.items()
    },
    "AppendFeatures": lambda: models.SingleTaskGP(
        TASKS, Y, input_transform=INPUT_TRANSFORMS["AppendFeatures"]()
    ),
    "BatchBroadcastedInputTransform": lambda: models.SingleTaskGP(
        X.expand(2, -1, -1),
        Y.expand(2, -1, -1),
        input_transform=INPUT_TRANSFORMS["BatchBroadcastedInputTransform"](),
    ),
    "LearnedFeatureImputation": lambda: models.MultiTaskGP(
        TASKS,
        Y,
        -1,
        output_tasks=[0],
        input_transform=INPUT_TRANSFORMS["LearnedFeatureImputation"](),
    ),
    "StratifiedStandardize": lambda: models.MultiTaskGP(
        TASKS,
        Y,
        -1,
        output_tasks=[1],
        outcome_transform=outcome.StratifiedStandardize(-1, torch.arange(2)),
    ),
}
MANUAL = (Path(__file__).parents[2] / "docs" / "botorch.md").read_text(encoding="utf-8")
VERDICTS = {
    name: verdict
    for names, verdict in re.findall(r"^\| (`.*`) \| (works|refused)", MANUAL, re.MULTILINE)
    for name in re.findall(r"`(\w+)`", names)
}


def build(name):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return CASES[name]().eval()


def test_the_table_is_complete():
    exported = {
        n
        for n in models.__all__
        if inspect.isclass(m := getattr(models, n)) and issubclass(m, models.model.Model)
    }
    transforms = {
        name
        for module, base in ((inward, inward.InputTransform), (outcome, outcome.OutcomeTransform))
        for name, each in vars(module).items()
        if inspect.isclass(each) and issubclass(each, base) and not inspect.isabstract(each)
    }
    assert exported | transforms <= set(CASES) == set(VERDICTS)


@pytest.mark.parametrize("name", CASES)
def test_each_works_or_is_refused_by_name(name):
    model, pending = build(name), INPUTS.sample(1, seed=3)
    if VERDICTS[name] == "refused":
        with pytest.raises(
            (TypeError, ValueError), match=f"This {type(model).__name__} cannot be used: it"
        ):
            bx.qLogPdfL1(model, INPUTS)
        return
    x = INPUTS.sample(4, seed=2).view(2, 2, 2).requires_grad_()
    acqf = bx.qLogPdfL1(model, INPUTS, X_pending=pending, num_points=32)
    value = acqf(x)
    assert (value != acqf.baseline()).all()
    step = torch.tensor([[1.0, -0.5], [0.3, 0.8]]).double() * 1e-5
    slope = (torch.autograd.grad(value.sum(), x)[0] * step).sum((1, 2))
    assert torch.allclose(slope, (acqf(x + step) - acqf(x - step)) / 2, rtol=0.01, atol=1e-10)
    assert bx.qGeneralizedLikelihoodWeighted(model, INPUTS, num_points=32)(x).isfinite().all()


# These have no `condition_on_observations` that takes a batch of runs with one result for each.
NO_FANTASIES = {
    "SingleTaskVariationalGP",
    "ApproximateGPyTorchModel",
    "PairwiseGP",
    "ModelList",
    "MultiTaskGP",
    "KroneckerMultiTaskGP",
    "LCEMGP",
    "HeterogeneousMTGP",
    "SaasFullyBayesianMultiTaskGP",
    "EnsembleModel",
    "LearnedFeatureImputation",
    "StratifiedStandardize",
}


@pytest.mark.parametrize("name", [name for name in CASES if VERDICTS[name] == "works"])
def test_fantasies_give_the_closed_form_or_are_refused_by_name(name):
    model, options = build(name), {"X_pending": INPUTS.sample(1, seed=3), "num_points": 32}
    if name in NO_FANTASIES:
        with pytest.raises((TypeError, ValueError), match=r"(?s)This \w+ cannot be used.*'auto'"):
            bx.qLogPdfL1(model, INPUTS, variance="fantasy", **options)
        return
    x = INPUTS.sample(4, seed=2).view(2, 2, 2)
    closed, fantasy = (
        bx.qLogPdfL1(model, INPUTS, variance=v, **options) for v in ("auto", "fantasy")
    )
    assert torch.allclose(fantasy(x), closed(x), rtol=1e-3)


def test_a_multi_task_model_learns_from_a_run_as_if_it_had_been_trained_on_it():
    def model(X, Y):
        return models.MultiTaskGP(
            X, Y, -1, torch.full_like(Y, 1e-3), output_tasks=[0], outcome_transform=None
        )

    before, x = model(TASKS, Y).eval(), torch.tensor([[0.9, 0.2]]).double()
    after = model(
        torch.cat([TASKS, torch.tensor([[0.9, 0.2, 0.0]])]),
        torch.cat([Y, before.posterior(x).mean]),
    )
    for theirs, ours in zip(before.parameters(), after.parameters(), strict=True):
        ours.data = theirs.data
    (cache,) = bx.qLogPdfL1(before, INPUTS, num_points=32).caches
    posterior = after.eval().posterior(cache.points)
    upper = (posterior.mean + 1.96 * posterior.variance.sqrt()).flatten()
    assert torch.allclose(cache.bounds(x[None])[1].flatten(), upper, atol=1e-5)


@pytest.mark.parametrize("name", ["MultiTaskGP", "KroneckerMultiTaskGP"])
def test_each_output_gets_its_own_block_of_the_covariance(name):
    for response in responses(build(name), Space(INPUTS)):
        (latent,) = response.latents
        moments = latent.moments(X)
        assert torch.allclose(
            latent.covariance(moments, moments).diagonal(0, -2, -1), moments.variance
        )


def test_a_transform_that_cannot_take_the_inputs_is_refused():
    inputs = bx.Independent({"a": stats.beta(3, 3), "b": stats.norm(0.5, 0.15)})
    with pytest.raises(ValueError, match="This SingleTaskGP cannot be used"):
        bx.qLogPdfL1(build("Log10"), inputs)
    with pytest.raises(ValueError, match="Power transform decreases"):
        bx.qLogPdfL1(gp(outcome_transform=outcome.Power(-1.0)), INPUTS)

"""The latent GP of a user's own BoTorch model, which is read without being changed."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gpytorch
import torch
from botorch.cross_validation import loo_cv
from botorch.exceptions import BotorchTensorDimensionError
from botorch.models.ensemble import EnsembleModel
from botorch.models.heterogeneous_mtgp import HeterogeneousMTGP
from botorch.models.model import Model
from botorch.models.transforms.outcome import Power, StratifiedStandardize
from botorch.posteriors import GPyTorchPosterior
from botorch.settings import propagate_grads
from botorch.utils.transforms import is_ensemble
from gpytorch.distributions import MultitaskMultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from torch import Tensor
from torch.nn.functional import pad

from botorch_extreme.inputs.space import Space
from botorch_extreme.models.latent import LatentGP, LatentMoments, whiten
from botorch_extreme.models.responses.ensemble import EnsembleGP

_CHUNK = 128  # a posterior at n points builds n x n covariances
_LEAST_NOISE = 1e-4  # of the variance, for a model that does not report its noise


class PosteriorGP(LatentGP):
    """One output of a model with a Gaussian posterior, read through `posterior` alone.

    It works on a frozen copy. That leaves the user's model unchanged, and makes
    GPyTorch's gradients through a fantasy model correct.

    Args:
        model: The user's model.
        output: The index of the output to read.
        probe: `n x d` typical points, at which the model is checked and its noise is averaged.
    """

    def __init__(self, model: Model, output: int, probe: Tensor) -> None:
        model = frozen_copy(model)
        self._model: Any = model  # its parts are attributes that only some models have
        self._output, self._ensemble = output, is_ensemble(model)
        self._transform = _take_outcome_transform(model)
        if isinstance(model, HeterogeneousMTGP):  # it alone wants its target task, 0, as a column
            with_task = model.posterior
            model.__dict__["posterior"] = lambda X, **how: with_task(pad(X, (0, 1)), **how)
        probe = probe.to(next(model.parameters(), probe))
        posterior = model.posterior(probe[:3])
        if not isinstance(posterior, GPyTorchPosterior):
            raise TypeError("it has no Gaussian posterior. Use a Gaussian process.")
        if posterior.mean.shape[-2:] != (3, model.num_outputs):
            raise ValueError(
                f"it does not give one prediction of each output for each point{_culprit(model)}."
            )
        moments = PosteriorGP.moments(self, probe)
        if moments.mean.ndim != 2:
            raise ValueError("it is a batch of models. Pass one model at a time.")
        self.noise = self._mean_noise(probe, moments)

    def _column(self, values: Tensor) -> Tensor:
        """Select this output from a posterior's `... x n x m` values, as `... x S x n`."""
        return values[..., self._output] if self._ensemble else values[..., None, :, self._output]

    def _mean_noise(self, probe: Tensor, moments: LatentMoments) -> Tensor:
        try:
            noisy = self._column(_variance(self._model.posterior(probe, observation_noise=True)))
        except NotImplementedError:  # as for a model of preferences
            noisy = moments.variance * (1 + _LEAST_NOISE)
        rounding = torch.finfo(probe.dtype).eps * moments.variance.amax(-1, keepdim=True)
        return torch.maximum((noisy - moments.variance).mean(-1, keepdim=True), rounding)

    # Not every model takes batches of points, so they are flattened, and the results reshaped.

    def moments(self, X: Tensor) -> LatentMoments:
        posteriors = map(self._model.posterior, X.flatten(0, -2).split(_CHUNK))
        chunks = [(self._column(each.mean), self._column(_variance(each))) for each in posteriors]
        mean, variance = (
            torch.cat(parts, -1).unflatten(-1, X.shape[:-1]).movedim(-X.ndim, -2)
            for parts in zip(*chunks, strict=True)
        )
        return LatentMoments(mean, variance, points=X)

    def covariance(self, a: LatentMoments, b: LatentMoments) -> Tensor:
        left, parts = a.points.flatten(0, -2), []
        for chunk in [left[:0]] if a is b else b.points.flatten(0, -2).split(_CHUNK):
            joint = self._model.posterior(torch.cat([left, chunk])).distribution
            whole = _covariance_of(joint, self._output)
            parts.append(whole[..., : len(left), 0 if a is b else len(left) :])
        k = torch.cat(parts, -1).reshape(-1, len(left), b.points[..., 0].numel())
        i = torch.arange(k.shape[-2]).view(a.points.shape[:-1])
        j = torch.arange(k.shape[-1]).view(b.points.shape[:-1])
        return k[:, i[..., :, None], j[..., None, :]].movedim(0, -3)

    def to_output(self, latent: Tensor) -> Tensor:
        if self._transform is None:
            return latent
        columns = latent.reshape(-1, 1).expand(-1, self._model.num_outputs)
        outputs = self._transform.untransform(columns)[0][..., self._output]
        return outputs.reshape(-1, *latent.shape)[0]  # an ensemble repeats it for each member

    def fantasy_variance(self, X: Tensor, points: Tensor) -> Tensor:
        """Return `variance_after` at `N` points, by the model's `condition_on_observations`."""
        model = self._model
        Y = model.posterior(X).mean.detach()
        options = {}
        if isinstance(getattr(model, "likelihood", None), FixedNoiseGaussianLikelihood):
            noise = model.likelihood.noise.mean(-1)
            options["noise"] = noise.reshape(-1)[: model.num_outputs].expand_as(Y)
        if self._ensemble:
            X = X.unsqueeze(-3).expand(*Y.shape[:-1], -1)
        with (
            propagate_grads(True),
            gpytorch.settings.detach_test_caches(False),
            gpytorch.settings.min_fixed_noise(0.0, 0.0),
        ):
            fantasy = model.condition_on_observations(X, Y, **options)
            parts = [_variance(fantasy.posterior(chunk)) for chunk in points.split(_CHUNK)]
        return self._column(torch.cat(parts, -2))


class ExactGP(PosteriorGP):
    """An exact Gaussian process, with all that does not depend on the query cached."""

    def __init__(self, model: Model, output: int, probe: Tensor) -> None:
        super().__init__(model, output, probe)
        train = self._model.train_inputs[0]  # already transformed, as the model is in eval mode
        self._train = train.reshape(-1, *train.shape[-2:])[0]
        prior = self._model.likelihood(self._model.forward(train), train)
        self._root = torch.linalg.cholesky(self._own(prior.covariance_matrix))
        residual = self._own((self._model.train_targets - prior.mean).unsqueeze(-1))
        self._white = whiten(self._root, residual)

    def _own(self, values: Tensor) -> Tensor:
        """Select this output from the model's `... x batch x n x m` values. S replaces batch."""
        if self._ensemble:
            return values
        if self._model.num_outputs > 1:
            return values[..., self._output : self._output + 1, :, :]
        return values.unsqueeze(-3)

    def _batched(self, u: Tensor) -> Tensor:
        batch = len(self._root) if self._ensemble else self._model.num_outputs
        if batch == 1 and not self._ensemble:
            return u
        return u.unsqueeze(-3).expand(*u.shape[:-2], batch, -1, -1)

    def _prior(self, a: Tensor, b: Tensor) -> Tensor:
        # One kernel matrix serves all batches of `a`.
        if a.ndim == 2:  # not every kernel broadcasts
            a = a.expand(*b.shape[:-2], -1, -1)
        flat = a.flatten(0, -2) if b.ndim == 2 else a
        k = self._own(self._model.covar_module(self._batched(flat), self._batched(b)).to_dense())
        return k.unflatten(1, a.shape[:-1]).movedim(0, -3) if b.ndim == 2 else k

    def moments(self, X: Tensor) -> LatentMoments:
        u = self._model.transform_inputs(X)
        flat = self._batched(u.flatten(0, -2))
        mean, variance = (
            self._own(values.unsqueeze(-1)).unflatten(1, u.shape[:-1]).movedim(0, -3).squeeze(-1)
            for values in (self._model.mean_module(flat), self._model.covar_module(flat, diag=True))
        )
        v = whiten(self._root, self._prior(u, self._train).mT).mT
        mean = mean + (v @ self._white).squeeze(-1)
        return LatentMoments(mean, variance - v.square().sum(-1), points=u, whitened=v)

    def covariance(self, a: LatentMoments, b: LatentMoments) -> Tensor:
        prior = self._prior(a.points, b.points)
        return prior - torch.einsum("...snt,...smt->...snm", a.whitened, b.whitened)

    def leave_one_out(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the `n` latent results, and the mean and variance of each given the others."""
        found = loo_cv(self._model)
        posterior: Any = found.posterior
        if self._ensemble:
            mean, variance = posterior.mixture_mean, posterior.mixture_variance
        else:
            mean, variance = posterior.mean, _variance(posterior)
        count, outputs = len(self._train), self._model.num_outputs
        observed = found.observed_Y.reshape(-1, count, outputs)[0]
        observed, mean, variance = (
            each.reshape(count, outputs)[:, self._output] for each in (observed, mean, variance)
        )
        return observed, mean, variance

    def rows_at(self, space: Space) -> Tensor:
        """Return whether each of the `n` runs is at the target fidelity of a space."""
        target = self._model.transform_inputs(space.runs(space.inputs.bounds).to(self._train))
        further = slice(space.inputs.dim, len(space.run_columns))
        return self._train[:, further].isclose(target[0, further]).all(-1)

    @property
    def infers_noise(self) -> bool:
        """Whether the noise was fitted, and not stated."""
        return not isinstance(self._model.likelihood, FixedNoiseGaussianLikelihood)

    def agrees_with_posterior(self, probe: Tensor) -> bool:
        """Return whether the closed form gives what the model's own `posterior` does."""
        probe = probe.to(self.noise).unflatten(0, (2, -1))
        ours, theirs = self.moments(probe), PosteriorGP.moments(self, probe)
        gap = self.covariance(ours, ours) - PosteriorGP.covariance(self, theirs, theirs)
        tolerance = torch.finfo(probe.dtype).eps ** 0.3
        size = 1e-2 * (theirs.variance + ours.whitened.square().sum(-1)).max()
        mean_scale = theirs.mean.abs() + 10 * size.sqrt()
        return bool(
            ((ours.variance - theirs.variance).abs() <= tolerance * (theirs.variance + size)).all()
            and gap.abs().max() <= tolerance * (theirs.variance.max() + size)
            and ((ours.mean - theirs.mean).abs() <= tolerance * mean_scale).all()
        )


def latent_gp_of(model: Model, output: int, probe: Tensor) -> LatentGP:
    """Return one output of `model`, in closed form if that is right at `n x d` test points."""
    with refusing(model):
        if isinstance(model, EnsembleModel):
            probe = probe.to(next(model.parameters(), probe))
            return EnsembleGP(frozen_copy(model), output, probe)
        try:
            general = PosteriorGP(model, output, probe)
        except (RuntimeError, IndexError, BotorchTensorDimensionError) as error:
            raise ValueError(
                f"it cannot predict at points with {probe.shape[-1]} inputs: {error}"
            ) from error
    if isinstance(model, gpytorch.models.ExactGP):
        try:
            exact = ExactGP(model, output, probe)
            if exact.agrees_with_posterior(probe):
                return exact
        except (RuntimeError, AttributeError, IndexError, TypeError, ValueError):
            pass  # a structure of its own, such as a multi-task model
    return general


@contextmanager
def refusing(model: Model, cure: str = "") -> Iterator[None]:
    """Re-raise any error from a user's model with a message that names the model."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # a model may raise anything
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"This {type(model).__name__} cannot be used: {error}{cure}") from error


def _culprit(model: Model) -> str:
    """Return the end of a message that names a one-to-many input transform, if there is one."""
    names = [type(m).__name__ for m in model.modules() if getattr(m, "is_one_to_many", False)]
    return f", because of its {names[-1]}. Use the model without that" if names else ""


class _SafePower(Power):
    """A `Power` that maps negative values to 0, where the original is NaN or not monotone."""

    def untransform(self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None) -> Any:
        return super().untransform(Y.clamp_min(1e-12), Yvar, X)


def _take_outcome_transform(model: Any) -> Any:
    """Remove a model's outcome transform and return it, unless it depends on the inputs."""
    transform = getattr(model, "outcome_transform", None)
    if transform is None or isinstance(transform, StratifiedStandardize):  # that one is linear
        return None
    del model.outcome_transform
    for part in transform.modules():
        if type(part) is Power:
            if part.power < 0:
                raise ValueError("its Power transform decreases. Give it a positive power.")
            part.__class__ = _SafePower
    return transform


def frozen_copy(model: Model) -> Model:
    """Return a copy of a model in eval mode, whose parameters need no gradients."""
    # Cached tensors that belong to a graph cannot be copied, so stand-ins are given for them.
    stand_ins: dict[int, Any] = {
        id(value): value.detach().clone()
        for module in model.modules()
        for value in [
            *vars(module).values(),
            *module.buffers(recurse=False),
            *(getattr(module, "train_inputs", None) or ()),
        ]
        if isinstance(value, Tensor) and not value.is_leaf
    }
    caches = (v for m in model.modules() for k, v in vars(m).items() if k.endswith("memoize_cache"))
    stand_ins |= {id(cache): {} for cache in caches}
    return copy.deepcopy(model, stand_ins).eval().requires_grad_(False)


def _covariance_of(joint: Any, output: int) -> Tensor:
    """Return one output's block of a joint covariance, avoiding GPyTorch's sparse indexing."""
    if not isinstance(joint, MultitaskMultivariateNormal):
        return joint.covariance_matrix
    n, m = joint.mean.shape[-2:]
    own = slice(output, None, m) if joint._interleaved else slice(output * n, (output + 1) * n)
    return joint.covariance_matrix[..., own, own]


def _variance(posterior: GPyTorchPosterior) -> Tensor:
    with gpytorch.settings.min_variance(-float("inf"), -float("inf")):
        return posterior.distribution.variance.reshape(posterior.mean.shape)

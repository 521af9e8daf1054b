"""A user's own BoTorch model, read without being changed."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import gpytorch
import torch
from botorch.exceptions import BotorchTensorDimensionError
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from botorch.settings import propagate_grads
from botorch.utils.transforms import is_ensemble
from gpytorch.distributions import MultitaskMultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from torch import Tensor

from botorch_extreme.models.latent import LatentMoments, concatenate, whiten
from botorch_extreme.models.views.base import LeaveOneOut, OutputView

_CHUNK = 128  # a posterior at n points builds n x n covariances


class PosteriorView(OutputView):
    """One output of a model with a Gaussian posterior, read through `posterior` alone.

    It works on a frozen copy. That leaves the user's model alone, and it is what makes
    GPyTorch's gradients through a fantasy right.
    """

    exact = False

    def __init__(self, model: Model, output: int, probe: Tensor) -> None:
        model = _frozen_copy(model)
        self._model: Any = model  # its parts are attributes that only some models have
        self._output, self._ensemble = output, is_ensemble(model)
        self._transform = getattr(model, "outcome_transform", None)
        if self._transform is not None:
            del model.outcome_transform
        probe = probe.to(next(model.parameters(), probe))
        if not isinstance(model.posterior(probe), GPyTorchPosterior):
            raise TypeError(
                f"{type(model).__name__} has no Gaussian posterior. Use a Gaussian process."
            )
        moments = PosteriorView.moments(self, probe)
        if moments.mean.ndim != 2:
            raise ValueError("A batch of models is not supported. Pass one model at a time.")
        self.noise = self._mean_noise(probe, moments)

    def _column(self, values: Tensor) -> Tensor:
        """From a posterior's `... x n x m` values to `... x S x n`."""
        return values[..., self._output] if self._ensemble else values[..., None, :, self._output]

    def _mean_noise(self, probe: Tensor, moments: LatentMoments) -> Tensor:
        noisy = self._column(_variance(self._model.posterior(probe, observation_noise=True)))
        rounding = torch.finfo(probe.dtype).eps * moments.variance.amax(-1, keepdim=True)
        return torch.maximum((noisy - moments.variance).mean(-1, keepdim=True), rounding)

    def moments(self, X: Tensor) -> LatentMoments:
        parts = []
        for chunk in X.split(_CHUNK, -2):
            posterior = self._model.posterior(chunk)
            mean, variance = self._column(posterior.mean), self._column(_variance(posterior))
            parts.append(LatentMoments(mean, variance, points=chunk))
        return LatentMoments.join(parts)

    def covariance(self, a: LatentMoments, b: LatentMoments) -> Tensor:
        n, parts = a.mean.shape[-1], []
        for chunk in b.points.split(_CHUNK, -2):
            joint = self._model.posterior(concatenate([a.points, chunk], -2)).distribution
            if isinstance(joint, MultitaskMultivariateNormal):
                joint = joint[..., self._output]
            parts.append(joint.covariance_matrix[..., :n, n:])
        return torch.cat(parts, -1) if self._ensemble else torch.cat(parts, -1).unsqueeze(-3)

    def to_output(self, latent: Tensor) -> Tensor:
        if self._transform is None:
            return latent
        columns = latent.reshape(-1, 1).expand(-1, self._model.num_outputs)
        return self._transform.untransform(columns)[0][..., self._output].reshape(latent.shape)

    def fantasy_variance(self, X: Tensor, points: Tensor) -> Tensor:
        model = self._model
        Y = model.posterior(X).mean.detach()
        options = {}
        if isinstance(getattr(model, "likelihood", None), FixedNoiseGaussianLikelihood):
            noise = model.likelihood.noise.mean(-1)
            options["noise"] = noise.reshape(-1)[: model.num_outputs].expand_as(Y)
        if self._ensemble:
            X = X.unsqueeze(-3).expand(*Y.shape[:-1], -1)
        with _true_gradients():
            fantasy = model.condition_on_observations(X, Y, **options)
            parts = [_variance(fantasy.posterior(chunk)) for chunk in points.split(_CHUNK)]
        return self._column(torch.cat(parts, -2))


class ExactGPView(PosteriorView):
    """An exact Gaussian process, with all that does not depend on the query cached."""

    exact = True

    def __init__(self, model: Model, output: int, probe: Tensor) -> None:
        super().__init__(model, output, probe)
        train = self._model.train_inputs[0]  # already transformed, as the model is in eval mode
        self._train = train.reshape(-1, *train.shape[-2:])[0]
        prior = self._model.likelihood(self._model.forward(train), train)
        self._root = torch.linalg.cholesky(self._own(prior.covariance_matrix))
        residual = self._own((self._model.train_targets - prior.mean).unsqueeze(-1))
        self._white = whiten(self._root, residual)

    def _own(self, values: Tensor) -> Tensor:
        """From the model's `... x batch x n x m` values to this output's `... x S x n x m`."""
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
        return self._prior(a.points, b.points) - torch.einsum(
            "...snt,...smt->...snm", a.whitened, b.whitened
        )

    def leave_one_out(self) -> LeaveOneOut | None:
        precision = torch.cholesky_inverse(self._root).diagonal(0, -2, -1)
        alpha = torch.linalg.solve_triangular(self._root.mT, self._white, upper=True).squeeze(-1)
        targets = self._model.train_targets.reshape(-1, precision.shape[-1])
        latent = targets[0 if self._ensemble else self._output]
        means = latent - alpha / precision
        variance = (1 / precision).mean(0) + means.var(0, correction=0)
        inferred = not isinstance(self._model.likelihood, FixedNoiseGaussianLikelihood)
        return self._leave_one_out_table(latent, means.mean(0), variance, inferred)

    def agrees_with_posterior(self, probe: Tensor) -> bool:
        """Whether the closed form gives what the model's own `posterior` does."""
        probe = probe.to(self.noise)
        ours, theirs = self.moments(probe), PosteriorView.moments(self, probe)
        tolerance = torch.finfo(probe.dtype).eps ** 0.3
        size = 1e-2 * (theirs.variance + ours.whitened.square().sum(-1)).max()
        return bool(
            ((ours.variance - theirs.variance).abs() <= tolerance * (theirs.variance + size)).all()
            and (
                (ours.mean - theirs.mean).abs()
                <= tolerance * (theirs.mean.abs() + 10 * size.sqrt())
            ).all()
        )


def view_of(model: Model, output: int, probe: Tensor) -> OutputView:
    """One output of `model`, in closed form if that gives its posterior at `n x d` points."""
    try:
        general = PosteriorView(model, output, probe)
    except (RuntimeError, IndexError, BotorchTensorDimensionError) as error:
        raise ValueError(
            f"The model cannot predict at points with {probe.shape[-1]} inputs: {error}"
        ) from error
    if isinstance(model, gpytorch.models.ExactGP):
        try:
            exact = ExactGPView(model, output, probe)
            if exact.agrees_with_posterior(probe):
                return exact
        except (RuntimeError, AttributeError, IndexError):
            pass  # a structure of its own, such as a multi-task model
    return general


def _frozen_copy(model: Model) -> Model:
    # Cached tensors that belong to a graph cannot be copied, so stand-ins are given for them.
    stand_ins = {
        id(value): value.detach().clone()
        for module in model.modules()
        for value in [
            *vars(module).values(),
            *module.buffers(recurse=False),
            *(getattr(module, "train_inputs", None) or ()),
        ]
        if isinstance(value, Tensor) and not value.is_leaf
    }
    return copy.deepcopy(model, stand_ins).eval().requires_grad_(False)


def _variance(posterior: GPyTorchPosterior) -> Tensor:
    with gpytorch.settings.min_variance(-float("inf"), -float("inf")):
        return posterior.distribution.variance.reshape(posterior.mean.shape)


@contextmanager
def _true_gradients() -> Iterator[None]:
    with ExitStack() as stack:
        stack.enter_context(propagate_grads(True))
        stack.enter_context(gpytorch.settings.detach_test_caches(False))
        stack.enter_context(gpytorch.settings.min_fixed_noise(0.0, 0.0))
        yield

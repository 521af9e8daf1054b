"""The responses of a user's own BoTorch model."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from botorch.models import KroneckerMultiTaskGP, MultiTaskGP, SingleTaskMultiFidelityGP
from botorch.models.kernels import (
    DownsamplingKernel,
    ExponentialDecayKernel,
    LinearTruncatedFidelityKernel,
)
from botorch.models.model import Model
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from botorch_extreme.core.fidelities import Fidelities
from botorch_extreme.inputs.space import Space
from botorch_extreme.models.latent import LatentGP, MappedGP
from botorch_extreme.models.responses.base import LeaveOneOut, Response
from botorch_extreme.models.responses.gaussian import (
    ExactGP,
    PosteriorGP,
    frozen_copy,
    latent_gp_of,
)

_BOTORCH_TARGET = Fidelities((1.0,), (1.0,))  # by BoTorch's convention, the target is 1


class UserResponse(Response):
    """One output of a model that is read through its posterior."""

    def __init__(self, gp: LatentGP, space: Space) -> None:
        self._gp = gp
        super().__init__(space, [MappedGP(gp, self._as_runs)])

    def _as_runs(self, X: Tensor) -> Tensor:
        """Return runs as they are, and bare inputs as runs at the target fidelity."""
        return self.space.runs(X) if X.shape[-1] == self.space.inputs.dim else X

    @cached_property
    @torch.no_grad()
    def left_out(self) -> LeaveOneOut | None:
        if not isinstance(self._gp, ExactGP):
            return None
        rows = self._gp.rows_at(self.space)
        latent, mean, variance = (each[rows] for each in self._gp.leave_one_out())
        return LeaveOneOut.of(self._gp, latent, mean, variance, noisy=self._gp.infers_noise)

    def fantasy_variances(self, runs: Tensor, X: Tensor) -> list[Tensor]:
        if not isinstance(self._gp, PosteriorGP):
            return super().fantasy_variances(runs, X)
        return [self._gp.fantasy_variance(runs, self.space.runs(X))]


@torch.no_grad()
def user_responses(model: Model, space: Space) -> list[Response]:
    """Return one response for each output of a user's model."""
    if _has_fidelity_column(model, space.inputs.dim) and not space.fidelities:
        space = replace(space, fidelities=_BOTORCH_TARGET)
    probe = space.runs(space.inputs.sample(8, seed=0))
    gps = [latent_gp_of(model, output, probe) for output in range(model.num_outputs)]
    return [UserResponse(gp, space) for gp in gps]


@torch.no_grad()
def output_correlation(model: Model, space: Space) -> Tensor | None:
    """Return the typical posterior correlation of a multi-task model's outputs at one point."""
    if not isinstance(model, MultiTaskGP | KroneckerMultiTaskGP) or is_ensemble(model):
        return None
    frozen: Any = frozen_copy(model)
    probe = space.runs(space.inputs.sample(8, seed=0)).to(frozen.train_inputs[0])
    posteriors = (frozen.posterior(point[None]) for point in probe)
    found = [
        each.distribution.covariance_matrix for each in posteriors if hasattr(each, "distribution")
    ]
    if not found:  # its outcome transform is not linear
        return None
    covariances = torch.stack(found)
    sizes = covariances.diagonal(0, -2, -1).sqrt()
    return (covariances / sizes[:, None] / sizes[..., None]).mean(0)


def _has_fidelity_column(model: Model, dim: int) -> bool:
    """Return whether this is BoTorch's multi-fidelity model, with one further column."""
    if not isinstance(model, SingleTaskMultiFidelityGP) or model.train_inputs[0].shape[-1] == dim:
        return False
    columns: set[int] = set()
    for kernel in model.modules():
        if isinstance(kernel, LinearTruncatedFidelityKernel):
            columns |= set(kernel.fidelity_dims)
        elif isinstance(kernel, DownsamplingKernel | ExponentialDecayKernel):
            columns |= set(kernel.active_dims.tolist())
    if columns != {dim}:
        raise ValueError(
            f"This {type(model).__name__} has its fidelities in the columns {sorted(columns)}. "
            f"Give it the {dim} inputs first, and then one fidelity."
        )
    return True

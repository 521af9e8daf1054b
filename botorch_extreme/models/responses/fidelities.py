"""A model and its coarse models, as latent GPs over the inputs and the fidelity."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from botorch_extreme.models.base import FittedModel
from botorch_extreme.models.components.average import ModelAverage
from botorch_extreme.models.components.coupled import CoupledGP
from botorch_extreme.models.extreme_gp import ExtremeGP
from botorch_extreme.models.latent import LatentGP, LatentMoments, MappedGP
from botorch_extreme.models.stochastic_gp import StochasticGP


class JointGP(LatentGP):
    """The joint posterior of an `ExtremeGP` and its coarse models, each in its own latent space.

    A point without a fidelity column is at the target. Two such points have the model's own
    covariance. For any other pair,

        k(p, p') = A(p) c(p, p') A(p') - V(p) . V(p')

    c is the coarse covariance before the fine runs, A is the slope of a latent value with respect
    to the coarse one, and V stacks what the fine runs explain in each coupled component. So a
    coarse run teaches nothing of the finest fidelity unless some component is coupled.

    If one is, the uncoupled components are left out. They fit just as well while the coarse runs
    are few, and no coarse run reduces their variance, so they would hide what more are worth.

    Args:
        model: The model of the finest fidelity.
        values: What stands in the last column for each fidelity, the coarsest first.
    """

    def __init__(self, model: ExtremeGP, values: Sequence[float]) -> None:
        _check_count(model, values)
        if model.latent_gp is not model.average:
            model = model.refit(slice(None))
        assert model.coarse is not None
        self._average, self._values = _coupled_part(model.average), list(values)
        self._dim, self.noise, self._nested = model.inputs.dim, self._average.noise, len(values) > 2
        self._coarse: LatentGP = (
            JointGP(model.coarse, values[:-1]) if self._nested else model.coarse.latent_gp
        )
        self._coupled = [
            (k, each)
            for k, each in enumerate(self._average.components)
            if isinstance(each, CoupledGP)
        ]
        if self._coupled:  # all of them have the same runs
            self._runs = self._coarse.moments(self._coupled[0][1].inputs)

    def _is_fine(self, X: Tensor) -> Tensor:
        """Return `... x 1 x n` booleans: whether each of `... x n` points is at the target."""
        if X.shape[-1] == self._dim:
            return torch.ones_like(X[..., None, :, 0], dtype=torch.bool)
        nearest = (X[..., -1:] - X.new_tensor(self._values)).abs().argmin(-1)
        return (nearest == len(self._values) - 1).unsqueeze(-2)

    def _below(self, X: Tensor, is_fine: Tensor) -> Tensor:
        """Return the points for the coarse model. One at the target moves down one fidelity."""
        if not self._nested or X.shape[-1] == self._dim:
            return X[..., : self._dim]
        return torch.cat([X[..., :-1], X[..., -1:].where(~is_fine.mT, self._values[-2])], -1)

    def moments(self, X: Tensor) -> LatentMoments:
        is_fine, average = self._is_fine(X), self._average
        coarse = self._coarse.moments(self._below(X, is_fine))
        fine = average.moments(X[..., : self._dim], None if self._nested else coarse)
        slope, rows = torch.zeros_like(fine.mean), [fine.mean.mT[..., :0]]
        for k, component in self._coupled:
            own, root = fine.parts[k], average.weights[k] ** 0.5
            slope = slope + root * fine.slopes[..., k] * own.parts[0].slopes[..., 0]
            v = fine.slopes[..., k].mT * own.whitened
            if not is_fine.all():
                explained = component.whiten_coarse(self._coarse.covariance(coarse, self._runs))
                v = v.where(is_fine.mT, root * explained)
            rows.append(component.fit.amplitude**0.5 * v)
        V = torch.cat(rows, -1)
        return LatentMoments(
            fine.mean.where(is_fine, coarse.mean),
            fine.variance.where(is_fine, coarse.variance - V.square().sum(-1).unsqueeze(-2)),
            points=is_fine.mT,
            whitened=V,
            slopes=slope.where(is_fine, 1.0).unsqueeze(-1),
            parts=(fine, coarse),
        )

    def covariance(self, a: LatentMoments, b: LatentMoments) -> Tensor:
        both_fine = (a.points & b.points.mT).unsqueeze(-3)
        own = self._average.covariance(a.parts[0], b.parts[0]) if both_fine.any() else 0.0
        if isinstance(own, Tensor) and both_fine.all():
            return own
        shared = a.slopes * self._coarse.covariance(a.parts[1], b.parts[1]) * b.slopes.mT
        return torch.where(both_fine, own, shared - (a.whitened @ b.whitened.mT).unsqueeze(-3))

    def noise_at(self, X: Tensor) -> Tensor:
        is_fine = self._is_fine(X)
        return self.noise.where(is_fine, self._coarse.noise_at(self._below(X, is_fine)))

    def to_output(self, latent: Tensor) -> Tensor:
        return self._average.to_output(latent)


def _coupled_part(average: ModelAverage) -> ModelAverage:
    if not average.coupling:
        return average
    pairs = zip(average.components, average.weights, strict=True)
    kept = {each: weight / average.coupling for each, weight in pairs if each.fit.coupled}
    return ModelAverage(list(kept), list(kept.values()), average.units)


def joint_site_gps(model: StochasticGP, values: Sequence[float]) -> list[LatentGP]:
    """Return the location and the log scale, over a fidelity column that holds these `values`."""
    _check_count(model, values)
    return [MappedGP(gp, partial(_with_depth, model.inputs.dim, values)) for gp in model.lead.gps]


def _with_depth(dim: int, values: Sequence[float], X: Tensor) -> Tensor:
    """Replace any fidelity column by the number of levels below the target."""
    level = (X[..., dim:, None] - X.new_tensor(values)).abs().argmin(-1)
    return torch.cat([X[..., :dim], (len(values) - 1 - level).to(X)], -1)


def _check_count(model: FittedModel, values: Sequence[float]) -> None:
    count, below = 1, model.coarse
    while below is not None:
        count, below = count + 1, below.coarse
    if count != len(values):
        raise ValueError(
            f"fidelities needs one entry for the {type(model).__name__}, and one for each `coarse` "
            "model under it."
        )

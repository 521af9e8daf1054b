"""The default surrogate, as a BoTorch model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.posteriors import Posterior
from botorch.sampling import MCSampler
from torch import Tensor

from botorch_extreme.core.arrays import as_array, quantise, shuffled
from botorch_extreme.core.threads import one_thread
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.models.base import FittedModel
from botorch_extreme.models.components.average import (
    ModelAverage,
    Units,
    average_by_errors,
    average_models,
)
from botorch_extreme.models.components.plateau import fits_with_plateau
from botorch_extreme.models.components.smooth import SmoothGP
from botorch_extreme.models.fitting.censored import CensoredData, bound_site, plateau_sides
from botorch_extreme.models.fitting.coarse import CoarseTrend
from botorch_extreme.models.fitting.coordinates import Coordinates
from botorch_extreme.models.fitting.posterior import MAPFit, score
from botorch_extreme.models.fitting.spec import TrainingData
from botorch_extreme.models.latent import ConditionedGP, LatentGP
from botorch_extreme.models.many.gradients import select_with_gradients
from botorch_extreme.models.many.guides import LEAST_RUNS, EntryKind, GuidedCoordinates
from botorch_extreme.models.many.selection import select, select_coupled
from botorch_extreme.models.warped import GaussianPosterior, WarpedPosterior

_WIDE_RATIO = 300  # of the greatest result to the least, above which an output spans decades


class ExtremeGP(FittedModel):
    """A Gaussian process that interpolates a simulator, and selects its own kernel and warps.

    It is fitted as it is built. Kernels, warps of the inputs, transforms of the output and a
    noise term compete by their evidence, and the best few models are averaged. The same runs
    always give the same model.

    Args:
        train_X: The `n x d` inputs of the runs, in physical units.
        train_Y: Their `n x 1` results.
        train_Yvar: Their `n x 1` noise variances, if any are known. NaN means not stated,
            and 0 noiseless.
        inputs: The distribution of the inputs.
        output_transform: `"log"` or `"none"` fixes the transform of the output.
        coarse: A model of a cheaper, less accurate simulator. Models that follow it then compete
            with those that ignore it. This one stays a model of its own runs' simulator.
        train_gradients: The `n x d` derivatives of the results by the inputs, if the simulator
            gives them. NaN means not known. Models that use them then compete with those that
            do not.

    Example:
        >>> import botorch_extreme as bx
        >>> from scipy import stats
        >>> inputs = bx.Independent({"a": stats.norm(), "b": stats.norm()})
        >>> X = 2 * inputs.sample(12, seed=0)
        >>> model = bx.ExtremeGP(X, X[:, :1] + X[:, 1:].sin(), inputs=inputs)
        >>> round(model.posterior(X.new_tensor([[1.0, 0.0]])).mean.item(), 1)
        1.0
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        *,
        inputs: InputDistribution,
        output_transform: str = "auto",
        coarse: Self | None = None,
        train_gradients: Tensor | None = None,
    ) -> None:
        details = self._own_details()
        if train_gradients is not None:
            if train_gradients.shape != train_X.shape or train_gradients.isinf().any():
                raise ValueError(
                    f"train_gradients must have the shape of train_X, {tuple(train_X.shape)}, and "
                    f"no infinite value. Its shape is {tuple(train_gradients.shape)}."
                )
            details["gradients"] = train_gradients
        super().__init__(train_X, train_Y, train_Yvar, inputs, output_transform, coarse, details)

    def _own_details(self) -> dict[str, Tensor]:
        return {}

    @property
    def train_Yvar(self) -> Tensor:
        """The stated noise variances: 0 where there is none."""
        return self.stated_variance.nan_to_num(0.0)

    def _fit(self) -> None:
        with one_thread():
            self.average = self._select()
        self.latent_gp: LatentGP = self.average
        self._spec = self.average.components[0].fit.spec  # of the component with the most weight
        self._interpolates = not (self._spec.noise or self.train_Yvar.any())

    def _select(self) -> ModelAverage:
        X, y = self.train_X.cpu().numpy(), self.train_Y[:, 0].cpu().numpy()
        variance = self.train_Yvar[:, 0].cpu().numpy()
        automatic = self.output_transform == "auto"
        side = plateau_sides(X, y) if automatic else np.zeros(len(y))
        self.has_plateau = bool(side.any())
        floor = y.min() if (side < 0).any() else -np.inf
        ceiling = y.max() if (side > 0).any() else np.inf
        origin = floor if np.isfinite(floor) else 0.0
        units = Units(float(np.ptp(y) or abs(y[0]) or 1.0), origin, floor, ceiling)
        coordinates, x = self._standardised(X)
        x, y = quantise(x), _round(units.remove(y))
        noiseless = (self.stated_variance[:, 0] == 0).cpu().numpy()
        if len(np.unique(np.c_[x, y][noiseless], axis=0)) != len(np.unique(x[noiseless], axis=0)):
            noiseless[:] = False  # replicates that disagree show that the runs are noisy
        variance = _round(units.remove_variance(variance))
        everything = TrainingData(coordinates, x, y, variance, noiseless)
        # The search has random starts, so a fixed order makes that of the rows irrelevant. It is
        # shuffled, since one pass over runs sorted by result overrates the evidence for a jump.
        order = shuffled(np.c_[x, y])
        self.fitted_rows, censored = order[side[order] == 0], order[side[order] != 0]
        runs = everything.take(self.fitted_rows)
        plateau = CensoredData(x[censored], y[censored], side[censored]) if side.any() else None

        warps: list[str] = ["none" if automatic else self.output_transform]
        if automatic and np.ptp(y) and runs.y.min() > 0 and not np.isfinite(floor):
            warps.append("log")
        fits = self._fits(runs, warps, pieces=automatic and plateau is None)
        plain = partial(self._fits, warps=["none"], pieces=False)
        filled = fits_with_plateau(runs, plateau, plain) if plateau else []
        if self.coarse is not None and (trends := _trends(self.coarse, runs, warps)):
            coupled, runs = select_coupled(replace(runs, trends=trends))
            fits = sorted([*fits, *coupled], key=score, reverse=True)
        # The first decides whether there is noise, which the runs that were filled in cannot show.
        average = average_models([*fits, *filled], runs, plateau, units, self.train_X.device)
        if "gradients" not in self.details or len(runs.y) < 2:
            return average
        gradients = coordinates.standardise_slopes(as_array(self.details["gradients"]))
        gradients = quantise(gradients[self.fitted_rows] / units.scale)
        rivals = [
            SmoothGP(fit, rows, plateau, self.train_X.device)
            for fit, rows in select_with_gradients(runs, gradients, warps)
        ]
        return average_by_errors(average, rivals, runs, gradients)

    def _standardised(self, X: np.ndarray) -> tuple[Coordinates, np.ndarray]:
        coordinates = Coordinates(self.inputs)
        return coordinates, coordinates.standardise(X)

    def _fits(self, runs: TrainingData, warps: list[str], *, pieces: bool) -> list[MAPFit]:
        return select(runs, warps, pieces=pieces, quickly=False)

    @property
    def coupling(self) -> float:
        return self.average.coupling

    @property
    def spans_decades(self) -> bool:
        """Whether the output is modelled by its logarithm, and ranges over several decades."""
        wide = bool(self.train_Y.max() > _WIDE_RATIO * self.train_Y.min())
        return self._spec.warp == "log" and wide

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """Return the posterior at `batch_shape x q x d` points, in physical units.

        Under a transform of the output, or with a plateau, it is not Gaussian. Its `mean` and
        `variance` are still those of its draws, so the mean is then not the median.
        """
        latent_gp = self.latent_gp
        moments = latent_gp.moments(X.to(latent_gp.noise))
        mean, variance = moments.mean.squeeze(-2), moments.variance.squeeze(-2).clamp_min(0)
        covariance = latent_gp.covariance(moments, moments).squeeze(-3)
        # Without observation noise, a jitter keeps the covariance positive definite.
        nugget = 1e-4 * latent_gp.noise[0] if self._interpolates else 0.0
        extra = 1e-12 * variance.amax(-1, keepdim=True) + nugget
        if isinstance(observation_noise, Tensor):
            extra = self.average.latent_noise(mean, observation_noise.squeeze(-1))
        elif observation_noise:
            extra = latent_gp.noise[0]
        covariance = covariance + (variance + extra - covariance.diagonal(0, -2, -1)).diag_embed()
        posterior = self._physical(mean, covariance)
        if posterior_transform is None:
            return posterior
        if isinstance(posterior, WarpedPosterior):
            return posterior.transformed(posterior_transform, X)
        return posterior_transform(posterior=posterior, X=X)

    def _physical(self, mean: Tensor, covariance: Tensor) -> Posterior:
        to_output, like = self.latent_gp.to_output, self.like
        if self._spec.warp == "none" and not self.has_plateau:
            covariance = covariance * self.average.units.scale * self.average.units.scale
            return GaussianPosterior(to_output(mean).to(like), covariance.to(like))
        return WarpedPosterior(GaussianPosterior(mean, covariance), lambda t: to_output(t).to(like))

    def condition_on_observations(
        self,
        X: Tensor,
        Y: Tensor,
        noise: Tensor | None = None,
        *,
        censor: bool = True,
        **kwargs: Any,
    ) -> ExtremeGP:
        """Add runs with the hyperparameters frozen, at O(n^2) each.

        Args:
            X: `batch_shape x q x d` inputs.
            Y: `batch_shape x q x 1` results, in physical units.
            noise: Their variances, in physical units. NaN means not stated.
            censor: Whether a result on a plateau only bounds the function behind it, as in a fit.
            kwargs: Ignored.

        Returns:
            A new model. It is fitted afresh if the results contradict this one's transform:
            a negative value under a logarithm, or a value past a plateau.
        """
        model, X, Y = self._extended(X, Y, noise), X.to(self.train_X), Y.to(self.train_Y)
        stated = model.train_Yvar[..., -Y.shape[-2] :, :]
        latent, units = self.average.to_latent(Y.squeeze(-1)), self.average.units
        if not (latent.isfinite().all() and units.floor <= Y.min() <= Y.max() <= units.ceiling):
            return model.refit(slice(None))
        stated = self.average.latent_noise(latent, stated.squeeze(-1)).unsqueeze(-2)
        total = torch.where(stated > 0, stated, self.latent_gp.noise)
        latent = latent.unsqueeze(-2)
        side = (Y.eq(units.ceiling).to(Y) - Y.eq(units.floor).to(Y)).mT
        if censor and side.any():
            moments = self.latent_gp.moments(X)
            value, variance = bound_site(moments.mean, moments.std, latent, side)
            latent, total = latent.where(side == 0, value), total + variance * side.abs()
        model.latent_gp = ConditionedGP(self.latent_gp, X, latent, total)
        return model

    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, **kwargs: Any
    ) -> ExtremeGP:
        """Return a batch of models, each conditioned on one of the sampler's draws at `X`."""
        noise = True if observation_noise is None else observation_noise
        Y = sampler(self.posterior(X, observation_noise=noise))
        return self.condition_on_observations(X, Y, noise=observation_noise)


class QuickGP(ExtremeGP):
    """An `ExtremeGP` that tries only a few smooth models, and keeps one.

    It serves where a step needs many. Its leave-one-out errors also flatter it far less.
    """

    def _fits(self, runs: TrainingData, warps: list[str], *, pieces: bool) -> list[MAPFit]:
        return select(runs, warps, pieces=False, quickly=True)


class GuidedGP(ExtremeGP):
    """An `ExtremeGP` of a function of the extremes of some vectors, which guide it.

    Args:
        vectors: The kind of each, and its `n x T` entries. The rest are those of an `ExtremeGP`.
    """

    def __init__(
        self, *runs: Tensor, vectors: Sequence[tuple[EntryKind, Tensor]], **options: Any
    ) -> None:
        self._vectors = vectors
        super().__init__(*runs, **options)

    def _own_details(self) -> dict[str, Tensor]:
        return {str(k): entries for k, (_, entries) in enumerate(self._vectors)}

    def _standardised(self, X: np.ndarray) -> tuple[Coordinates, np.ndarray]:
        plain, x = super()._standardised(X)
        vectors = [(v[0], as_array(self.details[str(k)])) for k, v in enumerate(self._vectors)]
        is_flat = not self.train_Y.diff(dim=0).any()
        if is_flat or np.isfinite(vectors[0][1]).all(1).sum() < LEAST_RUNS:
            return plain, x
        guided = GuidedCoordinates(self.inputs, X, vectors)
        return guided, np.c_[x, guided.left_out]


def _trends(coarse: ExtremeGP, runs: TrainingData, warps: list[str]) -> dict[str, CoarseTrend]:
    """Return, for each warp that suits both, the fine runs' trend in the coarse prediction."""
    X = torch.from_numpy(runs.coordinates.physical(runs.x)).to(coarse.train_X)
    lead, trends = coarse.average.components[0], {}
    least = float(coarse.average.units.remove(coarse.train_Y.min()))

    def to_fine(latent: Tensor, log: bool) -> Tensor:
        if log and lead.fit.spec.warp != "log":  # its prediction may not be positive
            return lead.to_output(latent).clamp_min(least / 20).log()
        return latent if log else lead.to_output(latent)

    for warp in warps:
        if len(X) > 2 and (warp != "log" or least > 0):
            latent, link = runs.warp(warp).forward(runs.y), partial(to_fine, log=warp == "log")
            trends[warp] = CoarseTrend.regress(coarse.latent_gp, link, X, latent)
    return {warp: trend for warp, trend in trends.items() if trend}


def _round(values: np.ndarray) -> np.ndarray:
    """Quantise to the smaller of each value's size and 1, so that tiny ones keep their digits."""
    exponent = np.minimum(np.frexp(values)[1], 0)
    return np.ldexp(quantise(np.ldexp(values, -exponent)), exponent)

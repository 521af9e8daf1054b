"""One output of a model: a known function of latent Gaussian processes."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from botorch_extreme.core.arrays import add_up, as_array
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.inputs.space import Space
from botorch_extreme.models.components.smooth import LocalFeature
from botorch_extreme.models.latent import CHUNK, Z95, LatentGP, safe_sqrt
from botorch_extreme.models.responses.calibration import Calibration, error_scale
from botorch_extreme.models.responses.draws import posterior_draws
from botorch_extreme.quantities.functions import Function

_NEGLIGIBLE_NOISE = 1e-3  # of the results' median absolute deviation
_UNTESTED_INFLATION = 2.0  # the least for a model that cannot be refitted to test its forecasts

Bounds = Callable[[Sequence[Tensor]], tuple[Tensor, Tensor]]
"""Maps the variances of some latent GPs to the lower and upper bounds of a quantity."""


@dataclass(frozen=True)
class LeaveOneOut:
    """Each run's prediction from the others. The fields are those of a `ModelCheck`."""

    observed: np.ndarray
    predicted: np.ndarray
    low: np.ndarray
    high: np.ndarray
    errors: np.ndarray
    noise: float
    scatter: str = ""

    @classmethod
    def of(
        cls, gp: LatentGP, latent: Tensor, mean: Tensor, variance: Tensor, *, noisy: bool
    ) -> LeaveOneOut:
        """Build the table from `n` latent results, and the mean and variance of their predictions.

        `noisy` says whether the GP's noise was inferred from the runs.
        """
        std, shift = safe_sqrt(variance), gp.noise.mean().sqrt()
        noise = (gp.to_output(latent + shift) - gp.to_output(latent - shift)).median() / 2
        observed = gp.to_output(latent)
        spread = (observed - observed.median()).abs().median()
        low, high = gp.bounds(mean, std)
        return cls(
            as_array(observed),
            as_array(gp.to_output(mean)),
            as_array(low),
            as_array(high),
            as_array((latent - mean) / std),
            float(noise) if noisy and noise > _NEGLIGIBLE_NOISE * spread else 0.0,
        )


def _first(values: Sequence[Tensor], _: Tensor) -> Tensor:
    return values[0]


class Response:
    """One output, as a known function of independent latent GPs, each of which a run observes.

        y = to_output(quantity(f_1(x), ..., f_K(x), point))

    This is all that the criteria, the answer and the diagnostics see of a model. A subclass adds
    what its kind of model knows beyond that, such as how to refit itself.

    Args:
        space: The columns of its runs and of its integration points.
        latents: The GPs f_k. Each knows the noise with which a run observes it.
        quantity: Joins their values, given the integration points, which hold the inputs and any
            noise. By default there is one GP, which is taken as it is.
        to_output: An increasing map to physical units. By default that of the first GP.

    Attributes:
        runs: The `n x d` inputs of the runs at the target fidelity, if they are known.
        states_noise: Whether any of them came with a standard error above 0.
        is_history: Whether their order is that in which they were chosen.
        positive: Whether the output is modelled as positive by the user's choice.
        plateaus: The values, if any, at which the output is cut off below or above.
        is_mixture: Whether `draws` also come from other models than the one that `predict` uses.
    """

    runs: Tensor | None = None
    plateaus: tuple[float, ...] = ()
    is_history = True
    states_noise = positive = is_mixture = False

    def __init__(
        self,
        space: Space,
        latents: Sequence[LatentGP],
        quantity: Function = _first,
        to_output: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self.space, self.latents, self.quantity = space, list(latents), quantity
        self.to_output = to_output or latents[0].to_output
        self.like = latents[0].noise  # a tensor of the right dtype and device

    def under(self, inputs: InputDistribution) -> Self:
        """Return the same response, with integration points from other inputs of its columns."""
        other = copy.copy(self)
        other.space = replace(self.space, inputs=inputs)
        return other

    def uncensored(self) -> Response:
        """Return the smooth function behind any plateau, which has the same tail beyond it.

        At a threshold on the plateau's edge, only that shows how near a point comes to passing.
        """
        return self

    def latent_mean(self, points: Tensor) -> Tensor:
        """Return the quantity of the GPs' means, at any number of `n` integration points."""
        chunks = []
        for part in points.split(CHUNK):
            X, _ = self.space.split(part)
            chunks.append(self.quantity([gp.mean(X) for gp in self.latents], part).mean(0))
        return torch.cat(chunks)

    def predict(self, points: Tensor) -> Tensor:
        """Return the `n` physical outputs at `n` integration points, or at `n x d` inputs."""
        return self.to_output(self.latent_mean(points))

    def latent_bounds(
        self, means: Sequence[Tensor], variances: Sequence[Tensor], points: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the ends of the quantity's 95% interval, given each GP's mean and variance.

        Each GP in turn is moved to the ends of its own interval, and the changes that this makes
        are added in quadrature.
        """
        ends = []
        for k, (mean, variance) in enumerate(zip(means, variances, strict=True)):
            std = safe_sqrt(variance)
            moved = ([*means[:k], mean + z * std, *means[k + 1 :]] for z in (-Z95, Z95))
            ends.append([self.quantity(values, points) for values in moved])
        if len(ends) == 1:
            return ends[0][0], ends[0][1]
        centre = self.quantity(means, points)
        below = add_up((torch.minimum(*pair) - centre).square() for pair in ends)
        above = add_up((torch.maximum(*pair) - centre).square() for pair in ends)
        return centre - safe_sqrt(below), centre + safe_sqrt(above)

    def bounds_given(
        self, means: Sequence[Tensor], variances: Sequence[Tensor], points: Tensor
    ) -> Bounds:
        """Return `latent_bounds` as a function of variances that runs have reduced from these."""
        return lambda after: self.latent_bounds(means, after, points)

    def latent_interval(self, points: Tensor) -> Tensor:
        """Return `2 x n` `latent_bounds` at any number of `n` integration points.

        Samples of the hyperparameters are matched by one Gaussian.
        """
        chunks = []
        for part in points.split(CHUNK):
            moments = [gp.moments(self.space.split(part)[0]) for gp in self.latents]
            means = [each.mean.mean(0)[None] for each in moments]
            variances = [
                (each.variance.clamp_min(0).mean(0) + each.mean.var(0, correction=0))[None]
                for each in moments
            ]
            chunks.append(torch.cat(self.latent_bounds(means, variances, part)))
        return torch.cat(chunks, -1)

    def draws(self, points: Tensor, importance: np.ndarray, count: int, seed: int) -> np.ndarray:
        """Return `count x N` joint posterior draws of the output at `N` integration points.

        They are most exact at the points whose `importance` is greatest.
        """
        X, _ = self.space.split(points)
        values = [
            posterior_draws(gp, gp.joined_moments(X), importance, count, seed + k)
            for k, gp in enumerate(self.latents)
        ]
        return as_array(self.to_output(self.quantity(values, points)).flatten(0, 1)[:count])

    def fantasy_variances(self, runs: Tensor, X: Tensor) -> list[Tensor]:
        """Return each GP's variance at `N x d` inputs, by conditioning the model on `runs`."""
        raise ValueError("it has no fantasies.")

    @cached_property
    def left_out(self) -> LeaveOneOut | None:
        """Leave-one-out predictions with the hyperparameters fixed, if the model can give them."""
        return None

    @cached_property
    def calibration(self) -> Calibration:
        """How far the model is wrong beyond what it admits.

        Leave-one-out errors flatter a model, so here they can only count against it.
        """
        errors = self.left_out.errors if self.left_out else np.zeros(0)
        scale = error_scale(errors, np.ones_like(errors), _UNTESTED_INFLATION)
        return Calibration(_UNTESTED_INFLATION * scale)

    def to_latent(self, y: Tensor) -> Tensor:
        """Invert `to_output`. Only a response whose calibration has forecasts needs this."""
        raise NotImplementedError

    def unresolved_feature(self, X: Tensor) -> LocalFeature | None:
        """Return a peak or regime of the model that few of the runs at `n x d` inputs lie in."""
        return None

    def with_free_transform(self) -> Response | None:
        """Return a response that chooses its own output transform, if this one's is fixed."""
        return None

    @property
    def coupled_fidelities(self) -> int:
        """How many of the fidelities just below the target tell the model anything about it."""
        return self.space.fidelities.target

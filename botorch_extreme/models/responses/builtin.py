"""The responses of this package's own two models."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import torch
from scipy import special
from torch import Tensor

from botorch_extreme.core.arrays import as_array
from botorch_extreme.inputs.space import Space
from botorch_extreme.models.components.smooth import LocalFeature
from botorch_extreme.models.extreme_gp import ExtremeGP
from botorch_extreme.models.latent import CHUNK, Z95, safe_sqrt
from botorch_extreme.models.responses.base import LeaveOneOut, Response
from botorch_extreme.models.responses.calibration import Calibration, calibrate
from botorch_extreme.models.responses.fidelities import JointGP, joint_site_gps
from botorch_extreme.models.scatter.component import ScatterComponent
from botorch_extreme.models.stochastic_gp import StochasticGP

_BATCHES = 20  # of draws, for a mixture of models
_BORDERS = 3  # places in the gap between the runs, at which draws have a border
FALSE_ALARMS = 0.004  # the share of sound models that fail one test of the scatter's errors


class BuiltinResponse(Response):
    """What the two models share: they hold their runs, and can be fitted again."""

    def __init__(self, model: Any, space: Space, *parts: Any) -> None:
        super().__init__(space, *parts)
        self.model, self.runs = model, model.train_X
        self.states_noise = bool((model.stated_variance > 0).any())
        self.positive = model.output_transform == "log"

    def with_free_transform(self) -> Self | None:
        if self.model.output_transform == "auto":
            return None
        return type(self)(self.model.with_free_transform(), self.space)

    @property
    def coupled_fidelities(self) -> int:
        count, model = 0, self.model
        while model.coupling:
            count, model = count + 1, model.coarse
        return count


class ExtremeResponse(BuiltinResponse):
    """The one latent GP of an `ExtremeGP`, under its warp."""

    def __init__(self, model: ExtremeGP, space: Space) -> None:
        gp = JointGP(model, space.fidelities.names) if space.fidelities else model.latent_gp
        super().__init__(model, space, [gp])
        units = model.average.units
        self.plateaus = tuple(float(y) for y in (units.floor, units.ceiling) if np.isfinite(y))

    @cached_property
    @torch.no_grad()
    def left_out(self) -> LeaveOneOut:
        model = self.model
        if model.latent_gp is not model.average:  # runs were added since it was fitted
            model = model.refit(slice(None))
        average = model.average
        means, variances = zip(*(m.leave_one_out() for m in average.components), strict=True)
        mean, variance, _, _ = average.combine(means, [safe_sqrt(v) for v in variances])
        observed, rows = model.train_Y[:, 0], (torch.from_numpy(model.fitted_rows),)
        # A run on a plateau only bounds the model, and is compared with the full prediction.
        full = average.moments(model.train_X)
        mean = full.mean[0].index_put(rows, mean)
        variance = full.variance[0].index_put(rows, variance)
        latent = mean.index_put(rows, average.to_latent(observed[rows]))
        noisy = average.components[0].fit.spec.noise
        table = LeaveOneOut.of(average, latent, mean, variance, noisy=noisy)
        return replace(table, observed=as_array(observed))

    @cached_property
    def calibration(self) -> Calibration:
        return calibrate(self.model, self.is_history)

    def to_latent(self, y: Tensor) -> Tensor:
        return self.model.average.to_latent(y)

    def uncensored(self) -> Response:
        if not self.plateaus:
            return self
        other = copy.copy(self)
        other.to_output, other.plateaus = self.model.average.to_uncensored, ()
        return other

    def fantasy_variances(self, runs: Tensor, X: Tensor) -> list[Tensor]:
        if self.space.fidelities:
            raise ValueError("An ExtremeGP has no fantasies of coarse runs. Use variance='auto'.")
        # The paper's run returns the latent mean, even where a plateau would hide that.
        Y = self.latents[0].to_output(self.latents[0].mean(runs)).mT.detach()
        gp = self.model.condition_on_observations(runs, Y, censor=False).latent_gp
        return [torch.cat([gp.moments(part).variance for part in X.split(CHUNK)], -1)]

    def unresolved_feature(self, X: Tensor) -> LocalFeature | None:
        return self.model.average.unresolved_feature(X)


def _of_run(
    component: ScatterComponent, space: Space, values: Sequence[Tensor], points: Tensor
) -> Tensor:
    """Return one run's latent result, from the location, the log scale and the points' noise."""
    return component.quantity(values, space.split(points)[1])


class StochasticResponse(BuiltinResponse):
    """One run's result under a `StochasticGP`: a function of its location, log scale and noise.

    Predictions are those of the likeliest component, and draws come from all of them.

    Attributes:
        component: The likeliest component.
    """

    is_mixture = True

    def __init__(self, model: StochasticGP, space: Space) -> None:
        self.component = lead = model.lead
        space = replace(space, has_noise=True)
        gps = joint_site_gps(model, space.fidelities.names) if space.fidelities else lead.gps
        super().__init__(model, space, gps, partial(_of_run, lead, space), lead.transform.inverse)

    def draws(self, points: Tensor, importance: np.ndarray, count: int, seed: int) -> np.ndarray:
        # Each model costs as much as many draws, so the draws go to the models in batches.
        weights, components = zip(*self.model.components, strict=True)
        picks = np.searchsorted(np.cumsum(weights), (np.arange(_BATCHES) + 0.5) / _BATCHES)
        sizes = np.diff(np.linspace(0, count, _BATCHES + 1).round().astype(int))
        batches: Counter[tuple[int, int]] = Counter()
        for j in np.flatnonzero(sizes).tolist():
            batches[picks[j], j % _BORDERS if components[picks[j]].fit.border else 0] += sizes[j]
        drawn: list[np.ndarray] = []
        for (k, place), size in batches.items():
            each = components[k].with_border_at((place + 0.5) / _BORDERS)
            quantity = partial(_of_run, each, self.space)
            response = Response(self.space, each.gps, quantity, each.transform.inverse)
            drawn.append(response.draws(points, importance, size, 97 * seed + 2 * len(drawn)))
        return np.concatenate(drawn)

    @cached_property
    @torch.no_grad()
    def left_out(self) -> LeaveOneOut:
        """Each error is the normal score of a result, in its distribution given the others."""
        components = self.model.components
        cdf = sum(weight * each.left_out_cdf() for weight, each in components)
        lead = components[0][1]
        m, variance = map(torch.from_numpy, lead.fit.location.left_out)
        g = torch.from_numpy(lead.fit.log_scale.left_out[0])
        middle, *ends = lead.quantity([m, g], m.new_tensor([[0], [-Z95], [Z95]]))
        below, above = (((end - middle).square() + Z95**2 * variance).sqrt() for end in ends)
        latent = torch.stack([middle, middle - below, middle + above])
        predicted, low, high = as_array(lead.transform.inverse(latent))
        errors = special.ndtri(np.clip(cdf, 1e-15, 1 - 1e-15))
        observed = as_array(self.model.train_Y[:, 0])
        return LeaveOneOut(observed, predicted, low, high, errors, 0.0, lead.description)

    @cached_property
    def calibration(self) -> Calibration:
        """One noisy run hardly moves the fit, so its leave-one-out prediction is a fair forecast.

        There is no inflation: the fit accounts for the noise, and the draws for its shape.
        """
        errors = self.left_out.errors
        missed = 2 * len(errors) * special.ndtr(-abs(errors)) < FALSE_ALARMS
        return Calibration(1.0, np.flatnonzero(missed).tolist())

    def to_latent(self, y: Tensor) -> Tensor:
        return self.component.transform.forward(y)

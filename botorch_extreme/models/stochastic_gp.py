"""The surrogate of a simulator that has a scatter of its own, as a BoTorch model."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from botorch.acquisition.objective import PosteriorTransform
from botorch.posteriors import Posterior
from scipy import special
from torch import Tensor

from botorch_extreme.core.arrays import as_array, quantise
from botorch_extreme.core.threads import one_thread
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.models.base import FittedModel
from botorch_extreme.models.fitting.coordinates import NearlyNormal
from botorch_extreme.models.runs import check_runs
from botorch_extreme.models.scatter import shapes
from botorch_extreme.models.scatter.component import ScatterComponent, Transform
from botorch_extreme.models.scatter.posterior import ScatterPosterior
from botorch_extreme.models.scatter.variational import ScatterFit

_ROUNDS = 6  # on the hyperparameters, at most
_STEPS = 8  # of Newton's method, for each shape
_BEHIND = 6.0  # in log evidence: a model that far behind the best has no weight


class StochasticGP(FittedModel):
    """The distribution of one run's result at each input: T(y) = m(x) + exp(g(x)) e.

    The location m and the log scale g are Gaussian processes. T is the logarithm or nothing, and
    the shape of e is normal, that of a maximum or a minimum, or heavy-tailed. The model is fitted
    as it is built, and needs no repeated runs. `OutputDistribution` averages over T and the
    shapes by their evidence, and `posterior` is that of the likeliest.

    Args:
        train_X: The `n x d` inputs of the runs, in physical units. They may repeat.
        train_Y: Their `n x 1` results.
        inputs: The distribution of the inputs.
        output_transform: `"log"` or `"none"` fixes T.

    Example:
        >>> import torch
        >>> import botorch_extreme as bx
        >>> from scipy import stats
        >>> inputs = bx.Independent({"a": stats.norm()})
        >>> X = inputs.sample(200, seed=0)
        >>> model = bx.StochasticGP(X, X + 0.5 * inputs.sample(200, seed=1), inputs=inputs)
        >>> one_run = model.posterior(torch.zeros(1, 1), observation_noise=True)
        >>> round(one_run.variance.sqrt().item(), 1)
        0.5
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        *,
        inputs: InputDistribution,
        output_transform: str = "auto",
    ) -> None:
        super().__init__(train_X, train_Y, None, inputs, output_transform, None)

    def _fit(self) -> None:
        vars(self).pop("components", None)
        self._coordinates = NearlyNormal(self.inputs)
        self.lead = self.components[0][1]

    @property
    def coupling(self) -> float:
        return 0.0

    def _data(self, transform: Transform) -> tuple[np.ndarray, np.ndarray]:
        u, y = self._coordinates(as_array(self.train_X)), as_array(self.train_Y[:, 0])
        return quantise(u), quantise(transform.forward(y))

    @cached_property
    def components(self) -> list[tuple[float, ScatterComponent]]:
        """Each likely transform and shape, fitted to all the runs, with its weight. Best first."""
        y, fixed = as_array(self.train_Y[:, 0]), self.output_transform
        logs = [False, True] if fixed == "auto" and y.min() > 0 and np.ptp(y) else [fixed == "log"]
        found: list[tuple[float, ScatterComponent]] = []
        for transform in (Transform.of(y, log) for log in logs):
            with one_thread():
                fits = _fit_shapes(*self._data(transform))
            found += [
                (fit.bound + transform.log_jacobian(y), self._component(fit, transform))
                for fit in fits
            ]
        found.sort(key=lambda pair: -pair[0])
        bounds, kept = zip(
            *(pair for pair in found if pair[0] > found[0][0] - _BEHIND), strict=True
        )
        return list(zip(special.softmax(bounds).tolist(), kept, strict=True))

    def _component(self, fit: ScatterFit, transform: Transform) -> ScatterComponent:
        return ScatterComponent(fit, transform, self._coordinates, self.train_X)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The posterior of the median result at `batch_shape x q x d` points, in physical units.

        With `observation_noise=True`, it is that of one new run's result at each.
        """
        if isinstance(observation_noise, Tensor) or posterior_transform is not None:
            raise NotImplementedError(
                "StochasticGP learns its own noise, and its posterior is not Gaussian. Give "
                "observation_noise as True or False, and an objective in place of a transform."
            )
        return ScatterPosterior(self.lead, X.to(self.train_X), observation_noise, self.like)

    def condition_on_observations(self, X: Tensor, Y: Tensor, **kwargs: Any) -> StochasticGP:
        """Add `q x d` runs and their `q x 1` results, with the hyperparameters and shape frozen.

        The model is fitted afresh if a result is not positive, and T is the logarithm.
        """
        check_runs(X, Y, None, self.inputs, self.output_transform)
        model, lead = self._extended(X.detach(), Y.detach(), None), self.lead
        vars(model).pop("components", None)
        if lead.transform.log and Y.min() <= 0:
            return model.refit(slice(None))
        with one_thread():
            fit = lead.fit.extended(*model._data(lead.transform))
        model.lead = model._component(fit, lead.transform)
        return model


def _fit_shapes(u: np.ndarray, t: np.ndarray) -> list[ScatterFit]:
    """Fit the hyperparameters under normal scatter, and then each shape that is worth trying."""
    fit = ScatterFit.start(u, t, shapes.normal()).adapted()
    for _ in range(_ROUNDS):
        before, fit = fit.bound, fit.adapted()
        if fit.bound < before + 0.3:
            break
    fits = [fit.refined(_STEPS)]
    for series in shapes.departures():
        last = fits[0]
        for shape in series:
            fits.append(last := replace(last, shape=shape).refined(_STEPS))
            if last.bound < max(each.bound for each in fits) - _BEHIND:
                break
    return fits

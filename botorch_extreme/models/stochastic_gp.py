"""The surrogate of a simulator that has a scatter of its own, as a BoTorch model."""

from __future__ import annotations

from collections import defaultdict
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.posteriors import Posterior
from torch import Tensor

from botorch_extreme.core.arrays import as_array, quantise
from botorch_extreme.core.threads import one_thread
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.models.base import FittedModel
from botorch_extreme.models.fitting.coarse import CoarseTrend
from botorch_extreme.models.fitting.coordinates import NearlyNormal
from botorch_extreme.models.runs import check_runs
from botorch_extreme.models.scatter.component import ScatterComponent
from botorch_extreme.models.scatter.posterior import ScatterPosterior
from botorch_extreme.models.scatter.selection import Trends, select
from botorch_extreme.models.scatter.transform import Transform

_SCALE_SLOPE_SPREAD = 0.3  # the prior deviation of the log scale's slope in the coarse one


class StochasticGP(FittedModel):
    """The distribution of one run's result at each input: T(y) = m(x) + exp(g(x)) e.

    The location m and the log scale g are Gaussian processes, which may jump at one plane. T is the
    logarithm or nothing, and may undo a cap. The shape of e is normal, that of a maximum or a
    minimum, or has heavy or light tails, and it may change with m.

    The model is fitted as it is built, by variational inference (Khan and Lin, 2017), and needs no
    repeated runs. `OutputDistribution` averages over these choices by their evidence, and
    `posterior` is that of the likeliest.

    Args:
        train_X: The `n x d` inputs of the runs, in physical units. They may repeat.
        train_Y: Their `n x 1` results.
        inputs: The distribution of the inputs.
        output_transform: `"log"` or `"none"` fixes T.
        coarse: A model of a cheaper, less accurate simulator. Models whose m and g follow it then
            compete with those that ignore it.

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
        coarse: Self | None = None,
    ) -> None:
        super().__init__(train_X, train_Y, None, inputs, output_transform, coarse)

    def _fit(self) -> None:
        vars(self).pop("components", None)
        self._coordinates = NearlyNormal(self.inputs)
        self.lead = self.components[0][1]

    @property
    def coupling(self) -> float:
        return float(self.lead.is_coupled)

    @property
    def _data(self) -> tuple[np.ndarray, np.ndarray]:
        return quantise(self._coordinates(as_array(self.train_X))), as_array(self.train_Y[:, 0])

    @cached_property
    def components(self) -> list[tuple[float, ScatterComponent]]:
        """Each likely model, fitted to all the runs, with its weight. The best comes first."""
        (u, y), fixed = self._data, self.output_transform
        logs = [False, True] if fixed == "auto" and y.min() > 0 and np.ptp(y) else [fixed == "log"]
        starts: list[tuple[Transform, Trends]] = []
        for transform in (Transform.of(y, log) for log in logs):
            starts.append((transform, None))
            if trends := self._trends(transform):
                starts.append((transform, trends))
        hints: dict[str, float] = defaultdict(float)
        for weight, component in self.coarse.components if self.coarse else []:
            hints[component.shape.name] += weight
        with one_thread():
            found = select(u, y, starts, hints)
        return [(w, ScatterComponent(fit, self._coordinates, self.train_X)) for w, fit in found]

    def _trends(self, transform: Transform) -> Trends:
        """Return what the coarse model says about m and g, if it has the same kind of transform."""
        X = self.train_X
        if self.coarse is None or self.coarse.lead.transform.log != transform.log or len(X) < 3:
            return None
        location, log_scale = self.coarse.lead.gps
        trend = CoarseTrend.regress(location, torch.clone, X, transform.forward(self._data[1]))
        centre = float(log_scale.mean(X).mean())
        scale = CoarseTrend(log_scale, torch.clone, X, centre, 1.0, _SCALE_SLOPE_SPREAD)
        return (trend, scale) if trend else None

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
            fit = lead.fit.extended(*model._data, model.train_X)
        model.lead = ScatterComponent(fit, self._coordinates, model.train_X)
        return model

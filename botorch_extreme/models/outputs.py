"""Any BoTorch model, as one process for each output."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from botorch.models import ModelList
from botorch.models.model import Model
from torch import Tensor

from botorch_extreme.inputs import InputDistribution
from botorch_extreme.models.adapter import OVERCONFIDENCE, Adapter, LeaveOneOut
from botorch_extreme.models.foreign import adapt
from botorch_extreme.models.process import Belief, Process, safe_sqrt
from botorch_extreme.models.surrogate import ExtremeGP


class _Default(Adapter):
    def __init__(self, model: ExtremeGP) -> None:
        self._model, self.noise = model, model.process.noise
        members = zip(model.committee.weights, model.committee.members, strict=True)
        self.overconfidence = sum(w * OVERCONFIDENCE[m.fit.form.shape] for w, m in members)

    def belief(self, X: Tensor) -> Belief:
        return self._model.process.belief(X)

    def covariance(self, a: Belief, b: Belief) -> Tensor:
        return self._model.process.covariance(a, b)

    def to_output(self, latent: Tensor) -> Tensor:
        return self._model.process.to_output(latent)

    def mean(self, X: Tensor) -> Tensor:
        return self._model.process.mean(X)

    def leave_one_out(self) -> LeaveOneOut | None:
        model = self._model
        if model.process is not model.committee:  # runs were added since it was fitted
            return _Default(model.refit(slice(None))).leave_one_out()
        committee = model.committee
        means, variances = zip(*(m.leave_one_out() for m in committee.members), strict=True)
        mean, variance, _, _ = committee.combine(means, [safe_sqrt(v) for v in variances])
        observed, off = model.train_Y[:, 0], torch.from_numpy(model.off_plateau)
        # A run on a plateau only bounds the model, and is compared with the full prediction.
        full = committee.belief(model.train_X)
        mean = full.mean[0].masked_scatter(off, mean)
        variance = full.variance[0].masked_scatter(off, variance)
        latent = mean.masked_scatter(off, committee.to_latent(observed[off]))
        left_out = self._left_out(latent, mean, variance, committee.members[0].fit.form.noise)
        return replace(left_out, observed=observed.cpu().numpy())

    def earlier(self, share: float) -> Process | None:
        count = int(share * len(self._model.train_X))
        return self._model.refit(slice(count)).process if count else None

    def fantasy_variance(self, X: Tensor, points: Tensor) -> Tensor:
        fantasy = self._model.condition_on_observations(X, self.to_output(self.mean(X)).mT.detach())
        return torch.cat([belief.variance for belief in fantasy.process.beliefs(points)], -1)


def as_processes(model: Model, inputs: InputDistribution) -> list[Adapter]:
    """One process for each output of `model`, which is left as it is."""
    if isinstance(model, ExtremeGP):
        if model.inputs.names != inputs.names:
            raise ValueError(
                f"The model takes the inputs {model.inputs.names}, in that order, "
                f"but these are {inputs.names}."
            )
        return [_Default(model)]
    if isinstance(model, ModelList):
        parts: Any = model.models
        return [process for part in parts for process in as_processes(part, inputs)]
    if not isinstance(model, Model):
        raise TypeError(f"Pass a fitted BoTorch model, not a {type(model).__name__}.")
    probe = inputs.sample(8, seed=0)
    with torch.no_grad():
        return [adapt(model, output, probe) for output in range(model.num_outputs)]

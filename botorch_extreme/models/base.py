"""What this package's surrogates share as torch modules."""

from __future__ import annotations

import copy
from abc import abstractmethod
from typing import Any, Self

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_extreme.inputs import InputDistribution
from botorch_extreme.models.latent import concatenate
from botorch_extreme.models.runs import OUTPUT_TRANSFORMS, check_runs

_RUNS = ("train_X", "train_Y", "stated_variance")


class FittedModel(Model):
    """A model with one output that is fitted as it is built, always alike for the same runs.

    So its `state_dict` is its runs, and `load_state_dict` fits them again. It computes in double
    precision where its runs were, and `to` sets the dtype and device of its posteriors.

    Attributes:
        train_X: The `... x n x d` inputs of the runs.
        train_Y: Their `... x n x 1` results.
        stated_variance: Their noise variances: NaN where none was stated.
    """

    like: Tensor

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None,
        inputs: InputDistribution,
        output_transform: str,
    ) -> None:
        super().__init__()
        self.inputs = inputs
        self.register_buffer("like", train_X.new_zeros((), dtype=torch.double), persistent=False)
        self._start(train_X, train_Y, train_Yvar, output_transform)

    def _start(self, X: Tensor, Y: Tensor, variance: Tensor | None, transform: str) -> None:
        check_runs(X, Y, variance, self.inputs, transform)
        variance = torch.full_like(Y.double(), torch.nan) if variance is None else variance
        self.train_X, self.train_Y, self.stated_variance = (
            t.detach().double() for t in (X, Y, variance)
        )
        self.output_transform, self._fitted = transform, len(X)
        self._fit()

    @abstractmethod
    def _fit(self) -> None:
        """Fit everything to the runs."""

    @property
    def num_outputs(self) -> int:
        """Always 1. Put several models in a `ModelList`."""
        return 1

    @property
    def batch_shape(self) -> torch.Size:
        """Empty, unless the model was conditioned on a batch of runs."""
        return self.train_Y.shape[:-2]

    def _copy(self) -> Self:
        """A model with the same fit, and a torch state of its own."""
        model, like = copy.copy(self), self.like
        Model.__init__(model)
        model.register_buffer("like", like, persistent=False)
        return model

    def _extended(self, X: Tensor, Y: Tensor, variance: Tensor | None) -> Self:
        """A copy with more runs, on which it has yet to be conditioned."""
        model, X, Y = self._copy(), X.to(self.train_X), Y.to(self.train_Y)
        stated = torch.full_like(Y, torch.nan) if variance is None else variance.to(Y).expand_as(Y)
        for name, more in zip(_RUNS, (X, Y, stated), strict=True):
            setattr(model, name, concatenate([getattr(self, name), more], -2))
        return model

    def refit(self, runs: slice | Tensor) -> Self:
        """A model fitted afresh to some of the runs."""
        model, (X, Y, variance) = self._copy(), (getattr(self, name)[runs] for name in _RUNS)
        model._start(X, Y, variance, self.output_transform)
        return model

    def _save_to_state_dict(
        self, destination: dict[str, Any], prefix: str, keep_vars: bool
    ) -> None:
        destination.update({prefix + name: getattr(self, name).detach() for name in _RUNS})
        # NaN is not equal to itself, which would make every state look changed.
        destination[prefix + "stated_variance"] = self.stated_variance.nan_to_num(-1.0)
        settings = [self._fitted, OUTPUT_TRANSFORMS.index(self.output_transform)]
        destination[prefix + "settings"] = torch.tensor(settings)

    def _load_from_state_dict(
        self,
        state: dict[str, Any],
        prefix: str,
        metadata: Any,
        strict: bool,
        missing: list[str],
        unexpected: list[str],
        errors: list[str],
    ) -> None:
        keys = [prefix + name for name in (*_RUNS, "settings")]
        unexpected += [key for key in state if key.startswith(prefix) and key not in keys]
        if absent := [key for key in keys if key not in state]:
            missing += absent
            return
        X, Y, variance, settings = (state[key].to(self.train_X.device) for key in keys)
        variance, (fitted, transform) = variance.where(variance >= 0, torch.nan), settings.tolist()
        first = [each.reshape(-1, *each.shape[-2:])[0, :fitted] for each in (X, Y, variance)]
        self._start(first[0], first[1], first[2], OUTPUT_TRANSFORMS[transform])
        if fitted < Y.shape[-2]:
            X, Y, variance = (each[..., fitted:, :] for each in (X, Y, variance))
            vars(self).update(vars(self.condition_on_observations(X, Y, noise=variance)))

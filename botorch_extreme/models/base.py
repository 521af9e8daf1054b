"""What this package's surrogates share as torch modules."""

from __future__ import annotations

import copy
from abc import abstractmethod
from typing import Any, Self

import torch
from botorch.models.model import Model
from torch import Tensor
from torch.nn.functional import pad

from botorch_extreme.inputs import InputDistribution
from botorch_extreme.models.latent import concatenate
from botorch_extreme.models.runs import OUTPUT_TRANSFORMS, check_runs

_RUNS = ("train_X", "train_Y", "stated_variance")


class FittedModel(Model):
    """A model with one output that is fitted as it is built. The same runs give the same fit.

    Its `state_dict` therefore holds its runs, and `load_state_dict` fits them again. It computes in
    double precision on its runs' device, and `to` sets the dtype and device of its posteriors.

    Attributes:
        train_X: The `... x n x d` inputs of the runs.
        train_Y: Their `... x n x 1` results.
        stated_variance: Their noise variances: NaN where none was stated.
        details: Whatever else the first runs hold, by name: `m x k` values, for `m` up to `n`.
    """

    like: Tensor
    inputs: InputDistribution
    _under: tuple[Any]

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None,
        inputs: InputDistribution,
        output_transform: str,
        coarse: Self | None,
        details: dict[str, Tensor] | None = None,
    ) -> None:
        kind = type(self)
        if coarse is not None and not (
            isinstance(coarse, FittedModel)
            and (isinstance(coarse, kind) or isinstance(self, type(coarse)))
            and coarse.inputs.names == inputs.names
        ):
            raise ValueError(
                f"coarse must be another {kind.__name__} of the inputs {inputs.names}."
            )
        super().__init__()
        self.inputs = inputs
        self.details = {name: each.detach().double() for name, each in (details or {}).items()}
        self._under = (coarse,)  # in a tuple, torch does not take it for a submodule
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
    def coarse(self) -> Self | None:
        """The model of the next coarser fidelity, if there is one."""
        return self._under[0]

    @property
    @abstractmethod
    def coupling(self) -> float:
        """The weight, from 0 to 1, of those of its components that follow the coarse model."""

    @property
    def num_outputs(self) -> int:
        """Always 1. Put several models in a `ModelList`."""
        return 1

    @property
    def batch_shape(self) -> torch.Size:
        """Empty, unless the model was conditioned on a batch of runs."""
        return self.train_Y.shape[:-2]

    def _copy(self) -> Self:
        """Return a model with the same fit, and a torch state of its own."""
        model, like = copy.copy(self), self.like
        Model.__init__(model)
        model.register_buffer("like", like, persistent=False)
        return model

    def _extended(self, X: Tensor, Y: Tensor, variance: Tensor | None) -> Self:
        """Return a copy that holds more runs, but has not yet been conditioned on them."""
        model, X, Y = self._copy(), X.to(self.train_X), Y.to(self.train_Y)
        stated = torch.full_like(Y, torch.nan) if variance is None else variance.to(Y).expand_as(Y)
        for name, more in zip(_RUNS, (X, Y, stated), strict=True):
            setattr(model, name, concatenate([getattr(self, name), more], -2))
        return model

    def refit(self, runs: slice | Tensor) -> Self:
        """Return a model fitted afresh to some of the runs."""
        model, (X, Y, variance) = self._copy(), (getattr(self, name)[runs] for name in _RUNS)
        model.details = {
            name: pad(each, (0, 0, 0, len(self.train_X) - len(each)), value=torch.nan)[runs]
            for name, each in self.details.items()
        }
        model._start(X, Y, variance, self.output_transform)
        return model

    def refit_over(self, coarse: Self | None, runs: slice | Tensor) -> Self:
        """Return a model fitted afresh to some of the runs, over another coarse model."""
        model = self._copy()
        model._under = (coarse,)
        return model.refit(runs)

    def with_free_transform(self) -> Self:
        """Return a model of the same runs that chooses its own transform of the output."""
        model = self._copy()
        model.output_transform = "auto"
        return model.refit(slice(None))

    def _save_to_state_dict(
        self, destination: dict[str, Any], prefix: str, keep_vars: bool
    ) -> None:
        destination.update({prefix + name: getattr(self, name).detach() for name in _RUNS})
        # NaN is not equal to itself, which would make every state look changed.
        destination[prefix + "stated_variance"] = self.stated_variance.nan_to_num(-1.0)
        settings = [self._fitted, OUTPUT_TRANSFORMS.index(self.output_transform)]
        destination[prefix + "settings"] = torch.tensor(settings)
        for name, values in self.details.items():
            destination[f"{prefix}details.{name}"] = values.nan_to_num(torch.inf)
        if self.coarse is not None:
            self.coarse._save_to_state_dict(destination, f"{prefix}coarse.", keep_vars)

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
        if self.coarse is not None:
            coarse, below = self.coarse._copy(), f"{prefix}coarse."
            coarse._load_from_state_dict(
                state, below, metadata, strict, missing, unexpected, errors
            )
            self._under = (coarse,)
            state = {key: value for key, value in state.items() if not key.startswith(below)}
        keys = [prefix + name for name in (*_RUNS, "settings")]
        details = [key for key in state if key.startswith(f"{prefix}details.")]
        known = {*keys, *details}
        unexpected += [key for key in state if key.startswith(prefix) and key not in known]
        if absent := [key for key in keys if key not in state]:
            missing += absent
            return
        X, Y, variance, settings = (state[key].to(self.train_X.device) for key in keys)
        variance, (fitted, transform) = variance.where(variance >= 0, torch.nan), settings.tolist()
        first = [each.reshape(-1, *each.shape[-2:])[0, :fitted] for each in (X, Y, variance)]
        self.details = {
            key.rpartition(".")[2]: state[key].to(X).nan_to_num(posinf=torch.nan) for key in details
        }
        self._start(first[0], first[1], first[2], OUTPUT_TRANSFORMS[transform])
        if fitted < Y.shape[-2]:
            X, Y, variance = (each[..., fitted:, :] for each in (X, Y, variance))
            vars(self).update(vars(self.condition_on_observations(X, Y, noise=variance)))

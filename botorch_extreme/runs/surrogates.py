"""Surrogates: each turns a table of runs into a fitted BoTorch model of one output."""

from __future__ import annotations

import hashlib
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
from botorch.fit import fit_fully_bayesian_model_nuts, fit_gpytorch_mll
from botorch.models.model import Model
from botorch.models.transforms import Normalize
from botorch.utils.transforms import is_fully_bayesian
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.models import ExactGP
from torch import Tensor

from botorch_extreme.core.fidelities import ONE_FIDELITY, Fidelities
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.inputs.space import Space
from botorch_extreme.runs.table import RunTable


class Surrogate(Protocol):
    """Fits models to runs. The same runs always give the same model."""

    def model(self, runs: RunTable, output: str, *, steering: bool = False) -> Model:
        """Return the model of an output at the table's target fidelity.

        Args:
            runs: The runs, with any at coarser fidelities.
            output: The output's name.
            steering: Whether the model only serves to choose a run, and may be a cheaper one.
        """

    def fidelities(self, levels: list[int]) -> Fidelities:
        """Return the values in the fidelity column of a model that serves these levels."""


class _Kept(NamedTuple):
    size: int
    data: bytes
    fitted: int
    coarse: Model | None
    model: Any


class BuiltinSurrogate:
    """Fits one of this package's models at each fidelity, each over the one below.

    The latest models are remembered by their data. Forgetting one changes no result.

    Args:
        build: Takes a table of runs that all have an output, that output's name, and the model of
            the next coarser fidelity.
        fidelities: Those of the study.
        runs_to_fit: From a number of results, gives that of the first ones to which a steering
            model's hyperparameters are fitted. The rest are added one by one, at O(n²) each.
    """

    def __init__(
        self,
        build: Callable[[RunTable, str, Any], Model],
        fidelities: Fidelities,
        runs_to_fit: Callable[[int], int],
    ) -> None:
        self._build, self._fidelities, self._runs_to_fit = build, fidelities, runs_to_fit
        self._latest: dict[tuple[str, int, bool], _Kept] = {}

    def fidelities(self, levels: list[int]) -> Fidelities:
        return self._fidelities.numbered(levels) if len(levels) > 1 else ONE_FIDELITY

    def model(self, runs: RunTable, output: str, *, steering: bool = False) -> Model:
        model: Any = None
        for level in runs.informative([output]).used_levels:
            own = runs.at(level)
            own = own.take(own.has(output))
            fitted = count = len(own)
            if model is None and level < self._fidelities.target:  # the coarsest has many runs
                fitted = by_tenths(count) if runs.is_history else count
            elif model is None and steering:
                fitted = self._runs_to_fit(count)
            model = self._updated(own, output, fitted, model)
        return model

    def _updated(self, runs: RunTable, output: str, fitted: int, coarse: Any) -> Model:
        """Return the model of some runs, starting from a remembered one if one will do."""
        key, (X, y, sem) = (output, runs.target), runs.observations(output)
        model, known = None, fitted
        for kept in filter(None, (self._latest.get((*key, frozen)) for frozen in (False, True))):
            size = kept.size
            is_alike = kept.fitted == fitted and kept.coarse is coarse and size <= len(y)
            if is_alike and kept.data == digest(X[:size], y[:size], sem[:size]):
                model, known = kept.model, size
        if model is None:
            model = self._build(runs.take(torch.arange(fitted)), output, coarse)
        for i in range(known, len(y)):
            row = slice(i, i + 1)
            model = model.condition_on_observations(X[row], y[row, None], noise=sem[row, None] ** 2)
        self._latest[*key, fitted < len(y)] = _Kept(
            len(y), digest(X, y, sem), fitted, coarse, model
        )
        return model


class UserSurrogate:
    """Fits a user's own kind of model to the runs of all fidelities together.

    Args:
        kind: A class of exact GP, or a function that returns a fitted model.
        inputs: The distribution of the inputs.
        fidelities: Those of the study. With several, the model gets one more column.
    """

    def __init__(self, kind: Any, inputs: InputDistribution, fidelities: Fidelities) -> None:
        self._kind, self._inputs, self._fidelities = kind, inputs, fidelities
        self._latest: dict[str, tuple[bytes, Model]] = {}

    def fidelities(self, levels: list[int]) -> Fidelities:
        return self._fidelities and self._fidelities.numbered(levels)

    def model(self, runs: RunTable, output: str, *, steering: bool = False) -> Model:
        levels = runs.used_levels
        space = Space(self._inputs, self.fidelities(levels))
        parts = [runs.at(level).observations(output) for level in levels]
        X = torch.cat([space.runs(part[0], k) for k, part in enumerate(parts)])
        Y, sem = (torch.cat([part[j] for part in parts])[:, None] for j in (1, 2))
        key = digest(X, Y, sem)
        if output not in self._latest or self._latest[output][0] != key:
            with torch.random.fork_rng(devices=[]), torch.enable_grad():
                torch.manual_seed(0)
                self._latest[output] = key, self._fit(X, Y, sem)
        return self._latest[output][1]

    def _fit(self, X: Tensor, Y: Tensor, sem: Tensor) -> Model:
        is_class, dim = isinstance(self._kind, type), self._inputs.dim
        offered: dict[str, Any] = {
            "train_Yvar": None if sem.isnan().all() else sem.nan_to_num(0.0).square()
        }
        if is_class:
            bounds = self._inputs.bounds
            offered["input_transform"] = Normalize(X.shape[1], list(range(dim)), bounds)
            offered["data_fidelities"] = list(range(dim, X.shape[1])) or None
        taken = inspect.signature(self._kind).parameters
        model = self._kind(X, Y, **{name: offered[name] for name in offered if name in taken})
        if not isinstance(model, Model) or model.num_outputs != 1:
            raise TypeError(
                f"surrogate must return a fitted BoTorch model with one output, not {model!r:.80}."
            )
        trainable: Any = model
        if is_class and is_fully_bayesian(model):
            fit_fully_bayesian_model_nuts(trainable, disable_progbar=True)
        elif is_class and isinstance(model, ExactGP):
            fit_gpytorch_mll(ExactMarginalLogLikelihood(trainable.likelihood, model))
        return model


def by_tenths(count: int) -> int:
    """Return the last number up to `count` of a series that grows by a tenth at each step."""
    last = 1
    while (later := last + 1 + last // 10) <= count:
        last = later
    return last


def digest(*tensors: Tensor) -> bytes:
    """Return a fingerprint of some tensors' values."""
    return hashlib.sha256(b"".join(each.numpy().tobytes() for each in tensors)).digest()

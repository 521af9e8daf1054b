"""Fits the surrogate once for each set of results."""

from __future__ import annotations

import hashlib
from typing import NamedTuple, cast

from torch import Tensor

from botorch_extreme.inputs import InputDistribution
from botorch_extreme.models import ExtremeGP
from botorch_extreme.models.surrogate import Surrogate, fit_surrogate
from botorch_extreme.planning.trials import TrialData


class _Kept(NamedTuple):
    size: int
    data: bytes
    fitted: int
    coarse: ExtremeGP | None
    model: Surrogate


class Surrogates:
    """Fitted models, remembered by their data. Forgetting one changes no result."""

    def __init__(self, inputs: InputDistribution, output_transform: str, stochastic: bool) -> None:
        self._inputs, self._stochastic = inputs, stochastic
        self._output_transform = output_transform
        self._latest: dict[tuple[str, int, bool], _Kept] = {}

    def model(self, output: str, trials: TrialData, *, fitted: int | None = None) -> Surrogate:
        """Return the model of an output. The latest at each fidelity is kept.

        Args:
            output: The output's name.
            trials: The trials, with any at coarser fidelities.
            fitted: The hyperparameters come from the first so many runs, by default from all.
                The rest are added one by one, at O(n²) each.
        """
        X, y, sem = trials.observations(output)
        n, coarse = len(y), self._coarse(output, trials)
        fitted = n if fitted is None else fitted
        model, known = None, fitted
        for frozen in (False, True):
            kept = self._latest.get((output, trials.level, frozen))
            if kept and kept.fitted == fitted and kept.coarse is coarse and (m := kept.size) <= n:
                same = kept.data == digest(X[:m], y[:m], sem[:m])
                model, known = (kept.model, m) if same else (model, known)
        if model is None:
            model = self._fit(X[:fitted], y[:fitted], sem[:fitted], coarse)
        for i in range(known, n):
            row = slice(i, i + 1)
            noise = sem[row, None].square()
            model = model.condition_on_observations(X[row], y[row, None], noise=noise)
        kept = _Kept(n, digest(X, y, sem), fitted, coarse, model)
        self._latest[output, trials.level, fitted < n] = kept
        return model

    def fit(self, output: str, trials: TrialData, runs: slice | Tensor) -> Surrogate:
        """Fit a new model to some of an output's results at the finest fidelity."""
        X, y, sem = (each[runs] for each in trials.observations(output))
        return self._fit(X, y, sem, self._coarse(output, trials))

    def _fit(self, X: Tensor, y: Tensor, sem: Tensor, coarse: ExtremeGP | None) -> Surrogate:
        Y, variance, transform = y[:, None], sem[:, None].square(), self._output_transform
        return fit_surrogate(X, Y, variance, self._inputs, transform, self._stochastic, coarse)

    def _coarse(self, output: str, trials: TrialData) -> ExtremeGP | None:
        """The coarsest fidelity has many runs, so it is fitted only after each further tenth."""
        if (below := trials.informative([output]).coarse) is None:
            return None
        count = len(below.observations(output)[1])
        return cast(
            ExtremeGP, self.model(output, below, fitted=None if below.coarse else by_tenths(count))
        )


def by_tenths(count: int) -> int:
    """Return the last number up to `count` of a series that grows by a tenth at each step."""
    last = 1
    while (later := last + 1 + last // 10) <= count:
        last = later
    return last


def digest(*tensors: Tensor) -> bytes:
    """Return a fingerprint of some tensors' values."""
    return hashlib.sha256(b"".join(each.numpy().tobytes() for each in tensors)).digest()

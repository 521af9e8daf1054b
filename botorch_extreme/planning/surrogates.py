"""Fits the surrogate once for each set of results."""

from __future__ import annotations

import hashlib

from torch import Tensor

from botorch_extreme.inputs import InputDistribution
from botorch_extreme.models.surrogate import Surrogate, fit_surrogate


class Surrogates:
    """Fitted models, remembered by their data. Forgetting one changes no result."""

    def __init__(self, inputs: InputDistribution, output_transform: str, stochastic: bool) -> None:
        self._inputs, self._stochastic = inputs, stochastic
        self._output_transform = output_transform
        self._latest: dict[tuple[str, bool], tuple[int, bytes, int, Surrogate]] = {}

    def model(
        self, output: str, X: Tensor, y: Tensor, sem: Tensor, *, fitted: int | None = None
    ) -> Surrogate:
        """Return the model of `n x d` inputs, `n` values and `n` standard errors (or NaN).

        Args:
            output: The output's name. Its latest model is kept.
            X: The inputs.
            y: The values.
            sem: The standard errors.
            fitted: The hyperparameters come from the first so many runs, by default from all.
                The rest are added one by one, at O(n²) each.
        """
        n = len(y)
        fitted = n if fitted is None else fitted
        Y, variances = y[:, None], sem[:, None].square()
        model, known = None, fitted
        for frozen in (False, True):
            if (output, frozen) in self._latest:
                size, data, base, kept = self._latest[output, frozen]
                if base == fitted and size <= n and data == digest(X[:size], y[:size], sem[:size]):
                    model, known = kept, size
        if model is None:
            model = self.fit(X[:fitted], y[:fitted], sem[:fitted])
        for i in range(known, n):
            row = slice(i, i + 1)
            model = model.condition_on_observations(X[row], Y[row], noise=variances[row])
        self._latest[output, fitted < n] = n, digest(X, y, sem), fitted, model
        return model

    def fit(self, X: Tensor, y: Tensor, sem: Tensor) -> Surrogate:
        """Fit a new model to `n x d` inputs, `n` values and `n` standard errors (or NaN)."""
        Y, variance, transform = y[:, None], sem[:, None].square(), self._output_transform
        return fit_surrogate(X, Y, variance, self._inputs, transform, self._stochastic)


def digest(*tensors: Tensor) -> bytes:
    """Return a fingerprint of some tensors' values."""
    return hashlib.sha256(b"".join(each.numpy().tobytes() for each in tensors)).digest()

"""The inputs of a stochastic simulator, with its own luck as one more."""

from __future__ import annotations

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy import special
from torch import Tensor

from botorch_extreme.core.arguments import probabilities
from botorch_extreme.inputs.base import InputDistribution, has_normal_space
from botorch_extreme.inputs.univariate.marginals import MAX_SCORE

_LEAST_REPEATS = 8
_TABLE_POINTS = 2**18


def with_scatter(inputs: InputDistribution) -> InputDistribution:
    """The inputs, and then an independent standard normal value."""
    return (_Mapped if has_normal_space(inputs) else _Repeated)(inputs)


class _Repeated(InputDistribution):
    """Each integration point of the inputs is repeated, at stratified values of the last column."""

    def __init__(self, inputs: InputDistribution) -> None:
        bounds = np.c_[inputs.bounds.numpy(), [-MAX_SCORE, MAX_SCORE]]
        super().__init__([*inputs.names, "_".join(["scatter", *inputs.names])], bounds)
        self._inputs, self.cut = inputs, inputs.cut

    @property
    def rows(self) -> tuple[Tensor, Tensor] | None:
        return self._inputs.rows and self.integration_points(_TABLE_POINTS)

    def sample(self, n: int, *, seed: int | None = None) -> Tensor:
        last = np.random.default_rng(seed).spawn(1)[0].standard_normal((n, 1))
        return torch.cat([self._inputs.sample(n, seed=seed), torch.from_numpy(last)], 1)

    def log_prob(self, X: Tensor) -> Tensor:
        return self._inputs.log_prob(X[..., :-1]) - (X[..., -1].square() + np.log(2 * np.pi)) / 2

    def integration_points(self, n: int = 8192, *, seed: int = 0) -> tuple[Tensor, Tensor]:
        X, weights = self._inputs.integration_points(n // _LEAST_REPEATS, seed=seed)
        repeats, rng = n // len(X), np.random.default_rng(seed)
        shifts = rng.random((len(X), 1)).clip(1e-9, 1 - 1e-9)
        last = torch.from_numpy(2 * special.ndtri((np.arange(repeats) + shifts) / repeats))
        weights = (weights[:, None] * (-3 / 8 * last.square()).exp()).flatten()
        return torch.cat(
            [X.repeat_interleave(repeats, 0), last.view(-1, 1)], 1
        ), weights / weights.sum()

    def quantiles(self, p: ArrayLike | Tensor) -> Tensor:
        last = special.ndtri(probabilities(p).reshape(-1, 1)).clip(-MAX_SCORE, MAX_SCORE)
        return torch.cat([self._inputs.quantiles(p), torch.from_numpy(last)], 1)

    def normal_scores(self, X: Tensor) -> Tensor:
        return torch.cat([self._inputs.normal_scores(X[..., :-1]), X[..., -1:]], -1)


class _Mapped(_Repeated):
    def from_normal(self, Z: Tensor) -> Tensor:
        return torch.cat([self._inputs.from_normal(Z[..., :-1]), Z[..., -1:]], -1)

    def to_normal(self, X: Tensor) -> Tensor:
        return torch.cat([self._inputs.to_normal(X[..., :-1]), X[..., -1:]], -1)

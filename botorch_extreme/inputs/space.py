"""The named columns of the points that a model gets, and the role of each."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy import special
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn.functional import pad

from botorch_extreme.core.arguments import probabilities
from botorch_extreme.core.fidelities import ONE_FIDELITY, Fidelities
from botorch_extreme.inputs.base import InputDistribution, has_normal_space
from botorch_extreme.inputs.univariate.marginals import MAX_SCORE

NOISE = "(scatter)"
_LEAST_REPEATS = 8
_TABLE_POINTS = 2**18


@dataclass(frozen=True)
class Space:
    """The columns of runs and of integration points. Both begin with the `d` random inputs.

    A run is chosen, so it may also have a fidelity. An integration point is drawn, so it may also
    have the simulator's own noise, as a standard normal score. It is always at the target fidelity.

    Attributes:
        inputs: The distribution of the random inputs.
        fidelities: The numbers that a run's fidelity column may hold, with their costs.
        has_noise: Whether the simulator is stochastic.
    """

    inputs: InputDistribution
    fidelities: Fidelities = ONE_FIDELITY
    has_noise: bool = False

    @property
    def run_columns(self) -> list[str]:
        """The names of the columns of a run."""
        return [*self.inputs.names, *self.fidelities.columns]

    @property
    def point_columns(self) -> list[str]:
        """The names of the columns of an integration point."""
        return [*self.inputs.names, NOISE] if self.has_noise else self.inputs.names

    @cached_property
    def domain(self) -> InputDistribution:
        """The distribution of the integration points."""
        if not self.has_noise:
            return self.inputs
        return _Mapped(self.inputs) if has_normal_space(self.inputs) else _Repeated(self.inputs)

    def split(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `... x n x d` inputs and the `... x 1 x n` noise of integration points.

        Points without a noise column have a noise of 0, which is its median.
        """
        dim = self.inputs.dim
        return points[..., :dim], points[..., dim:].sum(-1).unsqueeze(-2)

    def table_rows(self, points: Tensor) -> np.ndarray:
        """For a table of inputs, return the independent part that each of `domain.rows` is in.

        That is its row of the table, or its block if neighbouring rows are alike.
        """
        blocks = self.inputs.row_blocks
        if not self.has_noise:
            return np.arange(len(points)) if blocks is None else blocks
        X = self.split(points)[0]
        if blocks is None or self.inputs.rows is None:
            return np.r_[0, X.diff(dim=0).any(1).cumsum(0).numpy()]
        return blocks[KDTree(self.inputs.rows[0]).query(X)[1]]

    def runs(self, X: Tensor, level: int = -1) -> Tensor:
        """Return runs at `... x d` inputs and at one level of fidelity, by default the target."""
        return pad(X, (0, 1), value=self.fidelities.names[level]) if self.fidelities else X

    def cost(self, runs: Tensor) -> Tensor:
        """Return the `...` costs of batches of `... x q` runs that have a fidelity column."""
        return self.fidelities.interpolate(runs[..., self.inputs.dim]).sum(-1)


class _Repeated(InputDistribution):
    """The inputs and the noise. Each point of the inputs is repeated at stratified noises."""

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
    """The same, for inputs that have a map from normal space."""

    def from_normal(self, Z: Tensor) -> Tensor:
        return torch.cat([self._inputs.from_normal(Z[..., :-1]), Z[..., -1:]], -1)

    def to_normal(self, X: Tensor) -> Tensor:
        return torch.cat([self._inputs.to_normal(X[..., :-1]), X[..., -1:]], -1)

"""The inputs as the model in Ax's own generator sees them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from ax.core.data import MAP_KEY
from numpy.typing import ArrayLike
from torch import Tensor

from botorch_extreme.ax.experiment.space import NEGLIGIBLE
from botorch_extreme.inputs import InputDistribution

_CURE = "Declare it as `inputs.ax_parameters()` does, or use `extreme_strategy`."


class Features(InputDistribution):
    """The inputs in Ax's order, as logarithms where it takes them, with any column of steps.

    Args:
        inputs: The input distribution.
        names: The model's columns.
        bounds: The range of each, after Ax's transforms.
    """

    def __init__(
        self, inputs: InputDistribution, names: Sequence[str], bounds: Sequence[tuple[float, float]]
    ) -> None:
        if inputs.designs or inputs.labels:
            raise ValueError("Design variables and names need `extreme_strategy`. Use that.")
        if missing := [name for name in inputs.names if name not in names]:
            raise ValueError(
                f"The input {missing[0]!r} is not among the model's columns, {list(names)}. It "
                f"must be a range, or an ordered choice of numbers. {_CURE}"
            )
        if others := [name for name in names if name not in (*inputs.names, MAP_KEY)]:
            raise ValueError(
                f"The parameter {others[0]!r} has no distribution: the inputs are {inputs.names}. "
                "Add it to them, or give it a single value."
            )
        super().__init__(names, np.transpose(bounds))
        self._inputs, self._columns = inputs, [list(names).index(name) for name in inputs.names]
        needed = inputs.quantiles([NEGLIGIBLE, 1 - NEGLIGIBLE]).T.numpy()
        seen, own = self._bounds.T[self._columns], inputs.bounds.T.numpy()
        ranges = zip(inputs.names, seen, needed, own, strict=True)
        self._logs = torch.tensor([_is_log(*each) for each in ranges])

    def _features(self, X: Tensor) -> Tensor:
        features = self.bounds[1].repeat(len(X), 1)  # a run's result is that of its last step
        features[:, self._columns] = torch.where(self._logs, X.clamp_min(1e-300).log10(), X)
        return features

    def _physical(self, features: Tensor) -> Tensor:
        X = features[..., self._columns]
        return torch.where(self._logs, 10 ** (X * self._logs), X)

    def sample(self, n: int, *, seed: int | None = None) -> Tensor:
        return self._features(self._inputs.sample(n, seed=seed))

    def log_prob(self, X: Tensor) -> Tensor:
        """Return the log density of the physical inputs, so that no scale changes a criterion."""
        return self._inputs.log_prob(self._physical(X))

    def integration_points(self, n: int = 8192, *, seed: int = 0) -> tuple[Tensor, Tensor]:
        X, weights = self._inputs.integration_points(n, seed=seed)
        return self._features(X), weights

    def quantiles(self, p: ArrayLike | Tensor) -> Tensor:
        return self._features(self._inputs.quantiles(p))

    def normal_scores(self, X: Tensor) -> Tensor:
        scores = torch.zeros_like(X)
        scores[..., self._columns] = self._inputs.normal_scores(self._physical(X))
        return scores


def _is_log(name: str, seen: np.ndarray, needed: np.ndarray, own: np.ndarray) -> bool:
    """Return whether Ax has taken an input's logarithm, from the range that the model sees.

    Args:
        name: The input.
        seen: That range.
        needed: The part of the input's range that the parameter must cover.
        own: The input's bounds.
    """
    slack = 1e-9 * np.ptp(own)
    readings = {False: seen}
    # A logarithmic range reaches no more than a few decades past its input.
    if needed[0] > 0 and seen[1] < np.log10(own[1]) + 4:
        readings[True] = 10**seen
    exact = [log for log, ends in readings.items() if np.allclose(ends, own, rtol=1e-9, atol=slack)]
    possible = exact or [
        log
        for log, (low, high) in readings.items()
        if low - slack <= needed[0] <= needed[1] <= high + slack
    ]
    if len(possible) != 1:
        fault = "may or may not be its logarithm" if possible else "does not cover it"
        raise ValueError(
            f"The input {name!r} reaches from {needed[0]:g} to {needed[1]:g}. After Ax's "
            f"transforms its range is {seen[0]:g} to {seen[1]:g}, which {fault}. {_CURE}"
        )
    return possible[0]

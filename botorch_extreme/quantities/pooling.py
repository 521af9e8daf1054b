"""One prediction from those of several rival models, with tails as long as theirs.

Where rivals disagree, their plain mean varies less than any of them, so its tails are too short.
What is wanted is the mean of their distributions. In a tail where the density falls at a rate r,
that lies further out by r / 2 times the variance between the rivals, to second order. A mean is
moved by just so much if each weight is multiplied by exp(z^2 / 4), where z is the normal score of
that rival's prediction. It stays between the rivals, and so still passes through every exact run.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from botorch_extreme.core.sample import WeightedSample
from botorch_extreme.quantities.functions import Function

_FURTHEST = 4  # a normal score. Rarer predictions count alike, so that no wild one takes over.
_TIED = 1e-6  # of the range of the quantiles


@dataclass(frozen=True)
class Pooled:
    """A weighted mean of some rivals, which leans towards the one whose prediction is rarer.

    Attributes:
        rivals: Their predictions.
        weights: Their weights, which are positive.
        levels: Some rising quantiles of the quantity.
        scores: The normal score of each.
    """

    rivals: Sequence[Function]
    weights: Sequence[float]
    levels: Sequence[float]
    scores: Sequence[float]

    @classmethod
    def of(
        cls, rivals: Sequence[Function], weights: Sequence[float], answer: WeightedSample
    ) -> Pooled:
        """Pool some rivals, given a rough distribution of the quantity."""
        scores = np.arange(-_FURTHEST, _FURTHEST + 1.0)
        levels = answer.at_scores(scores)
        # A value that repeats, as on a plateau, keeps only the score that is nearest to 0.
        rises = np.diff(levels) > _TIED * np.ptp(levels)
        kept = np.insert(rises, _FURTHEST, True)
        return cls(rivals, weights, levels[kept].tolist(), scores[kept].tolist())

    def __call__(self, values: Sequence[Tensor], X: Tensor) -> Tensor:
        y = torch.stack(torch.broadcast_tensors(*(each(values, X) for each in self.rivals)), -1)
        weights = y.new_tensor(self.weights) * (self._score(y).square() / 4).exp()
        return (weights * y).sum(-1) / weights.sum(-1)

    def _score(self, y: Tensor) -> Tensor:
        """Interpolate the normal score of any values."""
        z = torch.full_like(y, self.scores[0])
        steps = zip(self.levels, np.diff(self.levels), np.diff(self.scores), strict=False)
        for start, width, rise in steps:
            z = z + rise * ((y - start) / width).clamp(0, 1)
        return z

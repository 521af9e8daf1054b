"""The features by which a surrogate sees names and directions."""

from __future__ import annotations

import numpy as np
import torch
from scipy import special

from botorch_extreme.core.arrays import Array, like, namespace
from botorch_extreme.inputs import InputDistribution

SCORES = np.array([-4.75, -3.0, -2.0, -1.0, 0.0, 1.0, 2.0, 3.0, 4.75])
_NAME_SPREAD = 0.25  # so that two names lie a few standard deviations of a number apart
_MOST_ANGLE_SPREAD = 0.5  # about that of the sine of a direction that may be any


class Embedding:
    """Replaces each input that is no plain number by features in which distance has a meaning.

    An input with `K` names becomes `K` indicators, or one if there are only two, so that their
    order means nothing. A direction becomes its sine and cosine, so that its two ends meet.

    Attributes:
        dim: The number of features. Those of the plain inputs come first.
        plain_count: The number of those.
        quantiles: `9 x dim` values of them at the normal `SCORES`, which set their scales.
        sources: The column of the input that each comes from.
    """

    def __init__(self, inputs: InputDistribution) -> None:
        quantiles, column = _quantiles(inputs), inputs.names.index
        self._names = {column(name): len(labels) for name, labels in inputs.labels.items()}
        self._periods = {column(name): period for name, period in inputs.periods.items()}
        self._plain = [j for j in range(inputs.dim) if j not in self._names | self._periods]
        self._input_count, self._low = inputs.dim, inputs.bounds[0].tolist()
        self._centres: dict[int, float] = {}
        scales = [quantiles[:, j] for j in self._plain]
        for count in self._names.values():
            scales += [0.5 + _NAME_SPREAD * SCORES] * len(_indicated(count))
        for j, period in self._periods.items():
            values = inputs.quantiles((np.arange(64) + 0.5) / 64)[:, j].numpy()
            mean = np.exp(2j * np.pi * values / period).mean()
            self._centres[j] = float(np.angle(mean)) if abs(mean) > 0.01 else 0.0
            spread = np.sqrt(max(1 - abs(mean) ** 2, 0)) or 1.0
            scale = min(spread, _MOST_ANGLE_SPREAD) * SCORES
            scales += [scale, abs(mean) + scale]
        self.sources = [
            *self._plain,
            *(j for j, count in self._names.items() for _ in _indicated(count)),
            *(j for j in self._periods for _ in range(2)),
        ]
        self.plain_count = len(self._plain)
        self.quantiles, self.dim = np.column_stack(scales), len(scales)

    def __call__(self, X: Array) -> Array:
        """Map `... x d` inputs to `... x dim` features."""
        if len(self._plain) == self._input_count:
            return X
        xp, features = namespace(X), [X[..., self._plain]]
        for j, count in self._names.items():
            # Between two positions it falls off linearly, so that a gradient search can pass.
            gaps = abs(X[..., j, None] - like(_indicated(count), X))
            features.append(xp.clip(1 - gaps, 0.0, None))
        for j, period in self._periods.items():
            angle = 2 * np.pi * X[..., j, None] / period - self._centres[j]
            features += [xp.sin(angle), xp.cos(angle)]
        return xp.concatenate(features, axis=-1)

    def inverse(self, features: Array) -> Array:
        """Map `... x dim` features back to `... x d` inputs."""
        if len(self._plain) == self._input_count:
            return features
        xp, start = namespace(features), len(self._plain)
        columns = {j: features[..., k] for k, j in enumerate(self._plain)}
        for j, count in self._names.items():
            positions = like(_indicated(count), features)
            columns[j] = xp.round(features[..., start : start + len(positions)] @ positions)
            start += len(positions)
        for j, period in self._periods.items():
            angle = xp.arctan2(features[..., start], features[..., start + 1]) + self._centres[j]
            columns[j] = self._low[j] + (angle * period / (2 * np.pi) - self._low[j]) % period
            start += 2
        return xp.stack([columns[j] for j in range(self._input_count)], -1)


def _indicated(count: int) -> np.ndarray:
    """Return the positions of the names that have an indicator."""
    return np.arange(count, dtype=float) if count > 2 else np.ones(1)


def _quantiles(inputs: InputDistribution) -> np.ndarray:
    """Return the `9 x d` marginal quantiles at `SCORES`."""
    quantiles = inputs.quantiles(torch.from_numpy(special.ndtr(SCORES))).cpu().numpy().copy()
    # A rare value of a discrete input may lie outside even the outermost quantiles.
    flat = quantiles[-2] <= quantiles[1]
    low, high = inputs.bounds.cpu().numpy()
    even = np.linspace(low, np.where(high > low, high, low + 1), len(quantiles))
    quantiles[:, flat] = even[:, flat]
    return quantiles

"""The axis on which densities of the output are compared."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from botorch_extreme.core.density import SoftHistogram
from botorch_extreme.core.focus import Range

BANDWIDTH = 0.1  # standard deviations
FLOOR = math.exp(-14)  # of the standardised density
END_FLOOR = 1e-10  # of the probability past an end of the focus
_KNEE = 8.0  # past this many standard deviations, bins widen
_LIMIT = 1000.0  # standard deviations, at which outputs are clamped


class Axis:
    """The output in standard deviations, with a grid that holds both bounds.

    Bins widen far from the mean, so that a long tail needs few of them. Densities and widths
    are still those of the physical axis.

    Args:
        centre: `S x N` predictions at the integration points.
        lower: Their lower bounds.
        upper: Their upper bounds.
        weights: The `N` probabilities of the points.
        focus: The part of the axis that matters.

    Attributes:
        widths: The width of each bin, in standard deviations.
        window: For each bin, the share of it that lies in the focus.
    """

    def __init__(
        self, centre: Tensor, lower: Tensor, upper: Tensor, weights: Tensor, focus: Range | None
    ) -> None:
        self.mean = (centre @ weights).mean()
        # If the mean is nearly flat but uncertain, the uncertainty sets the scale.
        spread = max((centre - self.mean).abs().max(), (upper - lower).median())
        spread = spread if spread > 0 else torch.ones_like(spread)
        std = spread * (((centre - self.mean) / spread).square() @ weights).mean().sqrt()
        self.std = max(std, 0.05 * (upper - lower).median(), 1e-6 * spread)
        seen = weights > 1e-6 * FLOOR
        low, high = self._position(lower[..., seen].min()), self._position(upper[..., seen].max())
        self._histogram = SoftHistogram(float(low) - 0.5, float(high) + 0.5, BANDWIDTH)
        self._grid = grid = self._histogram.grid(centre)
        # Invert `_position` for (z / knee)^2, and so find dz / d(position) at each bin.
        b = grid**4 / _KNEE**2
        z2 = (b + (b**2 + 4 * grid**4).sqrt()) / 2 / _KNEE**2
        self._stretch = (1 + z2) ** 1.25 / (1 + z2 / 2)
        self.widths = self._histogram.step * self._stretch
        self.window = torch.ones_like(grid)
        self._tails: list[Tensor] = []
        if focus is not None:
            # A focus that no bound reaches is moved to the furthest that one does.
            likely = weights > END_FLOOR
            reach = float(lower[..., likely].min()), float(upper[..., likely].max())
            focus = min(focus[0], reach[1]), max(focus[1], reach[0])
            start, end = (self._beyond(threshold) for threshold in focus)
            self.window = start - end
            for threshold in sorted(set(filter(math.isfinite, focus))):
                above = self._beyond(threshold)
                rare = ((centre > threshold).to(weights) @ weights).mean() < 0.5
                self._tails.append(above if rare else 1 - above)

    def _position(self, y: Tensor) -> Tensor:
        z = ((y - self.mean) / self.std).clamp(-_LIMIT, _LIMIT)
        return z * (1 + (z / _KNEE).square()).rsqrt().sqrt()

    def _beyond(self, threshold: float) -> Tensor:
        """Return the share of each bin that lies above `threshold`."""
        if math.isinf(threshold):
            return torch.full_like(self._grid, float(threshold < 0))
        place = self._position(self._grid.new_tensor(threshold))
        return ((self._grid - place) / self._histogram.step + 0.5).clamp(0, 1)

    def density(self, y: Tensor, weights: Tensor) -> Tensor:
        """Return the `... x bins` standardised density of `... x N` physical outputs."""
        return self._histogram(self._position(y), weights) / self._stretch

    def read(self, curve: Tensor, y: Tensor) -> Tensor:
        """Interpolate an `S x bins` curve at `... x S x n` physical outputs."""
        last = len(self._grid) - 1
        position = ((self._position(y) - self._grid[0]) / self._histogram.step).clamp(0, last)
        left = position.detach().long().clamp_max(last - 1)
        curve = curve.expand(*y.shape[:-1], -1)
        return torch.lerp(curve.gather(-1, left), curve.gather(-1, left + 1), position - left)

    def slope(self, curve: Tensor) -> Tensor:
        """Return the derivative of a `... x bins` curve along the axis."""
        padded = torch.nn.functional.pad(curve, (1, 1))
        return (padded[..., 2:] - padded[..., :-2]) / (2 * self.widths)

    def integrate(self, curve: Tensor) -> Tensor:
        """Integrate a `... x bins` curve over the focus."""
        return curve @ (self.widths * self.window)

    def extent(self, y: Tensor, weights: Tensor) -> float:
        """Return the width in the focus where `... x N` outputs have a density above the floor.

        Each finite end of the focus counts as a width of 1.
        """
        above = (self.density(y, weights) > FLOOR).to(y)
        return max(float(self.integrate(above).mean()) + len(self._tails), BANDWIDTH)

    def tails(self, density: Tensor) -> Tensor:
        """Return the `... x ends` probabilities past the focus's finite ends, on the rarer side."""
        none = density.new_zeros(len(self._grid), 0)
        return (density * self.widths) @ (torch.stack(self._tails, -1) if self._tails else none)

    def attention(self) -> Tensor:
        """Return each bin's nearness to the focus: 1 inside, falling smoothly outside."""
        near = self.window
        for tail in self._tails:
            if tail[0] != tail[-1]:
                edge = self._grid[(tail - tail[0]).abs().argmax()]
                near = torch.maximum(near, torch.exp(-0.5 * ((self._grid - edge) / 0.25) ** 2))
        return near


def log_ratio(a: Tensor, b: Tensor, floor: float = FLOOR) -> Tensor:
    """Return log a - log b, with a floor added inside both logarithms."""
    return ((a + floor) / (b + floor)).log()

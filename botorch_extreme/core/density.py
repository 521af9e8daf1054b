"""The differentiable soft histogram: tensors in, tensors out."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

BINS_PER_BANDWIDTH = 3
REACH = 7  # bandwidths; a Gaussian is below e^-24 of its peak past this


@dataclass(frozen=True)
class SoftHistogram:
    r"""A weighted Gaussian kernel density on an even grid, at a cost of points + bins.

    f(y) = sum_i w_i N(y; v_i, bandwidth^2)

    Each point is shared among three bins by a quadratic B-spline, which makes the gradient
    continuous. The bins are then convolved with a Gaussian, narrowed by the spline's own spread.
    Values past the ends of the grid count as lying at the ends.

    Args:
        low: The least value that the grid must hold.
        high: The greatest value. The grid reaches further on both sides, so that no mass is lost.
        bandwidth: The standard deviation of the kernel.
    """

    low: float
    high: float
    bandwidth: float

    @property
    def step(self) -> float:
        """The width of a bin."""
        return self.bandwidth / BINS_PER_BANDWIDTH

    @property
    def size(self) -> int:
        """The number of bins."""
        return self._inner_size + 2 * REACH * BINS_PER_BANDWIDTH

    @property
    def _inner_size(self) -> int:
        return math.ceil((self.high - self.low) / self.step) + 3

    def grid(self, like: Tensor) -> Tensor:
        """Return the `size` bin centres, on the dtype and device of `like`."""
        index = torch.arange(self.size, dtype=like.dtype, device=like.device)
        return self.low + self.step * (index - 1 - REACH * BINS_PER_BANDWIDTH)

    def __call__(self, values: Tensor, weights: Tensor) -> Tensor:
        """Estimate the density.

        Args:
            values: `batch_shape x N` values.
            weights: Their probabilities, broadcastable to `batch_shape x N`.

        Returns:
            The `batch_shape x size` density on the grid.
        """
        position = (values.clamp(self.low, self.high) - self.low) / self.step
        nearest = position.detach().round()
        offset = position - nearest
        index = nearest.long()
        # The three shares are linear in these moments, so they are formed per bin, not per point.
        first = weights * offset
        empty = values.new_zeros(*values.shape[:-1], self._inner_size - 2)
        m0, m1, m2 = (
            empty.scatter_add(-1, index, moment)
            for moment in (weights.expand_as(offset), first, first * offset)
        )
        pad = torch.nn.functional.pad
        even = m0 / 8 + m2 / 2
        mass = pad(even - m1 / 2, (0, 2)) + pad(m0 - 2 * even, (1, 1)) + pad(even + m1 / 2, (2, 0))
        return self._smooth(mass) / self.step

    def _smooth(self, mass: Tensor) -> Tensor:
        # A direct sum, since the rounding of an FFT would drown the tails. Blocks of bins share
        # one banded matrix, which is far faster than a convolution routine in double precision.
        band = _band(mass.dtype, mass.device)
        block = band.shape[1]
        padded = torch.nn.functional.pad(mass, (block, block + -self.size % block))
        blocks = padded.unflatten(-1, (-1, block))
        smooth = blocks[..., :-1, :] @ band[:block] + blocks[..., 1:, :] @ band[block:]
        return smooth.flatten(-2)[..., : self.size]


@cache
def _band(dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return the kernel's weights from two adjacent blocks of bins to the block centred on them."""
    reach = REACH * BINS_PER_BANDWIDTH
    with torch.inference_mode(False):
        index = torch.arange(4 * reach, dtype=dtype, device=device)
        lag = index.unsqueeze(-1) - index[: 2 * reach] - reach
        variance = BINS_PER_BANDWIDTH**2 - 0.25  # the B-spline adds the other 1/4, in bins squared
        kernel = torch.exp(-0.5 * lag**2 / variance) * (lag.abs() <= reach)
        return kernel / kernel.sum(0)

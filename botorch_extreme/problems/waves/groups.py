"""Deterministic waves, as sums of linear components."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from botorch_extreme.core.arguments import finite, positive
from botorch_extreme.problems.waves.dispersion import (
    angular_frequency,
    carrier_wavenumber,
    group_velocity,
)

_DECAY = 20.0  # a group, and its spectrum, are followed until they fall to exp(-_DECAY)
_MOST_COMPONENTS = 20_000
_BLOCK = 1_000_000  # numbers in one block of components by times


class Waves(ABC):
    """`elevation(x, t) = sum_j a_j cos(k_j x - omega_j t)`: a crest at `x = 0` when `t = 0`.

    The waves travel towards positive `x`. Units are metres and seconds.

    Attributes:
        period: The period of the carrier wave.
        depth: The water depth.
        wavenumber: The carrier's wavenumber.
    """

    def __init__(self, *, period: float, depth: float) -> None:
        self.wavenumber = carrier_wavenumber(period, depth)
        self.period, self.depth = float(period), float(depth)

    def elevation(self, times: ArrayLike, *, x: float = 0.0) -> np.ndarray:
        """Return the surface at `T` times and one place: `... x T`, for a batch `...` of waves."""
        return self.response(np.ones_like, times, x=x)

    def response(
        self, transfer: Callable[[np.ndarray], np.ndarray], times: ArrayLike, *, x: float = 0.0
    ) -> np.ndarray:
        """Return the time series of any quantity that is linear in the waves.

        Args:
            transfer: From `K` wavenumbers to the quantity's complex amplitudes, `K x shape`,
                under the unit wave whose elevation at `x` is `exp(-i omega t)`.
            times: `T` times.
            x: The place.

        Returns:
            `... x T x shape`, for a batch `...` of waves.
        """
        t, place = finite("times", times), float(finite("x", x))
        if t.ndim != 1 or not len(t):
            raise ValueError(f"times must be one series of times, not of shape {t.shape}.")
        k, amplitudes = self._components(abs(place), np.abs(t).max())
        omega = angular_frequency(k, depth=self.depth)
        gain = np.asarray(transfer(k))
        blocks = []
        for block in np.array_split(t, min(len(t), 1 + len(t) * gain.size // _BLOCK)):
            phase = np.exp(1j * (k[:, None] * place - omega[:, None] * block))
            unit = (phase[:, :, None] * gain.reshape(len(k), 1, -1)).real
            blocks.append(amplitudes @ np.ascontiguousarray(unit).reshape(len(k), -1))
        shape = (*amplitudes.shape[:-1], len(t), *gain.shape[1:])
        return np.concatenate(blocks, axis=-1).reshape(shape)

    @abstractmethod
    def _components(self, distance: float, time: float) -> tuple[np.ndarray, np.ndarray]:
        """Return `K` wavenumbers and `... x K` amplitudes, valid within this distance and time."""


class RegularWave(Waves):
    """One Airy wave, `amplitude cos(k x - omega t)`.

    Args:
        amplitude: The amplitude in metres, or an array of any shape for a batch of waves.
        period: The period, in seconds.
        depth: The water depth, in metres; `inf` for deep water.

    Example:
        >>> from botorch_extreme.problems import RegularWave
        >>> wave = RegularWave(amplitude=1.0, period=10.0, depth=62.0)
        >>> wave.elevation([0.0, 5.0]).round(6)
        array([ 1., -1.])
    """

    def __init__(self, *, amplitude: ArrayLike, period: float, depth: float) -> None:
        super().__init__(period=period, depth=depth)
        self.amplitude = positive("amplitude", amplitude, zero=True)

    def _components(self, distance: float, time: float) -> tuple[np.ndarray, np.ndarray]:
        return np.array([self.wavenumber]), self.amplitude[..., None]


class WaveGroup(Waves):
    """The group whose surface at `t = 0` is `amplitude sech(x / length) cos(k x)`.

    It gathers before that moment and disperses after it, by linear theory.

    Args:
        length: The length in metres, or an array of any shape for a batch of groups.
        amplitude: The amplitude in metres, or an array that broadcasts with `length`.
        period: The period of the carrier wave, in seconds.
        depth: The water depth, in metres; `inf` for deep water.

    Example:
        >>> from botorch_extreme.problems import WaveGroup
        >>> group = WaveGroup(length=100.0, amplitude=8.0, period=10.0, depth=62.0)
        >>> group.elevation([0.0]).round(6)
        array([8.])
    """

    def __init__(
        self, *, length: ArrayLike, amplitude: ArrayLike, period: float, depth: float
    ) -> None:
        super().__init__(period=period, depth=depth)
        self.length, self.amplitude = np.broadcast_arrays(
            positive("length", length), positive("amplitude", amplitude, zero=True)
        )

    def _components(self, distance: float, time: float) -> tuple[np.ndarray, np.ndarray]:
        # The midpoint rule on the Fourier integral repeats the group every 2 pi / dk metres.
        # The nearest copy is kept further away than the fastest waves travel.
        low, high = wavenumber_range(self, _DECAY)
        fastest = group_velocity(max(low, self.wavenumber / 100), depth=self.depth)
        repeat = distance + 1.5 * fastest * time + _DECAY * (self.length.max() + self._spread(low))
        count = math.ceil((high - low) * repeat / (2 * math.pi))
        if count > _MOST_COMPONENTS:
            raise ValueError(
                f"Groups of length {self.length.min():g} to {self.length.max():g} m, followed for "
                f"{time:g} s and {distance:g} m, need {count:,} components; the limit is "
                f"{_MOST_COMPONENTS:,}. Check the units, or ask for less."
            )
        dk = (high - low) / count
        k = low + dk * (np.arange(count) + 0.5)
        length = self.length[..., None]
        shape = sum(_sech(math.pi / 2 * length * (k + side * self.wavenumber)) for side in (-1, 1))
        return k, self.amplitude[..., None] * length / 2 * shape * dk

    def _spread(self, low: float) -> float:
        """Return how far the flow reaches beyond the group: about a depth, or a long wave."""
        return min(self.depth, 1 / max(low, self.wavenumber / 20))


def wavenumber_range(group: WaveGroup, decay: float) -> tuple[float, float]:
    """Return the band in which a group's spectrum is above `exp(-decay)` of its peak."""
    half = 2 * decay / (math.pi * group.length.min())
    return max(group.wavenumber - half, 0.0), group.wavenumber + half


def _sech(x: np.ndarray) -> np.ndarray:
    return 1 / np.cosh(np.minimum(np.abs(x), 100.0))

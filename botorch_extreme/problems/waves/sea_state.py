"""A sea state: its spectrum, and random surfaces that have it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from botorch_extreme.core.arguments import finite, positive, whole_number
from botorch_extreme.inputs import Empirical
from botorch_extreme.problems.waves.detection import detect_groups
from botorch_extreme.problems.waves.dispersion import (
    GRAVITY,
    angular_frequency,
    carrier_wavenumber,
    group_velocity,
)

_CUT = 3.5  # surfaces hold frequencies up to this many times the peak's: 99% of the variance
_MOST_WAVES = 1_000_000
_POINTS_PER_WAVE, _WAVES_PER_SNAPSHOT = 32, 4000  # the size of the records that `groups` searches


@dataclass(frozen=True, kw_only=True)
class SeaState:
    """Long-crested Gaussian waves with a JONSWAP spectrum (Hasselmann et al., 1973).

    `S(f) = alpha g^2 (2 pi)^-4 f^-5 exp(-1.25 (fp / f)^4) gamma^exp(-(f / fp - 1)^2 / (2 w^2))`

    The peak's width `w` is 0.07 below the peak frequency `fp`, and 0.09 above it.

    Args:
        height: The significant wave height, in metres.
        period: The peak period, in seconds.
        depth: The water depth, in metres; `inf` for deep water.
        gamma: The peak enhancement, from 1 (Pierson-Moskowitz) to 7.

    Example:
        >>> from botorch_extreme.problems import SeaState
        >>> round(SeaState(height=13.2, period=10.0, depth=62.0, gamma=3.0).alpha, 3)
        0.06
    """

    height: float
    period: float
    depth: float
    gamma: float = 3.3

    def __post_init__(self) -> None:
        positive("height", self.height)
        carrier_wavenumber(self.period, self.depth)
        if not 1 <= finite("gamma", self.gamma) <= 7:
            raise ValueError(
                f"gamma must be from 1 to 7, not {self.gamma:g}: beyond that range the formula "
                "for alpha no longer gives the stated height."
            )

    @property
    def alpha(self) -> float:
        """The spectrum's scale, `5.058 Hs^2 fp^4 (1 - 0.287 log gamma)`."""
        return 5.058 * self.height**2 / self.period**4 * (1 - 0.287 * math.log(self.gamma))

    @property
    def wavelength(self) -> float:
        """The wavelength at the peak period, in metres."""
        return 2 * math.pi / carrier_wavenumber(self.period, self.depth)

    def spectrum(self, frequency: ArrayLike) -> np.ndarray:
        """Return the one-sided variance density, in m^2/Hz, at frequencies in Hz."""
        ratio = positive("frequency", frequency, zero=True) * self.period
        ratio = np.maximum(ratio, 0.1)  # the density has underflowed to 0 by there
        width = np.where(ratio <= 1, 0.07, 0.09)
        peak = self.gamma ** np.exp(-0.5 * ((ratio - 1) / width) ** 2)
        scale = self.alpha * GRAVITY**2 / (2 * math.pi) ** 4 * self.period**5
        return scale * ratio**-5 * np.exp(-1.25 * ratio**-4) * peak

    def surface(
        self,
        points: int,
        *,
        dx: float | None = None,
        dt: float | None = None,
        seed: int | np.random.Generator | None = None,
    ) -> np.ndarray:
        """Return a random surface elevation, in metres, at evenly spaced points.

        Amplitudes are random as well as phases, so the variance of a short record varies as
        that of a measured one does.

        Args:
            points: How many values.
            dx: Their spacing in metres, for a snapshot along the direction of travel.
            dt: Or their spacing in seconds, for a record at one place.
            seed: The same seed gives the same surface.
        """
        whole_number("points", points)
        if (dx is None) == (dt is None):
            raise ValueError("Give one of dx (metres, a snapshot) and dt (seconds, a record).")
        name, given, wave = ("dt", dt, self.period) if dx is None else ("dx", dx, self.wavelength)
        step = float(positive(name, given))
        finest = self.period / _CUT
        if dx is not None:
            finest = 2 * math.pi / carrier_wavenumber(finest, self.depth)
        # Synthesise on a grid that holds the shortest waves, and long enough that the periodic
        # ends are unrelated and the peak is resolved; then keep the points that were asked for.
        stride = math.floor(2 * step / finest) + 1
        size = fft.next_fast_len(math.ceil(stride * (points + 64 * wave / step)), real=True)
        if size > 100_000_000:
            raise ValueError(f"{points} points at {name}={step:g} need too long a transform.")
        cycles = fft.rfftfreq(size, step / stride)[1:]  # per second, or per metre
        frequency, jacobian = cycles, np.ones(1)
        if dx is not None:
            k = 2 * math.pi * cycles
            frequency = angular_frequency(k, depth=self.depth) / (2 * math.pi)
            jacobian = group_velocity(k, depth=self.depth)
        variance = self.spectrum(frequency) * jacobian * cycles[0] * (cycles * finest < 1)
        real, imaginary = np.random.default_rng(seed).normal(size=(2, len(cycles)))
        amplitudes = np.append(0.0, np.sqrt(variance) * (real + 1j * imaginary))
        return fft.irfft(amplitudes / 2, size, norm="forward")[: points * stride : stride]

    def groups(self, *, waves: int = 50_000, seed: int | None = None) -> Empirical:
        """Return the wave groups of simulated snapshots, as `detect_groups` gives them.

        Args:
            waves: How much sea to search, in peak wavelengths. Expect one group for every two.
            seed: The same seed gives the same groups.
        """
        if whole_number("waves", waves, least=100) > _MOST_WAVES:
            raise ValueError(f"waves is {waves:,}, and the limit is {_MOST_WAVES:,}.")
        snapshots = math.ceil(waves / _WAVES_PER_SNAPSHOT)
        points = waves * _POINTS_PER_WAVE // snapshots
        dx = self.wavelength / _POINTS_PER_WAVE
        rng = np.random.default_rng(seed)
        surfaces = [self.surface(points, dx=dx, seed=rng) for _ in range(snapshots)]
        return detect_groups(surfaces, dx=dx, period=self.period, depth=self.depth)


PAPER_SEA_STATES = (
    SeaState(height=13.2, period=10.0, depth=62.0, gamma=3.0),
    SeaState(height=15.7, period=10.0, depth=62.0, gamma=2.0),
)

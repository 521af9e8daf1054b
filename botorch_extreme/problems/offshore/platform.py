"""Peak wave loads on a fixed platform: a large base, and slender columns."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import interpolate

from botorch_extreme.core.arguments import positive, rows
from botorch_extreme.problems.offshore.diffraction import Diffraction
from botorch_extreme.problems.offshore.morison import Column
from botorch_extreme.problems.waves.dispersion import carrier_wavenumber, group_velocity
from botorch_extreme.problems.waves.groups import WaveGroup, Waves

BASE = {"diameter": 45.0, "height": 25.0, "depth": 62.0}
BASE_TABLE = Path(__file__).with_name("platform_base.json")
# A triangle with corners 15 m from the centre, one of them towards the waves.
COLUMNS = tuple(Column(heights=(25.0, 67.5), diameters=(10.0, 4.0), x=x) for x in (-15, 7.5, 7.5))
_STEPS_PER_PERIOD = 40
_CHUNK = 256  # groups of similar length that share their components


class Platform:
    """A simulator from a wave group's `length` and `amplitude` to its peak `force` and `moment`.

    The group comes to its focus at `x = 0`. The force (N) is horizontal, and the moment (N m)
    is about the sea bed. It is a potential-flow and Morison model: no breaking, slamming, deck,
    or interaction between the parts.

    Args:
        base: The large body, which also gives the water depth.
        columns: The slender members.
        period: The period of the groups' carrier wave, in seconds.

    Example:
        >>> from botorch_extreme.problems import Platform
        >>> sorted(Platform.from_paper()(length=100.0, amplitude=8.0))
        ['force', 'moment']
    """

    def __init__(self, *, base: Diffraction, columns: Sequence[Column], period: float) -> None:
        k = carrier_wavenumber(period, base.depth)
        self.base, self.columns = base, tuple(columns)
        self.period, self.depth = float(period), base.depth
        # The peak comes while the group's centre crosses the structure, or within a period of it.
        reach = max((abs(column.x) for column in self.columns), default=0.0)
        periods = 1 + reach / float(group_velocity(k, depth=self.depth)) / period
        steps = int(np.ceil(periods * _STEPS_PER_PERIOD))
        self._times = np.arange(-steps, steps + 1) * period / _STEPS_PER_PERIOD

    @classmethod
    def from_paper(cls, *, period: float = 10.0) -> Platform:
        """Return the gravity platform of Mohamad and Sapsis (2018), in 62 m of water."""
        return cls(base=Diffraction.read(BASE_TABLE), columns=COLUMNS, period=period)

    def __call__(self, *, length: float, amplitude: float) -> dict[str, float]:
        """Return one run's peak loads, as `estimate` expects. Both arguments are in metres."""
        force, moment = self._peaks(length, amplitude).tolist()
        return {"force": force, "moment": moment}

    def evaluate(self, X: ArrayLike | pd.DataFrame) -> pd.DataFrame:
        """Return the columns `force` and `moment` for `n x 2` lengths and amplitudes."""
        length, amplitude = rows(X, ["length", "amplitude"]).T
        positive("amplitude", amplitude, zero=True)
        octave = np.floor(np.log2(positive("length", length)))
        peaks = np.empty((len(length), 2))
        for each in np.unique(octave):
            similar = np.flatnonzero(octave == each)
            for chunk in np.array_split(similar, 1 + len(similar) // _CHUNK):
                peaks[chunk] = self._peaks(length[chunk], amplitude[chunk])
        index = X.index if isinstance(X, pd.DataFrame) else None
        return pd.DataFrame(peaks, index=index, columns=["force", "moment"])

    def loads(self, waves: Waves, times: ArrayLike) -> np.ndarray:
        """Return the force (N) and the moment (N m) at `T` times, for any waves: `... x T x 2`."""
        total = self.base.loads(waves, times)
        for column, count in Counter(self.columns).items():
            total += count * column.loads(waves, times)
        return total

    def _peaks(self, length: ArrayLike, amplitude: ArrayLike) -> np.ndarray:
        group = WaveGroup(length=length, amplitude=amplitude, period=self.period, depth=self.depth)
        # The largest sample alone would ripple as the peak slides between samples.
        spline = interpolate.CubicSpline(self._times, self.loads(group, self._times), axis=-2)
        return _largest(spline)


def _largest(spline: interpolate.CubicSpline) -> np.ndarray:
    """Return the greatest magnitude of each curve, which is at a knot or a stationary point."""
    a, b, c, d = spline.c
    width = spline.x[1] - spline.x[0]
    q = -(b + np.copysign(np.sqrt(np.maximum(b * b - 3 * a * c, 0.0)), b))
    with np.errstate(divide="ignore", invalid="ignore"):
        places = np.stack([q / (3 * a), c / q, np.zeros_like(q), np.full_like(q, width)])
    u = np.nan_to_num(places).clip(0.0, width)
    return np.abs(d + u * (c + u * (b + u * a))).max(axis=(0, 1))

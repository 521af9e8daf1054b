"""Wave groups `A sech((x - x0) / L)` in records of the sea surface, by scale selection."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import fft, ndimage, signal

from botorch_extreme.core.arguments import finite, positive
from botorch_extreme.inputs import Empirical
from botorch_extreme.problems.waves.dispersion import carrier_wavenumber, group_velocity

YEAR = 365.25 * 24 * 3600  # seconds
_LENGTHS = 2.0 ** (np.arange(-7, 14) / 3)  # the L that are tried: 0.2 to 20 waves
_SCALE_PER_LENGTH = 1.7  # a sech responds most to a Gaussian this many times L wide
_WINDOW = np.linspace(-1.5, 1.5, 31)  # where a group is fitted, in units of its first L
_WORST_MISFIT = 0.2  # a fit with a larger residual, relative to its amplitude, is dropped
_LEAST_POINTS = 4  # the fewest points per wave that a record may have


def find_groups(record: ArrayLike, *, step: float, wave: float) -> pd.DataFrame:
    """Find the groups in one record, in space or in time.

    The record's Hilbert envelope is convolved with scale-normalised second derivatives of a
    Gaussian. Each peak in position and scale is refined by a least-squares fit of a sech. Poor
    fits are dropped, as are groups cut by an end of the record and the lower of two that overlap.

    Args:
        record: Evenly spaced surface elevations. A linear trend is removed.
        step: Their spacing, in metres or seconds.
        wave: The peak wavelength or period, in the same unit. Groups are sought with lengths
            from a fifth of it to 16 times it.

    Returns:
        A row for each group, in order: `position` (from the first point) and `length` in the
        unit of `step`, `amplitude`, and `misfit`, the root-mean-square residual over the amplitude.

    Example:
        >>> import numpy as np
        >>> from botorch_extreme.problems import find_groups
        >>> x = np.arange(-2000.0, 2000.0, 5.0)
        >>> record = 4 * np.cos(2 * np.pi * x / 150) / np.cosh(x / 200)
        >>> find_groups(record, step=5.0, wave=150.0)["amplitude"].round(1).max().item()
        4.0
    """
    per_wave = float(positive("wave", wave) / positive("step", step))
    if per_wave < _LEAST_POINTS:
        raise ValueError(
            f"The record has {per_wave:.3g} points in a wave, and needs {_LEAST_POINTS}. "
            "Check the unit of its spacing."
        )
    elevation = finite("record", record)
    if elevation.ndim != 1 or len(elevation) < 4 * per_wave:
        raise ValueError(
            f"A record must be one series, at least four waves ({math.ceil(4 * per_wave)} points) "
            f"long. This one has shape {elevation.shape}."
        )
    count = len(elevation)
    padded = fft.next_fast_len(count + math.ceil(8 * per_wave))
    envelope = np.abs(signal.hilbert(signal.detrend(elevation), padded))[:count]
    groups = _fit(envelope, *_candidates(envelope, _LENGTHS * per_wave))
    groups = groups[groups["amplitude"] > 1e-9 * np.abs(elevation).max()]  # not rounding error
    groups = _without_overlaps(groups[groups["misfit"] <= _WORST_MISFIT])
    groups[["position", "length"]] *= step
    return groups.sort_values("position", ignore_index=True)


def detect_groups(
    records: ArrayLike | Iterable[ArrayLike],
    *,
    period: float,
    depth: float,
    dx: float | None = None,
    dt: float | None = None,
) -> Empirical:
    """Return the distribution of the wave groups in simulated or measured records.

    Distance and time are exchanged at the group velocity of the peak period.

    Args:
        records: One series of surface elevations in metres, or several of any lengths.
            Split a record at its gaps.
        period: The peak period, in seconds.
        depth: The water depth, in metres.
        dx: The spacing in metres, if the records are snapshots along the direction of travel.
        dt: Or the spacing in seconds, if they were taken at one place.

    Returns:
        The inputs `length` and `amplitude`, in metres. Their `rate` is the number of groups
        that would pass a point in a year of this sea.

    Example:
        >>> import numpy as np
        >>> from botorch_extreme.problems import detect_groups
        >>> t = np.arange(0.0, 600.0, 0.5)
        >>> envelope = 3 / np.cosh((t - 200) / 15) + 5 / np.cosh((t - 400) / 10)
        >>> record = envelope * np.cos(2 * np.pi * t / 10)
        >>> detect_groups(record, period=10.0, depth=62.0, dt=0.5).names
        ['length', 'amplitude']
    """
    if (dx is None) == (dt is None):
        raise ValueError("Give one of dx (metres, snapshots) and dt (seconds, records in time).")
    k = carrier_wavenumber(period, depth)
    speed = float(group_velocity(k, depth=depth))
    if dt is None:
        step, wave = float(positive("dx", dx)), 2 * math.pi / k
    else:
        step, wave = speed * float(positive("dt", dt)), speed * period
    series = _each(records)
    found = [find_groups(record, step=step, wave=wave) for record in series]
    if (count := sum(map(len, found))) < 2:
        raise ValueError(f"The records hold {count} wave groups. Give longer ones.")
    seconds = sum(map(len, series)) * step / speed
    table = pd.concat([part for part in found if len(part)], ignore_index=True)
    return Empirical(table[["length", "amplitude"]], rate=count / seconds * YEAR)


def _each(records: ArrayLike | Iterable[ArrayLike]) -> list[np.ndarray]:
    if isinstance(records, pd.DataFrame | str) or not isinstance(records, Iterable):
        raise TypeError(
            "records must be a series of elevations, such as a column, or a list of them."
        )
    parts = list(records)
    if parts and np.ndim(parts[0]) == 0:
        return [finite("records", parts)]
    return [finite(f"records[{i}]", part) for i, part in enumerate(parts)]


def _candidates(envelope: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions and lengths, in points, of the peaks of the scale-space response."""
    scales = _SCALE_PER_LENGTH * lengths
    margin = math.ceil(4 * scales[-1])
    size = fft.next_fast_len(len(envelope) + 2 * margin, real=True)
    transform = fft.rfft(np.pad(envelope, margin, mode="reflect"), size)
    k = 2 * math.pi * fft.rfftfreq(size)
    response = np.empty((len(scales), len(envelope)))
    for row, scale in zip(response, scales, strict=True):
        square = np.minimum((k * scale) ** 2, 200.0)  # keeps the exponential from underflowing
        row[:] = fft.irfft(transform * square * np.exp(-square / 2), size)[margin:][: len(row)]
    peaks = (response == ndimage.maximum_filter(response, size=3)) & (response > 0)
    # The shortest scale counts too: a sharp peak, whose own scale is finer still, may be high.
    scale_index, position = np.nonzero(peaks[:-1])
    length = lengths[scale_index]
    inside = np.minimum(position, len(envelope) - 1 - position) >= _WINDOW[-1] * length
    return position[inside], length[inside]


def _fit(envelope: np.ndarray, position: np.ndarray, length: np.ndarray) -> pd.DataFrame:
    """Fit `height sech(narrowing (u - shift))` in every candidate's window, by Gauss-Newton."""
    window = position[:, None] + length[:, None] * _WINDOW
    seen = np.interp(window, np.arange(len(envelope)), envelope)
    top = seen.max(axis=1, keepdims=True)
    seen = seen / top
    low, high = np.array([[0.1, 0.4, -1.0], [2.0, 2.5, 1.0]])  # a fit that ends on one is dropped
    parameters = np.tile([1.0, 1.0, 0.0], (len(seen), 1))
    for _ in range(10):
        height, narrowing, shift = parameters.T[..., None]
        offset = _WINDOW - shift
        sech = 1 / np.cosh(narrowing * offset)
        slope = -height * sech * np.tanh(narrowing * offset)
        jacobian = np.stack([sech, slope * offset, -slope * narrowing], axis=1)
        gradient = jacobian @ (seen - height * sech)[..., None]
        change = np.linalg.solve(jacobian @ jacobian.mT, gradient)[..., 0]
        parameters = np.clip(parameters + change, low, high)
    height, narrowing, shift = parameters.T[..., None]
    residual = seen / height - 1 / np.cosh(narrowing * (_WINDOW - shift))
    fits = pd.DataFrame(
        {
            "position": position + length * shift[:, 0],
            "length": length / narrowing[:, 0],
            "amplitude": (top * height)[:, 0],
            "misfit": np.sqrt((residual**2).mean(axis=1)),
        }
    )
    return fits[((low < parameters) & (parameters < high)).all(axis=1)]


def _without_overlaps(groups: pd.DataFrame) -> pd.DataFrame:
    """Keep groups from the highest down, unless `position +- length` meets one already kept."""
    groups = groups.sort_values("amplitude", ascending=False, kind="stable")
    starts = (groups["position"] - groups["length"]).clip(lower=0).round().astype(int)
    ends = (groups["position"] + groups["length"]).round().astype(int) + 1
    taken = np.zeros(max(ends, default=0), dtype=bool)
    kept = np.zeros(len(groups), dtype=bool)
    for index, (start, end) in enumerate(zip(starts, ends, strict=True)):
        if not taken[start:end].any():
            taken[start:end] = kept[index] = True
    return groups[kept].copy()

"""A flap wave maker, hinged at the bed, by first-order theory."""

from __future__ import annotations

import math
from os import PathLike

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from botorch_extreme.core.arguments import finite, positive
from botorch_extreme.problems.waves.dispersion import group_velocity
from botorch_extreme.problems.waves.groups import WaveGroup, wavenumber_range

_QUIET = 9.0  # the motion starts and ends where the group has fallen to exp(-_QUIET)
_MOST_ROWS = 2_000_000


def biesel_flap(k: ArrayLike, *, depth: float) -> np.ndarray:
    """Return the far-field wave height over the flap's stroke at the still surface.

    `H / S = 2 sinh(kh) (1 - cosh(kh) + kh sinh(kh)) / (kh (sinh(kh) cosh(kh) + kh))`

    Args:
        k: Wavenumbers, in rad/m.
        depth: The water depth `h`, in metres.

    Example:
        >>> from botorch_extreme.problems import biesel_flap
        >>> round(float(biesel_flap(1.0, depth=100.0)), 2)  # 2 (1 - 1 / kh) in deep water
        1.98
    """
    kh = positive("k", k) * positive("depth", depth)
    # Divided through by sinh(kh)^2, it neither overflows nor cancels.
    return 2 * (1 - np.tanh(kh / 2) / kh) / (1 / np.tanh(kh) + kh / np.sinh(kh.clip(max=50)) ** 2)


def paddle_motion(group: WaveGroup, *, distance: float, dt: float) -> pd.DataFrame:
    """Return the motion of a flap that makes a group come to its focus down the tank.

    Args:
        group: One group, at the scale of the tank.
        distance: From the flap to the focus, in metres. Keep it above about two depths, where
            the flap's local disturbance has died away.
        dt: The time step, in seconds.

    Returns:
        `time` (s), `displacement` at the still surface (m) and `angle` (degrees), both positive
        towards the focus. All three start at 0. `attrs["focus_time"]` is when the group focuses.
        Write it with `to_csv(path, index=False)`, or for DualSPHysics with `write_flap_angles`.

    Example:
        >>> from botorch_extreme.problems import WaveGroup, paddle_motion
        >>> group = WaveGroup(length=100.0, amplitude=4.0, period=10.0, depth=62.0)
        >>> list(paddle_motion(group, distance=300.0, dt=0.1).columns)
        ['time', 'displacement', 'angle']
    """
    if group.length.ndim:
        raise ValueError(f"A paddle makes one group, not a batch of shape {group.length.shape}.")
    depth = float(positive("depth", group.depth))
    positive("distance", distance)
    if positive("dt", dt) > group.period / 8:
        raise ValueError(f"dt must be at most an eighth of the period, {group.period / 8:g} s.")
    # Short waves are slow, and must leave first.
    slowest = float(group_velocity(wavenumber_range(group, _QUIET)[1], depth=depth))
    carrier = float(group_velocity(group.wavenumber, depth=depth))
    margin = _QUIET * float(group.length) / carrier + 2 * group.period
    before, after = math.ceil((distance / slowest + margin) / dt), math.ceil(margin / dt)
    if before + after > _MOST_ROWS:
        raise ValueError(f"The motion would need {before + after:,} rows. Raise dt.")
    steps = np.arange(before + after + 1)
    # The flap's velocity is in phase with the wave that leaves it.
    displacement = group.response(
        lambda k: 1j / biesel_flap(k, depth=depth), (steps - before) * dt, x=-distance
    )
    displacement -= displacement[0]
    angle = np.degrees(np.arctan(displacement / depth))
    motion = pd.DataFrame({"time": steps * dt, "displacement": displacement, "angle": angle})
    motion.attrs["focus_time"] = before * dt
    return motion


def write_flap_angles(motion: pd.DataFrame, path: str | PathLike[str]) -> None:
    """Write a flap's motion as DualSPHysics reads it, in `<mvrotfile anglesunits="degrees">`.

    Each line has a time in seconds and an angle in degrees, and nothing else. DualSPHysics goes by
    position, so it would take the second column of the whole table, metres, for the angle.

    Args:
        motion: The table from `paddle_motion`, or a part of it. The times are written from 0.
        path: The file to write.

    Example:
        >>> from pathlib import Path
        >>> from botorch_extreme.problems import WaveGroup, paddle_motion, write_flap_angles
        >>> group = WaveGroup(length=100.0, amplitude=4.0, period=10.0, depth=62.0)
        >>> write_flap_angles(paddle_motion(group, distance=300.0, dt=0.1), "flap.dat")
        >>> Path("flap.dat").read_text().splitlines()[0]
        '0 0'
    """
    if not isinstance(motion, pd.DataFrame) or not {"time", "angle"} <= set(motion.columns):
        raise ValueError("motion needs the columns time and angle. Make it with paddle_motion.")
    time, angle = finite("time", motion["time"]), finite("angle", motion["angle"])
    if len(time) < 2 or (np.diff(time) <= 0).any():
        raise ValueError("motion needs two or more rows, with rising times.")
    np.savetxt(path, np.column_stack([time - time[0], angle]), fmt="%.10g")

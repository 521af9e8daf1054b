"""One run of the tank: a wave group in, and the history of the loads out."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
from scipy import interpolate, signal

from botorch_extreme.core.arguments import positive
from botorch_extreme.problems.offshore.platform import BASE
from botorch_extreme.problems.tank.layout import DEPTH, lay_out
from botorch_extreme.problems.tank.particles import SMOOTHING, SOUND, Particles
from botorch_extreme.problems.waves.groups import WaveGroup
from botorch_extreme.problems.waves.paddle import paddle_motion

PERIOD = 10.0  # s, of the groups' carrier wave
START, END = -40.0, 7.0  # s from the focus
_SETTLE = 2.0  # s at the start, in which the water is damped and the flap is still
_SETTLE_DRAG = 3.0  # 1/s
_RAMP = 8.0  # s in which the flap's motion fades in
_SAMPLE = 0.05  # s between the rows of a history
_LIST_STEPS = 5  # the number of steps for which a list of neighbours is kept
_COURANT = 1.2  # the time step, in the time that sound takes to cross a smoothing length
_CUTOFF = 0.4  # Hz: above the waves, and below the tank's lowest acoustic mode, c / 4h = 1 Hz
_COARSEST = 8.0  # m
_MOST_PARTICLES = 5_000_000
_MOST_LEAN = 25.0  # degrees
_MOST_LOST = 0.01  # the share of the water that may leave the tank


def run(
    length: float,
    amplitude: float,
    spacing: float,
    *,
    width: float | None = None,
    structure: bool = True,
    end: float = END,
) -> pd.DataFrame:
    """Send a group down the tank, to focus at the structure.

    Args:
        length: The group's length, in metres.
        amplitude: Its amplitude, in metres. With 0 the flap stays still.
        spacing: The distance between particles, in metres.
        width: The width of a three-dimensional tank. Without it the tank is a section through the
            platform's base, and loads are for each metre of width.
        structure: Whether the platform is in the tank.
        end: When to stop, in seconds after the focus.

    Returns:
        By `time` from the focus: the `force` (N), the `moment` (N m), the surface's `elevation`
        at the structure's centre (m), and the water's root-mean-square `speed` (m/s). Acoustic
        waves are filtered out.
    """
    _check_sizes(spacing, width)
    group = WaveGroup(length=length, amplitude=amplitude, period=PERIOD, depth=DEPTH)
    layout = lay_out(spacing, width, structure)
    dt = _COURANT * SMOOTHING * spacing / SOUND
    times = np.arange(START, positive("end", end) + dt, dt)
    flap = flap_motion(group, -layout.hinge, times)
    particles = Particles(layout, spacing, 2 if width is None else 3)

    rows = []
    motion = zip(times, flap(times), flap(times + dt / 2, 1), flap(times, 2), strict=True)
    for step, (time, *state) in enumerate(motion):  # velocities are half a step ahead
        if step % _LIST_STEPS == 0:
            particles.refresh(drag=_SETTLE_DRAG if time < START + _SETTLE else 0.0)
        if particles.lost > _MOST_LOST:
            raise RuntimeError(
                f"{particles.lost:.0%} of the water has left the tank, {time:+.1f} s from the "
                "focus. Lower the amplitude."
            )
        surface = particles.surface(width or 1.0)
        particles.step(dt, *state)
        rows.append((*particles.loads(), surface, particles.speed()))
    return history_of(times, np.array(rows), end)


def history_of(times: np.ndarray, rows: np.ndarray, end: float) -> pd.DataFrame:
    """Return the measurements, low-pass filtered and resampled, from when the water has settled."""
    low_pass = signal.butter(4, _CUTOFF, fs=1 / (times[1] - times[0]), output="sos")
    smooth = signal.sosfiltfilt(low_pass, rows, axis=0, padtype="even", padlen=len(rows) - 1)
    samples = np.arange(START + _SETTLE, end + _SAMPLE / 2, _SAMPLE).round(6)
    force, moment, surface, speed = interpolate.CubicSpline(times, smooth)(samples).T
    columns = {"force": force, "moment": moment, "elevation": surface - surface[0], "speed": speed}
    return pd.DataFrame({"time": samples, **columns})


def peaks(history: pd.DataFrame) -> dict[str, float]:
    """Return the greatest magnitudes of the force and the moment."""
    return {load: float(history[load].abs().max()) for load in ("force", "moment")}


def flap_motion(group: WaveGroup, distance: float, times: np.ndarray) -> interpolate.CubicSpline:
    """Return the flap's displacement at the surface through time, faded in from rest."""
    motion = paddle_motion(group, distance=distance, dt=2 * _SAMPLE)
    if (lean := motion["angle"].abs().max()) > _MOST_LEAN:
        raise ValueError(
            f"This group needs the flap to lean {lean:.0f} degrees, and its limit is "
            f"{_MOST_LEAN:.0f}. Lower the amplitude."
        )
    from_focus = motion["time"].to_numpy() - motion.attrs["focus_time"]
    whole = interpolate.CubicSpline(from_focus, motion["displacement"])
    fade = np.sin(math.pi / 2 * np.clip((times - START - _SETTLE) / _RAMP, 0.0, 1.0)) ** 2
    return interpolate.CubicSpline(times, fade * whole(times.clip(from_focus[0], from_focus[-1])))


def _check_sizes(spacing: float, width: float | None) -> None:
    if positive("spacing", spacing) > _COARSEST:
        raise ValueError(
            f"A spacing of {spacing:g} m is too coarse for the base. Use {_COARSEST:g} m or less."
        )
    least = BASE["diameter"] + 4 * spacing
    if width is not None and positive("width", width) < least:
        raise ValueError(
            f"A width of {width:g} m leaves no water beside the base. Use {least:g} m or more."
        )
    area = 270 * DEPTH  # of the water, seen from the side
    count = area / spacing**2 * (1 if width is None else width / spacing)
    if count > _MOST_PARTICLES:
        raise ValueError(
            f"That tank needs about {count:,.0f} particles, and the limit is "
            f"{_MOST_PARTICLES:,}. Raise the spacing, which is in metres."
        )

"""Check the particle tank against rest and against linear theory. It needs the `sph` extra.

    make tank

It exits with an error if any figure is beyond its limit.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from functools import cache

import numpy as np

from benchmarks.tank_theory import block_loads
from botorch_extreme.problems import WaveGroup
from botorch_extreme.problems.offshore.platform import BASE
from botorch_extreme.problems.tank.recorded import SPACINGS
from botorch_extreme.problems.tank.solver import END, PERIOD, peaks, run

FINE = SPACINGS["fine"]
# Lengths and amplitudes: a low group, the first sea state's median, and one of its highest 2%.
LOW, MEDIAN, HIGH = (60.0, 2.0), (40.0, 6.5), (60.0, 11.0)
SHRINKING = (SPACINGS["coarse"], 3.1, FINE, 1.38)  # each about two thirds of the last
TIMES = np.arange(-30.0, END, 0.05)

Figures = Iterator[tuple[str, float, float]]  # what it is, its value, and the limit of its size


def group(length: float, amplitude: float) -> WaveGroup:
    return WaveGroup(length=length, amplitude=amplitude, period=PERIOD, depth=BASE["depth"])


def linear_peaks(length: float, amplitude: float) -> dict[str, float]:
    block = {"length": BASE["diameter"], "height": BASE["height"], "depth": BASE["depth"]}
    loads = group(length, amplitude).response(
        lambda wavenumbers: np.array([block_loads(k, **block) for k in wavenumbers]), TIMES
    )
    return dict(zip(("force", "moment"), abs(loads).max(axis=0), strict=True))


@cache
def tank_peaks(length: float, amplitude: float, spacing: float) -> dict[str, float]:
    return peaks(run(length, amplitude, spacing))


def still_water() -> Figures:
    history, (length, amplitude) = run(LOW[0], 0.0, FINE), LOW
    orbit = 2 * np.pi / PERIOD * amplitude
    yield "surface, over the low group's amplitude", max(abs(history.elevation)) / amplitude, 0.05
    yield "speed, over that at the low group's crest", max(history.speed) / orbit, 0.02
    force = peaks(history)["force"] / linear_peaks(length, amplitude)["force"]
    yield "force, over the low group's", force, 0.02


def empty_tank() -> Figures:
    def height_error(history, sizes):
        arrived = history.elevation[history.time <= END]
        return np.ptp(arrived) / np.ptp(group(*sizes).elevation(TIMES)) - 1

    low = run(*LOW, FINE, structure=False, end=50.0)
    yield "error in the low group's height", height_error(low, LOW), 0.1
    median = run(*MEDIAN, FINE, structure=False)
    yield "error in the median group's height", height_error(median, MEDIAN), 0.1
    late = low[low.time > 15]  # the beach's echo comes back in this time
    echo = np.ptp(late.elevation - group(*LOW).elevation(late.time))
    yield "height of the echo, over the low group's", echo / np.ptp(low.elevation), 0.2


def low_group() -> Figures:
    found, linear = tank_peaks(*LOW, FINE), linear_peaks(*LOW)
    yield "error in the force", found["force"] / linear["force"] - 1, 0.1
    print(f"  (error in the moment: {found['moment'] / linear['moment'] - 1:+.1%})")


def shrinking_spacing() -> Figures:
    for name, sizes in {"low": LOW, "high": HIGH}.items():
        found = {f"{spacing:g} m": tank_peaks(*sizes, spacing) for spacing in SHRINKING}
        changes = np.diff(np.log([loads["force"] for loads in found.values()]))
        for label, loads in (found | {"linear theory": linear_peaks(*sizes)}).items():
            force, moment = loads["force"] / 1e3, loads["moment"] / 1e6
            print(f"  ({name} group, {label}: {force:,.0f} kN/m, {moment:.2f} MN m/m)")
        yield f"last change in the {name} group's force", np.expm1(changes[-1]), 0.05
        yield "that change, over the first", changes[-1] / changes[0], 2 / 3


def main() -> None:
    failed = 0
    for check in (still_water, empty_tank, low_group, shrinking_spacing):
        print(check.__name__.replace("_", " ").capitalize(), flush=True)
        for name, value, limit in check():
            passed = abs(value) <= limit
            failed += not passed
            verdict = "ok" if passed else "FAILED"
            print(f"  {name}: {value:+.1%} (limit {limit:.0%}) {verdict}", flush=True)
    if failed:
        sys.exit(f"{failed} of the figures are beyond their limits.")


if __name__ == "__main__":
    main()

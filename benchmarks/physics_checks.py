"""The oscillator, waves and loads against independent answers. It needs the `capytaine` extra.

python -m benchmarks.physics_checks
"""

from __future__ import annotations

import numpy as np
from scipy import integrate, signal, special

from botorch_extreme.inputs import KarhunenLoeve
from botorch_extreme.problems import (
    PAPER_SEA_STATES,
    Diffraction,
    Oscillator,
    Platform,
    detect_groups,
    find_groups,
    wavenumber,
)
from botorch_extreme.problems.offshore.platform import BASE
from botorch_extreme.problems.waves.detection import YEAR
from botorch_extreme.report import format_table

SEA = PAPER_SEA_STATES[0]
DX = SEA.wavelength / 32


def brownian_motion():
    motion = KarhunenLoeve.from_covariance(np.minimum, np.linspace(0, 1, 501), terms=10)
    error = np.abs(motion.eigenvalues * ((np.arange(10) + 0.5) * np.pi) ** 2 - 1)
    return ["times", "first eigenvalue", "tenth"], [[501, f"{error[0]:.0e}", f"{error[-1]:.0e}"]]


def oscillator_against_solve_ivp():
    def slope(t, state, oscillator, theta):
        x, v, _ = state
        spring = np.sign(x) * (min(abs(x), 0.5) + 0.1 * max(abs(x) - 1.5, 0) ** 3)
        return v, oscillator.forcing.path(theta, t) - 1.5 * v - spring, x

    rows = []
    for terms in (2, 3, 30):
        oscillator = Oscillator(terms=terms)
        X = 2 * np.random.default_rng(0).normal(size=(8, terms))
        options = {"t_span": (0, 25), "y0": [0, 0, 0], "rtol": 1e-9, "atol": 1e-10}
        exact = [integrate.solve_ivp(slope, args=(oscillator, x), **options).y[2, -1] for x in X]
        rows.append([terms, f"{np.abs(oscillator.evaluate(X) - np.array(exact) / 25).max():.0e}"])
    return ["terms", "largest error in 8 runs"], rows


def significant_height():
    rows = []
    for sea in PAPER_SEA_STATES:
        heights = [4 * sea.surface(2**21, seed=0, **step).std() for step in ({"dx": DX}, {"dt": 1})]
        rows.append([f"{sea.height}", f"{sea.alpha:.4f}", *(f"{h:.2f}" for h in heights)])
    return ["stated", "alpha", "snapshot", "record"], rows


def planted_groups():
    x, rows = np.arange(-4000, 4000) * DX, []
    for waves in (0.2, 0.3, 0.5, 1, 4, 15):
        truth, errors = np.array([waves * SEA.wavelength, 8.0]), []
        for phase in np.linspace(0, np.pi, 12, endpoint=False):
            carrier = np.cos(2 * np.pi * x / SEA.wavelength + phase)
            record = truth[1] / np.cosh((x / truth[0]).clip(-99, 99)) * carrier
            found = find_groups(record, step=DX, wave=SEA.wavelength).nlargest(1, "amplitude")
            errors.append(np.abs(found[["length", "amplitude"]].to_numpy()[0] / truth - 1))
        rows.append([f"{waves}", *(f"{error:.1%}" for error in np.max(errors, axis=0))])
    return ["L in wavelengths", "worst error in L", "worst error in A"], rows


def highest_peaks_of_a_random_sea():
    surface = SEA.surface(32 * 40_000, dx=DX, seed=0)
    envelope = np.abs(signal.hilbert(surface))
    peaks = signal.find_peaks(envelope, distance=64)[0]
    peaks = peaks[np.argsort(envelope[peaks])[-200:]]
    groups = find_groups(surface, step=DX, wave=SEA.wavelength)
    position, length, amplitude, _ = groups.to_numpy().T
    distance = np.abs(peaks[:, None] * DX - position) / length
    ratio = np.median(amplitude[distance.argmin(axis=1)] / envelope[peaks])
    row = [200, f"{(distance.min(axis=1) < 1).mean():.0%}", f"{ratio:.2f}"]
    return ["peaks", "within L of a group", "median A over the peak"], [row]


def maccamy_fuchs_and_mesh_refinement():
    k, depth = np.array([0.01, 0.02, 0.04, 0.06, 0.08]), BASE["depth"]
    force = 4 * 1025 * 9.81 * np.tanh(k * depth) / k**2 / special.h1vp(1, k * 22.5)
    exact = np.column_stack([force, force * (depth - np.tanh(k * depth / 2) / k)])
    stored, rows = Platform.from_paper().base.transfer(k), []
    for panel in (6.0, 3.0, 1.5, 1.0):
        tall = Diffraction.from_cylinder(k, **BASE | {"height": depth}, panel=panel).transfer(k)
        base = Diffraction.from_cylinder(k, **BASE, panel=panel).transfer(k)
        change = np.abs(base - stored).max(axis=0) / np.abs(stored).max(axis=0)
        rows.append([f"{panel}", *(f"{e:.2%}" for e in [np.abs(tall / exact - 1).max(), *change])])
    return ["panel (m)", "MacCamy-Fuchs", "base force", "base moment"], rows


def groups_against_the_whole_sea():
    """The base's force is linear, so its extremes can be had with no groups at all."""
    base, dt = Platform.from_paper().base, 0.4
    record = SEA.surface(2**22, dt=dt, seed=0)
    k = wavenumber(2 * np.pi * np.fft.rfftfreq(len(record), dt)[1:], depth=SEA.depth)
    force = np.fft.irfft(np.fft.rfft(record) * np.r_[0, base.transfer(k)[:, 0].conj()])
    both = SEA.groups(seed=0), detect_groups(record, dt=dt, period=SEA.period, depth=SEA.depth)
    platform = Platform(base=base, columns=[], period=SEA.period)
    peaks = [platform.evaluate(groups.table)["force"] for groups in both]
    rows = []
    for minutes in (10, 60, 180):
        size = round(60 * minutes / dt)
        maxima = np.abs(force[: len(force) // size * size]).reshape(-1, size).max(axis=1)
        levels = [np.quantile(maxima, np.exp(-1))] + [
            peak.quantile(1 - YEAR / (groups.rate * 60 * minutes))
            for peak, groups in zip(peaks, both, strict=True)
        ]
        rows.append([minutes, *(f"{level / 1e6:.1f}" for level in levels)])
    return ["once in (min)", "whole sea (MN)", "groups in space", "groups in time"], rows


def main() -> None:
    for check in (
        brownian_motion,
        oscillator_against_solve_ivp,
        significant_height,
        planted_groups,
        highest_peaks_of_a_random_sea,
        maccamy_fuchs_and_mesh_refinement,
        groups_against_the_whole_sea,
    ):
        print(check.__name__.replace("_", " "), format_table(*check()), "", sep="\n", flush=True)


if __name__ == "__main__":
    main()

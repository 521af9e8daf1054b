import numpy as np
import pandas as pd
import pytest
from scipy import integrate

from botorch_extreme.problems import (
    WaveGroup,
    biesel_flap,
    paddle_motion,
    wavenumber,
    write_flap_angles,
)


@pytest.mark.parametrize("kh", [0.01, 0.5, 2.5, 20.0])
def test_biesel_is_the_flaps_projection_on_the_travelling_wave(kh):
    overlap = integrate.quad(lambda z: z * np.cosh(kh * z), 0, 1)[0]
    norm = integrate.quad(lambda z: np.cosh(kh * z) ** 2, 0, 1)[0]
    assert biesel_flap(kh / 62, depth=62.0) == pytest.approx(np.sinh(kh) * overlap / norm)


def test_biesel_in_shallow_and_deep_water():
    assert biesel_flap([1e-9, 1e6], depth=1.0) == pytest.approx([0.5e-9, 2.0], rel=1e-5, abs=0)


@pytest.mark.parametrize(
    ("length", "period", "depth", "distance"),
    [(100.0, 10.0, 62.0, 200.0), (25.0, 10.0, 62.0, 400.0), (5.0, 1.4, 1.2, 12.0)],
)
def test_the_written_motion_makes_the_group(tmp_path, length, period, depth, distance):
    group = WaveGroup(length=length, amplitude=period / 2, period=period, depth=depth)
    dt = period / 100
    motion = paddle_motion(group, distance=distance, dt=dt)
    motion.to_csv(tmp_path / "flap.csv", index=False)
    time, displacement, angle = pd.read_csv(tmp_path / "flap.csv").to_numpy().T
    assert time[0] == displacement[0] == 0
    assert depth * np.tan(np.radians(angle)) == pytest.approx(displacement)
    velocity = np.diff(displacement) / dt
    assert np.abs(velocity[[0, -1]]).max() < 1e-3 * np.abs(velocity).max()

    # Send each frequency of the flap's velocity down the tank, and look at the moment of focus.
    size = 2**15
    omega = 2 * np.pi * (np.arange(size // 2) + 0.5) / (size * dt)
    spectrum = np.fft.ifft(velocity * np.exp(1j * np.pi * np.arange(len(velocity)) / size), size)
    k = wavenumber(omega, depth=depth)
    waves = 2 * spectrum[: size // 2] * biesel_flap(k, depth=depth) / omega
    for x in length * np.linspace(-2, 2, 9):
        phase = k * (distance + x) - omega * (motion.attrs["focus_time"] - dt / 2)
        exact = period / 2 / np.cosh(x / length) * np.cos(group.wavenumber * x)
        assert (waves * np.exp(1j * phase)).sum().real == pytest.approx(exact, abs=1e-3 * period)


def test_bad_input_is_refused():
    shape = {"length": 100.0, "amplitude": 5.0, "period": 10.0, "depth": 62.0}
    with pytest.raises(ValueError, match="eighth of the period"):
        paddle_motion(WaveGroup(**shape), distance=200.0, dt=5.0)
    with pytest.raises(ValueError, match="Raise dt"):
        paddle_motion(WaveGroup(**shape), distance=200.0, dt=1e-6)
    with pytest.raises(ValueError, match="depth must be finite"):
        paddle_motion(WaveGroup(**shape | {"depth": np.inf}), distance=200.0, dt=0.1)
    with pytest.raises(ValueError, match="one group"):
        paddle_motion(WaveGroup(**shape | {"length": [50, 60]}), distance=200.0, dt=0.1)


def test_the_file_for_dualsphysics_holds_times_and_degrees_only(tmp_path):
    group = WaveGroup(length=60.0, amplitude=8.0, period=10.0, depth=62.0)
    motion = paddle_motion(group, distance=120.0, dt=0.1)
    write_flap_angles(motion[motion["time"] >= 20], tmp_path / "flap.dat")
    # DualSPHysics reads one number after another: a time, then an angle.
    numbers = np.array((tmp_path / "flap.dat").read_text().split(), dtype=float)
    time, degrees = numbers[::2], numbers[1::2]
    assert time == pytest.approx(0.1 * np.arange(len(motion) - 200))
    assert 62 * np.tan(np.radians(degrees)) == pytest.approx(motion["displacement"][200:])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"time": [0, 1], "displacement": [0, 1]}, "needs the columns time and angle"),
        ({"time": [0, 0], "angle": [0, 1]}, "rising times"),
        ({"time": [0], "angle": [0]}, "two or more rows"),
        ({"time": [0, 1], "angle": [0, np.nan]}, "angle"),
    ],
)
def test_a_motion_that_dualsphysics_would_misread_is_refused(table, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        write_flap_angles(pd.DataFrame(table), tmp_path / "flap.dat")
    assert not (tmp_path / "flap.dat").exists()

import numpy as np
import pytest

from botorch_extreme.problems import RegularWave, WaveGroup


@pytest.mark.parametrize("depth", [10.0, 62.0, np.inf])
@pytest.mark.parametrize("length", [15.0, 100.0, 2000.0])
def test_a_group_is_a_sech_at_its_focus(length, depth):
    group = WaveGroup(length=length, amplitude=8.0, period=10.0, depth=depth)
    for x in length * np.array([0.0, -0.3, 1.1, 4.0, 30.0]):
        exact = 8 / np.cosh(x / length) * np.cos(group.wavenumber * x)
        assert group.elevation([0.0], x=x)[0] == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize("length", [15.0, 100.0])
def test_a_group_moves_as_a_fourier_transform_says(length):
    group = WaveGroup(length=length, amplitude=8.0, period=10.0, depth=62.0)
    x = np.fft.fftfreq(2**14) * 2**15  # every 2 m
    k = 2 * np.pi * np.fft.rfftfreq(len(x), 2.0)
    start = np.fft.rfft(8 / np.cosh((x / length).clip(-99, 99)) * np.cos(group.wavenumber * x))
    times, omega = np.array([-200.0, -7.0, 3.0, 40.0]), np.sqrt(9.81 * k * np.tanh(62 * k))
    exact = np.fft.irfft(start * np.exp(-1j * omega * times[:, None]))
    for index in (0, 20, 150, -700):
        assert group.elevation(times, x=x[index]) == pytest.approx(exact[:, index], abs=1e-6)


def test_a_batch_matches_its_members_over_a_long_record():
    times, water = np.linspace(-300, 300, 2001), {"period": 10.0, "depth": 62.0}
    batch = WaveGroup(length=[[30.0], [200.0]], amplitude=[1.0, 2.0, 3.0], **water).elevation(times)
    assert batch.shape == (2, 3, 2001)
    single = WaveGroup(length=200.0, amplitude=2.0, **water).elevation(times)
    assert batch[1, 1] == pytest.approx(single, abs=1e-7)


def test_a_regular_wave_travels_towards_positive_x():
    wave, times = RegularWave(amplitude=2.0, period=8.0, depth=30.0), np.arange(9.0)
    exact = 2 * np.cos(wave.wavenumber * 11 - 2 * np.pi / 8 * times)
    assert wave.elevation(times, x=11.0) == pytest.approx(exact)


def test_bad_input_is_refused():
    water = {"period": 10.0, "depth": 62.0}
    with pytest.raises(ValueError, match=r"length\[1\] must be positive"):
        WaveGroup(length=[1.0, 0.0], amplitude=1.0, **water)
    with pytest.raises(ValueError, match="amplitude must be zero or more"):
        RegularWave(amplitude=-1.0, **water)
    with pytest.raises(ValueError, match="one series"):
        RegularWave(amplitude=1.0, **water).elevation([])
    with pytest.raises(ValueError, match="Check the units"):
        WaveGroup(length=1e-3, amplitude=1.0, **water).elevation([10.0])

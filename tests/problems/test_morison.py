import numpy as np
import pytest
from scipy import integrate

from botorch_extreme.problems import Column, RegularWave

RHO, OMEGA, TIMES = 1025.0, 2 * np.pi / 10, np.linspace(0, 10, 9)


@pytest.mark.parametrize("depth", [15.0, 62.0, 1000.0])
@pytest.mark.parametrize("amplitude", [0.01, 5.0])
def test_a_uniform_pile_has_the_closed_form_load(depth, amplitude):
    wave = RegularWave(amplitude=amplitude, period=10.0, depth=depth)
    column = Column(heights=[0.0], diameters=[1.5], x=20.0, inertia=1.8, drag=0.7)
    k, kh = wave.wavenumber, wave.wavenumber * depth
    phase = k * 20 - OMEGA * TIMES
    speed = amplitude * OMEGA / np.sinh(kh)
    inertia = RHO * 1.8 * np.pi / 4 * 1.5**2 * speed * OMEGA * np.sin(phase)
    drag = RHO * 0.7 / 2 * 1.5 * speed**2 * np.cos(phase) * np.abs(np.cos(phase))
    force = inertia * np.sinh(kh) / k + drag * (np.sinh(2 * kh) + 2 * kh) / (4 * k)
    moment = inertia * (kh * np.sinh(kh) - np.cosh(kh) + 1) / k**2
    moment += drag * (2 * kh * np.sinh(2 * kh) - np.cosh(2 * kh) + 1 + 2 * kh**2) / (8 * k**2)
    stretch = 1 + amplitude * np.cos(phase) / depth  # Wheeler's rule only rescales the heights
    exact = np.column_stack([force * stretch, moment * stretch**2])
    assert column.loads(wave, TIMES) == pytest.approx(exact, rel=1e-6)


def test_a_tapered_column_on_a_base_matches_quadrature():
    wave = RegularWave(amplitude=12.0, period=10.0, depth=62.0)
    k = wave.wavenumber

    def load(height, t):
        surface = 62 + 12 * np.cos(OMEGA * t)
        source = 25 + (height - 25) * (62 - 25) / (surface - 25)
        speed = 12 * OMEGA * np.cosh(k * source) / np.sinh(k * 62)
        u, du = speed * np.cos(OMEGA * t), -OMEGA * speed * np.sin(OMEGA * t)
        diameter = max(10 - 6 * (height - 25) / 42.5, 4)
        return RHO * (np.pi / 2 * diameter**2 * du + diameter / 2 * u * abs(u)) * np.r_[1, height]

    exact = [integrate.quad_vec(load, 25, 62 + 12 * np.cos(OMEGA * t), args=(t,))[0] for t in TIMES]
    column = Column(heights=(25.0, 67.5), diameters=(10.0, 4.0))
    assert column.loads(wave, TIMES) == pytest.approx(np.array(exact), rel=2e-3)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="same length"):
        Column(heights=(0.0, 10.0), diameters=(1.0,))
    with pytest.raises(ValueError, match="must rise"):
        Column(heights=(10.0, 0.0), diameters=(1.0, 1.0))
    with pytest.raises(ValueError, match="zero or more"):
        Column(heights=(-37.0,), diameters=(1.0,))
    column = Column(heights=(25.0,), diameters=(4.0,))
    with pytest.raises(ValueError, match="below the column's foot"):
        column.loads(RegularWave(amplitude=40.0, period=10.0, depth=62.0), TIMES)
    with pytest.raises(ValueError, match="depth must be finite"):
        column.loads(RegularWave(amplitude=1.0, period=10.0, depth=np.inf), TIMES)

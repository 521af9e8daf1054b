import numpy as np
import pytest

from botorch_extreme.problems import angular_frequency, group_velocity, wavenumber

OMEGA = np.geomspace(1e-4, 100, 200)


@pytest.mark.parametrize("depth", [0.01, 1.0, 62.0, 1e4, np.inf])
def test_the_relation_holds_at_every_depth(depth):
    k = wavenumber(OMEGA, depth=depth)
    assert 9.81 * k * np.tanh(k * depth) == pytest.approx(OMEGA**2, rel=1e-13, abs=0)
    assert angular_frequency(k, depth=depth) == pytest.approx(OMEGA, rel=1e-13, abs=0)
    above, below = (angular_frequency(k * factor, depth=depth) for factor in (1 + 1e-6, 1 - 1e-6))
    assert group_velocity(k, depth=depth) == pytest.approx((above - below) / (2e-6 * k), rel=1e-8)


def test_the_papers_wavelength():
    assert 2 * np.pi / wavenumber(2 * np.pi / 10, depth=np.inf) == pytest.approx(156, abs=0.2)


@pytest.mark.parametrize(
    ("omega", "depth", "error", "message"),
    [
        (0.0, 10.0, ValueError, "omega must be positive"),
        (1.0, -62.0, ValueError, "depth must be positive"),
        (1.0, np.nan, ValueError, "depth must be finite"),
        (1.0, None, TypeError, "depth must be a number"),
        (1.0, "62", TypeError, "depth must be a number"),
    ],
)
def test_bad_input_is_refused(omega, depth, error, message):
    with pytest.raises(error, match=message):
        wavenumber(omega, depth=depth)

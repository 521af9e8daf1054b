import numpy as np
import pandas as pd
import pytest
from scipy import integrate

from botorch_extreme.problems import Oscillator


@pytest.fixture(scope="module")
def oscillator():
    return Oscillator(terms=2)


def spring(x):
    """The paper's restoring force, case by case."""
    if abs(x) <= 0.5:
        return x
    if abs(x) <= 1.5:
        return np.sign(x) * 0.5
    return np.sign(x) * (0.5 + 0.1 * (abs(x) - 1.5) ** 3)


@pytest.mark.parametrize(
    "options",
    [{"terms": 1}, {"terms": 3}, {"terms": 30}, {"terms": 2, "std": 0.1**0.5, "length": 4.0}],
    ids=str,
)
def test_agrees_with_solve_ivp(options):
    oscillator = Oscillator(**options)
    X = np.random.default_rng(0).normal(size=(2, options["terms"])) * [[1.0], [3.0]]
    X[1, 0] = -6.0
    for theta, mean, motion in zip(
        X, oscillator.evaluate(X), oscillator.displacement(X), strict=True
    ):

        def slope(t, state, theta=theta):
            x, v, _ = state
            return v, oscillator.forcing.path(theta, t) - 1.5 * v - spring(x), x

        times = oscillator.forcing.times[::2]
        exact = integrate.solve_ivp(slope, (0, 25), [0, 0, 0], t_eval=times, rtol=1e-8, atol=1e-9)
        assert mean == pytest.approx(exact.y[2, -1] / 25, abs=1e-4)
        assert motion == pytest.approx(exact.y[0], abs=1e-3)


def test_the_forcing_is_the_papers(oscillator):
    # Nearly white noise: each low eigenvalue is the spectral density at zero frequency.
    white = 4.0**2 * 0.1 * np.sqrt(2 * np.pi)
    assert oscillator.forcing.eigenvalues == pytest.approx(white, rel=1e-3)
    assert oscillator.inputs.names == ["theta1", "theta2"]


def test_every_way_of_calling_agrees_and_the_response_is_odd(oscillator):
    X = oscillator.inputs.sample(5000, seed=0)
    outputs = oscillator.evaluate(X)
    theta1, theta2 = X[-1].tolist()
    assert oscillator(theta2=theta2, theta1=theta1) == pytest.approx(outputs[-1])
    mirrored = pd.DataFrame({"theta2": -X[:9, 1], "theta1": -X[:9, 0]})
    assert oscillator.evaluate(mirrored) == pytest.approx(-outputs[:9])


def test_bad_input_is_refused(oscillator):
    with pytest.raises(TypeError, match="takes"):
        oscillator(theta1=0.0, theta3=0.0)
    with pytest.raises(ValueError, match=r"shape \(n, 2\)"):
        oscillator.evaluate([1.0, 2.0])
    with pytest.raises(ValueError, match=r"X\[0, 1\] must be finite"):
        oscillator(theta1=0.0, theta2=np.nan)
    with pytest.raises(ValueError, match="too strong"):
        oscillator(theta1=1e5, theta2=0.0)
    with pytest.raises(ValueError, match="std must be positive"):
        Oscillator(std=0.0)
    with pytest.raises(ValueError, match="time step"):
        Oscillator(length=0.001)

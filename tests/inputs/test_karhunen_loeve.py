import numpy as np
import pandas as pd
import pytest
import torch

from botorch_extreme.inputs import Empirical
from botorch_extreme.inputs.karhunen_loeve import KarhunenLoeve

TIMES = np.linspace(0, 1, 201)
FREQUENCIES = (np.arange(4) + 0.5) * np.pi  # of Brownian motion's eigenfunctions


@pytest.fixture(scope="module")
def brownian():
    return KarhunenLoeve.from_covariance(np.minimum, TIMES, terms=4)


def random_walks(count, seed=0):
    steps = np.random.default_rng(seed).normal(size=(count, 200)) / np.sqrt(200)
    return np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0)))


@pytest.mark.parametrize("times", [TIMES, TIMES**2], ids=["even", "uneven"])
def test_brownian_motion_has_its_known_expansion(times):
    expansion = KarhunenLoeve.from_covariance(np.minimum, times, terms=4)
    assert expansion.eigenvalues == pytest.approx(FREQUENCIES**-2, rel=1e-3)
    exact = np.sqrt(2) * np.sin(np.outer(FREQUENCIES, times))
    assert expansion.eigenfunctions == pytest.approx(exact, abs=3e-3)
    assert expansion.variance_kept == pytest.approx(2 * (FREQUENCIES**-2).sum(), rel=1e-4)


def test_sample_paths_give_the_same_expansion(brownian):
    expansion = KarhunenLoeve.from_paths(3 * TIMES + random_walks(4000), TIMES, terms=4)
    assert expansion.eigenvalues == pytest.approx(FREQUENCIES**-2, rel=0.08)
    assert expansion.eigenfunctions == pytest.approx(brownian.eigenfunctions, abs=0.2)
    assert expansion.mean == pytest.approx(3 * TIMES, abs=0.05)
    assert expansion.variance_kept == pytest.approx(brownian.variance_kept, abs=0.005)


def test_paths_drawn_from_the_inputs_have_the_covariance():
    def covariance(s, t):
        return 4 * np.exp(-2 * (s - t) ** 2)

    expansion = KarhunenLoeve.from_covariance(covariance, TIMES, terms=5, mean=7.0, name="wind")
    assert expansion.inputs.names == ["wind1", "wind2", "wind3", "wind4", "wind5"]
    paths = expansion.path(expansion.inputs.sample(20_000, seed=0), [0.0, 0.333, 1.0])
    at = np.array([0.0, 0.333, 1.0])
    assert paths.mean(axis=0) == pytest.approx(7.0, abs=0.06)
    assert np.cov(paths.T) == pytest.approx(covariance(at[:, None], at), abs=0.15)


def test_path_between_the_grid_times(brownian):
    theta, at = np.array([1.0, -2.0, 0.5, 3.0]), np.array([0.0012, 0.4567, 1.0])
    exact = (theta / FREQUENCIES) @ (np.sqrt(2) * np.sin(np.outer(FREQUENCIES, at)))
    assert brownian.path(theta, at) == pytest.approx(exact, abs=2e-4)
    assert brownian.path(theta, 0.4567) == pytest.approx(exact[1], abs=2e-4)


def test_coefficients_invert_path_in_any_batch_shape(brownian):
    theta = np.random.default_rng(0).normal(size=(2, 3, 4))
    assert brownian.coefficients(brownian.path(theta)) == pytest.approx(theta)
    assert brownian.path(torch.tensor(theta)) == pytest.approx(brownian.path(theta))


def test_names_are_matched_in_any_order(brownian):
    named = {"theta4": 4.0, "other": 9.0, "theta2": 2.0, "theta1": 1.0, "theta3": 3.0}
    expected = brownian.path([1.0, 2.0, 3.0, 4.0])
    assert brownian.path(named) == pytest.approx(expected)
    assert brownian.path(pd.Series(named)) == pytest.approx(expected)
    assert brownian.path(pd.DataFrame([named]))[0] == pytest.approx(expected)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_units_do_not_matter(brownian, scale):
    scaled = KarhunenLoeve.from_covariance(np.minimum, scale * TIMES, terms=4)
    assert scaled.path(np.ones(4)) / np.sqrt(scale) == pytest.approx(brownian.path(np.ones(4)))


def test_skewed_paths_are_not_passed_off_as_normal():
    paths = np.exp(random_walks(500))
    with pytest.warns(UserWarning, match="theta1 is not normal"):
        KarhunenLoeve.from_paths(paths, TIMES, terms=2)
    expansion = KarhunenLoeve.from_paths(paths, TIMES, terms=2, gaussian=False)
    assert isinstance(expansion.inputs, Empirical)
    table = expansion.inputs.table[expansion.names]
    assert table.cov().to_numpy() == pytest.approx(np.eye(2), abs=1e-9)
    assert table["theta1"].skew() > 1


@pytest.mark.parametrize(
    ("covariance", "times", "options", "message"),
    [
        (np.minimum, TIMES[::-1], {}, "strictly rising"),
        (np.minimum, np.arange(6000), {}, "limit is 5000"),
        (np.minimum, TIMES, {"terms": 0}, "allow 1 to 201"),
        (np.minimum, TIMES, {"mean": [1, 2]}, "mean must"),
        (np.multiply, TIMES, {}, "Ask for terms=1"),
        (lambda s, t: 1.0, TIMES, {}, "elementwise"),
        (lambda s, t: s * np.nan, TIMES, {}, "NaN"),
        (lambda s, t: np.exp(s - t), TIMES, {}, "must equal"),
        (lambda s, t: np.abs(s - t) < 0.3, TIMES, {}, "positive semi-definite"),
    ],
)
def test_bad_covariances_are_refused(covariance, times, options, message):
    with pytest.raises(ValueError, match=message):
        KarhunenLoeve.from_covariance(covariance, times, **{"terms": 2, **options})


def test_bad_paths_and_coefficients_are_refused(brownian):
    paths = random_walks(5)
    with pytest.raises(TypeError, match="whole number"):
        KarhunenLoeve.from_paths(paths, TIMES, terms=0.95)
    with pytest.raises(ValueError, match="allow 1 to 4"):
        KarhunenLoeve.from_paths(paths, TIMES, terms=5)
    with pytest.raises(ValueError, match="each of 201 times"):
        KarhunenLoeve.from_paths(paths.T, TIMES, terms=2)
    with pytest.raises(ValueError, match="Nothing is random"):
        KarhunenLoeve.from_paths(np.tile(paths[0], (7, 1)), TIMES, terms=1)
    paths[3, 7] = np.nan
    with pytest.raises(ValueError, match=r"paths\[3, 7\]"):
        KarhunenLoeve.from_paths(paths, TIMES, terms=2)
    with pytest.raises(ValueError, match="lack"):
        brownian.path({"theta1": 1.0})
    with pytest.raises(ValueError, match="4 finite values"):
        brownian.path([1.0])
    with pytest.raises(ValueError, match="0 to 1"):
        brownian.path(np.ones(4), [1.5])

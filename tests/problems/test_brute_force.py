import numpy as np
import pytest
from scipy import stats

from botorch_extreme.problems.brute_force import BruteForce


def test_weighted_points_give_the_known_levels_and_density():
    z = np.random.default_rng(0).permutation(np.linspace(-8, 8, 20_001))
    truth, p = BruteForce(3 + 2 * z, stats.norm.pdf(z)), np.array([0.3, 1e-3, 1e-8])
    assert truth.isf(p) == pytest.approx(stats.norm(3, 2).isf(p), abs=1e-4)
    assert truth.ppf(p) == pytest.approx(stats.norm(3, 2).ppf(p), abs=1e-4)
    centres, density = truth.histogram(1e-3)
    assert density == pytest.approx(stats.norm(3, 2).pdf(centres), rel=0.02)


def test_equal_weights_give_sample_quantiles():
    values = np.random.default_rng(0).exponential(size=500)
    assert BruteForce(values).isf(0.03) == pytest.approx(np.quantile(values, 0.97, method="hazen"))

"""The density of weighted values, against closed forms."""

import numpy as np
import pytest
from scipy import special, stats

from botorch_extreme.core.sample import WeightedSample

SCORES = np.linspace(-6, 6, 20_001)
WEIGHTS = special.softmax(-(SCORES**2) / 2)


@pytest.mark.parametrize("sign", [1, -1])
def test_values_that_span_hundreds_of_decades_have_a_density(sign):
    sample = WeightedSample(sign * np.exp(50 * SCORES), WEIGHTS)
    y = np.exp(50 * np.linspace(-4, 4, 9))
    # Each bin spans four decades, so the logarithm, from -200 to 200, is only roughly right.
    assert sample.logpdf(sign * y) == pytest.approx(stats.lognorm(50).logpdf(y), abs=10)


def test_values_that_differ_only_by_rounding_have_a_density():
    values = 1 + np.finfo(float).eps * np.round(100 * np.exp(SCORES))
    assert np.isfinite(WeightedSample(values, WEIGHTS).logpdf(values)).all()


@pytest.mark.parametrize("scale", [1e-300, 1, 1e300])
def test_the_density_is_right_at_any_scale(scale):
    sample = WeightedSample(scale * np.exp(SCORES), WEIGHTS)
    y = np.exp(np.linspace(-4, 4, 9))
    found = sample.logpdf(scale * y) + np.log(scale)
    assert found == pytest.approx(stats.lognorm(1).logpdf(y), abs=0.03)

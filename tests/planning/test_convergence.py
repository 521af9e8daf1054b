"""The criterion earns its keep: it meets a bar that the same runs, spread out evenly, miss."""

import numpy as np
import pytest
import torch
from scipy import stats

import botorch_extreme as bx

INPUTS = bx.Independent({"a": stats.norm(), "b": stats.norm()})
TAILS = np.array([1e-3, 1e-4, 1e-5])

pytestmark = pytest.mark.filterwarnings("ignore::botorch_extreme.output.ReliabilityWarning")


def response(a, b):
    """It stiffens far out in both tails, so they need runs of their own."""
    return (
        a
        + 0.3 * np.tanh(b)
        + 0.8 * np.tanh(2 * (abs(a + 0.3 * b) - 3.8)) * a * abs(a) / (1 + a * a)
    )


def quantiles(predict):
    a, b = np.meshgrid(np.linspace(-5.9, 5.9, 701), np.linspace(-5, 5, 41))
    y, weights = predict(a.ravel(), b.ravel()), np.exp(-(a**2 + b**2).ravel() / 2)
    return np.quantile(y, np.r_[TAILS, 1 - TAILS], weights=weights, method="inverted_cdf")


def miss(seed, **options):
    study = bx.estimate(response, INPUTS, 20, seed=seed, scout=False, progress=False, **options)
    model = study.distribution().model.latent_gp
    found = quantiles(lambda a, b: model.predict(torch.from_numpy(np.c_[a, b])).numpy())
    return abs(found - quantiles(response)).max()


@pytest.mark.parametrize("seed", range(2))
def test_space_filling_misses_the_tails(seed):
    assert miss(seed, initial_runs=20) > 0.5


@pytest.mark.parametrize("criterion", ["qLogPdfL1", "qAsymptoticLogPdf"])
def test_the_criterion_finds_them(criterion):
    assert miss(0, core_runs=2, criterion=criterion) < 0.15

"""Whole studies of what real campaigns bring: hidden extremes, crashes and jitter."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import botorch_extreme as bx
from botorch_extreme import report

NORMAL = bx.Independent({"a": stats.norm(), "b": stats.norm()})

pytestmark = pytest.mark.filterwarnings("ignore::botorch_extreme.output.ReliabilityWarning")


def brute_force(simulate, p):
    """The quantile exceeded with probability `p`, on a fine grid."""
    axis = np.linspace(-6, 6, 1201)
    a, b = np.meshgrid(axis, axis)
    return -np.quantile(
        -simulate(a, b), p, weights=np.exp(-(a**2 + b**2) / 2), method="inverted_cdf"
    )


def test_a_resonance_far_out_is_found_and_resolved():
    def simulate(a, b):
        return a + 0.3 * np.sin(b) + 8 / (1 + ((a + 1.5) ** 2 + (b - 2.7) ** 2) / 0.4) ** 2

    study, truth = (
        bx.estimate(simulate, NORMAL, 40, seed=0, progress=False),
        brute_force(simulate, 1e-4),
    )
    assert abs(bx.fit(study.runs[:12], NORMAL).isf(1e-4) / truth - 1) > 0.2
    assert study.distribution().isf(1e-4) == pytest.approx(truth, rel=0.05)


@pytest.mark.parametrize("seed", range(2))
def test_one_chance_crash_does_not_close_the_tail(seed):
    faults = ["the node went down"]

    def response(a, b):
        return b - 0.3 * a + 0.4 * np.maximum(b - 1.5, 0) ** 2

    def simulate(a, b):
        if b > 2 and faults:
            raise RuntimeError(faults.pop())
        return response(a, b)

    study = bx.estimate(simulate, NORMAL, 24, seed=seed, progress=False)
    assert not faults
    assert study.crash_probability < 1e-4
    assert study.distribution().isf(1e-4) == pytest.approx(brute_force(response, 1e-4), rel=0.04)


def test_a_crash_region_gets_its_probability_with_a_band():
    def simulate(a, b):
        return np.nan if b < -1.3 else 0.5 * np.sin(a) - b

    study = bx.estimate(simulate, NORMAL, 36, seed=0, progress=False)
    low, high = study.crash_probability_band
    assert low < stats.norm.sf(1.3) < high < 2 * low
    assert (study.runs["status"] == "failed").sum() <= 9
    facts = report.summary(study)
    assert facts["failure_probability_band"] == [low, high]
    assert "95% band" in report.wording.failures(facts)
    assert any("crashes in a region" in each for each in facts["outputs"]["output"]["warnings"])
    assert not bx.should_stop(study.client, 10)


def test_one_run_beside_another_shows_up_jitter():
    rng, jitters = np.random.default_rng(0), {}

    def simulate(a, b):
        # Two draws may agree by chance, so a run beside another differs by the typical amount.
        beside = [x + 0.028 for at, x in jitters.items() if np.hypot(at[0] - a, at[1] - b) < 0.04]
        jitters[a, b] = beside[0] if beside else 0.02 * rng.normal()
        return a + np.sin(0.3 * a * b) + jitters[a, b]

    study = bx.estimate(simulate, NORMAL, 32, seed=0, progress=False)
    X = study.runs[NORMAL.names].to_numpy()
    gaps = np.linalg.norm(X[:, None] - X, axis=-1)[np.triu_indices(len(X), 1)]
    assert (gaps < 0.04).sum() == 1
    assert 0.002 < study.distribution().check().noise < 0.1


def test_the_band_doubts_a_logarithm_where_the_output_nears_zero():
    """The pile's force falls in step with the height, so its logarithm has no lower bound."""
    solver = runpy.run_path(Path(__file__).parents[2] / "examples/pile/solver.py")

    def force(height, period):
        return solver["peak_force"](height, period, depth=30.0, diameter=1.5)

    laws = {"height": stats.weibull_min(2.1, scale=4.5), "period": stats.lognorm(0.19, scale=7.9)}
    inputs = bx.Independent(laws, bounds={"period": (3.0, 20.0)})
    # Low waves load the pile in proportion to their height, which gives the tail by quadrature.
    periods = laws["period"].ppf((np.arange(400) + 0.5) / 400)
    slopes = np.array([force(0.01, period) / 0.01 for period in periods])
    loads = np.array([0.8, 0.3, 0.1])
    p = laws["height"].cdf(loads[:, None] / slopes).mean(axis=1)
    runs = bx.estimate(force, inputs, 24, seed=2, initial_runs=24, progress=False).runs
    answer = bx.fit(runs[["height", "period", "output"]], inputs, output_transform="log")
    low, high = answer.band("ppf", p)
    assert np.all((low < loads) & (loads < high))


def test_two_chance_crashes_do_not_close_a_tail():
    inputs = bx.Independent({"a": stats.norm(), "b": stats.norm()})
    X = 1.5 * inputs.sample(60, seed=0)
    X = torch.cat([X[X[:, 1] > -1.2][:19], torch.tensor([[0.5, -1.6], [-0.5, -2.5]])])
    runs = pd.DataFrame(X.numpy(), columns=inputs.names).assign(y=X.sum(1).numpy())
    study = bx.Study(inputs, outputs="y", seed=0)
    study.tell(runs.assign(status=["done"] * 19 + ["failed"] * 2))
    assert study.crash_probability > 0.03
    case = study.ask()
    assert study.runs["purpose"].iloc[-1] == "crash test"
    assert case["b"].item() < -1.2
    study.tell(case.assign(y=case["a"] + case["b"]))
    while study.crash_probability > 0.03 and len(study.runs) < 30:
        case = study.ask()
        study.tell(case.assign(y=case["a"] + case["b"]))
    assert study.crash_probability < 0.03

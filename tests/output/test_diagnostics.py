"""Where the model may be wrong, the bands show it and the check says where."""

import math
import re

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, stats

import botorch_extreme as bx
from botorch_extreme import report
from botorch_extreme.diagnostics.unsampled import HiddenExtremes
from botorch_extreme.models.responses import calibration
from botorch_extreme.search.design import initial_points

NORMAL = bx.Independent({"a": stats.norm(), "b": stats.norm()})
ANGLES = torch.arange(10, dtype=torch.double) * math.pi / 5
RING = 4.6 * torch.stack([ANGLES.cos(), ANGLES.sin()], -1)
SPREAD = torch.cat([RING, initial_points(NORMAL, 22, seed=0)])

pytestmark = pytest.mark.filterwarnings("ignore::botorch_extreme.output.ReliabilityWarning")


def smooth(X):
    return X[:, :1] + 0.5 * X[:, 1:].sin()


def answer(X, Y, inputs=NORMAL, **options):
    return bx.OutputDistribution(bx.ExtremeGP(X, Y, inputs=inputs), inputs, **options)


def place(warning):
    return {name: float(x) for name, x in re.findall(r"(\w+)=(-?[\d.]+\d)", warning)}


def test_a_well_sampled_smooth_response_raises_no_doubt():
    load = answer(SPREAD, smooth(SPREAD))
    assert load.check().warnings == []
    assert np.ptp(load.band("isf", 1e-4)) < 0.05


@pytest.mark.parametrize(("sign", "statistic"), [(1, "isf"), (-1, "ppf")])
def test_an_unresolved_surprise_is_named_and_widens_its_tail(sign, statistic):
    X = torch.cat([SPREAD, SPREAD.new_tensor([[0.5, 2.9]])])
    Y = smooth(X)
    Y[-1] += 3 * sign
    load = answer(X, Y)
    (warning,) = (each for each in load.check().warnings if "surprised" in each)
    assert place(warning) == {"a": 0.5, "b": 2.9}
    # A peak twice as high as that run would put the 1e-4 quantile past 5.
    assert max(sign * np.array(load.band(statistic, 1e-4))) > 5.5


def test_unsampled_inputs_are_named_and_reach_the_report():
    X = torch.cat([SPREAD, initial_points(NORMAL, 30, seed=1)])
    X = X[X[:, 1] < 0]
    study = bx.Study(NORMAL, outputs=["load"])
    study.tell(pd.DataFrame(X.numpy(), columns=NORMAL.names).assign(load=smooth(X).numpy()))
    (warning,) = (each for each in study.distribution().check().warnings if "unsampled" in each)
    assert place(warning)["b"] > 2
    facts = report.summary(study)
    assert warning in facts["outputs"]["load"]["warnings"]
    assert "unsampled" in report.format_summary(facts)
    assert study.distribution().distance() < 10
    assert not bx.should_stop(study.client, 10)


def test_the_missed_planes_are_those_with_no_run_beyond_them():
    hidden = HiddenExtremes(NORMAL, SPREAD[10:], torch.ones(2).double())
    points, missed = hidden.points[:1024], hidden.missed[:1024]
    radius = points.norm(dim=1)
    beyond = (SPREAD[10:] @ points.T / radius).amax(0) - radius
    assert (missed[beyond > 0] < 0.05).all()
    assert (missed[beyond < -0.7] > 0.95).all()
    assert min((beyond > 0).sum(), (beyond < -0.7).sum()) > 100


def test_a_crash_region_widens_the_band_and_is_named():
    X = initial_points(NORMAL, 40, seed=0)
    fails = X[:, 0] > 1.5
    ends = {}
    for name, failed in (("blind", None), ("told", X[fails])):
        load = answer(X[~fails], smooth(X[~fails]), failed=failed)
        ends[name] = load.band("isf", 1e-4)[1], np.ptp(load.band("ppf", 1e-4))
    # The response might as well grow twice as fast in there, and reach 6.
    assert ends["blind"][0] < 6 < ends["told"][0]
    assert ends["told"][1] < ends["blind"][1] + 0.05
    (warning,) = (each for each in load.check().warnings if "crashes" in each)
    assert "upper tail" in warning
    assert place(warning)["a"] > 1.5

    table = pd.DataFrame(X.numpy(), columns=NORMAL.names).assign(load=smooth(X).numpy())
    table["status"] = np.where(fails, "failed", "completed")
    swapped = bx.Independent({"b": stats.norm(), "a": stats.norm()})
    for other in (bx.fit(table, NORMAL), load.under(swapped)):
        assert other.band("isf", 1e-4)[1] == pytest.approx(ends["told"][0], rel=0.05)
        assert [place(each)["a"] > 1.5 for each in other.check().warnings if "crashes" in each] == [
            1
        ]
    with pytest.raises(ValueError, match="a column for each"):
        answer(X, smooth(X), failed=X[:, :1])


def test_a_positive_tail_beyond_every_run_is_not_claimed():
    height = stats.weibull_min(2.0, scale=4.0)
    inputs = bx.Independent({"h": height, "t": stats.lognorm(0.2)})
    X = initial_points(inputs, 40, seed=0)
    X = X[X[:, 0] > height.ppf(3e-3)]
    model = bx.ExtremeGP(
        X, X[:, :1] + X[:, :1] ** 2 * X[:, 1:], inputs=inputs, output_transform="log"
    )
    low, high = bx.OutputDistribution(model, inputs).band("ppf", 1e-6)
    assert 0 <= low < height.ppf(1e-6) < high


def test_forecasts_are_those_of_a_model_that_never_saw_the_run():
    X = initial_points(NORMAL, 20, seed=2)
    Y = (X[:, :1] * X[:, 1:]).sin()
    found = calibration.forecast(bx.ExtremeGP(X, Y, inputs=NORMAL, output_transform="none"))
    assert sorted(found.runs) == list(range(14, 20))
    past = bx.ExtremeGP(X[:16], Y[:16], inputs=NORMAL, output_transform="none")
    posterior = past.condition_on_observations(X[16:17], Y[16:17]).posterior(X[17:18])
    (i,) = np.flatnonzero(found.runs == 17)
    assert found.predicted[i] == pytest.approx(posterior.mean.item(), rel=1e-5)
    error = (Y[17] - posterior.mean) / posterior.variance.sqrt()
    assert found.errors[i] == pytest.approx(error.item(), rel=1e-4)


def test_the_inflation_is_the_posterior_mode_of_a_student_scale():
    errors = 5 * stats.t(4).rvs(40, random_state=0)

    def loss(s):
        return 3 * (np.log(s) + 1.5**2 / (2 * s**2)) - stats.t(4, scale=s).logpdf(errors).sum()

    mode = optimize.minimize_scalar(loss, bounds=(1, 20)).x
    assert calibration.error_scale(errors, np.ones(40)) == pytest.approx(mode, rel=1e-4)
    assert calibration.error_scale(np.r_[errors, 1e9], np.ones(41)) < 1.2 * mode
    assert calibration.error_scale(errors / 100, np.ones(40)) == 1


def test_the_probability_of_a_crash_region_follows_the_inputs():
    inputs = bx.Independent({"a": stats.norm(), "b": stats.norm()})
    runs = pd.DataFrame(1.6 * inputs.sample(60, seed=0).numpy(), columns=inputs.names)
    runs["y"], runs["status"] = runs.sum(axis=1), np.where(runs["a"] > 1, "failed", "completed")
    moved = bx.fit(runs, inputs).what_if(shift={"a": 1.0})
    (warning,) = (each for each in moved.check().warnings if "crashes in a region" in each)
    assert float(re.search(r"a probability of (\S+)", warning)[1]) == pytest.approx(0.5, abs=0.1)

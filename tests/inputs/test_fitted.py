"""Distributions that are fitted to a record, against those that made it."""

import copy
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import signal, special, stats

import botorch_extreme as bx
from botorch_extreme.inputs.records import serial
from botorch_extreme.inputs.records.tails import PARETO, WEIBULL
from botorch_extreme.inputs.storage import decode_inputs, encode_inputs


def series(count, memory, seed):
    noise = np.random.default_rng(seed).normal(size=count + 500)
    return signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise)[500:]


def sea_states(a, b):
    hs = stats.weibull_min(1.5, scale=2).isf(special.ndtr(-a))
    return pd.DataFrame({"hs": hs, "tp": (4 + 2 * hs**0.5) * np.exp(b * 0.3 / (1 + hs))})


def plausible_quantiles(inputs, p):
    return np.quantile([each.quantiles([p]).item() for each in inputs.plausible], [0.025, 0.975])


@pytest.fixture(scope="module")
def table():
    return sea_states(series(15_000, 0.8, 0), series(15_000, 0.5, 1))


@pytest.fixture(scope="module")
def sea(table):
    return bx.Fitted(table, rate=1500)


def test_the_families_are_scipys():
    t, t0 = np.array([3.0, 7.0, 15.0]), np.array(2.0)
    assert PARETO.excess(t, t0, 0.2) == pytest.approx(stats.genpareto(0.2).isf(np.exp(t0 - t)))
    rise = stats.weibull_min(2).isf(np.exp(-t)) - stats.weibull_min(2).isf(np.exp(-t0))
    assert WEIBULL.excess(t, t0, 0.5) / rise == pytest.approx(2 * t0**0.5)


def test_the_core_follows_the_data_and_the_tails_go_on(sea, table):
    p = [0.05, 0.3, 0.5, 0.9]
    assert sea.quantiles(p).numpy() == pytest.approx(table.quantile(p).to_numpy(), rel=0.03)
    far = sea.quantiles([1e-7, 1 - 1e-7])[:, 0]
    assert 0 < far[0] < table["hs"].min()
    assert far[1] > table["hs"].max()
    assert far[1] == pytest.approx(stats.weibull_min(1.5, scale=2).isf(1e-7), rel=0.25)
    assert sea.check(1e-5) == []


@pytest.mark.parametrize("law", [stats.gumbel_r(), stats.norm(), stats.lognorm(0.4)])
def test_the_plausible_tails_hold_the_truth(law):
    bands = [
        plausible_quantiles(bx.Fitted(law.rvs(300, random_state=k)), 1 - 1e-4) for k in range(8)
    ]
    low, high = np.transpose(bands)
    assert ((low < law.isf(1e-4)) & (law.isf(1e-4) < high)).sum() >= 7
    assert np.median(high - low) < 1.5 * (law.isf(1e-4) - law.median())


def test_a_longer_record_has_a_narrower_band_and_a_stormy_one_a_wider():
    records = series(2000, 0, 0), series(50_000, 0, 0), series(50_000, 0.95, 0)
    short, long, stormy = (np.ptp(plausible_quantiles(bx.Fitted(x), 0.9)) for x in records)
    assert long == pytest.approx(2 * 1.96 * (0.09 / 50_000) ** 0.5 / stats.norm.pdf(1.28), rel=0.35)
    assert short > 3 * long < stormy


def test_the_dependence_is_carried_into_the_tail(sea):
    period = sea.holding({"hs": 8.0}).sample(4000, seed=0)[:, 1].log()
    assert period.mean().exp() == pytest.approx(4 + 2 * 8**0.5, rel=0.06)
    assert period.std() == pytest.approx(0.3 / 9, rel=0.7)


@pytest.mark.parametrize("together", [True, False])
def test_extremes_come_together_only_if_they_do_in_the_data(together):
    def draw(count, seed):
        z = stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]]).rvs(count, random_state=seed)
        shock = np.random.default_rng(seed).exponential(size=(count, 1))
        return shock + 0.4 * np.random.default_rng(seed + 1).normal(size=z.shape) if together else z

    def share(X):
        return (np.quantile(X, 1 - 1e-3, axis=0) < X).all(1).mean() / 1e-3

    inputs = bx.Fitted(pd.DataFrame(draw(5000, 0), columns=["a", "b"]))
    found = share(inputs.sample(400_000, seed=0).numpy())
    assert found == pytest.approx(share(draw(400_000, 5)), abs=0.17)


def test_the_maps_and_the_density_agree(sea):
    Z = torch.randn(200, 2, dtype=torch.double, generator=torch.Generator().manual_seed(0))
    X = sea.from_normal(Z.requires_grad_())
    assert sea.to_normal(X.detach()).numpy() == pytest.approx(Z.detach().numpy(), abs=1e-6)
    rows = [torch.autograd.grad(X[:, j].sum(), Z, retain_graph=True)[0] for j in range(2)]
    expected = stats.norm.logpdf(Z.detach()).sum(1) - torch.stack(rows, 1).det().log().numpy()
    assert np.median(abs(sea.log_prob(X.detach()).numpy() - expected)) < 1e-4
    X, weights = sea.integration_points(2**16)
    beyond = weights @ (sea.quantiles([1 - 1e-5]) < X).double()
    assert beyond.numpy() == pytest.approx([1e-5, 1e-5], rel=0.3)


def test_neither_units_nor_the_order_of_columns_matter(table):
    table = table[:1500]
    first, second = bx.Fitted(table), bx.Fitted(1e-6 * table[["tp", "hs"]])
    Z = torch.tensor([[3.5, -1.0]], dtype=torch.double)
    other = 1e6 * second.from_normal(Z.flip(1)).flip(1)
    assert first.from_normal(Z).numpy() == pytest.approx(other.numpy(), rel=0.02)


def test_directions_wrap_and_steer_the_others():
    rng = np.random.default_rng(0)
    wind = rng.vonmises(0, 1, 4000)
    waves = wind + rng.vonmises(0, 30, 4000)
    height = np.exp(0.6 * np.cos(wind) + 0.2 * rng.normal(size=4000))
    frame = pd.DataFrame(
        {"hs": height, "wind": np.degrees(wind) % 360, "waves": np.degrees(waves) % 360}
    )
    inputs = bx.Fitted(frame.round(2), periods={"wind": 360, "waves": 360})
    assert inputs.periods == {"wind": 360, "waves": 360}
    hs, wind, waves = inputs.sample(20_000, seed=0).T.numpy()
    assert np.cos(np.radians(wind - waves)).mean() > 0.9
    assert np.corrcoef(np.log(hs), np.cos(np.radians(wind)))[0, 1] > 0.8
    assert np.mean(waves < 45) == pytest.approx(np.mean(frame["waves"] < 45), abs=0.02)


def test_bounds_hold_for_every_plausible_distribution():
    x = stats.beta(2, 3).rvs(60, random_state=0)
    inputs = bx.Fitted(x, bounds={"x": (None, 1)})
    ends = torch.cat([each.bounds for each in (inputs, *inputs.plausible)])
    assert ends.min() >= 0
    assert ends.max() <= 1
    assert bx.Fitted(x, bounds={"x": (-np.inf, None)}).quantiles([1e-5]) < 0
    with pytest.raises(ValueError, match="passes its bounds"):
        bx.Fitted(x, bounds={"x": (0, 0.5)})


def test_rounded_values_dry_days_and_counts():
    rng = np.random.default_rng(0)
    rain = (rng.exponential(10, 20_000) * (rng.random(20_000) < 0.4)).round()
    values, counts = np.unique(rain, return_counts=True)
    for inputs in (bx.Fitted(rain), bx.Fitted(values, counts=counts)):
        dry, wet = inputs.quantiles([0.5, 1 - 1e-5])[:, 0]
        assert 0 <= dry < 0.5
        assert wet == pytest.approx(10 * np.log(0.4e5), rel=0.15)


def test_times_give_the_rate_and_gaps_do_not_favour_a_season(tmp_path):
    times = pd.date_range("2001-01-01", "2006-12-31", freq="6h")
    x = 5 + 2 * np.cos(2 * np.pi * times.dayofyear / 365.25) + 0.5 * series(len(times), 0.7, 0)
    frame = pd.DataFrame({"time (UTC)": times.strftime("%Y-%m-%d-%H"), "x": x})
    frame.loc[times.month.isin([11, 12, 1, 2]) & (times.year % 2 == 0), "x"] = np.nan
    frame.sample(frac=1, random_state=0).to_csv(tmp_path / "buoy.csv", sep=";", index=False)
    with pytest.warns(UserWarning, match="rows have a gap"):
        inputs = bx.Fitted(tmp_path / "buoy.csv")
    assert (inputs.names, inputs.rate) == (["x"], 1461)
    assert inputs.record.memory == pytest.approx(1.7 / 0.3, rel=0.3)
    assert inputs.quantiles([0.5]).item() == pytest.approx(np.median(x), abs=0.08)
    assert frame["x"].median() < np.median(x) - 0.3
    summers = pd.Series(np.array(x), times)[times.month.isin([5, 6, 7, 8])]
    assert "almost no rows in some months" in bx.Fitted(summers).check()[0]


@pytest.mark.parametrize("form", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M", "%d %b %Y %H:%M"])
def test_dates_are_read_unless_day_and_month_could_be_swapped(form):
    dates = pd.date_range("2020-03-01", periods=60, freq="12h").strftime(form)
    frame = pd.DataFrame({"Date": dates, "x": series(60, 0, 0)})
    assert bx.Fitted(frame).rate == 730.5
    if "%m" in form:
        with pytest.warns(UserWarning, match="not read as dates"):
            assert bx.Fitted(frame[:20]).rate is None


def test_the_dates_of_tests_give_other_inputs_no_rate(sea):
    days = pd.Timestamp("2020") + pd.to_timedelta(np.arange(30) ** 2, unit="D")
    tests = bx.Fitted(pd.Series(series(30, 0, 0), days))
    assert bx.Independent({"strength": tests}).rate is None
    assert bx.Independent({"strength": tests, "sea": sea}).rate == 1500


def test_a_count_of_hours_is_no_input_and_a_bad_date_is_refused():
    frame = pd.DataFrame({"time": np.arange(50), "x": series(50, 0, 0)})
    assert bx.Fitted(frame).names == ["x"]
    assert bx.Fitted(pd.DataFrame({"time to failure": frame["x"] ** 2})).names == [
        "time to failure"
    ]
    dates = ["2020-01-01"] * 49 + ["soon"]
    with pytest.raises(bx.TableError, match="row 49, 'soon'"):
        bx.Fitted(frame.assign(time=dates))


def test_a_trend_a_second_population_and_a_short_record_are_warned_of():
    x = np.exp(0.3 * series(20_000, 0.9, 3))
    assert bx.Fitted(x).check() == []
    (trend,) = bx.Fitted(x * np.linspace(1, 1.25, len(x))).check()
    assert "has a trend" in trend
    x[[3000, 9000, 15_000]] = 9, 11, 12
    apart, short = bx.Fitted(x, rate=2000).check(1e-6)
    assert "3 highest peaks stand apart" in apart
    assert "It holds 10 years" in short
    assert "50 times" in short
    assert bx.Fitted(np.sort(series(200, 0, 0))).check() == []  # sorted tests have no trend


def test_the_correlation_time_is_that_of_an_autoregression():
    found = [serial.correlation_time(series(100_000, r, 0)[:, None]) for r in (0, 0.5, 0.95)]
    assert found == pytest.approx([1, 3, 39], rel=0.15)


@pytest.mark.parametrize("kind", ["Independent", "Conditional", "Correlated"])
def test_a_record_stands_among_other_inputs_and_is_stored(kind, table):
    sea, tests = bx.Fitted(table[:400]), bx.Fitted(stats.norm(400, 20).rvs(30, random_state=0))
    wind = {"distribution": "normal", "mean": "2 * hs", "std": 1}
    laws = {"size": bx.Design(1, 2), "sea": sea, "strength": tests, "g": 9.81}
    laws["wind"] = wind if kind == "Conditional" else stats.norm()
    more = [{("wind", "strength"): 0.5}] if kind == "Correlated" else []
    inputs = getattr(bx, kind)(laws, *more)
    assert inputs.names == ["size", "hs", "tp", "strength", "wind"]
    X = inputs.sample(2000, seed=0)
    assert X[:, 1:3].T.corrcoef()[0, 1] == pytest.approx(table[:400].corr().iloc[0, 1], abs=0.1)
    assert inputs.from_normal(inputs.to_normal(X)).numpy() == pytest.approx(
        X.numpy(), rel=1e-4, abs=1e-4
    )
    stored = json.loads(json.dumps(encode_inputs(inputs), allow_nan=False))
    assert stored["version"] == 3
    for other in (decode_inputs(stored), pickle.loads(pickle.dumps(inputs)), copy.copy(inputs)):
        assert encode_inputs(other) == stored
        assert torch.equal(other.sample(2000, seed=0), X)


def test_scenarios_are_stored(table):
    sea = bx.Fitted(table[:200])
    inputs = sea.with_plausible([bx.Moved(sea, scale={"hs": 1.5})])
    again = decode_inputs(json.loads(json.dumps(encode_inputs(inputs))))
    assert isinstance(again, bx.Fitted)
    assert again.bounds[1, 0] == pytest.approx(1.5 * sea.bounds[1, 0])
    medians = np.array([each.quantiles([0.5])[0, 0] for each in again.plausible])
    assert medians[64:].mean() == pytest.approx(1.5 * medians[:64].mean(), rel=0.05)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda t: bx.Fitted(t[:5]), "at least 10 whole rows"),
        (lambda t: bx.Fitted(t.assign(case=t.index % 3)), "'case' has only 3 different values"),
        (lambda t: bx.Fitted(t, periods={"hss": 360}), "Did you mean"),
        (lambda t: bx.Fitted(t, time="when"), "no column 'when'"),
        (lambda t: bx.Independent({"sea": bx.Fitted(t), "hs": 1.0}), "Two inputs are named"),
        (lambda t: bx.Independent({"a": bx.Fitted(t.hs)}, bounds={"a": (0, 5)}), "to Fitted"),
        (lambda t: bx.Correlated({"sea": bx.Fitted(t)}, 0.5), "takes no correlation"),
        (lambda t: bx.Fitted(t).with_plausible([bx.Fitted(t.hs)]), "needs the inputs"),
        (lambda t: bx.Moved(bx.Fitted(t), scale={"hs": 0}), "must be positive"),
        (lambda t: bx.Moved(bx.Fitted(t)), "Say what changes"),
    ],
)
def test_bad_input_names_its_cause(make, message, table):
    with pytest.raises(ValueError, match=message):
        make(table[:60])


def test_the_plot_has_each_tail_and_the_pair(sea, table):
    traces = sea.plot().data
    assert [trace.name for trace in traces].count("data") == 3
    assert max(traces[2].x) == table["hs"].max()
    assert max(traces[1].x) > table["hs"].max()


def test_the_tail_of_a_column_that_is_mostly_zero_rests_on_the_other_rows():
    rng = np.random.default_rng(0)
    rain = bx.Fitted(rng.exponential(size=3000) * (rng.random(3000) < 0.2))
    levels = [each.quantiles([1 - 1e-4]).item() for each in rain.plausible]
    low, high, truth = *np.quantile(levels, [0.025, 0.975]), np.log(0.2 / 1e-4)
    assert truth / 1.5 < low < truth < high < 2.5 * truth

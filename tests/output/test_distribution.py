import math

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Log, Normalize
from scipy import stats

import botorch_extreme as bx
from botorch_extreme.core.sample import WeightedSample
from botorch_extreme.inputs.space import Space
from botorch_extreme.integration.adaptive import integrate
from botorch_extreme.models.responses.draws import posterior_draws
from botorch_extreme.search.design import initial_points

FULL_EFFORT = True


def independent(marginal, dim):
    return bx.Independent({f"x{j}": marginal for j in range(dim)})


def answer(function, inputs, n):
    X = initial_points(inputs, n, seed=0)
    return bx.OutputDistribution(bx.ExtremeGP(X, function(X)[:, None], inputs=inputs), inputs)


def exact(function, inputs):
    quadrature = integrate(lambda X: function(X).numpy(), Space(inputs), seed=0)
    return WeightedSample(quadrature.values, quadrature.weights)


NORMAL = independent(stats.norm(), 2)
TRUTH = stats.norm(1, 5)


@pytest.fixture(scope="module")
def linear():
    return answer(lambda X: 1 + 3 * X[:, 0] - 4 * X[:, 1], NORMAL, 16)


@pytest.fixture(scope="module")
def unsure():
    return answer(lambda X: X[:, 0] + (X[:, 0] * X[:, 1]).sin(), NORMAL, 12)


def test_a_linear_map_of_normal_inputs_is_normal(linear):
    p = 10.0 ** -np.arange(1, 9)
    assert linear.sf(TRUTH.isf(p)) == pytest.approx(p, rel=0.05, abs=0)
    assert linear.cdf(TRUTH.ppf(p)) == pytest.approx(p, rel=0.05, abs=0)
    assert linear.isf(p) == pytest.approx(TRUTH.isf(p), abs=0.03)
    assert linear.ppf(p) == pytest.approx(TRUTH.ppf(p), abs=0.03)
    y = np.linspace(-24, 26, 101)
    assert linear.logpdf(y) == pytest.approx(TRUTH.logpdf(y), abs=0.07)
    assert (linear.mean(), linear.std()) == pytest.approx((1, 5), abs=0.005)


def test_scalars_give_scalars_and_arrays_keep_their_shape(linear):
    for name in ("pdf", "logpdf", "cdf", "sf", "ppf", "isf"):
        assert isinstance(getattr(linear, name)(0.3), float)
        assert getattr(linear, name)(np.full((2, 3), 0.3)).shape == (2, 3)
        assert all(isinstance(end, float) for end in linear.band(name, 0.3))
        assert linear.band(name, [[0.3, 0.4]])[1].shape == (1, 2)


@pytest.mark.parametrize(
    ("marginal", "dim", "function", "truth"),
    [
        (stats.norm(), 8, lambda X: X.sum(1), stats.norm(0, 8**0.5)),
        (stats.norm(), 8, lambda X: X.square().sum(1), stats.chi2(8)),
        (stats.norm(), 20, lambda X: X.sum(1).abs(), stats.halfnorm(0, 20**0.5)),
        (stats.expon(), 8, lambda X: X.sum(1), stats.gamma(8)),
        (stats.uniform(), 8, lambda X: X.sum(1), stats.irwinhall(8)),
        (stats.lognorm(0.5), 8, lambda X: X.prod(1), stats.lognorm(2**0.5)),
    ],
)
def test_integration_reaches_one_in_a_million_in_many_dimensions(marginal, dim, function, truth):
    sample = exact(function, independent(marginal, dim))
    assert sample.sf(truth.isf(1e-6)) == pytest.approx(1e-6, rel=0.1)


def test_several_separate_extremes_are_all_counted():
    sample = exact(lambda X: X.amax(1), independent(stats.norm(), 8))
    assert sample.sf(stats.norm.isf(1e-6 / 8)) == pytest.approx(1e-6, rel=0.1)


def test_a_sharp_edge_and_a_long_tail_are_not_smeared():
    flat = answer(lambda X: X[:, 0], independent(stats.uniform(), 2), 10)
    assert flat.pdf([-0.002, 0.002, 0.5, 0.998, 1.002]) == pytest.approx([0, 1, 1, 1, 0], abs=0.06)
    long, truth = answer(lambda X: X.sum(1).exp(), NORMAL, 16), stats.lognorm(2**0.5)
    y = np.geomspace(1e-3, 1e3, 25)
    assert long.logpdf(y) == pytest.approx(truth.logpdf(y), abs=0.08)


def test_a_plateau_is_a_step():
    load = answer(lambda X: (X[:, 0] - 1).clamp_min(0), NORMAL, 30)
    assert load.cdf(0) == pytest.approx(stats.norm.cdf(1), abs=0.002)
    assert load.ppf([1e-4, 0.5]).tolist() == [0, 0]
    assert load.pdf(0.05) == pytest.approx(stats.norm.pdf(1.05), rel=0.05)
    assert len(load.check().observed) == 30
    assert not any("lower tail" in warning for warning in load.check().warnings)


def test_past_its_depth_it_says_so(linear):
    with pytest.warns(bx.ReliabilityWarning, match="past the depth") as caught:
        assert 0 < linear.sf(1000) <= linear.depth
    assert caught[0].filename == __file__
    for query in (lambda: linear.isf(1e-15), lambda: linear.cdf(-1e3), lambda: linear.pdf(1e3)):
        with pytest.warns(bx.ReliabilityWarning, match="past the depth"):
            query()
    assert linear.band("sf", 1000) == (0, linear.depth)
    assert linear.band("isf", 1e-15)[1] == math.inf
    assert linear.sf([-math.inf, math.inf]).tolist() == [1, 0]


def test_bands_hold_the_error_of_integration(linear):
    p = np.geomspace(1e-7, 0.3, 20)
    for name, at in (("isf", p), ("ppf", p), ("sf", TRUTH.isf(p)), ("pdf", TRUTH.isf(p))):
        (low, high), truth = linear.band(name, at), getattr(TRUTH, name)(at)
        assert np.mean((low <= truth) & (truth <= high)) >= 0.8
        assert (
            high - low
            < (0.3 if name == "pdf" else 0.1) * np.maximum(abs(truth), name in ("isf", "ppf"))
        ).all()


def test_bands_hold_the_truth_of_an_unsure_model_and_nest(unsure):
    truth, p = exact(lambda X: X[:, 0] + (X[:, 0] * X[:, 1]).sin(), NORMAL), [1e-2, 1e-4]
    for name, at in (("isf", p), ("ppf", p), ("sf", [3.0]), ("cdf", [-3.0])):
        (low, high), (inner_low, inner_high) = (unsure.band(name, at, level=k) for k in (0.99, 0.5))
        assert ((low < getattr(truth, name)(at)) & (getattr(truth, name)(at) < high)).all()
        assert ((low <= inner_low) & (inner_low < inner_high) & (inner_high < high)).all()
    for name in ("mean", "std"):
        assert unsure.band(name)[0] < getattr(truth, name)() < unsure.band(name)[1]
    low, high = unsure.density_band([-3.0, 3.0], draws=50)
    assert ((low < truth.pdf([-3, 3])) & (truth.pdf([-3, 3]) < high)).all()


def test_the_envelope_is_ordered(unsure):
    lower, upper = unsure.envelope()
    y = np.linspace(*unsure.ppf([1e-5, 1 - 1e-5]), 200)
    assert (upper.cdf(y) <= unsure.cdf(y)).all()
    assert (unsure.cdf(y) <= lower.cdf(y)).all()
    assert lower.mean() < unsure.mean() < upper.mean()


def test_draws_have_the_posterior_covariance(unsure):
    process, X = unsure.model.latent_gp, NORMAL.sample(400, seed=0)
    moments = process.moments(X)
    latent = posterior_draws(process, moments, np.ones(400), 4000, seed=0)[:, 0]
    expected = process.covariance(moments, moments)[0]
    assert (torch.cov(latent.T) - expected).norm() < 0.15 * expected.norm()


def test_the_distance_falls_as_the_model_learns(linear, unsure):
    assert linear.distance() < 0.01 < 0.1 < unsure.distance()
    assert linear.distance((10, 10)) < 0.01 < 0.1 < unsure.distance((3, 3))


def test_under_other_inputs_matches_by_name(linear, unsure):
    other = linear.under(bx.Independent({"x1": stats.norm(1, 0.5), "x0": stats.norm()}))
    assert other.isf(1e-4) == pytest.approx(stats.norm(-3, 13**0.5).isf(1e-4), abs=0.03)
    assert other.predict([[1.0, 0.0]]) == pytest.approx(-3, abs=1e-4)
    far = unsure.under(independent(stats.norm(6), 2))
    assert np.ptp(far.band("ppf", 0.5)) > 2 * np.ptp(unsure.band("ppf", 0.5))
    with pytest.raises(ValueError, match="same names"):
        linear.under(independent(stats.norm(), 3))


def test_a_tables_band_includes_its_sampling_error(linear):
    rows = pd.DataFrame(NORMAL.sample(20000, seed=0).numpy(), columns=NORMAL.names)
    measured = linear.under(bx.Empirical(rows))
    assert measured.isf(0.01) == pytest.approx(np.quantile(linear.predict(rows), 0.99), abs=0.01)
    error = (0.01 * 0.99 / 20000) ** 0.5 / TRUTH.pdf(TRUTH.isf(0.01))
    assert np.ptp(measured.band("isf", 0.01)) == pytest.approx(2 * 1.96 * error, rel=0.5)
    with pytest.warns(bx.ReliabilityWarning, match="past the depth"):
        measured.isf(1e-5)


@pytest.mark.parametrize("beta", [3.0, -2.0])
def test_the_likeliest_input_of_a_linear_map(linear, beta):
    point = linear.likeliest_input(1 + 5 * beta)
    assert point == pytest.approx({"x0": 0.6 * beta, "x1": -0.8 * beta}, abs=1e-3)


def test_leave_one_out_matches_refitting_a_users_model():
    X = initial_points(NORMAL, 10, seed=0)
    Y = (0.3 * X.sum(1, keepdim=True)).sin().exp()

    def model(rows):
        scale = Normalize(2, bounds=NORMAL.bounds)
        with pytest.warns(Warning, match="not standardized"):
            return SingleTaskGP(X[rows], Y[rows], input_transform=scale, outcome_transform=Log())

    load = bx.OutputDistribution(model(slice(None)), NORMAL)
    without = bx.OutputDistribution(model(slice(1, None)), NORMAL)
    assert load.check().predicted[0] == pytest.approx(without.predict(X[:1])[0])
    assert load.check().observed == pytest.approx(Y.flatten().numpy())
    low, high = load.band("isf", 1e-3)
    assert 0 < low < load.isf(1e-3) < high


@pytest.mark.parametrize("seed", range(3))
def test_noise_in_order_of_size_is_not_taken_for_a_jump(seed):
    X = 2 * NORMAL.sample(30, seed=seed)
    y, order = (1e3 * X.sum(1)).sin().sort()
    model = bx.ExtremeGP(X[order], y[:, None], inputs=NORMAL)
    assert bx.OutputDistribution(model, NORMAL).check().explained < 0.4


def test_a_model_that_explains_nothing_warns():
    load = answer(lambda X: (1e3 * X.sum(1)).sin(), NORMAL, 30)
    assert "does not explain the runs" in str(load.check())
    with pytest.warns(bx.ReliabilityWarning, match="does not explain the runs"):
        load.mean()


def test_a_tail_with_no_run_near_it_is_named(linear):
    X = 0.4 * NORMAL.sample(20, seed=0)
    model = bx.ExtremeGP(X, X[:, :1] + 0.3 * (4 * X[:, 1:]).sin() * X[:, :1], inputs=NORMAL)
    load = bx.OutputDistribution(model, NORMAL)
    assert "upper tail rests on no run" in str(load.check())
    with pytest.warns(bx.ReliabilityWarning, match="upper tail rests on no run"):
        load.isf(1e-5)
    assert linear.check().explained > 0.999


def test_equal_results_are_no_confident_answer():
    load = answer(lambda X: 0 * X[:, 0] + 2, NORMAL, 6)
    assert (load.mean(), load.std(), load.isf(1e-3)) == pytest.approx((2, 0, 2))
    assert load.band("isf", 1e-3)[1] > 2.1
    assert load.distance() == math.inf
    assert "All results are equal" in str(load.check())


def test_bad_input_names_its_cause(linear):
    for query, message in (
        (lambda: linear.isf(2), "between 0 and 1"),
        (lambda: linear.band("median", 1), "statistic must be"),
        (lambda: linear.band("isf", 0.1, level=95), "like 0.95"),
        (lambda: linear.band("isf"), "Give `at`"),
        (lambda: linear.predict(np.zeros((2, 3))), "must be n x 2"),
        (lambda: linear.predict(pd.DataFrame({"x0": [1]})), "lacks the inputs"),
        (lambda: linear.predict([[0, math.nan]]), "Row 0"),
        (lambda: linear.likeliest_input(1e3), "No input is predicted"),
    ):
        with pytest.raises(ValueError, match=message):
            query()


def test_a_users_own_distribution_needs_no_normal_space(linear):
    class Own(bx.InputDistribution):
        sample, log_prob, quantiles = NORMAL.sample, NORMAL.log_prob, NORMAL.quantiles
        integration_points, normal_scores = NORMAL.integration_points, NORMAL.normal_scores

    own = linear.under(Own(NORMAL.names, NORMAL.bounds.numpy()))
    assert own.isf(1e-4) == pytest.approx(TRUTH.isf(1e-4), abs=0.03)


def test_integration_closes_in_on_separate_sharp_summits():
    # Two pyramids: above 1 - h, each holds a square of area 2 h^2.
    sample = exact(lambda X: 1 - (X[:, 0].abs() - 1).abs() - X[:, 1].abs(), NORMAL)
    h = np.array([1e-2, 1e-3, 1e-4])
    truth = 4 * h**2 * stats.norm.pdf(1) * stats.norm.pdf(0)
    assert sample.sf(1 - h) == pytest.approx(truth, rel=0.1, abs=0)

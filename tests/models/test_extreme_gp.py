import numpy as np
import pytest
import torch
from botorch.sampling import SobolQMCNormalSampler
from scipy import integrate, optimize, stats

import botorch_extreme as bx
from botorch_extreme.models.fitting.censored import ep_sites, plateau_sides
from botorch_extreme.models.fitting.coordinates import Coordinates
from botorch_extreme.models.fitting.posterior import NegLogPosterior
from botorch_extreme.models.fitting.spec import ModelSpec, TrainingData
from botorch_extreme.models.fitting.warps import WARPS
from botorch_extreme.search.design import initial_points

NORMAL = bx.Independent({"a": stats.norm(), "b": stats.norm()})
SKEWED = bx.Independent({"a": stats.lognorm(1.0), "b": stats.t(4), "c": stats.uniform(1, 4)})


def fitted(function, n=40, inputs=NORMAL, **options):
    X = initial_points(inputs, n, seed=0)
    return bx.ExtremeGP(X, function(*X.T).unsqueeze(-1), inputs=inputs, **options)


def misses(model, function):
    X = model.inputs.sample(1000, seed=1)
    truth = function(*X.T)
    return (model.latent_gp.predict(X) - truth).abs() / truth.std()


def lead(model):
    return model.average.components[0].fit.spec


FORMS = [
    ModelSpec("rbf", "none", input_warp=True, oblique=True, relative=True),
    ModelSpec("matern52", "none", symmetry=-1, trend=True, oblique=True),
    ModelSpec("matern52", "none", trend=True, window="peak"),
    ModelSpec("rbf", "none", input_warp=True, window="regime"),
    ModelSpec("matern32", "none", oblique=True, additive=True),
    ModelSpec("matern52", "log", additive=True, input_warp=True),
]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("pieces", [False, True])
def test_the_evidence_and_its_gradient(form, pieces):
    rng, coordinates = np.random.default_rng(0), Coordinates(SKEWED)
    x = coordinates.standardise(initial_points(SKEWED, 15, seed=0).numpy())
    stated = rng.random(15) * 1e-2 * (form.warp == "log")
    runs = TrainingData(coordinates, x, rng.random(15) + 0.2, stated)
    labels = rng.integers(2, size=15) if pieces else np.zeros(15)
    evidence = NegLogPosterior(
        ModelSpec(**vars(form) | {"noise": True}), runs, labels if pieces else None
    )
    vector = evidence.prior_mean + 0.3 * rng.normal(size=len(evidence.prior_mean))
    numeric = optimize.approx_fprime(vector, lambda v: evidence(v)[0], 1e-6)
    assert evidence(vector)[1] == pytest.approx(numeric, rel=2e-3, abs=2e-3)

    fit = evidence.minimise({}, 10)
    K = fit.prior(runs) * (labels[:, None] == labels) + np.diag(fit.amplitude * fit.noise(runs))
    slope = (fit.warp.forward(runs.y + 1e-7) - fit.mean - fit.residuals(runs)) / 1e-7
    density = stats.multivariate_normal(cov=K).logpdf(fit.residuals(runs)) + np.log(slope).sum()
    best = np.concatenate(list(fit.parameters.values()))
    prior = -0.5 * np.sum(((best - evidence.prior_mean) / evidence.prior_std) ** 2)
    assert fit.log_posterior == pytest.approx(density + prior + 7.5 * np.log(2 * np.pi), abs=1e-3)


@pytest.mark.parametrize("name", WARPS)
@pytest.mark.parametrize("seed", range(3))
def test_each_warp_rises_and_has_its_inverse(name, seed):
    rng = np.random.default_rng(seed)
    warp = WARPS[name](rng.random(20) + 0.3)
    y = torch.linspace(0.01, 4, 300, dtype=torch.double)
    t = warp.forward(y)
    assert (t.diff() > 0).all()
    assert torch.allclose(warp.inverse(t), y)
    assert warp.inverse(torch.tensor([-1e3, 1e3]).double()).isfinite().all()


def test_it_interpolates():
    model = fitted(lambda a, b: (2 * a).sin() * b + a.abs().sqrt(), 25)
    posterior = model.posterior(model.train_X)
    assert torch.allclose(posterior.mean, model.train_Y, atol=1e-5)
    assert posterior.variance.max() < 1e-8


def test_a_product_of_powers_of_skewed_inputs():
    def function(a, b, c):
        return a**0.7 * c**-2 * (0.1 * b.asinh()).exp()

    model = fitted(function, 30, SKEWED)
    assert lead(model).warp == "log"
    assert misses(model, function).mean() < 2e-3


@pytest.mark.parametrize(
    ("join", "function"),
    [
        ("max", lambda a, b: torch.maximum(a + 0.1 * b**2, 0.5 * b - a)),
        ("min", lambda a, b: torch.minimum(a.abs().neg() + 2, 1 + b)),
        ("jump", lambda a, b: 0.3 * a + 0.1 * b**2 + 2 * (a + b > 1)),
    ],
)
def test_kinks_and_jumps_are_modelled_as_pieces(join, function):
    model = fitted(function)
    assert lead(model).join == join
    assert misses(model, function).quantile(0.9) < 1e-3


@pytest.mark.parametrize(
    ("window", "feature"),
    [
        ("peak", lambda a, b: 5 * (-((a - 2) ** 2 + (b + 1.5) ** 2) / 1.5).exp()),
        ("regime", lambda a, b: 3 * torch.erf(2 * (0.6 * a + 0.8 * b - 2))),
    ],
)
def test_a_local_feature_gets_a_window_of_its_own(window, feature):
    def function(a, b):
        return a + 0.3 * b.sin() + feature(a, b)

    model = fitted(function, 50)
    assert window in [each.fit.spec.window for each in model.average.components[:2]]
    assert misses(model, function).quantile(0.8) < 0.002


@pytest.mark.parametrize("sign", [-1, 1])
def test_a_symmetry_is_found_and_used(sign):
    def function(a, b):
        odd = a + 0.5 * (2 * a + b).tanh() + 0.1 * a * (2 * b).cos()
        return odd if sign < 0 else odd.square()

    model = fitted(function, 50)
    assert lead(model).symmetry == sign
    mirrored = model.latent_gp.predict(-model.train_X) - sign * model.train_Y[:, 0]
    assert mirrored.abs().median() < 0.01 * model.train_Y.std()


def test_pieces_serve_more_runs_than_the_hyperparameters_are_learned_from():
    def function(a, b):
        return torch.maximum(a + 0.1 * b**2, 0.5 * b - a)

    assert misses(fitted(function, 260), function).max() < 1e-3


@pytest.mark.parametrize("limits", [(0.5, None), (None, 1.0), (-1.5, 2.0)])
def test_a_plateau_is_flat_and_its_edge_is_sharp(limits):
    def function(a, b):
        return (a + 0.3 * b + 0.05 * b**2).clamp(*limits)

    assert misses(fitted(function, 30), function).max() < 0.01


def test_rounded_results_are_no_plateau():
    X = np.random.default_rng(0).random((30, 2))
    assert not plateau_sides(X, X.sum(1).round()).any()


def test_bounds_act_like_a_truncated_normal():
    mean, covariance = np.array([0.3, -0.2]), np.array([[1.0, 0.5], [0.5, 2.0]])
    value, variance, evidence = ep_sites(mean, covariance, np.zeros(2), -np.ones(2))
    normal = stats.multivariate_normal(mean, covariance)
    mass = normal.cdf([0, 0])
    first = integrate.dblquad(lambda y, x: x * normal.pdf([x, y]), -7, 0, -9, 0, epsabs=1e-4)[0]
    updated = mean + covariance @ np.linalg.solve(covariance + np.diag(variance), value - mean)
    assert updated[0] == pytest.approx(first / mass, abs=0.01)
    assert evidence == pytest.approx(np.log(mass), abs=0.03)


@pytest.mark.parametrize("stated", [False, True])
def test_noise_is_smoothed_not_interpolated(stated):
    def function(a, b):
        return a + 0.5 * b.sin()

    X = initial_points(NORMAL, 50, seed=0)
    noise = torch.from_numpy(np.random.default_rng(0).normal(0, 0.05, (50, 1)))
    variance = torch.full_like(noise, 0.05**2) if stated else None
    model = bx.ExtremeGP(X, function(*X.T)[:, None] + noise, variance, inputs=NORMAL)
    assert misses(model, function).mean() < 0.025
    found = bx.OutputDistribution(model, NORMAL).check().noise
    assert found == (0 if stated else pytest.approx(0.05, rel=0.3))


def test_a_run_with_a_large_stated_error_counts_for_little():
    X = initial_points(NORMAL, 15, seed=0)
    Y, variance = X.sum(1, keepdim=True), torch.full((15, 1), torch.nan).double()
    Y[3], variance[3] = Y[3] + 5, 25.0
    assert misses(bx.ExtremeGP(X, Y, variance, inputs=NORMAL), lambda a, b: a + b).max() < 1e-3


def test_adding_runs_one_at_a_time_is_gaussian_conditioning():
    model = fitted(lambda a, b: (a * b).sin(), 8, output_transform="none")
    X = NORMAL.sample(7, seed=2)
    joint = model.posterior(X).distribution
    Y, K = joint.mean[:3, None] + 0.3, joint.covariance_matrix
    gain = torch.linalg.solve(K[:3, :3], K[:3, 3:]).T
    for x, y in zip(X[:3], Y, strict=True):
        model = model.condition_on_observations(x[None], y[None])
    after = model.posterior(X[3:]).distribution
    assert len(model.train_X) == 11
    assert torch.allclose(after.mean, joint.mean[3:] + 0.3 * gain.sum(1))
    assert torch.allclose(after.covariance_matrix, K[3:, 3:] - gain @ K[:3, 3:], atol=1e-9)


def test_a_result_that_contradicts_the_transform_refits():
    model = fitted(lambda a, b: (a + b).exp(), 12)
    assert lead(model).warp == "log"
    x, y = torch.tensor([[0.1, 0.2]]).double(), torch.tensor([[-1.0]]).double()
    assert lead(model.condition_on_observations(x, y)).warp != "log"


def test_fantasies_shrink_the_variance():
    model, X = fitted(lambda a, b: (a * b).sin(), 8), NORMAL.sample(3, seed=2)[:, None]
    fantasy = model.fantasize(X, SobolQMCNormalSampler(torch.Size([4]), seed=0))
    assert fantasy.batch_shape == (4, 3)
    assert (fantasy.posterior(X).variance < 1e-6 * model.posterior(X).variance).all()


@pytest.mark.parametrize("seed", range(12))
def test_awkward_runs_give_finite_predictions(seed):
    rng = np.random.default_rng(seed)
    n = [1, 2, 3, 7, 20, 30][seed % 6]
    X = initial_points(NORMAL, n, seed=seed)[rng.integers(n, size=n)]  # with repeats
    y = [np.full(n, seed % 2), rng.normal(size=n).round(), np.exp(20 * X[:, 0].numpy())][seed % 3]
    y = rng.standard_cauchy(n) if seed > 8 else y
    model = bx.ExtremeGP(X, torch.tensor(y).double()[:, None], inputs=NORMAL)
    posterior = model.posterior(NORMAL.integration_points(64)[0])
    assert posterior.mean.isfinite().all()
    assert posterior.variance.isfinite().all()


def test_bad_runs_are_refused():
    X = NORMAL.sample(4, seed=0)
    with pytest.raises(ValueError, match="Run 0 is not finite"):
        bx.ExtremeGP(X, torch.full((4, 1), torch.nan), inputs=NORMAL)
    with pytest.raises(ValueError, match="n x 1"):
        bx.ExtremeGP(X, X, inputs=NORMAL)
    with pytest.raises(ValueError, match="needs positive results"):
        bx.ExtremeGP(X, -X[:, :1].abs(), inputs=NORMAL, output_transform="log")
    with pytest.raises(ValueError, match="past the limit of 1000"):
        bx.ExtremeGP(torch.zeros(1001, 2), torch.zeros(1001, 1), inputs=NORMAL)

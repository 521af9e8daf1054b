"""The models for many inputs, for guides and for gradients."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import optimize, stats

import botorch_extreme as bx
from botorch_extreme.core.sample import WeightedSample
from botorch_extreme.models.fitting.coordinates import Coordinates
from botorch_extreme.models.fitting.posterior import NegLogPosterior
from botorch_extreme.models.fitting.spec import ModelSpec, TrainingData
from botorch_extreme.models.fitting.subspace import Link, SubspaceKernel
from botorch_extreme.models.many.guides import EntryKind, fit_guide
from botorch_extreme.models.many.structure import everywhere


def normals(dim):
    return bx.Independent({"z": bx.Repeated(stats.norm(), count=dim)})


def fitted(function, inputs, runs, *, gradients=False):
    X = inputs.sample(runs, seed=0).requires_grad_(gradients)
    y = function(X)
    slopes = torch.autograd.grad(y.sum(), X)[0] if gradients else None
    return bx.ExtremeGP(X, y[:, None], inputs=inputs, train_gradients=slopes)


def error(model, function):
    """The error on new points, in the output's standard deviations and in the model's own."""
    X = model.inputs.sample(400, seed=1)
    y, moments = function(X), model.average.moments(X)
    scores = (model.average.to_latent(y) - moments.mean) / moments.std
    return float((model.average.predict(X) - y).std() / y.std()), float(scores.std())


def subspace_of(model):
    return model.average.components[0].fit.spec.subspace


def with_link(rng, coordinates):
    link = Link("matern52", rng.normal(size=(5, 2)), rng.normal(size=5), np.ones(2), np.ones(2))
    directions = rng.normal(size=(coordinates.dim, 2)) / 4
    return replace(everywhere(coordinates.scores[0]), directions=directions, link=link)


@pytest.mark.parametrize(
    ("has_link", "features"),
    [(False, {}), (True, {}), (True, {"trend": True, "additive": True, "window": "peak"})],
)
def test_the_gradient_of_the_evidence_matches_finite_differences(has_link, features):
    rng, coordinates = np.random.default_rng(0), Coordinates(normals(15))
    x = rng.normal(size=(25, 15)) / 6
    runs = TrainingData(coordinates, x, np.sin(x.sum(1)), np.zeros(25))
    subspace = with_link(rng, coordinates) if has_link else everywhere(coordinates.scores[0])
    loss = NegLogPosterior(ModelSpec(subspace=subspace, noise=True, **features), runs)
    start = loss.prior_mean + 0.2 * rng.normal(size=len(loss.prior_mean))
    expected = optimize.approx_fprime(start, lambda vector: loss(vector)[0], 1e-6)
    assert loss(start)[1] == pytest.approx(expected, abs=1e-3)


def test_the_three_forms_of_the_kernel_agree():
    rng, coordinates = np.random.default_rng(0), Coordinates(normals(15))
    subspace = with_link(rng, coordinates)
    kernel, u = SubspaceKernel("rbf", subspace), subspace(rng.normal(size=(9, 15)) / 6, {})
    p = {name: mean for name, (mean, _) in kernel.priors(15).items()} | {"amplitude": np.ones(1)}
    gram = kernel.gram(p, u)[0]
    assert kernel(p, u, u) == pytest.approx(gram)
    assert kernel.variance(p, u) == pytest.approx(gram.diagonal())


def test_a_links_slopes_are_those_of_its_function():
    link = Link("rbf", np.array([[0.5, 0.0]]), np.array([2.0]), np.array([1.0, 3.0]), np.ones(2))

    def function(t):
        return 2 * np.exp(-((t[0] - 0.5) ** 2 + t[1] ** 2 / 9) / 2) + t.sum()

    t = np.array([1.2, -0.7])
    assert link.slopes(t[None])[0] == pytest.approx(optimize.approx_fprime(t, function), abs=1e-6)


def test_a_product_of_many_small_factors_is_learned_from_a_few_more_runs_than_inputs():
    inputs = bx.Independent({"x": bx.Repeated(stats.lognorm(0.2), count=40)})

    def product(X):
        return X.log().sum(1).mul(0.3).exp()

    assert error(fitted(product, inputs, 55), product)[0] < 0.1


def test_the_few_inputs_that_matter_are_found_from_fewer_runs_than_inputs():
    def sparse(X):
        return X[:, 17].mul(0.4).exp() + 0.5 * X[:, 60] * (1 + 0.6 * X[:, 99]) + 0.003 * X.sum(1)

    model = fitted(sparse, normals(120), 70)
    assert subspace_of(model).kind == "inputs"
    assert {17, 60, 99} <= set(subspace_of(model).directions.argmax(0).tolist())
    assert error(model, sparse)[0] < 0.15


def test_the_slopes_along_a_subspace_are_those_of_its_prediction():
    rng, coordinates = np.random.default_rng(0), Coordinates(normals(15))
    x, columns = rng.normal(size=(30, 15)) / 6, [3, 8]
    runs = TrainingData(coordinates, x, np.sin(6 * x[:, 3]) + 9 * x[:, 8] ** 2, np.zeros(30))
    subspace = replace(everywhere(coordinates.scores[0]), directions=np.eye(15)[:, columns])
    fit = NegLogPosterior(ModelSpec(subspace=subspace, additive=True), runs).minimise({}, 30)
    steps = 1e-4 * np.eye(15)[columns]
    expected = [fit.predict(runs, x + step) - fit.predict(runs, x - step) for step in steps]
    assert np.corrcoef(np.ravel(expected), fit.slopes(runs).T.ravel())[0, 1] > 0.999


def test_a_kink_in_a_few_of_many_inputs_is_modelled():
    def worst_case(X):
        return torch.maximum(X[:, 5] + 0.3 * X[:, 40], 1.5 * X[:, 22] - 0.5) + 0.003 * X.sum(1)

    model = fitted(worst_case, normals(60), 90)
    spec = model.average.components[0].fit.spec
    assert spec.join == "max" or spec.window == "regime"
    assert error(model, worst_case)[0] < 0.06


def test_a_sum_of_curves_in_a_few_of_many_inputs_is_modelled():
    def curves(X):
        return X[:, 2].sin() + X[:, 9].mul(0.5).exp() + X[:, 20].tanh() + 0.3 * X[:, 31] ** 2

    assert error(fitted(curves, normals(40), 80), curves)[0] < 0.02


def test_runs_further_out_than_usual_do_not_bias_a_sum_of_many_slight_curvatures():
    def bowl(X):
        return X[:, 0] + 0.1 * X.square().sum(1)

    inputs = normals(50)
    X, new = 1.15 * inputs.sample(60, seed=0), inputs.sample(400, seed=1)
    model = bx.ExtremeGP(X, bowl(X)[:, None], inputs=inputs)
    assert abs((model.average.predict(new) - bowl(new)).mean()) < 0.2  # the runs' is 1.6 higher


def ridge(X):
    t = X.sum(1) / X.shape[1] ** 0.5
    return t + 0.3 * t**2


def test_a_direction_is_found_and_its_error_is_admitted():
    model = fitted(ridge, normals(35), 90)
    assert subspace_of(model).kind == "directions"
    assert abs(subspace_of(model).directions.sum(0)).max() / 35**0.5 > 0.99
    miss, scores = error(model, ridge)
    assert miss < 0.1
    assert scores < 2.5


@pytest.mark.parametrize("runs", [20, 36, 60])
def test_noise_is_not_mistaken_for_a_direction(runs):
    def noise(X):
        return (1e4 * X[:, 0]).sin()

    assert error(fitted(noise, normals(35), runs), noise)[1] < 2


def test_gradients_teach_what_five_times_the_runs_would():
    inputs = normals(35)
    model = fitted(ridge, inputs, 12, gradients=True)
    assert error(model, ridge)[0] < 0.1
    assert error(fitted(ridge, inputs, 12), ridge)[0] > 0.5
    twin = fitted(lambda X: X[:, 0], inputs, 3)
    twin.load_state_dict(model.state_dict())
    assert error(twin, ridge) == pytest.approx(error(model, ridge))


def test_directions_that_only_the_runs_own_gradients_show_do_not_hide_a_curvature():
    def bowl(X):
        return X[:, 0] + X.square() @ (0.1 / torch.arange(2.0, 62.0).double() ** 0.7)

    model = fitted(bowl, normals(60), 14, gradients=True)
    X = model.inputs.sample(400, seed=1)
    moments = model.average.moments(X)
    assert abs(((model.average.to_latent(bowl(X)) - moments.mean) / moments.std).mean()) < 1.5


def test_gradients_serve_few_skewed_inputs_in_any_unit():
    inputs = bx.Independent({"a": stats.lognorm(0.3, scale=2e11), "b": stats.uniform(1e-3, 1e-3)})

    def deflection(X):
        return 1e3 / (X[:, 0] * X[:, 1] ** 3) + (X[:, 0] / 1e11).sin()

    errors = [
        error(fitted(deflection, inputs, 7, gradients=g), deflection)[0] for g in (False, True)
    ]
    assert errors[1] < 0.7 * errors[0]


def test_a_run_is_left_out_together_with_its_gradient():
    component = fitted(ridge, normals(35), 6, gradients=True).average.components[0]
    assert component.fit.spec.subspace.kind == "gradients"
    mean, variance = component.leave_one_out()
    covariance = (component._root @ component._root.T).numpy()
    others = np.r_[1:6, 6 + np.flatnonzero(component._parents != 0)]
    weights = np.linalg.solve(covariance[np.ix_(others, others)], covariance[0, others])
    expected = component.fit.mean + weights @ component._residuals.numpy()[others]
    assert float(mean[0]) == pytest.approx(expected, abs=0.05 * float(variance[0].sqrt()) + 1e-6)


def test_gradients_of_the_wrong_shape_are_refused():
    X = normals(3).sample(5, seed=0)
    with pytest.raises(ValueError, match="shape of train_X"):
        bx.ExtremeGP(X, X[:, :1], inputs=normals(3), train_gradients=X[:, :2])


def test_a_guide_follows_the_peak_of_a_history_that_is_not_linear():
    rng, t, w = np.random.default_rng(0), np.arange(80)[:, None] / 2, np.linspace(0.5, 1.2, 12)
    waves = np.hstack([np.cos(w * t), np.sin(w * t)]).T / 12**0.5

    def history(z):
        return (u := z @ waves) + 0.15 * u**2

    z, new = rng.normal(size=(2, 70, 24))
    guide, left_out = fit_guide(z, history(z), EntryKind(is_ordered=True, is_absolute=False))
    assert np.corrcoef(guide(new), history(new).max(1))[0, 1] > 0.98
    assert np.corrcoef(left_out, history(z).max(1))[0, 1] > 0.98
    assert guide(torch.from_numpy(new)).numpy() == pytest.approx(guide(new))


def test_a_guide_does_not_flatter_itself_at_the_runs():
    rng = np.random.default_rng(0)
    z, entries = rng.normal(size=(60, 58)), rng.normal(size=(60, 20))
    _, left_out = fit_guide(z, entries, EntryKind(is_ordered=False, is_absolute=True))
    assert np.corrcoef(left_out, abs(entries).max(1))[0, 1] < 0.4


def test_blurring_adds_the_variances():
    z = np.linspace(-7, 7, 4001)
    scores = np.array([-4.0, 0.0, 2.0, 5.0])
    blurred = WeightedSample(3 * z, stats.norm.pdf(z)).blurred(4.0, scores)
    assert blurred == pytest.approx(5 * scores, abs=0.05)

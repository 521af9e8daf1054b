"""Circular inputs, against SciPy's own distributions and closed forms."""

import json
import pickle

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

import botorch_extreme as bx
from botorch_extreme.inputs.storage import decode_inputs, encode_inputs

DEGREES = 180 / np.pi
HS = stats.rayleigh()
TABLE = {"distribution": "vonmises", "kappa": 4, "loc": "170 + 5 * hs", "scale": 57.2958}


def sea(heading, bounds=(0, 360)):
    return bx.Conditional({"hs": HS, "heading": heading}, bounds={"heading": bounds})


def von_mises(hs):
    """Its mean passes through north at hs = 1."""
    return stats.vonmises(2 + hs, loc=340 + 20 * hs, scale=DEGREES)


def von_mises_density(x, hs):
    angle = np.radians(x - 340 - 20 * hs)
    return np.exp((2 + hs) * np.cos(angle)) / (360 * special.i0(2 + hs))


def cauchy(hs):
    return stats.wrapcauchy(0.6, 340 + 20 * hs, DEGREES)


def cauchy_density(x, hs):
    return (1 - 0.6**2) / (360 * (1 + 0.6**2 - 1.2 * np.cos(np.radians(x - 340 - 20 * hs))))


def test_a_direction_may_depend_on_an_earlier_input():
    heading = sea(TABLE).sample(4000, seed=0)[:, 1]
    assert float(heading.median()) == pytest.approx(176, abs=3)


@pytest.mark.parametrize("bounds", [(0, 360), (-180, 180), (300, 400)])
@pytest.mark.parametrize(
    ("law", "density"), [(von_mises, von_mises_density), (cauchy, cauchy_density)]
)
def test_each_conditional_direction_wraps_into_its_bounds(law, density, bounds):
    inputs = sea(law, bounds)
    Z = torch.tensor(np.random.default_rng(0).uniform(-4, 4, (20, 2)))
    X = inputs.from_normal(Z)
    hs, heading = X.T.numpy()
    mass = np.array([integrate.quad(density, *bounds, args=(h,))[0] for h in hs])
    below = np.array([integrate.quad(density, bounds[0], x, args=(h,))[0] for h, x in X.numpy()])
    assert below / mass == pytest.approx(stats.norm.cdf(Z[:, 1]), abs=1e-7)
    assert inputs.to_normal(X).numpy() == pytest.approx(Z.numpy(), abs=1e-5)
    exact = HS.logpdf(hs) + np.log(density(heading, hs) / mass)
    assert inputs.log_prob(X).numpy() == pytest.approx(exact, abs=1e-6)
    assert inputs.log_prob([1.0, bounds[1] + 1]) == -np.inf


def test_with_no_bounds_the_turn_is_centred_on_each_mean():
    inputs = sea(von_mises, None)
    Z = np.array([[-1.0, -3.0], [0.0, 0.0], [2.0, 2.5]])
    hs, heading = inputs.from_normal(Z).T.numpy()
    assert von_mises(hs).cdf(heading) == pytest.approx(stats.norm.cdf(Z[:, 1]), abs=1e-9)
    assert inputs.log_prob([3.0, 215.0]) == -np.inf  # the turn is from 220 to 580
    assert inputs.log_prob([3.0, 225.0]).isfinite()


@pytest.mark.parametrize("bounds", [(180, None), (None, 540)])
def test_one_bound_acts_as_it_does_on_an_independent_direction(bounds):
    inputs = sea(von_mises, bounds)
    X = inputs.from_normal([[-1.5, -1.0], [-1.5, 2.0], [1.5, -2.0], [1.5, 1.0]])
    for (hs, heading), z in zip(X.tolist(), [-1, 2, -2, 1], strict=True):
        alone = bx.Independent({"x": von_mises(hs)}, bounds={"x": bounds})
        assert heading == pytest.approx(float(alone.quantiles([stats.norm.cdf(z)])), abs=1e-6)


def test_the_marginal_quantiles_of_a_direction_that_passes_north():
    rng = np.random.default_rng(0)
    hs = rng.rayleigh(size=200_000)
    truth = (340 + 20 * hs + np.degrees(rng.vonmises(0, 2 + hs))) % 360
    p = [0.1, 0.3, 0.7, 0.9]
    found = sea(von_mises).quantiles(p)[:, 1]
    assert [(truth < x).mean() for x in found.tolist()] == pytest.approx(p, abs=0.01)


def test_a_dependent_direction_is_stored_and_has_gradients():
    inputs = sea(TABLE | {"loc": "340 + 20 * hs"})
    stored = json.loads(json.dumps(encode_inputs(inputs), allow_nan=False))
    for copy in (decode_inputs(stored), pickle.loads(pickle.dumps(inputs))):
        assert torch.equal(copy.sample(99, seed=0), inputs.sample(99, seed=0))
    Z = torch.tensor([[0.3, -1.0], [2.0, 1.5]]).double().requires_grad_()
    assert torch.autograd.gradcheck(inputs.from_normal, Z, eps=1e-4, rtol=1e-3)


def test_an_independent_wrapped_cauchy_wraps_too():
    inputs = bx.Independent({"x": cauchy(0.5)}, bounds={"x": (0, 360)})
    x = np.array([5.0, 100.0, 349.0, 355.0])
    assert inputs.log_prob(x[:, None]).exp().numpy() == pytest.approx(cauchy_density(x, 0.5))


@pytest.mark.parametrize(
    ("heading", "message"),
    [
        (TABLE | {"scale": 1}, "Input 'heading': its bounds span more than one turn"),
        (lambda hs: stats.vonmises(4, hs), "Input 'heading': its bounds span more than one turn"),
        (TABLE | {"kappa": "3 - hs"}, "no vonmises has .*kappa -.* at hs = "),
    ],
)
def test_a_bad_direction_is_refused(heading, message):
    with pytest.raises(ValueError, match=message):
        sea(heading)

"""The search for a design and its criterion, on outputs that a model fits almost exactly."""

from itertools import product

import numpy as np
import pytest
import torch
from botorch.models import ModelList, SingleTaskGP
from botorch.models.transforms import Normalize
from scipy import special, stats

import botorch_extreme as bx
from botorch_extreme.integration.adaptive import tail_points
from botorch_extreme.optimisation.problem import tail_quantile
from botorch_extreme.search.design import initial_points

FULL_EFFORT = True
LOAD = stats.lognorm(0.2)
LIMITS = {"usage": bx.Limit(upper=1, probability=1e-4)}
WORST = LOAD.isf(1e-4)


def criterion(inputs, outputs, runs=30, **goal):
    X = initial_points(inputs, runs, seed=0)
    models = [bx.ExtremeGP(X, f(*X.T)[:, None], inputs=inputs) for f in outputs.values()]
    return bx.qDesignError(ModelList(*models), inputs, outputs=list(outputs), **goal)


@pytest.mark.parametrize(("dim", "probability"), [(1, 0.05), (3, 1e-4), (12, 1e-6)])
def test_a_thousand_adapted_points_find_a_far_quantile(dim, probability):
    def both_sides(Z):
        return abs(Z.sum(1)) / np.sqrt(dim)

    ((Z, weights),) = tail_points(both_sides, dim, probability, [1024], seed=0)
    found = tail_quantile(both_sides(Z), weights, -special.ndtri(probability))
    assert found == pytest.approx(-special.ndtri(probability / 2), abs=0.05)


@pytest.fixture(scope="module")
def section():
    inputs = bx.Independent({"b": bx.Design(0.5, 3), "h": bx.Design(0.5, 3), "load": LOAD})
    X = initial_points(inputs, 30, seed=0)
    model = bx.ExtremeGP(X, X[:, 2:] / (X[:, :1] * X[:, 1:2] ** 2), inputs=inputs)
    return lambda **goal: bx.qDesignError(model, inputs, outputs="usage", limits=LIMITS, **goal)


@pytest.mark.parametrize(
    ("goal", "width"),
    [
        ({"minimize": "b + h"}, (WORST / 4) ** (1 / 3)),  # on no bound: h = 2 b
        ({"minimize": "b * h"}, 0.5),
        ({"minimize": "b * h", "constraints": "h <= 1.5 * b"}, (WORST / 2.25) ** (1 / 3)),
        ({"minimize": lambda b, h: np.sinh(b * h), "constraints": ["b**2 >= h"]}, WORST**0.2),
    ],
)
def test_the_cheapest_design_is_that_of_the_closed_form(section, goal, width):
    b, h = section(**goal).design.values()
    assert b == pytest.approx(width, rel=0.03)
    assert b * h**2 == pytest.approx(WORST, rel=0.01)


def test_whole_listed_and_named_variables_are_chosen_as_by_brute_force():
    inputs = bx.Independent(
        {
            "steel": bx.Design(values=["high", "mild", "alloy"]),
            "bolts": bx.Design(1, 6, whole=True),
            "area": bx.Design(0.3, 0.6),
            "load": LOAD,
        }
    )
    strength, price = {"high": 1.6, "mild": 1.0, "alloy": 2.0}, {"high": 1.5, "mild": 1, "alloy": 3}

    def usage(steel, bolts, area, load):
        return load / (steel.new_tensor(list(strength.values()))[steel.long()] * bolts * area)

    def cost(steel, bolts, area):
        return bolts * (price[steel] * area + 0.2)

    cases = [(s, n, max(WORST / (strength[s] * n), 0.3)) for s, n in product(price, range(1, 7))]
    steel, bolts, area = min((c for c in cases if c[2] <= 0.6), key=lambda case: cost(*case))
    design = criterion(inputs, {"usage": usage}, 40, minimize=cost, limits=LIMITS).design
    assert design == {"steel": steel, "bolts": bolts, "area": pytest.approx(area, rel=0.02)}


def test_two_long_lists_of_values_are_searched_as_a_whole():
    sizes = dict.fromkeys("bh", bx.Design(20, 300, whole=True))
    inputs = bx.Independent(sizes | {"load": LOAD})
    outputs = {"usage": lambda b, h, load: 1e6 * load / (b * h**2)}
    b, h = criterion(inputs, outputs, minimize="3 * b + h", limits=LIMITS).design.values()
    assert isinstance(b, int)
    assert 3 * b + h == pytest.approx(9 * (1e6 * WORST / 36) ** (1 / 3), rel=0.01)


def test_a_target_for_the_system_counts_limits_that_fail_apart():
    inputs = bx.Independent({"size": bx.Design(0, 6), "a": stats.norm(), "b": stats.norm()})
    outputs = {"left": lambda size, a, b: a - size, "right": lambda size, a, b: size - b}
    limits = {"left": bx.Limit(upper=0), "right": bx.Limit(lower=0)}
    limits["any"] = bx.Limit(probability=2e-3)
    design = criterion(inputs, outputs, 12, minimize="size", limits=limits).design
    assert design["size"] == pytest.approx(stats.norm.isf(1e-3), abs=0.03)


@pytest.mark.parametrize(
    ("minimize", "best"),
    [
        ("2 * y + x", 0.75),
        ({"y": bx.Quantile(sf=1e-3)}, 1 - 0.1 * stats.norm.isf(1e-3)),
        ({"y": {"cdf": 1e-3}}, 1 + 0.1 * stats.norm.isf(1e-3)),
    ],
)
def test_the_cost_may_be_a_mean_or_a_quantile(minimize, best):
    inputs = bx.Independent({"x": bx.Design(0.1, 2), "z": stats.norm()})
    outputs = {"y": lambda x, z: (x - 1) ** 2 + 0.2 * x * z}
    design = criterion(inputs, outputs, 16, minimize=minimize).design
    assert design["x"] == pytest.approx(best, abs=0.03)


@pytest.fixture(scope="module")
def on_a_stock_model():
    inputs = bx.Independent({"area": bx.Design(1, 4), "load": LOAD})
    X = initial_points(inputs, 8, seed=0)
    model = SingleTaskGP(X, X[:, 1:] / X[:, :1], input_transform=Normalize(2)).eval()
    model.likelihood.noise = 1e-4
    return bx.qDesignError(model, inputs, outputs=["usage"], minimize="area", limits=LIMITS)


def test_the_criterion_values_a_run_where_the_best_design_fails(on_a_stock_model):
    acqf = on_a_stock_model
    X = torch.tensor([[[acqf.design["area"], WORST]], [[3.9, 0.6]]], dtype=torch.double)
    near, far = acqf(X) - acqf.baseline()
    assert near > 5 * far >= 0


def test_the_criterion_has_gradients_and_takes_pending_runs_as_a_batch(on_a_stock_model):
    acqf = on_a_stock_model
    X = torch.tensor([[[2.0, 1.8], [1.5, 2.2]]], dtype=torch.double, requires_grad=True)
    assert torch.autograd.gradcheck(acqf, X, eps=1e-5, atol=1e-4, rtol=1e-3)
    together = acqf(X).item()
    acqf.set_X_pending(X[0, :1].detach())
    assert acqf(X[:, 1:]).item() == pytest.approx(together, rel=1e-6)
    acqf.set_X_pending(None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"minimize": "area * load"}, "random input 'load'"),
        ({"minimize": "area", "limits": None}, "no run could change the choice"),
        ({"minimize": "area", "limits": {"usage": bx.Limit(upper=1)}}, "needs its target"),
        ({"minimize": "steel * area"}, "Compare it with one"),
        ({"minimize": "1 if steel == 'tin' else 2"}, "one of the names"),
        ({"minimize": "max(drift)"}, "Declare a quantity"),
        ({"minimize": 3}, "must be a formula"),
        ({"minimize": "area", "focus": (0, 1)}, "focus does not go with minimize"),
        ({"minimize": "area", "criterion": "qPdfL1"}, "does not go with minimize"),
        ({"constraints": "area = 2"}, "one <= or >="),
        ({"constraints": "aera <= 2"}, "Did you mean 'area'"),
        ({"constraints": ["area <= 2", "area >= 3"]}, "No design was found"),
        ({"minimize": "wieght", "outputs": ["usage", "weight"]}, "Did you mean 'weight'"),
    ],
)
def test_a_goal_that_makes_no_sense_is_refused_before_any_run(options, message):
    designs = {"area": bx.Design(1, 4), "steel": bx.Design(values=["mild", "high"])}
    with pytest.raises((TypeError, ValueError), match=message):
        bx.Study(bx.Independent(designs | {"load": LOAD}), **{"limits": LIMITS} | options)

"""Design variables, names and given values, against closed forms and SciPy."""

import json
import pickle

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

import botorch_extreme as bx
from botorch_extreme.inputs.given import across_designs, given
from botorch_extreme.inputs.storage import decode_inputs, encode_inputs
from botorch_extreme.models.fitting.embedding import Embedding
from botorch_extreme.search.design import initial_points

SOIL = {"rock": 0.6, "peat": 1e-6, "sand": 0.3, "clay": 0.1 - 1e-6}


def mixed():
    return bx.Conditional(
        {
            "depth": bx.Design(0.3, 0.8, cov=0.02),
            "bolts": bx.Design(values=[4, 6, 8]),
            "steel": bx.Design(values=["mild", "high"]),
            "soil": bx.Categorical(SOIL),
            "heading": stats.uniform(0, 360),
            "load": {
                "distribution": "normal",
                "mean": "depth if soil == 'clay' else 5",
                "std": 0.1,
            },
        },
        periods={"heading": 360},
    )


def test_integration_points_give_even_a_very_rare_name_its_probability():
    inputs = bx.Independent({"soil": bx.Categorical(SOIL), "x": stats.norm()})
    X, weights = inputs.integration_points()
    found = [float(weights[X[:, 0] == k].sum()) for k in range(4)]
    assert found == pytest.approx(list(SOIL.values()), rel=0.03)
    assert torch.equal(inputs.from_normal(inputs.to_normal(X))[:, 0], X[:, 0])


@pytest.mark.parametrize("scatter", [{"std": 0.2}, {"cov": 0.05}])
def test_the_spread_of_sizes_as_built_is_a_distribution(scatter):
    inputs = bx.Independent({"size": bx.Design(2, 5, **scatter)})
    low = inputs.bounds[0].item()
    for x in (1.8, 2.0, 3.0, 5.3):
        mass = integrate.quad(lambda t: inputs.log_prob([t]).exp().item(), low, x, points=[2, 5])[0]
        assert special.ndtr(inputs.to_normal([x]).item()) == pytest.approx(mass, rel=1e-5)
        assert inputs.from_normal(inputs.to_normal([x])).item() == pytest.approx(x)


def test_a_given_design_is_built_with_its_scatter_and_others_follow_it():
    inputs = given(mixed(), {"depth": 0.5, "bolts": 6, "steel": "high", "soil": "clay"})
    X = inputs.sample(20_000, seed=0)
    assert X.mean(0)[[0, 1, 2, 3, 5]].tolist() == pytest.approx([0.5, 6, 1, 3, 0.5], abs=3e-3)
    assert X.std(0)[[0, 1, 5]].tolist() == pytest.approx([0.01, 0, np.hypot(0.1, 0.01)], rel=0.02)
    assert not inputs.designs
    assert inputs.with_cut(1e-12).held == {
        "depth": 0.5,
        "bolts": 6,
        "steel": "high",
        "soil": "clay",
    }


def test_a_function_of_earlier_inputs_gets_their_names():
    inputs = bx.Conditional(
        {"soil": bx.Categorical(SOIL), "x": lambda soil: stats.norm(np.where(soil == "sand", 9, 0))}
    )
    assert given(inputs, {"soil": "sand"}).quantiles([0.5])[0, 1] == pytest.approx(9, abs=0.01)


@pytest.mark.parametrize("in_turn", [False, True])
def test_giving_correlated_inputs_conditions_the_others(in_turn):
    R = np.array([[1, 0.6, -0.3, 0.2], [0.6, 1, 0.1, 0.4], [-0.3, 0.1, 1, 0.5], [0.2, 0.4, 0.5, 1]])
    inputs = bx.Correlated(dict.fromkeys("abcd", stats.lognorm(1)), R)
    for values in [{"a": np.e}, {"c": np.e**-2}] if in_turn else [{"a": np.e, "c": np.e**-2}]:
        inputs = given(inputs, values)
    X, weights = inputs.integration_points(2**15)
    logs, slopes = X.log()[:, [1, 3]].numpy(), R[1::2, ::2] @ np.linalg.inv(R[::2, ::2])
    mean, covariance = slopes @ [1, -2], R[1::2, 1::2] - slopes @ R[::2, 1::2]
    assert weights.numpy() @ logs == pytest.approx(mean, abs=0.01)
    assert np.cov(logs.T, aweights=weights) == pytest.approx(covariance, abs=0.01)
    density = stats.multivariate_normal(mean, covariance).logpdf(logs[:3]) - logs[:3].sum(1)
    assert inputs.log_prob(X[:3]).numpy() == pytest.approx(density, abs=1e-4)


def test_they_are_stored_whole_in_a_version_of_their_own():
    inputs = mixed()
    stored = json.loads(json.dumps(encode_inputs(inputs), allow_nan=False))
    assert stored["version"] == 2
    assert encode_inputs(bx.Independent({"x": stats.vonmises(1)}))["version"] == 1
    for again in (decode_inputs(stored), pickle.loads(pickle.dumps(inputs))):
        assert encode_inputs(again) == stored
        assert (again.labels, again.periods) == (inputs.labels, {"heading": 360})
        assert torch.equal(again.sample(5, seed=0), inputs.sample(5, seed=0))


def test_the_first_runs_favour_no_name_and_no_end_of_a_range():
    X = initial_points(mixed(), 64, seed=0)
    assert X[:, 3].unique(return_counts=True)[1].tolist() == [16] * 4
    assert 26 <= ((X[:, 0] - 0.55).abs() < 0.125).sum() <= 32


def test_designs_across_the_range_reach_both_ends():
    depths = [each.held["depth"] for each in across_designs(mixed(), 6, seed=3)]
    assert (len(depths), min(depths), max(depths)) == (6, 0.3, pytest.approx(0.8))


@pytest.mark.parametrize(
    ("law", "bounds", "period"),
    [
        (stats.vonmises(2, loc=350, scale=57.29), (0, 359.96), 359.96),
        (stats.vonmises(2), None, 2 * np.pi),
        (stats.vonmises(2), (-1, 1), None),
        (stats.vonmises_line(2), None, None),
        (lambda x: stats.vonmises(2, loc=x), (0, 2 * np.pi), 2 * np.pi),
    ],
)
def test_a_circular_family_is_a_direction_if_it_goes_the_whole_way_round(law, bounds, period):
    inputs = bx.Conditional({"x": stats.norm(), "angle": law}, bounds={"angle": bounds})
    assert inputs.periods.get("angle") == (period and pytest.approx(period))


def test_features_know_no_order_of_names_and_no_end_of_a_direction():
    inputs = mixed()
    embedding, X = Embedding(inputs), initial_points(inputs, 16, seed=0)
    for points in (X, X.numpy()):
        assert np.asarray(embedding.inverse(embedding(points))) == pytest.approx(X.numpy())
    rows = X[:1].repeat(4, 1)
    rows[:, 3], rows[:, 4] = torch.arange(4.0), torch.tensor([0.0, 360, 0, 360])
    assert torch.pdist(embedding(rows)).tolist() == pytest.approx([2**0.5] * 6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: bx.Design(0.8, 0.3), "low must be below its high"),
        (lambda: bx.Design(0.3), "Give a Design a range"),
        (lambda: bx.Design(0, 1, values=[1, 2]), "not both"),
        (lambda: bx.Design(values=[4]), "Give one value as a constant"),
        (lambda: bx.Design(0, 1e12, whole=True), "continuous range"),
        (lambda: bx.Design(values=["a", 1]), "one line of text"),
        (lambda: bx.Design(values=["a", "b"], std=1), "no scatter"),
        (lambda: bx.Design(-1, 1, cov=0.1), "Give it a std"),
        (lambda: bx.Categorical({"a": 0.5, "b": 0.2}), "Their sum is 0.7"),
        (lambda: bx.Categorical(["a", "b"]), "a probability for each name"),
        (lambda: bx.Independent({"x": bx.Design(0, 1)}, bounds={"x": (0, 2)}), "Remove its bounds"),
        (lambda: bx.Independent({"x": stats.norm()}, periods={"y": 1}), "'y' in periods"),
        (lambda: bx.Correlated({"x": bx.Design(0, 1), "y": stats.norm()}, 0.5), "use Conditional"),
        (lambda: given(mixed(), {"dept": 0.5}), "Did you mean 'depth'"),
        (lambda: given(mixed(), {"depth": 0.9}), "outside the range"),
        (lambda: given(mixed(), {"bolts": 5}), r"takes \[4.0, 6.0, 8.0\]"),
        (lambda: given(mixed(), {"soil": "Clay"}), "Did you mean 'clay'"),
        (lambda: given(mixed(), {"load": 5}), "depends on 'depth', which is still random"),
        (lambda: given(given(mixed(), {"bolts": 4}), {"bolts": 6}), "already given"),
        (
            lambda: bx.Conditional(
                {"soil": bx.Categorical(SOIL), "x": {"distribution": "norm", "loc": "2 * soil"}}
            ),
            "Compare it with one",
        ),
    ],
)
def test_a_mistake_is_refused_with_its_cure(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()

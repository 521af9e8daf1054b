import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from botorch_extreme.inputs import Empirical


@pytest.fixture(scope="module")
def table():
    a, b = np.random.default_rng(0).standard_normal((2, 100_000))
    return pd.DataFrame({"height": np.exp(0.5 * a), "period": 8 + 0.9 * a + 0.3 * b})


@pytest.fixture(scope="module")
def large(table):
    return Empirical(table)


def test_a_small_table_is_its_own_integration_points():
    frame = pd.DataFrame({"a": [1.5, 2.5, 4.0, 9.0], "site": list("wxyz"), "W": [1, 2, 1, 0]})
    inputs = Empirical(frame, weights="w", rate=12)
    X, w = inputs.integration_points()
    assert (inputs.names, inputs.rate) == (["a"], 12.0)
    assert (X.tolist(), w.tolist()) == ([[1.5], [2.5], [4.0]], [0.25, 0.5, 0.25])
    assert inputs.bounds.tolist() == [[1.5], [4.0]]
    assert inputs.quantiles([0, 0.25, 0.26, 0.8, 1])[:, 0].tolist() == [1.5, 1.5, 2.5, 4.0, 4.0]
    assert (inputs.sample(4000, seed=0) == 2.5).double().mean() == pytest.approx(0.5, abs=0.03)


def test_a_file_gives_the_same_rows(table, tmp_path):
    table[:50].to_csv(tmp_path / "sea.csv", index=False)
    inputs = Empirical(tmp_path / "sea.csv", columns=["period"], weights="height")
    np.testing.assert_array_equal(inputs.table["period"], table["period"][:50])
    np.testing.assert_allclose(inputs.rows[1], table["height"][:50] / table["height"][:50].sum())


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "load",
    [
        lambda X: X[:, 0] ** 2 * X[:, 1],
        lambda X: -X[:, 1],
        lambda X: X[:, 1] - 1.8 * X[:, 0].log(),  # across the dependence: no column is extreme
    ],
)
def test_a_subsample_keeps_the_tails_and_the_dependence(large, load, seed):
    every = load(large.rows[0]).sort(descending=True).values
    X, w = large.integration_points(4096, seed=seed)
    assert len(X.unique(dim=0)) == len(X) <= 4096
    assert w.sum() == pytest.approx(1)
    assert load(X).max() == every[0]
    for count, error in [(10, 0.01), (100, 0.2), (1000, 0.2), (50_000, 0.02)]:
        assert w[load(X) > every[count]].sum() == pytest.approx(count / 1e5, rel=error)


def test_a_subsample_follows_the_weights(table):
    weights = table["height"] ** 2
    X, w = Empirical(table[:20_000], weights=weights[:20_000]).integration_points(1000)
    assert w @ X[:, 1] == pytest.approx(
        np.average(table["period"][:20_000], weights=weights[:20_000]), abs=0.02
    )


def test_depth_counts_effective_rows(table, large):
    assert large.depth == pytest.approx(1e-4)
    assert Empirical(table[:1000], weights=[1.0] * 100 + [1e-9] * 900).depth == pytest.approx(0.1)


def test_the_density_estimate_and_the_scores(large):
    X = large.rows[0][:200]
    a = 2 * X[:, 0].log()
    truth = stats.lognorm(0.5).logpdf(X[:, 0]) + stats.norm(8 + 0.9 * a, 0.3).logpdf(X[:, 1])
    assert np.median(np.abs(large.log_prob(X).numpy() - truth)) < 0.2
    assert large.log_prob(large.bounds[1] + 1) == -np.inf
    np.testing.assert_allclose(large.normal_scores(X)[:, 0], a, atol=0.05)


def test_a_few_whole_numbers_are_a_discrete_input(table):
    inputs = Empirical(table[:90].assign(blades=[2, 3, 5] * 30, year=range(90)))
    assert inputs.discrete == [False, False, True, False]
    assert inputs.snap(torch.tensor([1.0, 8.0, 4.2, 4.2]).double())[2:].tolist() == pytest.approx(
        [5, 4.2]
    )


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"a": [1.0]}, {}, "at least two rows"),
        ({"a": [1.0, np.nan, 2.0]}, {}, "row"),
        ({"a": [1.0, 2.0], "b": [3.0, 3.0]}, {}, "'b' is 3 in every row"),
        ({"a": [1.0, 2.0]}, {"weights": [1.0]}, "one weight for each"),
        ({"a": [1.0, 2.0]}, {"weights": [1.0, -1.0]}, "not negative"),
        ({"a": [1.0, 2.0]}, {"weights": [0.0, 0.0]}, "all zero"),
        ({"a": [1.0, 2.0]}, {"weights": "count"}, "count"),
        ({"a": [1.0, 2.0]}, {"weights": "a"}, "at least one input"),
        ({"a": [1.0, 2.0]}, {"columns": ["b"]}, "'b'"),
        ({"a": [1.0, 2.0]}, {"rate": 0}, "rate"),
    ],
)
def test_a_bad_table_is_refused(columns, options, message):
    with pytest.raises(ValueError, match=message):
        Empirical(pd.DataFrame(columns), **options)

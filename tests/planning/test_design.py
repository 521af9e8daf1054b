import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from botorch_extreme.inputs import Empirical, Independent
from botorch_extreme.search.design import initial_points

SKEWED = Independent({"a": stats.lognorm(0.5), "b": stats.gumbel_r()})
TABLE = Empirical(pd.DataFrame(SKEWED.sample(6000, seed=0), columns=SKEWED.names))


@pytest.mark.parametrize(("dim", "scale"), [(1, 2.0), (3, 2.0), (4, 1.5)])
@pytest.mark.parametrize("design", ["sobol", "lhs"])
def test_each_stratum_of_the_widened_distribution_has_one_point(dim, scale, design):
    inputs = Independent({f"x{j}": stats.norm() for j in range(dim)})
    X = initial_points(inputs, 16, seed=3, design=design)
    strata = (16 * stats.truncnorm(-4 / scale, 4 / scale, scale=scale).cdf(X)).astype(int)
    assert (np.sort(strata, axis=0) == np.arange(16)[:, None]).all()


@pytest.mark.parametrize("inputs", [SKEWED, TABLE])
def test_sobol_is_one_sequence_for_each_seed(inputs):
    X = initial_points(inputs, 11, seed=0)
    assert torch.equal(X[:3], initial_points(inputs, 3, seed=0))
    assert not torch.equal(X, initial_points(inputs, 11, seed=1))
    assert initial_points(inputs, 0, seed=0).shape == (0, 2)


def test_a_table_gives_distinct_rows_that_are_spread_out():
    X = initial_points(TABLE, 16, seed=0)
    assert len(X.unique(dim=0)) == 16
    assert (X[:, None] == TABLE.rows[0]).all(dim=-1).any(dim=-1).all()
    assert (SKEWED.to_normal(X).std(dim=0) > 1.3).all()


def test_candidates_are_used_once_each():
    cases = SKEWED.sample(5, seed=0)
    X = initial_points(SKEWED, 9, seed=0, candidates=cases.repeat(2, 1))
    assert sorted(X.tolist()) == sorted(cases.tolist())


def test_units_do_not_matter():
    scaled = Empirical(TABLE.table * [1e-9, 1e9])
    expected = initial_points(TABLE, 8, seed=0) * torch.tensor([1e-9, 1e9], dtype=torch.double)
    torch.testing.assert_close(initial_points(scaled, 8, seed=0), expected, atol=0, rtol=1e-12)

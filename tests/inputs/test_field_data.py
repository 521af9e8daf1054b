"""Inputs as engineers have them: constants, directions, rank correlations, counts and gaps."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.stats._distr_params import distdiscrete

import botorch_extreme as bx
from botorch_extreme.inputs.storage import decode_inputs, encode_inputs

FAMILIES = {name: shapes for name, shapes in distdiscrete if isinstance(name, str)}


def stored(inputs):
    return decode_inputs(json.loads(json.dumps(encode_inputs(inputs))))


def test_a_constant_reaches_the_simulator_and_not_the_surrogate():
    inputs = stored(bx.Independent({"g": 9.81, "m": stats.norm(5, 1)}))
    runs = bx.estimate(lambda g, m: g * m, inputs, 4, seed=0, progress=False).runs
    assert list(inputs.names) == ["m"]
    assert list(runs["output"]) == list(9.81 * runs["m"])


@pytest.mark.parametrize("name", FAMILIES)
def test_every_discrete_family_has_its_own_probabilities(name):
    law = getattr(stats, name)(*FAMILIES[name])
    X, weights = bx.Independent({"k": law}).integration_points()
    for k in law.ppf([0.1, 0.5, 0.9]):
        assert float(weights[X[:, 0] <= k].sum()) == pytest.approx(law.cdf(k), abs=2e-3)


def test_a_direction_wraps_round():
    law = stats.vonmises(4, loc=350, scale=180 / np.pi)
    x = stored(bx.Independent({"x": law}, bounds={"x": (0, 360)})).sample(20_000, seed=0)[:, 0]
    truth = law.ppf(np.random.default_rng(0).uniform(size=2000)) % 360
    assert stats.ks_2samp(x, truth).pvalue > 0.01


def test_a_pearson_correlation_of_lognormals_is_converted_by_its_closed_form():
    laws = {"a": stats.lognorm(0.5), "b": stats.lognorm(0.8)}
    expected = np.log(1 + 0.6 * np.sqrt(np.expm1(0.25) * np.expm1(0.64))) / 0.4
    inputs = stored(bx.Correlated(laws, 0.6, kind="pearson"))
    assert float(inputs.correlation[0, 1]) == pytest.approx(expected, abs=1e-4)
    ranked = bx.Correlated(laws, -0.6, kind="spearman")
    assert float(ranked.correlation[0, 1]) == pytest.approx(2 * np.sin(-0.1 * np.pi), abs=1e-4)
    with pytest.raises(ValueError, match=r"allow -0\.6"):
        bx.Correlated(laws, -0.9, kind="pearson")


@pytest.mark.parametrize(
    ("text", "counts"),
    [
        ("hs,tp,n\n1,6,70000\n1,8,20000\n3,6,0\n3,8,10000\n", "n"),
        ("hs/tp;6,0;8,0\n1,0;70.000;20.000\n3,0;;10.000\n", "grid"),
        ("hs/tp,6,8\n1,70000,20000\n3,,10000\n", "grid"),
        (
            "Site 4\nhs (m) \\ tp (s);5-7;7-9;Sum\n0-2;70000;20000;9\n2-4;-;10000;1\nSum;7;3;1",
            "grid",
        ),
    ],
)
def test_a_scatter_diagram_is_worth_what_it_counts(tmp_path, text, counts):
    (tmp_path / "sea.csv").write_text(text)
    sea = stored(bx.Empirical(tmp_path / "sea.csv", counts=counts))
    X, weights = sea.integration_points()
    assert list(sea.names) == ["hs", "tp"]
    assert (weights @ X).tolist() == pytest.approx([1.2, 6.6])
    assert sea.least_probability == pytest.approx(1e-4)


@pytest.mark.parametrize("text", ["hs/tp,,8,9\n1,5,6,7\n3,1,2,3", "hs/tp,8,9\n,5,6\n2,1,2\n3,1,2"])
def test_counts_with_no_class_are_not_dropped(tmp_path, text):
    (tmp_path / "sea.csv").write_text(text)
    with pytest.raises(bx.TableError, match="is no class"):
        bx.Empirical(tmp_path / "sea.csv", counts="grid")


def test_shares_are_no_counts():
    with pytest.raises(ValueError, match="look like shares"):
        bx.Empirical(pd.DataFrame({"hs": [1.5, 2.5], "n": [0.7, 0.3]}), counts="n")


@pytest.mark.parametrize("code", [99.0, -999, 9999.9, -32768, 1e20])
def test_a_pile_of_codes_is_refused_until_it_is_named(code):
    heights = np.random.default_rng(0).rayleigh(2, 300).round(2)
    table = pd.DataFrame({"hs": np.where(np.arange(300) % 6, code, heights)})
    with pytest.raises(bx.TableError, match=r"250 of its 300 rows.*missing="):
        bx.Empirical(table)
    with pytest.warns(UserWarning, match="250 of the table's 300 rows"):
        assert bx.Empirical(table, missing=[code]).bounds[1] == heights[::6].max()
    assert code in bx.Empirical(table, missing=[]).bounds


def test_a_true_99_is_kept_beside_a_column_in_which_it_is_a_code():
    table = pd.DataFrame({"direction": [99, 99, 20, 180, 350], "hs": [1.5, 2.5, 1, "MM", 99]})
    assert bx.Empirical(table[["direction"]]).rows[0].shape == (5, 1)
    with pytest.warns(UserWarning, match="2 of"):
        sea = bx.Empirical(table, missing={"hs": [99, "MM"]})
    assert sea.bounds.tolist() == [[20, 1], [99, 2.5]]

"""Curves, formulas and their parts, against NumPy and pandas. No model is fitted here."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import botorch_extreme as bx
from botorch_extreme.quantities.curves import MAX_ENTRIES, Curve
from botorch_extreme.quantities.limits import read_limits
from botorch_extreme.quantities.parts import MOST_PARTS, ComponentSplitter, Splitter
from botorch_extreme.quantities.quantity import Quantity, RunValues

INPUT = bx.Independent({"a": stats.norm()})
T = np.array([0.0, 0.5, 2.0, 3.0])
FORCE, DRIFT = pd.Series([1.0, -4.0, 3.0, 2.0], T), pd.Series({"ground": 0.5, "roof": 1.5})
RUN = RunValues(
    {"a": 2.0, "von Mises": 7.0},
    {"force": Curve.read("force", FORCE), "drift": Curve.read("drift", DRIFT)},
)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("max(abs(force)) / a", 2),
        ("max(force) - min(force)", 7),
        ("min(max(drift), a^2, 9)", 1.5),
        ("sum(drift * a)", 4),
        ("sqrt(mean(force**2))", math.sqrt(7.5)),
        ("integral(force)", np.trapezoid(FORCE, T)),
        ("last(force) + drift['roof']", 3.5),
        ("force[2.5]", 2.5),
        ("min(force[1:])", 2),
        ("max(force - mean(force))", 2.5),
        ("max(hypot(force, 3))", 5),
        ("`von Mises` if a > 1 else pi", 7),
    ],
)
def test_a_formula_has_its_value(text, value):
    assert Quantity.read(text).of_run(RUN) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').getcwd()", "cannot hold"),
        ("maxx(force)", "Did you mean 'max'"),
        ("sqrt(a, a)", "takes one value"),
        ("force[a]", "selects nothing"),
        ("max(a", "is no formula"),
        ("-" * 3000 + "a", "is no formula"),
        ("max(a)", "one number. A tuple of two"),
        ("drift['top']", "no entry 'top'"),
        ("max(force + drift)", "another index"),
        ("integral(drift)", "not labels"),
    ],
    ids=lambda each: each[:20],
)
def test_a_faulty_formula_names_its_fault(text, message):
    with pytest.raises(ValueError, match=message):
        Quantity.read(text).of_run(RUN)


@pytest.mark.parametrize(
    ("function", "has_formula"),
    [
        (lambda force, a: np.abs(force).max() / a, True),
        (lambda force, drift: max(np.max(force), 2 * drift["roof"], -1), True),
        (lambda a, drift: np.float64(2) ** a - drift.sum() if a > 1 else -a, True),
        (lambda force: force.std(), False),
        (lambda force: force.iloc[1], False),
        (lambda drift: max(drift), False),
        (lambda a: math.log(a), False),
        (lambda a: 1.0 if a == 2 else a, False),
        (lambda **run: run["a"], False),
    ],
)
def test_a_function_becomes_a_formula_only_if_that_is_the_same(function, has_formula):
    quantity = Quantity.read(function)
    known = {"a": 2.0, "force": FORCE, "drift": DRIFT}
    assert (quantity.tree is not None) == has_formula
    expected = function(**{name: known[name] for name in quantity.names or known})
    assert quantity.of_run(RUN) == pytest.approx(expected)


@pytest.mark.parametrize(
    "given",
    [
        FORCE,
        DRIFT,
        [3, 1, 2],
        pd.Series([1.0, 2.0], pd.to_timedelta([0, 1.5], "s")),
        {"2": 1, "1": 5},
    ],
)
def test_a_curve_is_stored_exactly(given):
    curve = Curve.read("y", given)
    assert Curve.decode(curve.encode()) == curve
    assert sorted(curve.values) == sorted(pd.Series(given))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (pd.Series([1.0, np.nan], [0, 7]), "not finite in 1 of its 2 entries, first at 7"),
        (np.ones((2, 2)), "nor one row"),
        (pd.DataFrame({"a": [1.0, 2.0]}), "nor one row"),
        (["1", "x"], "nor one row"),
        (pd.Series([1.0, 2.0], ["a", "a"]), "label 'a' twice"),
        (np.zeros(MAX_ENTRIES + 1), "1,000,001 entries"),
    ],
)
def test_an_unusable_curve_is_refused(given, message):
    with pytest.raises(ValueError, match=message):
        Curve.read("y", given)


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        (lambda: {"y": bx.Limit(lower=2, upper=1)}, "below its upper"),
        (lambda: {"y": bx.Limit(upper=1, probability=3)}, "between 0 and 1"),
        (lambda: {"y": bx.Limit(upper=math.nan)}, "finite number"),
        (lambda: {"y": bx.Limit(probability=0.1)}, "needs a lower or an upper"),
        (lambda: {"any": bx.Limit(upper=1)}, "whole system"),
        (lambda: {"any": bx.Limit(probability=0.1)}, "no limit"),
        (lambda: {"y": 3.0}, "must be a Limit"),
    ],
)
def test_a_faulty_limit_is_refused(limits, message):
    with pytest.raises((TypeError, ValueError), match=message):
        read_limits("limits", limits())


@pytest.mark.parametrize("kind", [Splitter, ComponentSplitter])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "text",
    [
        "max(abs(f)) / (3 + a)",
        "min(max(f), -min(f[2:]), b) + integral(f**2)",
        "max(hypot(f, g) * b - mean(g))",
    ],
)
def test_the_parts_give_back_each_run_whatever_its_time_step(kind, seed, text):
    rng, runs = np.random.default_rng(seed), []
    for a, b in rng.random((12, 2)):
        t = np.sort(rng.uniform(0, 8 + 2 * a, rng.integers(50, 6000)))
        curves = {"f": Curve(t, np.sin((1 + a) * t) * (b + t)), "g": Curve(t, np.cos(t + b))}
        runs.append(RunValues({"a": a, "b": b}, curves))
    quantity = Quantity.read(text)
    columns, function = kind(runs, np.ones(12, dtype=bool), INPUT).split(quantity.tree)
    X = torch.tensor([[run.numbers["a"]] for run in runs])
    rebuilt = function([torch.tensor(column.values)[None] for column in columns], X)
    assert rebuilt[0].tolist() == pytest.approx([quantity.of_run(run) for run in runs], abs=1e-6)
    assert len(columns) <= 3 * MOST_PARTS + 2


def test_of_a_thousand_parts_only_those_near_to_governing_are_modelled():
    values = np.random.default_rng(0).normal(size=(20, 1000))
    values[:, [7, 400]] += 20
    runs = [RunValues({"a": 0.0}, {"y": Curve.read("y", row)}) for row in values]
    parts = Splitter(runs, np.ones(20, dtype=bool), INPUT).split(Quantity.read("max(y)").tree)
    assert [column.label for column in parts.columns] == ["y[7]", "y[400]"]

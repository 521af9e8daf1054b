import numpy as np
import pandas as pd
import pytest
from scipy import stats

import botorch_extreme as bx


def test_ishigamis_indices():
    inputs = bx.Independent(dict.fromkeys("abc", stats.uniform(-np.pi, 2 * np.pi)))
    runs = pd.DataFrame(np.pi * (2 * stats.qmc.Sobol(3, seed=0).random(128) - 1), columns=[*"abc"])
    runs = runs.eval("y = sin(a) + 7 * sin(b)**2 + 0.1 * c**4 * sin(a)")
    found = bx.fit(runs, inputs).sensitivity()
    a, b, ac = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
    assert list(found["first"]) == pytest.approx(np.array([a, b, 0]) / (a + b + ac), abs=0.02)
    assert list(found["total"]) == pytest.approx(np.array([a + ac, b, ac]) / (a + b + ac), abs=0.02)


def answer(inputs, formula, n):
    runs = pd.DataFrame(inputs.integration_points(n)[0].numpy(), columns=inputs.names)
    return bx.fit(runs.eval(f"y = {formula}"), inputs).sensitivity(1e-3)


def test_correlated_inputs_share_their_first_order_effect():
    found = answer(bx.Correlated(dict.fromkeys("ab", stats.norm()), 0.6), "a", 16)
    assert list(found["first"]) == pytest.approx([1, 0.36], abs=0.02)
    assert list(found["total"]) == pytest.approx([0.64, 0], abs=0.02)


def test_an_input_can_lead_in_one_tail_alone():
    inputs = bx.Independent({"steady": stats.norm(), "skewed": stats.lognorm(1, scale=0.25)})
    found = answer(inputs, "steady + skewed", 32).loc["skewed"]
    assert found["lower_tail"] < 0.1 < found["first"] < 0.3 < 0.7 < found["upper_tail"]

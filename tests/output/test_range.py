"""An output that cannot leave its range, from runs whose model would."""

import math

import numpy as np
import pandas as pd
import pytest
from ax.api.client import Client
from scipy import stats

import botorch_extreme as bx

pytestmark = pytest.mark.filterwarnings("ignore::botorch_extreme.ReliabilityWarning")
INPUTS = bx.Independent({"a": stats.norm()})
P = 10.0 ** -np.arange(0.5, 12, 0.5)


def load(a):
    """A straight line where the runs are, which levels off far below them."""
    return np.logaddexp(0, 8 * (a + 2.5)) / 8


@pytest.fixture(scope="module")
def runs():
    a = np.linspace(-1, 4, 16)
    return pd.DataFrame({"a": a, "load": load(a)})


@pytest.mark.parametrize("sign", [1, -1])
def test_no_quantile_or_band_leaves_the_range(runs, sign):
    table, ends = runs.assign(load=sign * runs["load"]), sorted([0, sign * math.inf])
    near, far, tail = ("ppf", "isf", "cdf") if sign > 0 else ("isf", "ppf", "sf")
    free, held = bx.fit(table, INPUTS), bx.fit(table, INPUTS, range=ends)
    assert sign * getattr(free, near)(1e-4) < -0.5
    assert (sign * getattr(held, near)(P) >= 0).all()
    inner, outer = np.sort(sign * np.array(held.band(near, P)), axis=0)
    truth = load(stats.norm.ppf(P))
    assert (inner >= 0).all()
    assert ((inner <= truth + 1e-3) & (truth <= outer)).all()  # so it is not sure of exactly 0
    assert getattr(held, tail)(-sign) == held.pdf(-sign) == 0
    assert held.band(tail, -sign) == held.band("pdf", -sign) == (0, 0)
    assert sign * held.predict([[-4.0]]) == 0
    assert sign * getattr(held.under(bx.Independent({"a": stats.norm(-1)})), near)(0.01) == 0
    assert "the end of the output's range" in " ".join(held.check().warnings)
    assert getattr(held, far)(1e-4) == getattr(free, far)(1e-4)
    assert held.band(far, 1e-4) == free.band(far, 1e-4)


def test_fit_names_wild_rows_and_takes_them_as_failures(runs):
    table = runs.copy()
    table.loc[[3, 9], "load"] = -4.0, 1e200
    answer = bx.fit(table, INPUTS, range=(0, None))
    assert len(answer.model.train_Y) == 14
    words = " ".join(answer.check().warnings)
    assert "row 3 gave load = -4, outside its range" in words
    assert "row 9 gave load = 1e+200" in words
    with pytest.raises(ValueError, match="low below high"):
        bx.fit(table, INPUTS, range=(3, 1))


def test_an_ax_loop_keeps_its_range_and_can_withdraw_a_result(runs, tmp_path):
    client = Client()
    client.configure_experiment(parameters=INPUTS.ax_parameters())
    client.configure_optimization(objective="load")
    client.set_generation_strategy(bx.extreme_strategy(INPUTS, seed=0, range=(0, math.inf)))
    for a, value in [*runs.to_numpy().tolist(), (0.1, -3.0), (0.2, 5e4)]:
        client.complete_trial(client.attach_trial({"a": a}), {"load": value})
    words = " ".join(bx.fit_client(client).check().warnings)
    assert all(text in words for text in ("run 16 gave load = -3", "run 17 gave load = 50000"))
    client.attach_data(17, {"load": math.nan})
    client.save_to_json_file(str(tmp_path / "client.json"))
    answer = bx.fit_client(Client.load_from_json_file(str(tmp_path / "client.json")))
    assert (len(answer.model.train_Y), answer.ppf(1e-6)) == (16, 0)

"""An output that is 0 nearly everywhere, with a limit on the edge of that plateau."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import botorch_extreme as bx

NORMAL = bx.Independent({"a": stats.norm(), "b": stats.norm()})
LIMITS = {"y": bx.Limit(upper=0, probability=1e-2)}
pytestmark = pytest.mark.filterwarnings("ignore::botorch_extreme.ReliabilityWarning")


def overtopping(a, b):
    return np.maximum(a + b - 4.5, 0)


def runs_with(count):
    """Twenty dry runs, and so many wet ones."""
    dry = 1.3 * NORMAL.sample(20, seed=0).numpy()
    wet = np.array([[4.2, 1.0], [2.6, 2.7], [1.0, 3.8], [3.6, 3.1], [2.0, 4.4]])[:count]
    runs = pd.DataFrame(np.r_[dry, wet], columns=NORMAL.names)
    return runs.assign(y=overtopping(**runs))


def test_while_all_results_are_equal_the_runs_go_far_out():
    study = bx.Study(NORMAL, limits=LIMITS, seed=0)
    study.tell(runs_with(0))
    cases = study.ask(3)
    assert list(study.runs["purpose"][-3:]) == ["all equal"] * 3
    assert (np.hypot(cases["a"], cases["b"]) > 2.5).all()


def test_a_few_results_off_a_wide_plateau_give_its_edge_and_a_warning():
    answer, truth = bx.fit(runs_with(5), NORMAL), stats.norm.sf(4.5 / 2**0.5)
    assert truth / 2 < answer.sf(0) < 2 * truth
    assert any("Only 5 results differ" in each for each in answer.check().warnings)


def test_the_criterion_aims_at_the_edge():
    runs = runs_with(5)
    model = bx.fit(runs, NORMAL).model
    acqf = bx.qLogPdfL1(model, NORMAL, focus=(0, 0))
    levels = np.linspace(-4, 8, 13)
    values = acqf(model.train_X.new_tensor(np.c_[levels, levels] / 2 + [0.3, -0.3])[:, None])
    assert levels[values.argmax()] == pytest.approx(4.5, abs=2)


def test_the_best_design_lies_where_the_plateau_just_holds():
    inputs = bx.Independent({"crest": bx.Design(1, 6), "wave": stats.norm(2, 1)})
    Z = stats.norm.ppf(stats.qmc.Sobol(2, rng=0).random(32)) * [1, 2] + [0, 0.5]
    runs = pd.DataFrame(inputs.from_normal(Z), columns=inputs.names)
    runs["y"] = (runs["wave"] - runs["crest"]).clip(0)
    best = bx.best_design(bx.fit(runs, inputs, minimize="crest", limits=LIMITS))
    cheapest = stats.norm(2, 1).isf(1e-2)
    assert best.cost - best.saving - 0.01 < cheapest < best.cost < 1.03 * cheapest


def test_the_unresolved_detail_of_many_inputs_does_not_lift_the_plateau():
    inputs = bx.Independent({"z": bx.Repeated(stats.norm(), count=20)})
    X, slopes = 1.1 * inputs.sample(80, seed=0), 0.8 * 0.6 ** np.arange(20)
    runs = pd.DataFrame(X.numpy(), columns=inputs.names)
    answer = bx.fit(runs.assign(y=(runs @ slopes - 1).clip(0)), inputs)
    assert answer.ppf(0.3) == 0
    assert stats.norm.sf(1) / 2.5 < answer.sf(0) < 2 * stats.norm.sf(1)
    assert answer.band("sf", 0)[1] < 0.7

"""Pooled rivals, against closed forms."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import botorch_extreme as bx
from botorch_extreme.core.sample import WeightedSample
from botorch_extreme.quantities.functions import Part
from botorch_extreme.quantities.pooling import Pooled
from botorch_extreme.study.study import engine_of

NORMAL = bx.Independent({"a": stats.norm(), "b": stats.norm()})
X, MASSES = NORMAL.integration_points(2**15)
SCORES = np.array([-3.0, -2.0, 2.0, 3.0])


def distribution(values):
    return WeightedSample(values.numpy(), MASSES.numpy())


def pool(rivals, weights):
    mean = weights[0] * rivals[0] + weights[1] * rivals[1]
    pooled = Pooled.of([Part(0), Part(1)], weights, distribution(mean))
    return mean, pooled([each[None] for each in rivals], X)[0]


@pytest.mark.parametrize("weights", [(0.5, 0.5), (0.25, 0.75)])
@pytest.mark.parametrize(
    ("warp", "inverse"),
    [
        (torch.positive, np.positive),
        (lambda y: 1e-30 * (0.3 * y).exp(), lambda y: np.log(1e30 * y) / 0.3),
    ],
)
def test_rivals_with_one_distribution_keep_it_where_their_mean_does_not(weights, warp, inverse):
    rivals = [warp(np.cos(0.3) * X[:, 0] + sign * np.sin(0.3) * X[:, 1]) for sign in (1, -1)]
    short, kept = (inverse(distribution(each).at_scores(SCORES)) for each in pool(rivals, weights))
    assert abs(short / SCORES - 1).min() > 0.025
    assert kept == pytest.approx(SCORES, rel=0.012)


@pytest.mark.parametrize("floor", [-np.inf, -1.0, 1.5, 99.0])
def test_it_stays_between_the_rivals_even_on_a_plateau(floor):
    rivals = torch.stack([X[:, 0], X[:, 0] + X[:, 1].sin()]).clamp_min(floor)
    _, pooled = pool(rivals, (0.3, 0.7))
    assert (rivals.amin(0) - 1e-12 <= pooled).all()
    assert (pooled <= rivals.amax(0) + 1e-12).all()


def test_a_plateau_that_holds_the_median_is_not_taken_for_a_rare_value():
    answer = distribution(X[:, 0].clamp_min(0.5))
    pooled = Pooled.of([Part(0), Part(1)], (0.5, 0.5), answer)
    rivals = torch.tensor([[[0.5]], [[0.6]]], dtype=torch.double)
    assert float(pooled(rivals, X[:1])) == pytest.approx(0.55, abs=1e-3)


def test_an_answer_has_longer_tails_than_the_mean_that_steers_and_still_meets_its_runs():
    points = 2 * NORMAL.sample(16, seed=0).numpy()
    curves = [pd.Series([a + np.sin(2 * b), np.sin(3 * a) + b * np.cos(a * b)]) for a, b in points]
    study = bx.Study(NORMAL, seed=0, quantities={"worst": "max(y)"})
    study.tell(pd.DataFrame(points, columns=NORMAL.names).assign(y=pd.Series(curves)))
    engine = engine_of(study)
    surrogate, runs = engine.planner.surrogate, engine.table()
    mean = surrogate.response(surrogate.model(runs, "worst", steering=True), runs).predict(X)
    answer = study.distribution("worst")
    pooled = torch.from_numpy(answer.predict(X.numpy()))
    outwards = distribution(pooled).at_scores(SCORES) - distribution(mean.detach()).at_scores(
        SCORES
    )
    assert (outwards * SCORES > 0).all()
    assert answer.predict(points) == pytest.approx([each.max() for each in curves], abs=0.01)

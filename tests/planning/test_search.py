import numpy as np
import pytest
import torch
from scipy import stats

import botorch_extreme as bx
from botorch_extreme.planning import scouting
from botorch_extreme.planning.design import initial_points
from botorch_extreme.planning.policy import next_point
from botorch_extreme.planning.search import NoCandidateError

INPUTS = bx.Independent({"a": stats.norm(), "b": stats.lognorm(0.5)})
X = initial_points(INPUTS, 13, seed=0)
Y = (X[:, :1] * X[:, 1:]).sin() + X[:, :1]


@pytest.fixture(scope="module")
def model():
    return bx.ExtremeGP(X, Y, inputs=INPUTS)


def test_the_search_is_as_good_as_a_dense_grid(model):
    acqf = bx.qLogPdfL1(model, INPUTS, seed=3)
    axis = torch.linspace(-5, 5, 30, dtype=torch.double)
    gains = acqf(INPUTS.from_normal(torch.cartesian_prod(axis, axis))[:, None]) - acqf.baseline()
    found = next_point(model, INPUTS, bx.qLogPdfL1, seed=3, scout=False)
    assert acqf(found[None]) - acqf.baseline() > 0.95 * gains.max()


@pytest.mark.parametrize(("output", "unit"), [(1e9, 1.0), (1e-9, 1.0), (1.0, 1e-6), (3.7, 2540.0)])
@pytest.mark.parametrize("criterion", [bx.qLogPdfL1, bx.qPdfL2])
def test_units_do_not_move_the_next_point(model, criterion, output, unit):
    other = bx.Independent({"a": stats.norm(), "b": stats.lognorm(0.5, scale=unit)})
    units = torch.tensor([1, unit], dtype=torch.double)
    scaled = bx.ExtremeGP(X * units, Y * output, inputs=other)
    moved = next_point(scaled, other, criterion, seed=0) / units
    assert torch.allclose(moved, next_point(model, INPUTS, criterion, seed=0), atol=1e-5)


def test_constraints_on_the_choice(model):
    def choose(**options):
        return next_point(model, INPUTS, bx.qLogPdfL1, seed=0, **options)

    free = choose()
    assert (choose(pending=free[None]) - free).norm() > 0.1
    assert (choose(failed=free[None]) - free).norm() > 0.1
    assert choose(fixed={1: 0.7})[1] == 0.7
    assert choose(allowed=lambda X: (X[:, 0] * free[0] < 0).double())[0] * free[0] < 0
    assert torch.equal(choose(candidates=torch.cat([X, free[None] + 1])), free + 1)
    with pytest.raises(NoCandidateError):
        choose(candidates=X)


def test_a_scout_goes_where_no_run_has_been():
    inputs = bx.Independent({"a": stats.norm(), "b": stats.norm()})
    points = initial_points(inputs, 60, seed=0)
    points = points[points[:, 1] < 0.5]
    model = bx.ExtremeGP(points, points.sum(1, keepdim=True), inputs=inputs)
    places, chances = scouting.proposals(
        scouting.hidden_extremes([model], inputs, None), inputs, None, 0
    )
    assert places[chances.argmax(), 1] > 2.5


def test_a_study_finds_a_branch_that_its_first_runs_miss():
    def simulate(a, b):
        return max(a + 0.2 * b, 4 * (b - 2.8))

    inputs = bx.Independent({"a": stats.norm(), "b": stats.norm()})
    truth = 4 * (stats.norm.isf(1e-5) - 2.8)
    runs = bx.estimate(simulate, inputs, 30, seed=0, progress=False).runs
    first, last = (bx.fit(part, inputs).isf(1e-5) for part in (runs[:4], runs))
    assert abs(first - truth) > 0.5
    assert last == pytest.approx(truth, abs=0.1)
    assert np.isfinite(runs[["a", "b"]]).all().all()

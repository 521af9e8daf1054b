import numpy as np
import pytest
import torch
from scipy import stats

import botorch_extreme as bx
from botorch_extreme.diagnostics.unsampled import SCOUTING
from botorch_extreme.runs.table import RunTable
from botorch_extreme.search.candidates import Candidates
from botorch_extreme.search.design import SpaceFilling, initial_points
from botorch_extreme.search.domain import Domain
from botorch_extreme.search.region import Region
from botorch_extreme.search.search import NoCandidateError, Search
from botorch_extreme.search.step import Step

INPUTS = bx.Independent({"a": stats.norm(), "b": stats.lognorm(0.5)})
X = initial_points(INPUTS, 13, seed=0)
Y = (X[:, :1] * X[:, 1:]).sin() + X[:, :1]


def step(model, criterion=bx.qLogPdfL1, seed=0, *, pending=None, domain=None, candidates=None):
    inputs, count = model.inputs, len(model.train_X)
    points = model.train_X if pending is None else torch.cat([model.train_X, pending])
    results = torch.full((len(points), 2), torch.nan).double()
    results[:count, :1] = model.train_Y
    waiting, levels = results[:, 0].isnan(), torch.zeros(len(points)).long()
    runs = RunTable(points, levels, {"y": results}, ["y"], waiting, levels.bool(), 0)
    cases = None if candidates is None else Candidates(candidates.numpy())
    design = SpaceFilling(inputs, "sobol", count, 0)
    region = Region(domain or Domain(inputs), runs, cases, design, repeats=False)
    return Step(region, criterion(model, inputs, X_pending=pending, seed=seed), seed)


@pytest.fixture(scope="module")
def model():
    return bx.ExtremeGP(X, Y, inputs=INPUTS)


def test_the_search_is_as_good_as_a_dense_grid(model):
    acqf = bx.qLogPdfL1(model, INPUTS, seed=3)
    axis = torch.linspace(-5, 5, 30, dtype=torch.double)
    gains = acqf(INPUTS.from_normal(torch.cartesian_prod(axis, axis))[:, None]) - acqf.baseline()
    found = step(model, seed=3).best()
    assert acqf(found[None]) - acqf.baseline() > 0.95 * gains.max()


@pytest.mark.parametrize(("output", "unit"), [(1e9, 1.0), (1e-9, 1.0), (1.0, 1e-6), (3.7, 2540.0)])
@pytest.mark.parametrize("criterion", [bx.qLogPdfL1, bx.qPdfL2])
def test_units_do_not_move_the_next_point(model, criterion, output, unit):
    other = bx.Independent({"a": stats.norm(), "b": stats.lognorm(0.5, scale=unit)})
    units = torch.tensor([1, unit], dtype=torch.double)
    scaled = bx.ExtremeGP(X * units, Y * output, inputs=other)
    moved = step(scaled, criterion).best() / units
    assert torch.allclose(moved, step(model, criterion).best(), atol=1e-5)


def test_constraints_on_the_choice(model):
    free, held, halved = step(model).best(), Domain(INPUTS), Domain(INPUTS)
    held.fixed = {1: 0.7}
    halved.inequalities = [(free * torch.tensor([1, 0]), 0.0)]
    assert (step(model, pending=free[None]).best() - free).norm() > 0.1
    assert step(model, domain=held).best()[1] == 0.7
    assert step(model, domain=halved).best()[0] * free[0] < 0
    assert torch.equal(step(model, candidates=torch.cat([X, free[None] + 1])).best(), free + 1)
    with pytest.raises(NoCandidateError):
        step(model, candidates=X).best()
    near = torch.stack([free, free + 1e-3, -free])
    search = Search(INPUTS, None, failed=near[:1])
    assert search.chance(near).tolist() == pytest.approx([0, 0, 1], abs=0.01)


def test_a_scout_goes_where_no_run_has_been():
    inputs = bx.Independent({"a": stats.norm(), "b": stats.norm()})
    points = initial_points(inputs, 60, seed=0)
    points = points[points[:, 1] < 0.5]
    model = bx.ExtremeGP(points, points.sum(1, keepdim=True), inputs=inputs)
    assert SCOUTING.propose(step(model))[1] > 2.5


def test_a_study_finds_a_branch_that_its_first_runs_miss():
    def simulate(a, b):
        return max(a + 0.2 * b, 4 * (b - 2.8))

    inputs = bx.Independent({"a": stats.norm(), "b": stats.norm()})
    truth = 4 * (stats.norm.isf(1e-5) - 2.8)
    study = bx.estimate(simulate, inputs, 26, seed=0, progress=False)
    assert abs(bx.fit(study.runs[:4], inputs).isf(1e-5) - truth) > 0.5
    low, high = study.distribution().band("isf", 1e-5)
    assert low < truth < high
    assert study.distribution().isf(1e-5) == pytest.approx(truth, abs=0.5)


def test_two_like_results_beyond_a_jump_are_a_surprise_and_not_a_plateau():
    inputs = bx.Independent({"a": stats.norm(), "b": stats.norm()})
    X = np.r_[1.8 * inputs.sample(26, seed=0).numpy().clip(max=1.3), [[-0.4, 3.16], [-2.5, 3.13]]]
    answer = bx.fit(np.c_[X, np.maximum(X @ [1, 0.2], 4 * (X[:, 1] - 2.8))], inputs)
    assert answer.band("isf", 1e-5)[1] > 4 * (stats.norm.isf(1e-5) - 2.8)
    assert any("surprised" in warning for warning in answer.check().warnings)

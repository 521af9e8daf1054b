import numpy as np
import pytest
import torch
from scipy import stats

from botorch_extreme.inputs import Independent
from botorch_extreme.runs.crashes import CrashRegion
from botorch_extreme.search.design import initial_points


def normals(dim, unit=1.0):
    return Independent({f"x{j}": stats.norm(0, unit) for j in range(dim)})


def region_of(fails, dim, runs, seed=0):
    inputs = normals(dim)
    X = initial_points(inputs, runs, seed=seed)
    failed = fails(X)
    return CrashRegion(X[~failed], X[failed], inputs), X, failed


@pytest.mark.parametrize(
    ("fails", "dim", "mass"),
    [
        (lambda X: X[:, 0] > 1.5, 1, stats.norm.sf(1.5)),
        (lambda X: X[:, 3] < -1.5, 8, stats.norm.sf(1.5)),
        (lambda X: X.sum(dim=1) > 2, 2, stats.norm.sf(2**0.5)),
        (lambda X: X[:, 1].abs() > 2, 3, 2 * stats.norm.sf(2)),
        (lambda X: (X[:, 0] > 2) | (X[:, 1] < -1.5), 2, 1 - stats.norm.cdf([2, 1.5]).prod()),
        (lambda X: (X - 1).norm(dim=1) < 1.3, 2, stats.ncx2(2, 2).cdf(1.69)),
    ],
    ids=["threshold", "one of eight", "oblique", "both sides", "two regions", "hole"],
)
def test_a_region_is_found_with_its_probability(fails, dim, mass):
    region, X, failed = region_of(fails, dim, 64)
    assert region.mass()[0] == pytest.approx(mass, rel=0.35)
    assert region.mass()[1] / 1.1 < mass < 1.1 * region.mass()[2]
    assert (region.inside(X[~failed]) == 0).all()
    fresh = initial_points(normals(dim), 1000, seed=1)
    assert ((region.inside(fresh) > 0.5) == fails(fresh)).double().mean() > 0.94


@pytest.mark.parametrize("dim", [2, 8, 20])
def test_scattered_crashes_carve_out_no_region(dim):
    masses = []
    for seed in range(5):
        crashes = torch.from_numpy(np.random.default_rng(seed).permutation(40) < 8)
        region, *_ = region_of(lambda X: crashes, dim, 40, seed)  # noqa: B023
        masses.append(region.mass()[0])
        if not masses[-1]:
            assert region.search_weight(initial_points(normals(dim), 40, seed=9)).median() > 0.8
    assert masses.count(0) >= 4  # crashes can fall together by chance


def test_a_region_is_found_among_crashes():
    region, X, failed = region_of(lambda X: (X[:, 0] > 1.5) | (torch.arange(64) % 9 == 0), 2, 64)
    assert region.mass()[0] == pytest.approx(stats.norm.sf(1.5), rel=0.35)
    assert 0.5 * (X[:, 0] > 1.5).double().mean() < region.failures / len(X) < failed.double().mean()


def test_no_failures_and_only_failures():
    inputs = normals(2)
    X = initial_points(inputs, 8, seed=0)
    none = CrashRegion(X, X[:0], inputs)
    assert none.mass()[0] == 0
    assert none.inside(X).tolist() == [0] * 8
    assert CrashRegion(X[:0], X, inputs).inside(X).min() > 0.5
    assert CrashRegion(X, X[:1], inputs).mass()[0] == 0  # it worked when it was run again


def test_units_do_not_matter():
    region, X, failed = region_of(lambda X: X[:, 0] > 1.5, 2, 20)
    scaled = CrashRegion(1e-9 * X[~failed], 1e-9 * X[failed], normals(2, 1e-9))
    assert scaled.mass()[0] == pytest.approx(region.mass()[0], rel=1e-6)


def test_one_failure_leaves_its_region_open_and_several_close_it():
    inputs = normals(2)
    X = initial_points(inputs, 20, seed=0)
    worked, failed = X[X[:, 0] < 1.5], X.new_tensor([[3, 0], [2.5, 1], [3.5, -1], [2.2, -0.5]])
    one, several = (CrashRegion(worked, failed[:n], inputs) for n in (1, 4))
    assert one.search_weight(failed[:1]) > 0.15
    assert one.mass()[1] == 0
    assert several.search_weight(failed[:1]) == 0
    places, gains = several.border()
    assert worked[:, 0].max() - 0.3 < places[gains.argmax(), 0] < 2.3

import math
import pickle
import random

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement, qNegIntegratedPosteriorVariance
from scipy import stats

from botorch_extreme.acquisition import qLikelihoodWeighted, qPdfL1
from botorch_extreme.ax import extreme_strategy, fit_client
from botorch_extreme.inputs import Correlated, Empirical, Independent
from botorch_extreme.models import MAX_INPUTS, MAX_RUNS, ExtremeGP
from botorch_extreme.search.search import NoCandidateError

LINE = Independent({"x": stats.norm()})


def distinct(points):
    return len({tuple(point.values()) for point in points}) == len(points)


def random_state():
    return pickle.dumps((random.getstate(), np.random.get_state(), torch.get_rng_state().tolist()))  # noqa: NPY002


def test_the_stages_the_answer_and_a_rebuilt_client(loop):
    before = random_state()
    study = loop(core_runs=2)
    points = study.run(10)
    assert study.stages() == ["sobol"] * 4 + ["core"] * 2 + ["log"] * 4
    assert distinct(points)
    assert loop(core_runs=2).attach(points[:9]).next() == points[9]
    assert loop(seed=1).next() != points[0]
    height, period = study.inputs.sample(400_000, seed=0).T
    truth = np.quantile(study.load({"height": height, "period": period}), 0.999)
    assert fit_client(study.client).isf(1e-3) == pytest.approx(truth, rel=0.05)
    assert random_state() == before


@pytest.mark.parametrize(("attached", "stage"), [(3, "sobol"), (4, "core"), (5, "log")])
def test_attached_runs_count(loop, attached, stage):
    study = loop().attach(attached)
    study.ask()
    assert study.stages() == [stage]


def test_only_results_count_and_no_point_comes_back(loop):
    study = loop()
    first = study.ask(9)  # more than the first stage, with no result in
    study.client.mark_trial_failed(0)
    study.client.mark_trial_abandoned(1)
    study.client.complete_trial(2, {"load": math.nan})
    study.client.complete_trial(3, {"load": math.inf})
    study.client.attach_data(4, {"load": 1e6}, progression=1)  # still running
    study.client.complete_trial(5)  # its data is still to come
    for index in (6, 7, 8):
        study.complete(index, first[index])
    points = [*first.values(), *study.run(1), *study.run(2, lambda point: None), study.next()]
    assert study.stages() == ["sobol"] * 10 + ["core"] * 3
    assert distinct(points)
    assert len(fit_client(study.client).model.train_X) == 4


def test_a_batch_is_spread_out_and_fits_once(loop, monkeypatch):
    fits, build = [], ExtremeGP.__init__
    monkeypatch.setattr(ExtremeGP, "__init__", lambda *a, **k: fits.append(1) or build(*a, **k))
    study, twin = loop().attach(5), loop().attach(5)
    batch = list(study.ask(3).values())
    assert len(fits) == 1
    assert torch.pdist(study.inputs.to_normal(pd.DataFrame(batch))).min() > 0.3
    assert [twin.next(), twin.next()] == batch[:2]


def test_the_papers_protocol(loop, monkeypatch):
    sizes, build = [], ExtremeGP.__init__
    monkeypatch.setattr(
        ExtremeGP,
        "__init__",
        lambda self, X, *a, **k: sizes.append(len(X)) or build(self, X, *a, **k),
    )
    options = {"design": "lhs", "initial_runs": 5, "core_criterion": qPdfL1, "refit_every": 3}
    study = loop(output_transform="log", **options)
    points = study.run(9)
    assert sizes == [5, 8]
    scores = study.inputs.to_normal(pd.DataFrame(points[:5]))
    strata = (5 * stats.truncnorm(-2, 2, scale=2).cdf(scores)).astype(int)
    assert (np.arange(5) == np.sort(strata, axis=0).T).all()
    assert loop(output_transform="log", **options).attach(points[:7]).next() == points[7]


@pytest.mark.parametrize("criterion", [qLikelihoodWeighted, qNegIntegratedPosteriorVariance])
def test_a_peers_criterion_steers(loop, criterion):
    point = loop(criterion=criterion).attach(5).next()
    assert point != loop().attach(5).next()


def test_the_focus_picks_the_tail(loop):
    runs = [{"x": x} for x in (-1.5, -0.5, 0.0, 0.6, 1.4)]

    def chosen(focus):
        study = loop(LINE, focus=focus, scout=False)
        study.attach(runs, lambda p: p["x"] + 0.3 * math.sin(3 * p["x"]))
        return study.next()["x"]

    assert chosen((2.5, math.inf)) > 1.5
    assert chosen((-math.inf, -2.5)) < -1.5


def test_units_do_not_matter(loop):
    def chosen(unit, scale):
        """Six runs for each of seven seeds."""
        inputs = Independent({"x": stats.gumbel_r(0, unit)})
        studies = (loop(inputs, seed=seed) for seed in range(7))
        runs = [study.run(6, lambda p: scale * math.sin(p["x"] / unit / 2)) for study in studies]
        return np.array([[point["x"] / unit for point in points] for points in runs])

    # With about one seed in five, a change in the last digit of a result sends an optimiser down
    # another path. A dependence on the units would show with every seed.
    plain = chosen(1.0, 1.0)
    for unit, scale in [(1e-9, 1e9), (1e9, 1e-9)]:
        assert np.median(abs(chosen(unit, scale) - plain).max(axis=1)) < 1e-5


def test_equal_results_and_repeated_points(loop):
    study = loop(LINE).attach([{"x": 0.0}] * 3 + [{"x": 1.0}], lambda point: 2.0)
    assert distinct([{"x": 0.0}, {"x": 1.0}, *study.run(2, lambda point: 2.0)])


def test_stated_errors_reach_the_model_beside_bare_results(loop):
    study = loop(LINE).attach([{"x": float(x)} for x in range(-3, 4)], lambda p: p["x"])
    study.attach([{"x": 0.5}], lambda point: (5.0, 10.0))
    load = fit_client(study.client)
    assert load.model.train_Yvar[-1] == 100
    assert load.predict(np.array([[0.5]])) == pytest.approx(0.5, abs=0.1)


def test_every_output_steers_unless_some_are_named(loop):
    def both(point):
        return {"load": loop.load(point), "moment": math.sin(point["period"] / 2), "converged": 1}

    alone, together = loop().attach(6).next(), loop().attach(6, both)
    assert together.next() != alone
    assert loop(outputs=["load"]).attach(6, both).next() == alone
    assert fit_client(together.client).name == "load"
    assert fit_client(together.client, output="moment").model.train_Y.abs().max() <= 1
    with pytest.raises(ValueError, match="Did you mean 'moment'"):
        loop(outputs=["momnet"]).attach(1, both).next()


def test_an_output_may_be_missing_from_some_runs(loop):
    def some(point):
        extra = {"moment": point["period"] ** 2} if point["height"] > 1.5 else {}
        return {"load": loop.load(point), **extra}

    study = loop().attach(7, some)
    study.next()
    assert 2 <= len(fit_client(study.client, output="moment").model.train_X) < 7


def test_the_search_leaves_a_failing_region(loop):
    def simulate(point):
        return None if point["x"] > 1.5 else math.exp(point["x"] / 2) + math.sin(2 * point["x"])

    points = loop(LINE).run(16, simulate)
    assert 1 <= sum(point["x"] > 1.5 for point in points) <= 4


def test_candidates_are_each_run_once_from_the_first_stage_on(loop, tmp_path):
    table = pd.DataFrame(loop.inputs.sample(7, seed=1), columns=loop.inputs.names)
    beyond = pd.DataFrame({"height": [1.0], "period": [99.0]})
    file = pd.concat([table, table[:2], beyond]).assign(note="a")[["period", "note", "height"]]
    file.to_csv(tmp_path / "cases.csv", index=False)
    study = loop(candidates=tmp_path / "cases.csv")
    points = [*study.run(1, lambda point: None), *study.run(4), *study.ask(5).values()]
    assert sorted(list(point.values()) for point in points) == sorted(table.to_numpy().tolist())
    with pytest.raises(NoCandidateError, match="None of the 7 candidates is left"):
        study.ask()


def test_a_large_table_of_candidates(loop):
    table = pd.DataFrame(loop.inputs.sample(40_000, seed=1), columns=loop.inputs.names)
    points = pd.DataFrame(loop(candidates=table).run(6))
    assert len(points.drop_duplicates().merge(table)) == 6


def test_discrete_inputs_are_used_up(loop):
    sizes = stats.rv_discrete(values=([0.5, 2.0, 8.0], [0.9, 0.1 - 1e-5, 1e-5]))
    study = loop(Independent({"blades": stats.randint(2, 4), "size": sizes}))
    points = [*study.run(5, lambda p: p["blades"] * p["size"]), *study.ask(3).values()]
    assert {(p["blades"], p["size"]) for p in points} == {
        (k, s) for k in (2, 3) for s in (0.5, 2, 8)
    }
    assert {type(point["blades"]) for point in points} == {int}
    with pytest.raises(NoCandidateError):
        study.ask()


def test_correlated_and_empirical_inputs(loop):
    correlated = Correlated({"height": stats.norm(), "period": stats.norm()}, 0.98)
    table = Empirical(pd.DataFrame(correlated.sample(3000, seed=0), columns=correlated.names))
    for inputs in (correlated, table):
        assert all(abs(p["height"] - p["period"]) < 1.5 for p in loop(inputs).run(6))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"initial_runs": 0}, ValueError, "initial_runs must be at least 1"),
        ({"initial_runs": MAX_RUNS + 1}, ValueError, "limit"),
        ({"core_runs": 1.5}, TypeError, "core_runs must be a whole number"),
        ({"seed": -1}, ValueError, "seed"),
        ({"refit_every": 0}, ValueError, "refit_every"),
        ({"focus": 3.0}, TypeError, "focus"),
        ({"focus": (3, 1)}, ValueError, "focus"),
        ({"design": "grid"}, ValueError, "design"),
        ({"criterion": qLogExpectedImprovement}, ValueError, "qLogPdfL1"),
        ({"output_transform": "sqrt"}, ValueError, "output_transform"),
        ({"outputs": [1]}, TypeError, "outputs"),
        ({"candidates": pd.DataFrame({"y": [1.0]})}, ValueError, "'x'"),
        ({"candidates": pd.DataFrame({"x": [100.0]})}, ValueError, "'x'.*same units"),
    ],
)
def test_bad_options_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        extreme_strategy(LINE, **options)


def test_bad_inputs_are_refused_when_the_strategy_is_built():
    with pytest.raises(TypeError, match="Independent"):
        extreme_strategy({"x": stats.norm()})
    with pytest.raises(ValueError, match="limit"):
        extreme_strategy(Independent({f"x{j}": stats.norm() for j in range(MAX_INPUTS + 1)}))


def test_a_run_past_the_limit_is_refused(loop):
    study = loop(LINE)
    for k in range(MAX_RUNS):
        study.client.attach_trial({"x": k / MAX_RUNS})
    with pytest.raises(ValueError, match="limit"):
        study.ask()

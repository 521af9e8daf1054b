import gc
import json
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from botorch_extreme.inputs import Independent
from botorch_extreme.output import ReliabilityWarning
from botorch_extreme.propagation.propagation import Propagation
from botorch_extreme.report import format_summary, summary, write_html
from botorch_extreme.report.facts import reliability_warnings
from botorch_extreme.report.html.convergence import Question, convergence
from botorch_extreme.report.subject import Subject
from botorch_extreme.study.study import Study


def test_the_summary_is_strict_json_with_every_run(facts, study):
    assert json.loads(json.dumps(facts, allow_nan=False)) == facts
    assert [run["status"] for run in facts["runs"]] == ["completed"] * 14 + ["failed"] * 3
    assert facts["runs"][0]["outputs"]["load"] == study.runs["load"][0]
    assert facts["runs"][-1]["outputs"]["load"] is None
    assert facts["counts"] == {"completed": 14, "failed": 3}
    assert facts["failure_probability"] == study.failure_probability


def test_each_output_has_the_levels_of_its_own_exact_distribution(facts):
    exacts = [stats.norm(0, 5), stats.norm(100, 1)]
    for output, exact in zip(facts["outputs"].values(), exacts, strict=True):
        assert len(output["tails"]) == len(output["return_levels"]) == 6
        for row in output["tails"] + output["return_levels"][:3]:
            for tail, level in (("lower", exact.ppf), ("upper", exact.isf)):
                found, (low, high) = row[tail]["level"], row[tail]["band"]
                assert found == pytest.approx(level(row["probability"]), abs=0.1 * exact.std())
                assert low <= found <= high
        for row in output["return_levels"]:
            assert row["probability"] * 500 * row["years"] == pytest.approx(1)


def test_levels_past_the_depth_are_not_numbers(measured_study):
    facts = summary(measured_study)
    output = facts["outputs"]["y"]
    assert facts["rate"] == 20
    assert output["depth"] >= 1 / 3000
    for rows in output["tails"], output["return_levels"]:
        assert rows[0]["upper"] is not None
        assert rows[-1]["upper"] is None
        for row in rows:
            unresolved = row["probability"] < output["depth"]
            assert (row["upper"] is None) == (row["lower"] is None) == unresolved
    words = " ".join(format_summary(facts).split())
    assert "1e-6 unresolved unresolved" in words
    assert "distribution of the mean response" in words
    assert "The inputs are a table" in words


def test_too_few_runs_give_no_level(empty_study):
    assert "No runs yet" in format_summary(summary(empty_study))
    empty_study.tell(pd.DataFrame({"x": [0.0, 1.0], "y": [1.0, 2.0]}))
    facts = summary(empty_study, rate=3)
    assert facts["outputs"]["y"]["tails"] == []
    assert facts["outputs"]["y"]["mean"] is None
    assert "2 of at least 3" in format_summary(facts)


@pytest.mark.parametrize("rate", [0, -1, float("nan"), float("inf"), "3", True])
def test_bad_rates(empty_study, rate):
    with pytest.raises((ValueError, TypeError), match="events a year"):
        summary(empty_study, rate=rate)


def test_only_reliability_warnings_are_gathered():
    def warn():
        with reliability_warnings() as gathered:
            warnings.warn("doubtful", ReliabilityWarning, stacklevel=1)
            warnings.warn("other", stacklevel=1)
        return gathered

    with pytest.warns(UserWarning, match="other"):
        assert warn() == ["doubtful"]


def test_convergence_knows_nothing_of_later_runs():
    # The output climbs past x = 2, where only the last run goes.
    study = Study(Independent({"x": stats.norm()}), outputs="y", initial_runs=1)
    study.ask(1)  # the runs of a study that has chosen none have no history
    x = np.array([-4.0, 0.0, 2.0, -2.0, 4.0])
    study.tell(pd.DataFrame({"x": x, "y": x + 10 * np.maximum(x - 2, 0)}))
    with reliability_warnings():
        question = Question("", "isf", 1e-4)
        (history,) = convergence(Subject.of(study), study.distribution(), [question])
        assert history.values[-1] == pytest.approx(study.distribution().isf(1e-4))
    assert history.runs == [3, 4, 5]
    assert history.values[1] < 6 < history.values[2]


def test_a_report_frees_each_answer_without_waiting_for_the_garbage_collector(study, tmp_path):
    """Each holds about 100 MB, and a full collection may not come for a hundred outputs."""

    def answers():
        return sum(type(each) is Propagation for each in gc.get_objects())

    gc.disable()
    try:
        before = answers()
        write_html(study, tmp_path / "report.html")
        assert answers() == before
    finally:
        gc.enable()

import math

import numpy as np
import pytest
import torch

from botorch_extreme.study.results import Run

RUN = Run(0, {"a": 1.0}, "sobol", "running")


@pytest.mark.parametrize(
    ("result", "values", "sems"),
    [
        (2, {"output": 2.0}, {}),
        (np.float32(2), {"output": 2.0}, {}),
        (np.array([2.0]), {"output": 2.0}, {}),
        (torch.tensor([[2.0]], requires_grad=True), {"output": 2.0}, {}),
        ((2.0, 0.1), {"output": 2.0}, {"output": 0.1}),
        ((2.0, 0), {"output": 2.0}, {"output": 0.0}),
        ((2.0, None), {"output": 2.0}, {}),
        ((2.0, math.nan), {"output": 2.0}, {}),
        ({"f": 1, "m": (2, 0.5)}, {"f": 1.0, "m": 2.0}, {"m": 0.5}),
    ],
)
def test_results_that_complete_a_run(result, values, sems):
    run = RUN.ended_with(result, [])
    assert (run.status, run.values, run.sems) == ("completed", values, sems)


@pytest.mark.parametrize(
    ("result", "outputs", "reason"),
    [
        (None, [], "not a number"),
        ("2.0", [], "not a number"),
        (True, [], "not a number"),
        (1j, [], "not a number"),
        (np.ones(2), [], "not a number"),
        (math.nan, [], "not finite"),
        (-math.inf, [], "not finite"),
        (10**400, [], "not finite"),
        ((1.0, -0.1), [], "standard error"),
        ({}, [], "empty"),
        ({"a": 1.0}, [], "another column"),
        ({3: 1.0}, [], "must be text"),
        ({"f": 1.0, "f_sem": 0.1}, [], "standard error"),
        ({"f": 1.0}, ["f", "m"], "lacks m"),
        ({"f": 1.0, "m": math.nan}, ["f", "m"], "m is nan"),
        (1.0, ["f", "m"], "no names"),
    ],
)
def test_results_that_fail_a_run(result, outputs, reason):
    run = RUN.ended_with(result, outputs)
    assert run.status == "failed"
    assert reason in run.reason


def test_other_keys_are_kept_if_they_are_numbers():
    run = RUN.ended_with({"f": 1, "steps": 40, "mesh": "fine", "status": 0, "a": 1}, ["f"])
    assert (run.status, run.values) == ("completed", {"f": 1.0, "steps": 40.0})
    assert RUN.ended_with({"f": 1, "m": math.nan}, ["f", "m"]).values == {"f": 1.0}


def test_a_bare_number_takes_the_declared_name_or_a_free_one():
    assert RUN.ended_with(1, ["load"]).values == {"load": 1.0}
    assert Run(0, {"output": 0.0}, "sobol", "running").ended_with(1, []).values == {"output_": 1.0}


def test_a_reason_is_short_and_cannot_steer_a_terminal():
    reason = RUN.failed("start\x1b[2J" + "x" * 10**6 + "end").reason
    assert reason.startswith("start [2J")
    assert reason.endswith("end")
    assert len(reason) < 2000

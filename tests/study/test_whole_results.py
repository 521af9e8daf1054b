"""Vectors and curves from a solver's files."""

import io

import numpy as np
import pytest

from botorch_extreme.study.external.reading.pick import Pick
from botorch_extreme.study.external.reading.reader import Reader
from botorch_extreme.study.results import Run, RunFailed


def read(tmp_path, content, *, vectors=(), **keys):
    (tmp_path / "out").write_bytes(content if isinstance(content, bytes) else content.encode())
    picks, warnings = {"y": Pick("out", **keys)} if keys else {}, []
    result = Reader(["y"], "out", picks, vectors=vectors).read(tmp_path, warnings.append)
    return Run(0, {"a": 1.0}, "sobol", "running").ended_with(result, ["y"]), warnings


def npz(**arrays):
    np.savez(file := io.BytesIO(), **arrays)
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "keys", "expected"),
    [
        ("time f\n0.0 5.0\n0.5 7.0\n2.0 6.0\n", {"column": "f"}, {0: 5, 0.5: 7, 2: 6}),
        ("time f\n0.0 nan\n0.5 7.0\n2.0 6.0\n", {"column": "f", "start": 0.5}, {0.5: 7, 2: 6}),
        ("node f\n11 5.0\n12 7.0\n", {"column": "f"}, {1: 5, 2: 7}),
        ("node f\n11 5.0\n12 7.0\n", {"column": "f", "time": "node"}, {11: 5, 12: 7}),
        ("drift = 1.5\ndrift = 2.5\n", {"after": "drift", "blocks": "all"}, {1: 1.5, 2: 2.5}),
        (npz(t=[0.0, 2.0], f=[5.0, 7.0]), {"column": "f"}, {0: 5, 2: 7}),
        (npz(y=[5.0, 7.0]), {}, {0: 5, 1: 7}),
        ('{"y": [5, 7, 6]}\n', {}, {0: 5, 1: 7, 2: 6}),
        ('{"y": {"roof": 5, "base": 7}}\n', {}, {"roof": 5, "base": 7}),
        ('{"y": {"index": [0.5, 2], "values": [5, 7]}}\n', {}, {0.5: 5, 2: 7}),
        ('{"y": [5, 7]}\n', {"vectors": ["y"]}, {0: 5, 1: 7}),
    ],
    ids=lambda each: "" if isinstance(each, bytes) else None,
)
def test_a_vector_is_read_whole_with_its_index(tmp_path, content, keys, expected):
    run, warnings = read(tmp_path, content, **keys)
    assert run.curves["y"].series().to_dict() == expected
    assert (run.status, warnings) == ("completed", [])


def test_a_list_of_two_does_not_pass_unnoticed_for_a_standard_error(tmp_path):
    run, (warning,) = read(tmp_path, '{"y": [5, 7]}\n')
    assert (run.values, run.sems) == ({"y": 5}, {"y": 7})
    assert "read as a value and its standard error" in warning
    confirmed, warnings = read(tmp_path, '{"y": {"value": 5, "sem": 7}}\n')
    assert (confirmed.values, confirmed.sems, warnings) == (run.values, run.sems, [])


def test_a_curve_that_diverges_or_stops_short_fails_its_run(tmp_path):
    with pytest.raises(RunFailed, match="may have diverged"):
        read(tmp_path, "time f\n0.0 5.0\n0.5 nan\n", column="f")
    with pytest.raises(RunFailed, match="did not finish"):
        read(tmp_path, "time f\n0.0 5.0\n0.5 6.0\n", column="f", ends_at=2)
    assert "not finite in 1 of its 3" in read(tmp_path, '{"y": [5, NaN, 6]}\n')[0].reason

"""Results, as solvers write them."""

import math

import numpy as np
import pytest

from botorch_extreme.study.external.placeholders import fill
from botorch_extreme.study.external.reading import Pick, parse_result
from botorch_extreme.study.results import RunFailed

SERIES = "time,Fx,Fy\ns,kN,kN\n0,1.5,0\n1,-4.0,2\n2,2.5,1\n"


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **pick):
        (tmp_path / "out").write_bytes(text.encode(encoding))
        return Pick(**pick).read(tmp_path / "out", "force")

    return read


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("Max stress = 1.5D+02 MPa", 150),
        ("max stress: 1\nmax stress: 2\nmax stresses: 3", 2),
        ("Max  stress (N/mm^2), S11: -3.5e1", -35),
        ("Max stress\n-----\n\n  .25  7", 0.25),
        ("Max stress \u22122.5, at node 7", -2.5),
        ("Max stress 0.15000+104", 1.5e103),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_the_number_after_a_text(read, text, value, encoding):
    assert read(f"Solver 2.20\r\n{text}\r\nTime 9 s\r\n", encoding, after="max stress") == value


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("stress = 1,5", "two ways"),
        ("stress = 1.5k", "two ways"),
        ("stress = ********\n12", "no number"),
        ("stress failed\n12", "no number"),
        ("strain = 1.5\ndone", "searched end with:\nstrain = 1.5\ndone"),
    ],
)
def test_no_other_number_is_taken_for_it(read, text, message):
    with pytest.raises(RunFailed, match=message):
        read(text, after="stress")


@pytest.mark.parametrize(
    ("take", "value"), [("max_abs", 4), ("max", 2.5), ("min", -4), ("mean", 0), ("last", 2.5)]
)
def test_a_column_of_a_time_series(read, take, value):
    assert read(SERIES, column="fx", take=take) == value
    assert read(f"forces\n\n{SERIES}\n9,9,9\n", after="forces", column=2, take=take) == value


def test_a_series_that_broke_off_in_nan_has_no_peak(read):
    assert math.isnan(read(f"{SERIES}3,nan,1\n", column=2, take="max"))
    with pytest.raises(RunFailed, match="Fx"):
        read(f"{SERIES}3,nan,1\n", column="Fx", take="max")
    with pytest.raises(RunFailed, match=r"(?s)no column 'Mz'.*2,2\.5,1"):
        read(SERIES, column="Mz", take="max")


@pytest.mark.parametrize(
    "text", ["1.5 force\n2D1 moment\n[ 1 2 ]", "force = 1.5\nmoment: 20", "Force,Moment\n1.5,20"]
)
def test_a_result_file_of_labelled_values(text):
    assert parse_result(text, "out", ["force", "moment"]) == {"force": 1.5, "moment": 20}


def test_a_result_file_of_several_rows_asks_which():
    with pytest.raises(RunFailed, match="`column` and `take`"):
        parse_result(SERIES, "out", ["Fx"])


def test_a_placeholder_never_outgrows_twenty_characters():
    rng = np.random.default_rng(0)
    for x in (rng.normal(size=300) * 10.0 ** rng.integers(-120, 120, 300)).tolist():
        text = fill("{x}", {"x": x})
        assert len(text) <= 20
        assert float(text) == pytest.approx(x, rel=1e-11, abs=0)

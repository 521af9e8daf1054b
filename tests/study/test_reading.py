"""Results, as solvers write them. A number is read only if it plainly stands as that value."""

import json
import random

import numpy as np
import openpyxl
import pandas as pd
import pytest

from botorch_extreme.study.external.placeholders import fill
from botorch_extreme.study.external.reading.pick import Pick
from botorch_extreme.study.external.reading.reader import Reader
from botorch_extreme.study.external.reading.whole import parse_result
from botorch_extreme.study.results import RunFailed

SERIES = "time,Fx,Fy\ns,kN,kN\n0,1.5,0\n1,-4.0,2\n2,2.5,1\n"


@pytest.fixture
def said():
    return []


@pytest.fixture
def read(tmp_path, said):
    def read(content=None, encoding="utf-8", **pick):
        if content is not None:
            data = content if isinstance(content, bytes) else content.encode(encoding)
            (tmp_path / "out").write_bytes(data)
        return Pick(**pick).read(tmp_path / "out", said.append)

    return read


STATEMENTS = [
    ("Max stress = 1.5D+02 MPa", 150),
    ("max stress: 1\nmax stress: 2\nmax stresses: 3", 2),
    ("Max  stress (N/mm^2), S11: -3.5e1", -35),
    ("Max stress (N/mm**2) = 12.5", 12.5),
    ("Max stress (set 2) [kN/m2] = 12.5", 12.5),
    ("Max stress in MPa: 12.5", 12.5),
    ("Max stress, MPa = 12.5", 12.5),
    ("Max stress: [MPa] 12.5", 12.5),
    ("Max stress is 12.5.", 12.5),
    ("Max stress on the web (MPa): 12.5", 12.5),
    ("Max stress in MPa: 312", 312),
    ("Max stress = np.float64(12.5)", 12.5),
    ("Max stress = tensor([12.5])", 12.5),
    ("Max stress 312", 312),
    ("Max stress\n-----\n\n  .25  7", 0.25),
    ("Max stress =\n\n    3.5000\n", 3.5),
    ("Max stress \u22122.5, at node 7", -2.5),
    ("Max stress 0.15000+104", 1.5e103),
    ("Max stress = 0.15E 04", 1500),
    ("Max stress .........312.5 at node 7", 312.5),
    ("Max stress . . . . = 312.5", 312.5),
    ("Max stress -> 12.5MPa", 12.5),
    ("\x1b[1mMax stress\x1b[0m = \x1b[1;32m12.5\x1b[0m", 12.5),
    ('{"max stress": 12.5, "node": 7}', 12.5),
    ('<result max stress="12.5"/>', 12.5),
    ("<max stress>12.5</max stress>", 12.5),
    ("| Max stress | 12.5 | 7 |", 12.5),
    ("Max stress,12.5,7.5", 12.5),
    ("Max stress : (12.5 0 0)", 12.5),
    ("12:00:01 INFO - Max stress = 12.5", 12.5),
    ("*** Max stress = 12.5 ***", 12.5),
    ("Computing max stress for 12 nodes\nMax stress = 12.5", 12.5),
    ("Max stress = 12.5\nusage: max stress/limit=0.5\nspare: limit-max stress=3", 12.5),
    ("Max stress = 12.5\nTotal = max stress + 2\n-max stress = -12.5", 12.5),
    ("Max stress = 1\nINFO: final - Max stress = 12.5", 12.5),
    ("Result(max stress=12.5, strain=0.1)", 12.5),
    ("Result: (max stress = 12.5)", 12.5),
    ("Max stress : 12.5\nMax stress(top) : 2\nMax stress(bottom) : 3", 12.5),
    ("Max stress (step 1) = 2\nMax stress (step 2) = 12.5", 12.5),
    ("Max stress: load / area=12.5", 12.5),
    ("Max stress = 12.5\n.param max stress=3", 12.5),
    ("Max stress: MAX(abs(v(a)*2))=12.5 FROM 0 TO 0.004", 12.5),
]


@pytest.mark.parametrize(("text", "value"), STATEMENTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le"])
def test_the_number_after_a_text(read, text, value, encoding):
    assert read(f"Solver 2.20\r\n{text}\r\nTime 9 s\r\n", encoding, after="max stress") == value


@pytest.mark.parametrize(
    "rest",
    [
        *(f" = {number}" for number in ("1,5", "1.234,5", "1 234.5", "1'234", "1.5k", "1.5E+")),
        *(
            f" = {number}"
            for number in ("1.5e", "12:30", "1/2", "0x1F", "1.5*10^3", "3+4j", "<0.1")
        ),
        *(f" = {word} at node 12" for word in ("****", "N/A", "1.#INF", "-1.#IND00", "nan", "-")),
        " = 12.500-100.250",
        " = ********\n12",
        " = (nan) 12",
        " failed\n12",
        " when v(out)=0.7 failed!",
        ": v(out)=0.7 AT 1.2e-06",
        " for set ALL and time  0.2E-02\n\n 3.1",
        " at time = 0.5",
        " limit = 355",
        ":      strain: 0.002",
        ":  S11 = 4",
        "      min = 4",
        ",,12",
        " 7: 312.5",
        " 7   312.5",
        " - 12.5",
        " .....5",
        " =\n\n\n-----\n\nElapsed time 35.2 s",
        " =\n12 warnings",
        "\n 41  0.0 -1.2",
        " = 12.5\nstress failed",
        " = 12.5\nstress = NaN",
        "/area=3",
        *(f" = {number}" for number in ("1.5 E+03", "1.5 * load", "1 / 3", "1.2x", "4k7", "2nd")),
        *(f" = {number}" for number in ("1.5-", "1.5MegHz", "1h 23m", "1m23.4s", "[1, 12.5]")),
        " in element: 7",
        " over time: 0.5",
        " in web = 1.5\nstress in flange = 2.5",
        ">250",
        " == 0",
        "\n0.5\n12.0",
        " = 1\nFinding stress... 0.35 s",
        " = 2.4e-02,-1.5e-01",
        " = 12\0\0\0",
        ": [1] 12.5",
        " (7) 12.5",
        "(top) = 1\nstress(bottom) = 2",
        " = 1\nERROR: diverged (stress = nan)",
        " = 1\nWARNING: diverged - stress = nan",
        " = 1\nspare: limit - stress=3",
    ],
)
def test_no_other_number_is_taken_for_it(read, rest):
    with pytest.raises(RunFailed):
        read(f"stress{rest}\n", after="stress")


def test_a_label_at_the_end_of_a_header_does_not_take_the_first_column(read):
    with pytest.raises(RunFailed, match="`column`"):
        read("Fx Fy Fz\n1.5 2.5 3.5\n", after="Fz")
    assert read(after="Fz", column="Fz", take="last") == 3.5
    with pytest.raises(RunFailed):
        read("time,stress\n0.5,12.0\n", after="stress")


def test_an_absent_label_shows_the_lines_searched(read):
    with pytest.raises(RunFailed, match=r"searched end with:\nstrain = 1.5\ndone"):
        read("strain = 1.5\ndone", after="stress")


def test_a_prefix_that_the_solver_may_choose_is_pointed_out(read, said):
    assert read("delay = 950ns\n", after="delay") == 950
    assert "prefix" in said[0]


def test_a_pattern(read):
    text = "delay: v(out)=0.7 AT -1.25e-06\n"
    assert read(text, pattern=r"^delay: .* AT (\S+)") == -1.25e-6
    for part in (r"AT (-\d\.\d+)", r"(\d\.\d+e-06)", r"AT (-\d)", r"e-(\d+)", r"AT -1\.(\d+)e"):
        with pytest.raises(RunFailed, match="only a part"):
            read(pattern=part)
    with pytest.raises(RunFailed, match="not a number"):
        read(pattern=r"delay: (\S+)")
    for text in ("t = 1.5\nt = NaN\n", "t = 1,5\n", "t = 0.15000+104\n", "t = 1.5k\n"):
        with pytest.raises(RunFailed):
            read(text, pattern=r"t = ([\d.]+)")
    assert read("1.2500E+01-1.0025E+02\n", pattern=r"^.{10}(.{11})") == -100.25


STEPS = "".join(
    f"\n displacements (vx,vy) for set TIP and time  {t:.7E}\n\n  41  0.0E+00 {y:.6E}\n"
    f"\n energy for set ALL and time  {t:.7E}\n\n  {y * y:.6E}\n"
    for t, y in [(0.1, -1.2), (0.2, -4.8), (0.3, 2.9), (0.4, -0.3)]
)


def test_several_blocks(read, said):
    keys = {"after": "displacements", "column": 3, "take": "max_abs"}
    assert [read(STEPS, blocks=b, **keys) for b in ("all", "first", "last", 3)] == [
        4.8,
        1.2,
        0.3,
        2.9,
    ]
    assert read(STEPS.replace("\n", "\r"), blocks="all", **keys) == 4.8
    assert read(blocks="all", start=0.25, ends_at=0.4, **keys) == 2.9
    assert read(after="energy", column=1, take="max", blocks="all") == 23.04
    assert read("peak = 1\npeak = 5\npeak = 2\n", after="peak", blocks="all", take="max") == 5
    assert not said
    assert read(STEPS, **keys) == 0.3
    assert "only the last is read" in said[0]
    for more, message in (
        ({"ends_at": 0.5}, "stops at the time 0.4"),
        ({"blocks": 5}, "no block 5"),
    ):
        with pytest.raises(RunFailed, match=message):
            read(**{"blocks": "all", **keys, **more})


def test_an_empty_block_does_not_take_the_next_table(read):
    unrelated = "1 displacements\n 5.0\n\n2 displacements\n no convergence\n\nCPU summary\n 0.7\n"
    for text in (
        unrelated,
        STEPS.replace("  41  0.0E+00 -3.000000E-01\n", ""),
        STEPS + "\n displacements\n",
    ):
        with pytest.raises(RunFailed, match="no rows"):
            read(text, after="displacements", column=1, take="max", blocks="all")


def test_a_table_that_is_printed_in_pages(read, said):
    header = "Index   time      v(out)\n" + "-" * 30 + "\n"
    pages = "\f\n".join(f"{header}{i}\t{i}.0e-06\t0.{i + 1}\t\n" for i in range(3))
    text = f"Transient Analysis  Mon Jan 5\n-----\n{pages}\nTotal time = 9\n 1 2 3\n"
    keys = {"column": "v(out)", "take": "max"}
    assert read(text, after="Transient Analysis", **keys) == 0.3
    assert read(after="Index", blocks="all", **keys) == 0.3
    assert not said
    assert read(text.replace("\f", "\nPage 2"), after="Transient Analysis", **keys) == 0.1
    assert "more rows" in said[0]


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("Step,T,Time,b\n1,300,1,5.0\n2,310,2,6.0\n", {}),
        ("Results for T = 300 K\n x b\n 0.0 1.0\n 1.0 2.0\n", {"after": "Results"}),
        ("Date,a,b\n01/01 01:00,21.0,10.0\n01/01 02:00,22.0,20.0\n", {}),
        ("Time_Iter,Cur_Time,b\n100,0.1,10.0\n200,0.2,20.0\n", {}),
        ("x,runtime,b\n1,90.0,10.0\n2,95.0,20.0\n", {}),
        ("b\n10.0\n20.0\n", {}),
        ('{"b": [10, 20], "tt": [1, 2]}', {}),
    ],
)
def test_another_column_is_not_taken_for_the_times(read, text, keys):
    with pytest.raises(RunFailed, match=r"`time`|stops at the time [12],"):
        read(text, column="b", take="max", ends_at=8, **keys)


@pytest.mark.parametrize(
    ("take", "value"), [("max_abs", 4), ("max", 2.5), ("min", -4), ("mean", 0), ("last", 2.5)]
)
def test_a_column_of_a_time_series(read, take, value):
    assert read(SERIES, column="fx", take=take) == value
    assert read(f"forces\n\n{SERIES}\n9,9,9\n", after="forces", column=2, take=take) == value


VECTORS = "0.5\t(3.1e+02 2 0)\t(1 2 3)\n1.0\t(4.5e+02 -7.5 0)\t(4 5 6)\n"
MODES = """
 MODE NO    EIGENVALUE          FREQUENCY
                         REAL PART   IMAGINARY
                         (RAD/TIME)  (RAD/TIME)

      1   0.1000E+07   0.4500E+03   0.0000E+00
      2   0.4000E+07   0.3100E+03   0.0000E+00
"""
TABLES = [
    ("# CofR : (0 0 0)\n# Time\t(total_x total_y total_z)\t(p_x p_y p_z)\n" + VECTORS, "total_x"),
    ("# Time\ttotal_x total_y total_z\tp_x p_y p_z\n" + VECTORS, "total_x"),
    ("# Time\tforce\tmoment\n" + VECTORS, "force_x"),
    ("# Time forces(p v) moments(p v)\n1 ((450 2 0) (1 0 0)) ((0 0 6) (0 0 1))\n", "forces_p_x"),
    ("# Probe 0 (0.1 0.2 0)\n#  Probe  0  1\n#  Time\n" + VECTORS, 2),
    (MODES, 3),
    (
        "   MODE NO   BUCKLING\n              FACTOR\n\n  1   450.0\n  2   310.0\n",
        "buckling factor",
    ),
    ("time,force,force\n,x,y\n0,450.0,900\n1,310.0,900\n", "force x"),
    ("Time\tLoad\n(s)\t(kN-m)\n0.0\t450.0\n0.1\t310.0\n", "Load"),
    (
        "Date,hourly,daily\n07/01 12:00,1,\n07/01 24:00,2,450\n07/02 12:00,1\n07/02 24:00,2,9\n",
        "daily",
    ),
    ("t Fx Fy\n0 4.500E+02-1.000E+02\n1-9.000E+02-1.000E+02\n", "Fx"),
    ("t,Fx\n0,450.0\n1,310.0\n------\n#\n", 2),
    ("$DATA1 V='1'\n.TITLE 'x'\n delay vmax\n temper alter#\n 1e-9 450.0\n 999.0 1\n", "vmax"),
    ('# by a solver\n@ title "x"\n@ s0 legend "Force"\n0.0 450.0\n1.0 310.0\n', 2),
    ("t;Fx\n0;450,0\n1;310,5\n", 2),
    ("node kind value\n1 beam 450.0\n2 shell 310.0\n", 2),
    ("t Fx Fy\n0 450.0 nan\n1 310.0 nan\n", 2),
    ("t Fx\n0 450.0\n1 310.0", "Fx"),
    ("\x1b[32mt Fx\x1b[0m\n0 \x1b[32m450.0\x1b[0m\n", "Fx"),
    *(
        (f"t Fx Fy\n0 450.0 5\n1 310.0 6\n{line}\n", column)
        for line in ("Elapsed 1234.5 s", "Max 999 999", "Done", "*** run ended at 999 ***")
        for column in ("Fx", 2)
    ),
]


@pytest.mark.parametrize(("text", "column"), TABLES)
def test_tables_as_solvers_write_them(read, text, column):
    assert read(text, column=column, take="max") == 450
    if "\n\n" not in text and "alter#" not in text:
        assert read(f"Forces:\n{text}", after="Forces:", column=column, take="max") == 450


@pytest.mark.parametrize("header", ["t{0}Fx{0}Fy\n", ""])
@pytest.mark.parametrize("separator", [" ", ",", "\t"])
@pytest.mark.parametrize(
    "bad", ["******", "nan", "-nan(ind)", "1.#INF", "N/A", "diverged", "**", ""]
)
@pytest.mark.parametrize("first", [0, 1, 5, 8])
def test_a_column_that_diverges_fails_and_never_slips(read, header, separator, bad, first):
    if (header, separator, bad, first) == ("", " ", "", 0):
        return  # that is a sound table of two columns
    rows = [[f"0.{i}", bad if i >= first else "1.5", f"6.{i}"] for i in range(9)]
    text = header.format(separator) + "".join(separator.join(row) + "\n" for row in rows)
    with pytest.raises(RunFailed):
        read(text, column=2, take="max_abs")


@pytest.mark.parametrize("separator", [" ", ","])
@pytest.mark.parametrize("column", ["Fx", "Fy", 3])
def test_a_table_that_is_cut_inside_its_last_row_fails(read, separator, column):
    rows = [[f"{x:.4E}" for x in row] for row in np.random.default_rng(0).normal(size=(5, 3))]
    text = "".join(separator.join(row) + "\n" for row in [["t", "Fx", "Fy"], *rows])
    for end in range(text.rindex("\n", 0, -1) + 2, len(text) - 1):
        with pytest.raises(RunFailed):
            read(text[:end], column=column, take="max")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t Fx\n0 1.5\n1 2.5\n100 steps\n", "where the others have a number"),
        ("t,Fx\n0,1.5\n1,\n2,2.5\n3,3.5\n", "gap"),
        ("t,Fx,Fy\n0,1.5,1\n1,2.5,1\n2,3.5\n", "cut short"),
        ("t,Fx\n0,100.25\n1,31.5\n2,45", "cut short"),
        ("t Fx\n0 1.5\nWarning: no convergence\n1 2.5\n", "row 3"),
        ("t Fx\n0 1.5\n" + "\0" * 50, "never written"),
        ("t Fx\n", "no rows"),
        ("# t Fx\n0 1.5\n\n# t Mz\n0 9.5\n", "another table"),
        ("# t Fx Fy Fz\n0 (1 2 3)\n1 (1 2 3", "cut short"),
        (SERIES.replace("Fx", "Mz"), r"(?s)no column 'Fx'.*2,2\.5,1"),
    ],
)
def test_a_broken_table_says_why(read, text, message):
    with pytest.raises(RunFailed, match=message):
        read(text, column="Fx", take="max")


def test_start_and_ends_at(read):
    text = "step,Time (s),Fx\n1,0,nan\n2,30,900\n3,60,5\n4,599.9999,7\n"
    assert read(text, column="Fx", take="max", start=60, ends_at=600) == 7
    assert read(column="Fx", take="mean", start=3, time="step") == 6
    with pytest.raises(RunFailed, match=r"short of `ends_at` = 610"):
        read(column="Fx", take="max", start=60, ends_at=610)
    with pytest.raises(RunFailed, match="from `start`"):
        read(column="Fx", take="max", start=700)


def test_files_of_arrays(read, tmp_path):
    time, force = np.arange(4.0), np.array([900, 1.5, -4, 2.5])
    keys = {"take": "max_abs", "start": 1, "ends_at": 3}
    with (tmp_path / "out").open("wb") as file:
        np.savez(file, force=force, time=time, field=np.outer(force, [1, 2]), mass=7.0)
    assert [read(column=name, **keys) for name in ("force", "field")] == [4, 8]
    assert read(column="mass", take="last") == 7
    with (tmp_path / "out").open("wb") as file:
        np.save(file, np.column_stack([time, force]))
    assert read(column=2, **keys) == 4
    nested = {"results": {"force": [1, None]}}
    assert read(json.dumps({"t": list(time), "force": list(force)}), column="force", **keys) == 4
    with pytest.raises(RunFailed, match="no number in 1 of its 2"):
        read(json.dumps(nested), column="results.force", take="max")
    pd.DataFrame({"t": time, "force": force}).to_excel(tmp_path / "a.xlsx", index=False)
    assert read((tmp_path / "a.xlsx").read_bytes(), column="force", **keys) == 4
    book = openpyxl.load_workbook(tmp_path / "a.xlsx")
    book.active["B3"] = "=A3*2"
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(RunFailed, match="formula with no saved value"):
        read((tmp_path / "a.xlsx").read_bytes(), column=2, take="max")


@pytest.mark.parametrize(
    "text", ["1.5 force\n2D1 moment\n[ 1 2 ]", "force = 1.5\nmoment: 20", "Force,Moment\n1.5,20"]
)
def test_a_result_file_of_labelled_values(text):
    assert parse_result(text, "out", ["force", "moment"]) == {"force": 1.5, "moment": 20}


@pytest.mark.parametrize("text", ["1.5 20", "1.5\n20\n", "log\n[1.5, 2D1]", "1.5,20", "(1.5 20)"])
def test_results_in_the_order_of_the_outputs(text):
    assert parse_result(text, "out", ["force", "moment"], printed=True) == [1.5, 20]


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("moment force\n(Nm) (N)\n20 1.5", 2),
        ("1,234.5", 2),
        ("1,5", 2),
        ("1.5 2 3", 2),
        ("[1.5, 0.1]", 1),
    ],
)
def test_results_that_do_not_match_the_outputs_in_number(text, count):
    with pytest.raises(RunFailed):
        parse_result(text, "out", ["force", "moment"][:count], printed=True)


def test_a_result_file_of_several_rows_asks_which():
    with pytest.raises(RunFailed, match="`column` and `take`"):
        parse_result(SERIES, "out", ["Fx"])


def test_one_number_is_not_taken_for_two_outputs(tmp_path):
    reader = Reader(["a", "b"], picks={"a": Pick("out"), "b": Pick("out")})
    (tmp_path / "out").write_text("1.5\n")
    with pytest.raises(RunFailed, match="one number for a, b"):
        reader.read(tmp_path, print)
    with (tmp_path / "out").open("wb") as file:
        np.savez(file, b=2.5, A=[1.5], history=np.arange(9))
    assert reader.read(tmp_path, print) == {"a": 1.5, "b": 2.5}


@pytest.mark.parametrize(
    ("name", "content", "fails"),
    [
        ("stderr.log", b"step 3: FAILED to\t converge", True),
        ("log.solver", "x\nfailed to \x1b[31mconverge".encode("utf-16"), True),
        ("log.solver", b"failed to converge\n" + b"more\n" * 10**6, True),
        ("log.solver", b"NaN", True),
        ("log.solver", b"resonance; converged", False),
        ("Allrun", b"grep 'failed to converge' log", False),
        ("field.bin", b"\x01\x02\0\0\0NaN", False),
    ],
    ids=range(7),
)
def test_fail_on(tmp_path, name, content, fails):
    (tmp_path / "stdout.log").write_text("1.5\n")
    (tmp_path / name).write_bytes(content)
    reader = Reader(fail_on=["failed to converge", "NaN"])
    if fails:
        with pytest.raises(RunFailed, match=f"{name} holds a text that `fail_on` names"):
            reader.read(tmp_path, print, {"Allrun": "copied"})
    else:
        assert reader.read(tmp_path, print, {"Allrun": "copied"}) == 1.5


def test_a_label_gives_its_own_value_or_none_among_other_numbers(read):
    """Lines are built at random from parts that hold digits. The value is there half the time."""
    rng = random.Random(0)
    before = ["", "step 3: ", "\x1b[32m", "[12:00:07] ", "* "]
    units = ["", " (N/mm**2)", " [m2]", " (1/s)", ", S22", " in kPa"]
    separators = [" = ", ": ", "=", " ...... ", " : ", " is "]
    after = ["", " MPa", " at node 7", "   strain = 0.002", ", time = 3.5", "\x1b[0m", " (12%)"]
    others = ["Elapsed time 35.2 s", "3 warnings", "ratio: stress/limit=0.9", "", "-----"]
    for _ in range(1500):
        text = format(rng.gauss(0, 1) * 10 ** rng.randint(-9, 9), rng.choice([".6E", "", ".3f"]))
        absent = rng.choice([None] * 6 + ["", "N/A", "*****", "NaN", "1.#INF", "1.25E+"])
        parts = [rng.choice(each) for each in (before, units, separators, after)]
        line = f"{parts[0]}stress{parts[1]}{parts[2]}{text if absent is None else absent}{parts[3]}"
        log = "\n".join([*rng.sample(others, 2), line, *rng.sample(others, 2), ""])
        if absent is None:
            assert read(log, after="stress") == float(text), log
        else:
            with pytest.raises(RunFailed):
                pytest.fail(f"{read(log, after='stress')} was read from {log!r}")


def test_any_table_gives_the_peak_that_numpy_does(read):
    rng, normal = random.Random(0), np.random.default_rng(0).normal
    for _ in range(300):
        rows, width = rng.randint(2, 12), rng.randint(2, 6)
        spec, separator = rng.choice([".6E", "", "14.5f"]), rng.choice([" ", "   ", "\t", ",", ";"])
        cells = [
            [format(x, spec) for x in row] for row in (100 * normal(size=(rows, width))).tolist()
        ]
        header = rng.choice(["", "# "]) + separator.join(f"q{j}" for j in range(width))
        title, closing = rng.choice(["", "Solver 2.20\n\n"]), rng.choice(["", "Elapsed 9999.5 s\n"])
        text = title + "\n".join([header, *map(separator.join, cells), closing])
        j = rng.randrange(width)
        peak = max(abs(float(row[j])) for row in cells)
        assert read(text, column=rng.choice([j + 1, f"q{j}"]), take="max_abs") == peak, text


def test_a_damaged_file_gives_a_number_or_fails_the_run(read):
    rng, outcomes = random.Random(0), set()
    seeds = [(text, {"after": "max stress"}) for text, _ in STATEMENTS]
    seeds += [(text, {"column": column, "take": "max", "start": 0}) for text, column in TABLES]
    seeds += [(STEPS, {"after": "displacements", "column": 3, "take": "max", "blocks": "all"})] * 9
    for _ in range(1500):
        text, keys = rng.choice(seeds)
        data = bytearray(text.encode())
        for _ in range(3):
            at = rng.randrange(len(data))
            data[at : at + rng.randrange(4)] = [rng.choice(b',;"\n\t #.-e0\xff()*=\0')]
        try:
            assert np.isfinite(read(bytes(data), **keys))
            outcomes.add("read")
        except RunFailed:
            outcomes.add("failed")
    assert outcomes == {"read", "failed"}


def test_a_placeholder_never_outgrows_twenty_characters():
    rng = np.random.default_rng(0)
    for x in (rng.normal(size=300) * 10.0 ** rng.integers(-120, 120, 300)).tolist():
        text = fill("{x}", {"x": x})
        assert len(text) <= 20
        assert float(text) == pytest.approx(x, rel=1e-11, abs=0)

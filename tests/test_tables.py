import csv
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

from botorch_extreme.tables import TableError, limits, read_table, write_csv

NAMES = ["height", "load"]
VALUES = [[1.25, -1520.5], [0.5, 0.00012], [3.0, 2500000.0]]
CLEAN = "height,load\n1.25,-1520.5\n0.5,0.00012\n3,2500000\n"
BODY = CLEAN.partition("\n")[2]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title == "hidden" else "visible"
        for row in rows:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


SAVED_AS = {
    "clean": CLEAN,
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "cp1252": ("height (µm),load (°)\n" + BODY).encode("cp1252"),
    "line ends": "height,load\r\n1.25,-1520.5\r0.5,0.00012\n3,2500000\r\n\x1a",
    "decimal commas": GERMAN,
    "declared separator": "sep=;\n" + GERMAN,
    "commas in headings": GERMAN.replace("height;load", "height (m, mean);load (kN, peak)"),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "spaces and decimal commas": GERMAN.replace(";", " "),
    "aligned": "  height (m)    load (kN)\n" + BODY.replace(",", "    "),
    "padded": CLEAN.replace(",", " , "),
    "quoted": '"height","load"\n"1,25","-1520,5"\n"0,5","0,00012"\n"3","2500000"\n',
    "markdown": "| height | load |\n|---|---|\n|1.25|-1520.5|\n|0.5|0.00012|\n|3|2500000|\n",
    "titles": "Tank test, March\nScale 1:50\n\n" + CLEAN,
    "title padded": "Tank test,\n,\n" + CLEAN,
    "comments": "# by hand\n" + CLEAN.replace("0.5,0", "# 9,9\n0.5,0") + "# end\n",
    "savetxt": "# " + CLEAN.replace(",", " "),
    "units row": "height,load\nm,kN\n" + BODY,
    "units in brackets": "height,load\n[-],[kN/m]\n" + BODY,
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,\n"),
    "letter case": "HEIGHT,Load\n" + BODY,
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "joined files": CLEAN.replace("3,25", "height,load\n3,25"),
    "footnote": CLEAN + "\nExported by the logger\n",
    "row index": ",height,load\n0,1.25,-1520.5\n1,0.5,0.00012\n2,3,2500000\n",
    "time and notes": "time; height; load; note\n2001-01-01-00; 1.25; -1520.5; a, b\n"
    '2001-01-01-01; 0.5; 0.00012; "two\nlines"\n2001-01-01-02; 3; 2500000\n',
    "spaces and a time": "time height load\n"
    + "".join(f"2001-01-01 00:30 {a} {b}\n" for a, b in VALUES),
    "commented units": "#height load\n#m hPa\n" + BODY.replace(",", " "),
    "dashes for units": "height,load\n-,-\n" + BODY,
    "a dash and a blank for units": "height,load\n-,\n" + BODY,
    "commented header below a title": "# Tank test\n# height,load\n" + BODY,
    "R's row names": '"height" "load"\n"1" 1.25 -1520.5\n"2" 0.5 0.00012\n"3" 3 2500000\n',
    "closing line": CLEAN.replace(",", " ") + "Job finished in 3 s\n",
    "closing line of numbers": CLEAN.replace(",", " ") + "Elapsed 1234.5 s\n",
    "closing word": CLEAN.replace(",", " ") + "Done\n",
    "widths": "# USGS\nheight\tload\n8s\t10n\n" + BODY.replace(",", "\t"),
    "fenced": "```csv\n" + CLEAN + "```\n",
    "labels": "case,height,load\n#a,1.25,-1520.5\n#b,0.5,0.00012\n#c,3,2500000\n",
    "fortran": "height load\n1.25D+00 -1.5205d3\n.5 1.2E-04\n3. 0.25000+007\n",
    "thousands": 'height,load\n1.25,"-1,520.5"\n0.5,0.00012\n3,"2,500,000"\n',
    "german thousands": "height;load\n1,25;-1.520,5\n0,5;0,00012\n3;2.500.000\n",
    "typeset": "height;load\n1,25;\u22121\u202f520,5\n0,5;0,00012\n+3;2\xa0500\xa0000\n",
    "no header": BODY,
    "no header, spaces": "# from the solver, 3 cases\n" + BODY.replace(",", " "),
    "no header, decimal commas": GERMAN.partition("\n")[2],
    "xlsx": workbook(data=[NAMES, *VALUES]),
    "xlsx as kept": workbook(
        notes=[["Read me"]],
        hidden=[NAMES, [9, 9]],
        data=[["Tank test"], [], [None, "Height (m)", "LOAD"], *([None, *v] for v in VALUES)],
    ),
}


@pytest.mark.parametrize("columns", [NAMES, None], ids=["named", "all"])
@pytest.mark.parametrize("form", SAVED_AS)
def test_files_as_people_save_them_read_as_the_clean_one(read, form, columns):
    table = read(SAVED_AS[form], columns=columns)
    assert table.to_numpy().tolist() == VALUES
    if columns is None and not form.startswith("no header"):
        assert [name.split()[0].lower() for name in table] == NAMES


def test_columns_come_by_name_and_rows_keep_their_numbers(read):
    table = read(
        "Title\n\nLoad [kN],junk,Wave Height,Status\n1.5,?,2.5,ok\n\n3.5,1x,4.5,\n",
        columns=["wave_height", "load"],
        optional=["load_sem"],
        text=["status", "reason"],
    )
    assert table.to_dict("index") == {
        4: {"wave_height": 2.5, "load": 1.5, "status": "ok"},
        6: {"wave_height": 4.5, "load": 3.5, "status": ""},
    }


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("T (K),t (s)", ["t", "T"]),
        ("load (sem),Load (kN)", ["load", "load_sem"]),
        ("x[2],x[1]", ["x[1]", "x[2]"]),
        ("b,a\uff08m\uff09", ["a", "b"]),
    ],
)
def test_similar_names_find_their_own_columns(read, header, names):
    assert read(header + "\n2.5,1.5\n", columns=names).to_numpy().tolist() == [[1.5, 2.5]]


@pytest.mark.parametrize(("name", "page"), [("высота", "cp1251"), ("波高", "cp932")])
def test_the_code_page_is_the_one_that_spells_the_names(read, name, page):
    assert read(f"x;{name}\n1;2,5\n".encode(page), columns=[name])[name].tolist() == [2.5]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("a,b\n1.234,2.345\n", [[1.234, 2.345]]),
        ("a;b\n1,234;0,5\n", [[1.234, 0.5]]),
        ("a;b\n1.234;0.5\n", [[1.234, 0.5]]),
        ("a;b\n1.234;1\n1.234,5;2\n", [[1234, 1], [1234.5, 2]]),
        ('a\n"1,234"\n"1,234,567"\n', [[1234], [1234567]]),
        ("a\n1,5\n2\n1,234\n", [[1.5], [2], [1.234]]),
        ("a\n1.234\n", [[1.234]]),
        ("a,b\n1,234\n", [[1, 234]]),
        ("0,1\n0.5,1.5\n2.5,3.5\n", [[0.5, 1.5], [2.5, 3.5]]),
        ("0 1\n1 2\n", [[0, 1], [1, 2]]),
        ("wave height  peak load\n1.5  2.5\n", [[1.5, 2.5]]),
        ("a,b,note\n1.5,2.5,step 12345 of 100000\n", [[1.5, 2.5]]),
        (workbook(data=[["a", "b"], [1.234, "0,5"]]), [[1.234, 0.5]]),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_the_rest_of_the_table_settles_what_a_cell_means(read, content, expected):
    assert read(content).to_numpy().tolist() == expected


REFUSED = [
    ("a;b\n1;2\n1,234;3\n", None, r"row 3, column 'a': '1,234' is ambiguous"),
    ("a;b\n1.234;987\n", None, r"row 2, column 'a': '1.234' is ambiguous"),
    ("a\tb\n1.234\t0,5\n", None, "'1.234' is ambiguous"),
    ("a\tb\n987\t1\n1.234\t2\n", None, "'1.234' is ambiguous"),
    ('a,b\n1.5,1\n"1,234",2\n', None, "row 3.*'1,234' is ambiguous"),
    ("1,5\n2,5\n", None, "one number or two"),
    ("load, kN\n1,5\n2,5\n", ["load"], "one number or two"),
    ("a,b\n1,5,2,5\n", ["a", "b"], "row 2 has 4 cells"),
    ("a,b\n1,5,2,5\n", None, "row 2 has 4 cells"),
    ("a b c\n1 2 3\n4 5\n6 7 8\n", None, "row 3 has 2 cells"),
    ("a,b\n1.5,1\n2.5,\n", None, "row 3, column 'b'.*empty"),
    ("a,b\n1.5,1\n#N/A,2\n", None, "row 3, column 'a': '#N/A'"),
    ("a,b\n1.5,****\n2.5,1.#INF\n", None, "row 2, column 'b'.*2 rows are like this"),
    ("a,b\n1.5,2.5\nfailed,failed\n", None, "'failed' is not a number"),
    ("a,b\n1.5,1e999\n", None, "row 2, column 'b'.*not a finite"),
    ("a,b\n1.5,1_0\n2.5,3\n", None, "'1_0' is not a number"),
    ("a,b\n1.5,10²\n2.5,3\n", None, "is not a number"),
    ("a,b\n1.5,2 m\n2.5,3 m\n", None, "'2 m' is not a number"),
    ("a,b\nnan,nan\n1.5,2.5\n", None, "row 2"),
    ("a,b\n1.5,2.5\nnan,nan\n", None, "row 3"),
    ("case,a\nA,1.5\nB,2.5\nTotal,4\n", ["a"], "row 4 is labelled 'Total'"),
    ("case,a\nrun 1,1.5\nrun 2,\n", ["a"], "row 3"),
    ('a,b,c\n1,2,"open\n3,4,x\n', None, "row 2 opens a quote"),
    ('a,b,c\n1,2,x\n3,4,"\n5,6,"\n7,8,y\n', None, "row 3 opens a quote"),
    ("a,a\n1.5,2.5\n", None, "columns 1 .* and 2 .* could both be 'a'"),
    ("a (m),a (ft)\n1.5,2.5\n", ["a"], "could both be"),
    ("a (ft),b\n1.5,2.5\n", ["a (m)"], "no column 'a \\(m\\)'"),
    ("hieght,load\n1.5,2.5\n", NAMES, "Is 'hieght' meant as 'height'"),
    ("x,y\n1.5,2.5\n", NAMES, "no column 'height' or 'load'"),
    ("1.5,2.5,3.5\n", NAMES, "no header"),
    ("# load, then height in metres\n1.5 2.5\n", NAMES, "no header|2 cells"),
    ("a,b\n", None, "no rows"),
    ("", None, "no rows"),
    ("\n" * 600 + CLEAN, None, "first 500 rows hold no table"),
    ("a,b\nx,y\n", None, "no column holds numbers"),
    (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), None, "not text"),
    (b"\xd0\xcf\x11\xe0" + bytes(100), None, r"old \.xls"),
    (workbook(data=[NAMES, *VALUES])[:900], None, "not a readable .xlsx"),
    (workbook(one=[NAMES, *VALUES], two=[NAMES, *VALUES]), NAMES, "'one' and 'two'"),
    ("1.5," * 300_000, None, "line is longer"),
    ("1.5," * 2001 + "\n", None, "columns, and the limit"),
]


@pytest.mark.parametrize(("content", "columns", "message"), REFUSED, ids=[r[2] for r in REFUSED])
def test_refusals_name_the_cause(read, content, columns, message):
    with pytest.raises(TableError, match=message):
        read(content, columns=columns)


@pytest.mark.parametrize("header", ["a,b,c\n", "a,b\n", ""])
@pytest.mark.parametrize("bad", ["oops", "1.5x", "", "NaN"])
def test_one_bad_cell_never_costs_a_row_or_a_column(read, header, bad):
    width = header.count(",") + 1 if header else 2
    for i, j in np.ndindex(3, width):
        rows = [["1.5"] * width for _ in range(3)]
        rows[i][j] = bad
        with pytest.raises(TableError, match=f"row {i + 1 + bool(header)}, column"):
            read(header + "\n".join(map(",".join, rows)))


def test_gaps_are_nan_only_where_allowed(read):
    content = "a,b\n1.5,\n2.5,inf\n3.5,#DIV/0!\n4.5,1\n"
    table = read(content, columns=["a", "b"], allow_missing=["b"])
    np.testing.assert_array_equal(table["b"], [np.nan, np.nan, np.nan, 1])
    with pytest.raises(TableError, match="3 rows are like this"):
        read(content, columns=["a", "b"], allow_missing=["a"])
    assert read("a,b\n1.5,\n", columns=["a", "b"], allow_missing=True)["b"].isna().all()


def test_a_data_frame_follows_the_same_rules_and_is_left_alone():
    frame = pd.DataFrame(
        {
            "Height (m)": [1, 2],
            "load": ["1,5", "2D1"],
            "when": pd.to_datetime(["2020-01-01", "2020-01-02"]),
            "ok": [True, False],
            "gap": pd.array([1, None], dtype="Int64"),
        },
        index=[7, 9],
    )
    before = frame.copy()
    table = read_table(frame, optional=["height"], allow_missing=["gap"])
    assert list(table) == ["load", "gap", "height"]
    assert table[NAMES].to_dict("split")["data"] == [[1, 1.5], [2, 20]]
    with pytest.raises(TableError, match="row 9, column 'gap'"):
        read_table(frame)
    with pytest.raises(TableError, match="row 7, column 'when'"):
        read_table(frame, columns=["when"])
    pd.testing.assert_frame_equal(frame, before)


def test_wrong_arguments(tmp_path):
    with pytest.raises(TableError, match=r"absent\.csv.*cannot be opened"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(TypeError, match="DataFrame or a path"):
        read_table([[1.0]])
    with pytest.raises(TypeError, match="as a list"):
        read_table(pd.DataFrame({"ab": [1]}), columns="ab")


def test_a_huge_file_is_refused_by_its_size(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(limits.MAX_BYTES + 1)
    with pytest.raises(TableError, match="limit of 500 MB"):
        read_table(tmp_path / "huge.csv")


@pytest.mark.parametrize(
    ("limit", "form"),
    [
        ("MAX_ROWS", "clean"),
        ("MAX_CELLS", "clean"),
        ("MAX_ROWS", "xlsx"),
        ("MAX_WORKBOOK_BYTES", "xlsx"),
    ],
)
def test_limits(read, monkeypatch, limit, form):
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(TableError, match="limit"):
        read(SAVED_AS[form])


@pytest.mark.parametrize("decimal", ".,")
def test_every_double_comes_back_exactly(read, decimal):
    values = np.random.default_rng(0).integers(0, 2**64, (5000, 2), dtype=np.uint64).view(float)
    frame = pd.DataFrame(values[np.isfinite(values).all(axis=1)], columns=NAMES)
    write_csv(frame, stream := io.StringIO())
    content = stream.getvalue()
    if decimal == ",":
        content = content.replace(",", ";").replace(".", ",")
    np.testing.assert_array_equal(read(content), frame)


def test_written_text_is_no_formula_and_reads_back(tmp_path):
    texts = ["=1+1", "+A1", "-2", "@SUM(A1)", "'=kept", "a;=b", 'say "hi",\n=twice', "plain"]
    frame = pd.DataFrame({"=x": -np.arange(1.0, 9.0), "note": texts, "gap": np.nan})
    write_csv(frame, tmp_path / "out.csv")
    with open(tmp_path / "out.csv", newline="") as file:
        rows = list(csv.reader(file))
    assert rows[:2] == [["'=x", "note", "gap"], ["-1.0", "'=1+1", ""]]
    assert not any(part[0] in "=+-@" for row in rows for part in row[1].split(";"))
    table = read_table(tmp_path / "out.csv", columns=["=x"], text=["note"])
    assert table["note"].tolist() == texts
    assert table["=x"].tolist() == frame["=x"].tolist()


def test_written_text_has_no_terminal_codes():
    write_csv(pd.DataFrame({"note": ["\x1b[2J\r=1"]}), stream := io.StringIO())
    assert stream.getvalue() == "note\n\\x1b[2J\\r=1\n"


def test_damaged_files_give_a_table_or_a_table_error(read):
    rng = np.random.default_rng(0)
    forms = [form.encode() for form in SAVED_AS.values() if isinstance(form, str)]
    outcomes = set()
    for trial in range(600):
        data = bytearray(forms[trial % len(forms)])
        for _ in range(3):
            at = rng.integers(len(data))
            data[at : at + rng.integers(4)] = bytes([rng.choice(list(b',;"\n\t #.-e0\xff'))])
        try:
            table = read(bytes(data), columns=NAMES if trial % 3 else None)
            assert np.isfinite(table.to_numpy()).all()
            outcomes.add("read")
        except TableError:
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}

import pytest

from botorch_extreme.report import format_summary, format_table
from botorch_extreme.report.wording import number


def test_columns_line_up_and_control_codes_are_escaped():
    assert format_table(["波高", "n"], [[1.5, 10], ["\x1b\n", 2]]).splitlines() == [
        "  波高   n",
        "------  --",
        " 1.500  10",
        "\\x1b\\n   2",
    ]


@pytest.mark.parametrize(
    ("value", "spread", "text"),
    [
        (1234.4, 500, "1234"),
        (1000000.123, 0.5, "1000000.123"),
        (-2.5e-9, 1e-9, "-2.500e-09"),
        (0.0, 0.0, "0.000"),
    ],
)
def test_numbers_show_enough_digits_to_tell_levels_apart(value, spread, text):
    assert number(value, spread) == text


def test_the_text_gives_levels_and_failures(facts):
    text = format_summary(facts)
    row = next(line.split() for line in text.splitlines() if line.split()[:1] == ["1e-4"])
    tails = facts["outputs"]["load"]["tails"][3]
    expected = [x for t in (tails["lower"], tails["upper"]) for x in (t["level"], *t["band"])]
    assert [float(x) for x in row[1:] if x != "to"] == pytest.approx(expected, rel=1e-3)
    assert "at 500 events a year" in text
    assert "runs 14, 15, 16: <img" in text
    assert "mean response" not in text
    assert text.replace("\n", "").isprintable()


def test_the_failing_region_is_given_as_a_percentage(facts):
    assert "about 1.2% of" in " ".join(
        format_summary({**facts, "failure_probability": 0.0123}).split()
    )


def test_no_text_reaches_the_terminal_as_a_control_code(facts):
    code = "\x1b]0;title\x07\u202e"
    output = {**facts["outputs"]["load"], "warnings": [code]}
    runs = [{**facts["runs"][-1], "reason": code}]
    text = format_summary({**facts, "outputs": {code: output}, "runs": runs})
    assert text.count("\\x1b]0;title\\x07\\u202e") == 3

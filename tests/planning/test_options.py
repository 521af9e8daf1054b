"""Each option means the same on every way in."""

import inspect
import json
import math

import pandas as pd
import pytest
from scipy import stats

import botorch_extreme as bx
from botorch_extreme.ax.nodes import state_of
from botorch_extreme.cli.study_file import StudyFile
from botorch_extreme.planning.options import OPTIONS
from botorch_extreme.study.study import engine_of
from scripts import options_page

FULL_EFFORT = False
INPUTS = bx.Independent({"x": stats.norm(0.0, 1.0)})
FILE = 'budget = 6\ninputs.x = { distribution = "norm", loc = 0.0, scale = 1.0 }\n'
UNUSUAL = {
    "seed": 7,
    "outputs": ["load"],
    "focus": [2.0, math.inf],
    "range": [-9.0, math.inf],
    "candidates": "cases.csv",
    "initial_runs": 3,
    "core_runs": 1,
    "design": "lhs",
    "core_criterion": "qPdfL1",
    "criterion": "qAsymptoticLogPdf",
    "scout": False,
    "exact": True,
    "refit_every": 2,
    "variance": "closed_form",
    "output_transform": "none",
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"x": [-2.5, -1.0, 0.0, 0.5, 1.5, 3.0, 99.0]}).to_csv("cases.csv", index=False)


def from_file(tmp_path, **options):
    keys = {"simulator.outputs" if k == "outputs" else k: v for k, v in options.items()}
    lines = [f"{key} = {json.dumps(value)}\n" for key, value in keys.items()]
    (tmp_path / "study.toml").write_text(FILE + "".join(lines).replace("Infinity", "inf"))
    return StudyFile(tmp_path / "study.toml").study()


def test_every_option_reaches_the_strategy_on_every_way_in(tmp_path):
    with_own_tests = {"stochastic", "fidelities", "surrogate", "quantities", "limits"}
    with_own_tests |= {"minimize", "constraints", "gradients"}
    assert {*with_own_tests, *UNUSUAL} == set(OPTIONS)
    assert set(OPTIONS) < set(inspect.signature(bx.extreme_strategy).parameters)
    expected = state_of(bx.extreme_strategy(INPUTS, **UNUSUAL)).stored
    usual = state_of(bx.extreme_strategy(INPUTS)).stored
    assert all(expected[name] != usual.get(name) for name in UNUSUAL)
    studies = [
        bx.Study(INPUTS, **UNUSUAL),
        bx.estimate(lambda x: x, INPUTS, 3, directory="kept", progress=False, **UNUSUAL),
        bx.Study.open("kept"),
        from_file(tmp_path, **UNUSUAL),
    ]
    for study in studies:
        assert study.outputs == ["load"]
        stored = engine_of(study).options.encode()
        assert stored | {"inputs": expected["inputs"]} == expected


@pytest.mark.parametrize(
    "bad",
    [{"seed": -1}, {"core_runs": 1.5}, {"focus": "12"}, {"design": "grid"}, {"scout": "no"}],
    ids=str,
)
def test_a_bad_value_gets_the_same_message_on_every_way_in(tmp_path, bad):
    with pytest.raises((TypeError, ValueError), match=next(iter(bad))) as first:
        bx.extreme_strategy(INPUTS, **bad)
    for way in (
        lambda: bx.Study(INPUTS, directory="new", **bad),
        lambda: from_file(tmp_path, **bad),
    ):
        with pytest.raises((TypeError, ValueError)) as other:
            way()
        assert str(other.value).endswith(str(first.value))
    assert not list(tmp_path.glob("*/journal.jsonl"))


def test_an_open_end_of_the_focus_is_stored():
    bx.Study(INPUTS, focus=(2, None), directory="kept")
    assert engine_of(bx.Study.open("kept")).options.focus == (2, math.inf)


def test_none_stands_for_the_default():
    given = bx.extreme_strategy(INPUTS, **dict.fromkeys(OPTIONS) | {"seed": 0})
    assert state_of(given) == state_of(bx.extreme_strategy(INPUTS, seed=0))


def test_a_journal_without_the_defaults_is_not_written_to(tmp_path):
    bx.Study(INPUTS, seed=0, directory="kept")
    journal = tmp_path / "kept" / "journal.jsonl"
    header, settings = journal.read_text().splitlines()
    journal.write_text(text := f"{header}\n{json.dumps(json.loads(settings) | {'options': {}})}\n")
    bx.Study(INPUTS, directory="kept")
    assert journal.read_text() == text


def test_the_manuals_table_is_current():
    assert options_page.PAGE.read_text(encoding="utf-8") == options_page.page(), "Run make options."

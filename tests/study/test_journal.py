import json
import shutil
from pathlib import Path

import pytest

import botorch_extreme as bx
from botorch_extreme.study import JournalError
from botorch_extreme.study.storage.journal import Journal

# Written in format 1. Every later release must open it as it is: never write it again.
STORED = Path(__file__).with_name("stored_study")


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(STORED, tmp_path / "study")


def test_the_stored_study_opens_and_carries_on(folder):
    study = bx.Study.open(folder)
    runs = study.runs
    assert (study.inputs.names, study.outputs, study.seed) == (["height", "bolts"], ["load"], 7)
    assert list(runs["status"]) == [
        *["completed", "completed", "failed", "completed", "completed"],
        *["interrupted", "pending", "completed"],
    ]
    done = runs[runs["status"] == "completed"]
    assert list(done["load"]) == list(done["height"] ** 2 / done["bolts"])
    assert runs["load_sem"][7] == 0.01
    assert runs["reason"][2] == "RuntimeError: the mesh is tangled"
    assert study.distribution().predict(done[:1]) == pytest.approx(done["load"][0], rel=0.05)
    assert list(study.ask().index) == [8]
    assert (
        (folder / "journal.jsonl").read_bytes().startswith((STORED / "journal.jsonl").read_bytes())
    )


def test_a_journal_cut_at_any_byte_keeps_its_whole_records(tmp_path):
    records = [{"n": n, "text": "é\n"} for n in range(3)]
    data = "".join(json.dumps(record) + "\n" for record in records).encode()
    for cut in range(len(data) + 1):
        (tmp_path / "j").write_bytes(data[:cut])
        journal, whole = Journal(tmp_path / "j"), records[: data[:cut].count(b"}")]
        assert [record for _, record in journal.read()] == whole
        journal.append({"n": "next"})
        assert journal.read() == [(len(whole) + 1, {"n": "next"})]
        lines = (tmp_path / "j").read_text().splitlines()
        assert list(map(json.loads, lines)) == [*whole, {"n": "next"}]


def test_a_broken_last_line_is_set_aside(folder):
    with (folder / "journal.jsonl").open("ab") as file:
        file.write(b'{"record": "ru\0\0\0\n')
    bx.Study.open(folder).tell(bx.Study.open(folder).runs[:1].assign(height=1.5))
    assert len(bx.Study.open(folder).runs) == 9
    assert b'"ru\0' in (folder / "journal.torn").read_bytes()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format": 1', '"format": 3', "newer.*Upgrade"),
        ('"status": "failed"', '"status": "fai', r"Line 8 .* damaged"),
        ('"status": "failed"', '"status": "odd"', r"Line 8 .* damaged"),
        ('"run": 1,', '"run": 5,', r"Line 5 .* damaged"),
    ],
)
def test_a_newer_or_damaged_journal_is_refused(folder, old, new, message):
    path = folder / "journal.jsonl"
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(JournalError, match=message):
        bx.Study.open(folder)


def test_opening_nothing_makes_nothing(tmp_path):
    with pytest.raises(JournalError, match="no study"):
        bx.Study.open(tmp_path / "absent")
    assert not (tmp_path / "absent").exists()

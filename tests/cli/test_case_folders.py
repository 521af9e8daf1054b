"""Case folders, formats, changes in mid-study, and reading finished runs again."""

import errno
import fcntl
import os
import shutil
from pathlib import Path

import pytest

import botorch_extreme as bx
from botorch_extreme.cli.schema import StudyFileError
from botorch_extreme.cli.study_file import StudyFile
from tests.cli.test_commands import call
from tests.cli.test_workflow import edit
from tests.study import children
from tests.study.children import finish, start, wait_for

STUDY = """
budget = 4
initial_runs = 4
seed = 0
inputs.speed = { distribution = "normal", mean = 7, std = 1 }
[simulator]
command = ["./Allrun", "{study_dir}"]
templates = { "." = "case" }
[outputs.drag]
file = "out/forces.dat"
column = "Fx"
take = "max"
"""
ALLRUN = """#!/bin/sh
cd "$(dirname "$0")" && mkdir -p out && echo run >> "$1/calls"
speed=$(cat system/inlet)
printf 't Fx Fy\\n0 1 2\\n1 %s -%s\\n' "${speed}" "${speed}" > out/forces.dat
"""


@pytest.fixture(autouse=True)
def case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("case/system").mkdir(parents=True)
    Path("case/system/inlet").write_text("{speed}\n")
    Path("case/Allrun").write_text(ALLRUN)
    Path("case/Allrun").chmod(0o755)
    Path("study.toml").write_text(STUDY)


def run(**options):
    return StudyFile(Path("study.toml")).run(progress=False, **options).runs


def solved():
    return len(Path("calls").read_text().split())


def test_each_run_gets_its_own_copy_of_a_case_folder(caplog):
    Path("case/constant/empty").mkdir(parents=True)
    Path("case/constant/table.bin").write_bytes(b"\0\xff{speed}")
    Path("case/constant/latest").symlink_to("../system/inlet")
    Path("case/constant/mesh").mkdir()
    Path("case/constant/mesh/points").write_text("{speed}")
    Path("case/out").mkdir()
    Path("case/out/forces.dat").write_text("t Fx\n0 999\n")
    edit("templates =", 'links = { "constant/mesh" = "case/constant/mesh" }\ntemplates =')
    runs, folder = run(), Path("study_results/runs/0002")
    assert list(runs["drag"]) == list(runs["speed"])
    assert (folder / "constant/empty").is_dir()
    assert (folder / "constant/table.bin").read_bytes() == b"\0\xff{speed}"
    assert float((folder / "constant/latest").read_text()) == runs["speed"][2]
    assert (folder / "constant/mesh").readlink() == Path("case/constant/mesh").absolute()
    assert Path("case/system/inlet").read_text() == "{speed}\n"
    assert "old results, which runs do not get: out/forces.dat" in caplog.text
    Path("case/constant/mesh/points").write_text("finer")
    with pytest.raises(StudyFileError, match=r'solver has changed.*"constant/mesh"'):
        run()


def test_old_results_in_the_case_are_never_read_as_a_runs_own():
    Path("case/old.dat").write_text("t Fx\n0 999\n")
    run()
    edit("out/forces.dat", "old.dat")
    with pytest.raises(StudyFileError, match="did not write it"):
        StudyFile(Path("study.toml")).study()
    assert "old.dat cannot be read" in call("check", "study.toml", code=1).stderr
    Path("case/latest").symlink_to(".")
    edit('"old.dat"', '"latest/old.dat"')
    assert "did not write it" in call("check", "study.toml", code=1).stderr


def test_the_study_file_may_lie_in_the_case_folder():
    edit('"case"', '"."')
    edit("{study_dir}", "{study_dir}/..")
    shutil.move("study.toml", "case")
    for _ in range(2):
        StudyFile(Path("case/study.toml")).run(progress=False)
    assert solved() == 4
    assert not list(Path("case/study_results/runs/0003").glob("study*"))


def test_a_solver_that_changes_a_shared_file_stops_the_study():
    Path("mesh").write_text("points")
    edit("templates =", 'links = { mesh = "mesh" }\ntemplates =')
    edit("speed=", "echo renumbered >> mesh; speed=", "case/Allrun")
    with pytest.raises(bx.SimulatorError, match="copy it in place of linking"):
        run()
    assert list(bx.Study.open("study_results").runs["status"]) == ["interrupted"]


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("case/system/inlet", "{speed}", "{sped}", r"Did you mean \{speed\}"),
        ("case/system/inlet", "{speed}", "{speed:6.4f}", "would shift the next field"),
        ("case/system/inlet", "{speed}", "{speed:.0f}", "rounds it away"),
        ("study.toml", '"./Allrun"', '"system/inlet"', "not executable"),
        ("study.toml", '"./Allrun"', '"/usr/bin/sbatch", "--wait"', r"\[simulator.slurm\]"),
        ("study.toml", "templates =", 'links = { out = "case" }\ntemplates =', "hold the results"),
        (
            "study.toml",
            "templates =",
            'markers = ["a", "b"]\ntemplates =',
            "signs before and after",
        ),
        ("study.toml", "templates =", 'slurm.array = "1-4"\ntemplates =', "`array` cannot be set"),
        ("study.toml", "templates =", 'slurm.qos = "a\\nb"\ntemplates =', "one line of text"),
        ("study.toml", "templates =", "slurm.workers = 8\ntemplates =", "belongs under"),
        ("study.toml", 'take = "max"', 'formula = "2 * x"', "not read from a file"),
        ("study.toml", 'take = "max"', "probability = 0.1", "needs an `upper_limit`"),
        ("study.toml", 'take = "max"', 'take = "max"\nblocks = "all"', "needs `after`"),
        ("study.toml", 'take = "max"', 'take = "max"\nrange = [1, 0]', "low below high"),
        ("study.toml", 'column = "Fx"', "pattern = '(a)(b)'", "just one group"),
        ("study.toml", 'column = "Fx"', "pattern = '('", "no regular expression"),
        ("study.toml", 'column = "Fx"', 'after = "x"\nends_at = 3', "needs a `column`"),
    ],
)
def test_a_mistake_is_refused_before_any_run(file, old, new, message):
    edit(old, new, file)
    with pytest.raises(StudyFileError, match=message):
        run()
    assert not Path("study_results").exists()


def test_other_markers_and_a_coarse_format(caplog):
    edit("templates =", 'markers = ["<<", ">>"]\ntemplates =')
    edit("{speed}", "<<speed:.1f>>", "case/system/inlet")
    edit("speed=", ": {speed} {sped}; speed=", "case/Allrun")
    runs = run()
    assert list(runs["drag"]) == list(runs["speed"].round(1))
    assert "makes the results rough" in caplog.text


def test_check_shows_a_standard_error_and_tries_far_out():
    edit("printf", 'echo "{\\"lift\\": [$speed, 0.25]}"; printf', "case/Allrun")
    edit("[outputs.drag]", "[outputs.lift]\nrange = [0, 10]\n[outputs.drag]")
    assert "lift = 7.0 (with a standard error of 0.25)" in call("check", "study.toml").stdout
    assert "drag = 8.5" in call("check", "study.toml", "--at", "speed=8.5").stdout
    far = call("check", "study.toml", "--far", code=1)
    assert "drag = 3.0" in far.stdout
    assert "far above the medians. The result is outside its range: lift is 11" in far.stderr
    assert "Did you mean `speed`" in call("check", "study.toml", "--at", "sped=1", code=2).stderr


def test_corrected_keys_and_new_outputs_are_read_from_the_kept_folders():
    edit('"Fx"', '"Fz"')
    with pytest.raises(bx.SimulatorError, match="no column 'Fz'"):
        run()
    edit('"Fz"', '"Fy"')
    assert list(run()["drag"]) == [2] * 4
    edit('"Fy"', '"Fx"')
    runs = StudyFile(Path("study.toml")).study().runs  # as `report` does
    assert list(runs["drag"]) == list(runs["speed"])

    journal = Path("study_results/journal.jsonl").read_bytes()
    edit('"Fx"', '"Fq"')
    with pytest.raises(StudyFileError, match="nothing was changed"):
        run()
    assert Path("study_results/journal.jsonl").read_bytes() == journal
    edit('"Fq"', '"Fx"')

    call("withdraw", "study.toml", 1)
    edit(
        "[outputs.drag]",
        '[outputs.lift]\nfile = "out/forces.dat"\ncolumn = 3\ntake = "min"\n[outputs.drag]',
    )
    runs = run().drop(1)
    assert list(runs["lift"]) == list(-runs["speed"])
    assert (solved(), run()["status"][1]) == (4, "failed")

    shutil.rmtree("study_results/runs/0002")
    edit('take = "min"', 'take = "last"')
    with pytest.raises(StudyFileError, match="folder of run 2 is no longer"):
        run()
    assert run(on_change="keep").drop(1).equals(runs)


def test_a_key_that_is_added_later_fails_the_runs_that_stopped_early(caplog):
    Path("case/log.solver").write_text("Converged\n")
    edit("printf", "case $PWD in *2) echo Diverged > log.solver;; esac; printf", "case/Allrun")
    run()
    edit("templates =", 'fail_on = ["diverged"]\ntemplates =')
    assert list(run()["status"]) == ["completed", "completed", "failed", "completed"]
    assert "Run 2 has now failed: log.solver holds" in caplog.text
    assert solved() == 4


def test_resuming_a_finished_study_writes_nothing():
    most = run()["speed"].max() - 1e-6
    edit('take = "max"', f'take = "max"\nrange = [0, {most}]')
    assert set(run()["status"]) == {"completed", "failed"}
    journal = Path("study_results/journal.jsonl").read_bytes()
    run()
    assert Path("study_results/journal.jsonl").read_bytes() == journal


def test_what_an_old_solver_left_is_not_read_for_a_new_one():
    edit('"Fx"', '"Fz"')
    with pytest.raises(bx.SimulatorError):
        run()
    edit("{speed}", "{speed}e1", "case/system/inlet")
    edit('"Fz"', '"Fx"')
    runs = run()
    assert list(runs["drag"]) == pytest.approx(list(10 * runs["speed"]))


@pytest.mark.parametrize("driver_lives", [True, False])
def test_solvers_are_not_mixed_before_the_first_result(tmp_path, driver_lives):
    file = children.write_study(tmp_path, 2, workers=2)
    (tmp_path / "hold").touch()
    driver = start(children.run_solver, tmp_path)
    try:
        wait_for(lambda: len(children.calls(tmp_path)) == 2)
        edit('"{a}", "{b}"', '"{b}", "{a}"')
        if not driver_lives:
            driver.kill()
            finish(driver)
        assert "solver has changed" in call("run", file, code=2).stderr
        refusal = call("run", file, "--on-change", "restart", code=2).stderr
        assert ("another process" if driver_lives else "`cancel`") in refusal
        call("cancel", file, code=2 if driver_lives else 0)
    finally:
        (tmp_path / "hold").unlink()
    assert finish(driver) == (0 if driver_lives else -9)
    runs = run(on_change="restart")
    assert list(runs["output"]) == list(runs["b"] + 2 * runs["a"])
    assert Path("study_results.1").exists() == driver_lives


def test_a_changed_script_is_pointed_out(tmp_path, caplog):
    children.write_study(tmp_path, 2)
    edit("command = [", 'command = ["env", "A=1", ')
    run()
    edit("a + 2 * b", "a + 3 * b", "solver.py")
    run()
    assert "solver.py has changed since the earlier runs" in caplog.text


def test_a_file_system_with_no_locks_is_refused_by_name(monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr(fcntl, "flock", unsupported)
    with pytest.raises(StudyFileError, match=r"on the \S+ file system at /.*no file locks"):
        run()
    assert not Path("calls").exists()

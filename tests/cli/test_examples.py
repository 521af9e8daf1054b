"""The examples with real solvers, as the README runs them, against closed forms."""

import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats
from typer.testing import CliRunner

from botorch_extreme import Study, cli
from botorch_extreme.cli.study_file import StudyFile
from botorch_extreme.report import summary
from tests.programs import needed

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(example, tmp_path):
    folder = tmp_path / example
    shutil.copytree(EXAMPLES / example, folder, ignore=shutil.ignore_patterns("*_results"))
    for command in ("check", "run"):
        result = CliRunner().invoke(cli.app, [command, str(folder / "study.toml")])
        assert result.exit_code == 0, result.output
    study = Study.open(folder / "study_results")
    (output,) = summary(study)["outputs"].values()
    return study.runs, output


def test_calculix_bends_a_cantilever_as_beam_theory_does(tmp_path):
    needed("ccx")
    runs, output = run("cantilever", tmp_path)

    def deflection(force, modulus, height):
        return 4 * force * 1000.0**3 / (modulus * 30 * height**3)

    ratio = runs["deflection"] / deflection(runs["force"], runs["modulus"], runs["height"])
    assert list(ratio) == pytest.approx([1] * 20, rel=0.01)
    # The force that bends it 9 mm, at each stiffness, and the Gumbel probability of passing that.
    z, w = np.polynomial.hermite_e.hermegauss(30)
    spread, scale = np.sqrt(np.log(1 + 0.03**2)), 75 * np.sqrt(6) / np.pi
    modulus, height = 210000 * np.exp(spread * z[:, None] - spread**2 / 2), 40 + 0.5 * z
    force = 9 / (ratio.mean() * deflection(1, modulus, height))
    truth = w @ stats.gumbel_r.sf(force, 500 - np.euler_gamma * scale, scale) @ w / w.sum() ** 2
    (limit,) = output["limits"]
    assert limit["probability"] == pytest.approx(truth, rel=0.05)
    assert limit["band"][0] < truth < limit["band"][1]
    assert ratio.mean() * deflection(**limit["likeliest_input"]) == pytest.approx(9, rel=0.01)
    assert output["sensitivity"]["inputs"]["force"]["first"] > 0.85


def test_calculix_gives_the_lightest_section_that_beam_theory_does(tmp_path):
    needed("ccx")
    shutil.copytree(EXAMPLES, tmp_path / "all", ignore=shutil.ignore_patterns("*_results"))
    study = StudyFile(tmp_path / "all" / "sizing" / "study.toml").run(progress=False)
    runs, best = study.runs, study.best_design()
    ratio = runs.eval("deflection * modulus * width * height**3 / (4e9 * force)").median()
    z, w = np.polynomial.hermite_e.hermegauss(30)
    spread, scale = np.sqrt(np.log(1 + 0.03**2)), 75 * np.sqrt(6) / np.pi

    def chance(width, height):
        stiffness = 210000 * np.exp(spread * z[:, None] - spread**2 / 2) * (height + 0.5 * z) ** 3
        force = 9 * width * stiffness / (4e9 * ratio)
        return w @ stats.gumbel_r.sf(force, 500 - np.euler_gamma * scale, scale) @ w / w.sum() ** 2

    width = optimize.brentq(lambda width: chance(width, 2.5 * width) - 1e-4, 15, 30)
    assert chance(**best.values) < 1.05e-4
    assert best.cost < 1.02 * 7.85e-3 * 2.5 * width**2


def test_ngspice_overshoots_as_a_second_order_system_does(tmp_path):
    needed("ngspice")
    runs, output = run("overshoot", tmp_path)

    def peak(damping):
        return 1 + np.exp(-np.pi * damping / np.sqrt(1 - damping**2))

    damping = runs["resistance"] / 2 * np.sqrt(runs["capacitance"] / runs["inductance"])
    assert list(runs["peak"]) == pytest.approx(list(peak(damping)), rel=1e-3)
    # The damping ratio is a normal resistance times a lognormal factor.
    least = optimize.brentq(lambda damping: peak(damping) - 1.3, 0.1, 0.9)
    of_l, of_c = np.log(1 + 0.07**2), np.log(1 + 0.1**2)
    z, w = np.polynomial.hermite_e.hermegauss(60)
    factor = 0.005 * np.exp((of_l - of_c) / 4 + z * np.sqrt(of_l + of_c) / 2)
    truth = w @ stats.norm.cdf(least / factor, 100, 5) / w.sum()
    (limit,) = output["limits"]
    assert limit["probability"] == pytest.approx(truth, rel=0.1)
    assert limit["reliability_index"] == pytest.approx(stats.norm.isf(truth), abs=0.03)


def test_ngspices_whole_curves_end_in_a_verdict_on_the_system(tmp_path):
    needed("ngspice")
    shutil.copytree(EXAMPLES / "filter", tmp_path, dirs_exist_ok=True)
    file = tmp_path / "study.toml"
    assert "overshoot = 16.35" in CliRunner().invoke(cli.app, ["check", str(file)]).stdout
    file.write_text(file.read_text().replace("budget = 24", "budget = 16\ninitial_runs = 14"))
    study = StudyFile(file).run(progress=False)
    facts = summary(study)

    R, L, C = study.inputs.sample(100_000, seed=0).numpy().T[:, :, None]
    t, decay = 1e-6 * np.arange(90), R / (2 * L)
    frequency = np.sqrt(1 / (L * C) - decay**2)
    sine, cosine = (np.exp(-decay * t) * wave(frequency * t) for wave in (np.sin, np.cos))
    error, current = -100 * (cosine + decay / frequency * sine), 1e3 * sine / (L * frequency)
    fails = [error.max(1) > 26, abs(error[:, 60:]).max(1) > 7, current.max(1) > 6.2]
    truths = np.mean([*fails, np.any(fails, axis=0)], axis=1)
    assert [row["name"] for row in facts["reliability"]] == [
        "overshoot",
        "ringing",
        "inrush",
        "any",
    ]
    assert [row["probability"] for row in facts["reliability"]] == pytest.approx(truths, rel=0.3)
    assert facts["reliability"][-1]["band"][1] < facts["reliability"][-1]["target"] == 1e-2
    assert "ngspice-" in facts["setting"]["solver_version"]
    assert list(facts["setting"]["files"]) == ["filter.cir"]


def test_a_measurement_that_ngspice_could_not_make_is_no_result(tmp_path):
    needed("ngspice")
    (tmp_path / "deck").write_text("""a charging node
.param cload=1n
V1 in 0 PULSE(0 {supply} 0 1n 1n 1 2)
R1 in out {rload}
C1 out 0 {cload}
.control
tran 10n 10u
meas tran delay when v(out)=0.7
quit
.endc
.end
""")
    (file := tmp_path / "study.toml").write_text("""
        budget = 8
        initial_runs = 8
        seed = 0
        inputs.rload = 1000
        inputs.supply = { distribution = "normal", mean = 0.9, std = 0.2 }
        simulator = { command = ["ngspice", "-b", "rc.cir"], templates = { "rc.cir" = "deck" } }
        outputs.delay.after = "delay"
    """)
    runs = StudyFile(file).run(progress=False).runs
    reached = runs[runs["supply"] > 0.7]
    assert 0 < len(reached) < 8
    assert list(runs["status"] == "completed") == list(runs["supply"] > 0.7)
    theory = -1e-6 * np.log(1 - 0.7 / reached["supply"])
    assert list(reached["delay"]) == pytest.approx(list(theory), rel=0.01)


def test_the_openfoam_case_obeys_reynolds_similarity():
    """At one Reynolds number, the steady force goes as the square of the speed."""
    if not (shutil.which("icoFoam") and "WM_PROJECT_DIR" in os.environ):
        pytest.skip("This test needs OpenFOAM's environment. It is too large a program for CI.")

    def force(speed):
        at = ["--at", f"speed={speed}", "--at", f"viscosity={speed / 100}"]
        shown = CliRunner().invoke(cli.app, ["check", str(EXAMPLES / "cavity/study.toml"), *at])
        return float(re.search(r"force = (\S+)", shown.stdout)[1])

    assert force(1.4) / force(0.7) == pytest.approx(4, rel=0.01)

"""Our side of the route to DualSPHysics. That program is not run."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from typer.testing import CliRunner

from botorch_extreme import cli

EXAMPLES = Path(__file__).parents[2] / "examples"
# As ComputeForces writes it, with the unit of two dimensions or of three.
FORCES = """\
Part;Time [s];Np;ForceFluid.x [N];ForceFluid.y [N];ForceFluid.z [N];ForceFluid [N]
0;0;4641;0;0;-1.67e+07;1.67e+07
1;0.100012;4641;612345.5;0;-1.68e+07;1.68112e+07
2;0.200007;4641;-7.654321e+05;0;-1.66e+07;1.66176e+07
3;0.300001;4641;1200.25;0;-1.67e+07;1.67e+07
"""


@pytest.mark.parametrize("unit", ["[N/m]", "[N]"])
def test_the_study_file_fills_the_case_and_reads_the_peak_force(unit, tmp_path):
    for name in ("tank", "dualsphysics"):
        ignored = shutil.ignore_patterns("*_results")
        shutil.copytree(EXAMPLES / name, tmp_path / name, ignore=ignored)
    folder = tmp_path / "dualsphysics"
    (folder / "solver.py").write_text(
        "import pathlib, shutil\n"
        "pathlib.Path('out').mkdir()\n"
        f"pathlib.Path('out/Force.csv').write_text({FORCES.replace('[N]', unit)!r})\n"
        f"shutil.copy('Tank_Def.xml', {str(folder)!r})\n"
    )
    result = CliRunner().invoke(cli.app, ["check", str(folder / "study.toml")])
    assert result.exit_code == 0, result.output
    assert re.search(r"force\D+765,?432", result.output)
    case = ElementTree.parse(folder / "Tank_Def.xml")
    assert float(case.find(".//definition").get("dp")) in (0.5, 1.0)


def test_the_solver_writes_the_cases_motion_and_names_the_missing_programs(tmp_path):
    done = subprocess.run(
        [sys.executable, EXAMPLES / "dualsphysics" / "solver.py", "60", "8"],
        cwd=tmp_path,
        env=os.environ | {"PATH": str(tmp_path)},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 1
    assert "Not found: GenCase_linux64" in done.stderr
    flap = ElementTree.parse(EXAMPLES / "dualsphysics" / "tank.template").find(".//mvrotfile")
    time, angle = np.loadtxt(tmp_path / "out" / flap.find("file").get("name")).T
    assert flap.get("anglesunits") == "degrees"
    assert time[-1] < float(flap.get("duration"))
    assert 3 < abs(angle).max() < 10

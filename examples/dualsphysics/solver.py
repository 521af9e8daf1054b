"""One run of DualSPHysics: write the flap's motion, make the particles, solve, and sum the force.

It takes a wave group's length and amplitude, and needs Tank_Def.xml in the current folder.
"""

import shutil
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

from botorch_extreme.problems import WaveGroup, paddle_motion, write_flap_angles

PROGRAMS = ("GenCase_linux64", "DualSPHysics5.4CPU_linux64", "ComputeForces_linux64")
DEPTH, DISTANCE, BASE_MK = 62.0, 120.0, 20  # as in tank.template


def main(length, amplitude):
    group = WaveGroup(length=length, amplitude=amplitude, period=10.0, depth=DEPTH)
    motion = paddle_motion(group, distance=DISTANCE, dt=0.02)
    Path("out").mkdir(exist_ok=True)
    for path in ("flap.dat", "out/flap.dat"):  # beside the definition, and beside the case
        write_flap_angles(motion, path)

    if missing := [name for name in PROGRAMS if not shutil.which(name)]:
        sys.exit(f"Not found: {', '.join(missing)}. Put DualSPHysics's bin/linux on the PATH.")
    gencase, solver, compute_forces = PROGRAMS
    subprocess.run([gencase, "Tank_Def", "out/Tank"], check=True)
    end = motion.attrs["focus_time"] + 7.0
    subprocess.run([solver, "out/Tank", "out", f"-tmax:{end:g}"], check=True)
    # GenCase renumbers the blocks of particles, and ComputeForces wants the new number.
    base = ElementTree.parse("out/Tank.xml").find(f".//particles/fixed[@mkbound='{BASE_MK}']")
    options = ["-dirdata", "out/data", f"-onlymk:{base.get('mk')}", "-savecsv", "out/Force"]
    subprocess.run([compute_forces, *options], check=True)


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))

"""All of the tank that needs no PySPH. `make tank` checks the flow itself."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import spatial

from benchmarks.tank_theory import block_loads
from botorch_extreme.problems import WaveGroup, paddle_motion
from botorch_extreme.problems.tank.__main__ import main
from botorch_extreme.problems.tank.layout import lay_out
from botorch_extreme.problems.tank.solver import END, START, flap_motion, history_of, peaks

WEIGHT = 1025 * 9.81
BEACH = 62 / np.tan(np.radians(17.5))


@pytest.mark.parametrize("spacing", [4.13, 1.77])
def test_a_section_holds_the_right_water_around_the_base(spacing):
    empty, full = (lay_out(spacing, None, structure) for structure in (False, True))
    area = (50 - empty.hinge + BEACH / 2) * 62
    assert empty.water.shape[1] * empty.volume == pytest.approx(area, rel=0.005)
    displaced = (empty.water.shape[1] - full.water.shape[1]) * full.volume
    assert displaced == pytest.approx(45 * 25, rel=0.01)
    assert empty.structure.size == 0
    assert full.structure[0].min() == pytest.approx(-full.structure[0].max())


def test_a_tank_with_a_width_holds_the_base_and_three_columns():
    empty, full = (lay_out(2.48, 70.0, structure) for structure in (False, True))
    displaced = (empty.water.shape[1] - full.water.shape[1]) * full.volume
    top = 10 - 6 * 37 / 42.5  # a column's diameter at the surface
    columns = 3 * np.pi / 12 * 37 * (10**2 + 10 * top + top**2)
    assert displaced == pytest.approx(np.pi * 22.5**2 * 25 + columns, rel=0.03)
    x, _, z = full.structure[:, abs(full.structure[1] - 40) < 1.3]
    for centre in [(-15, 0), (7.5, 13), (7.5, -13)]:
        assert np.hypot(x - centre[0], z - centre[1]).min() < 2


@pytest.mark.parametrize(("width", "dimensions"), [(None, 2), (72.0, 3)])
def test_the_walls_fill_the_kernel_of_every_deep_particle(width, dimensions):
    layout = lay_out(4.13, width, True)
    everything = np.hstack([layout.water, layout.flap, layout.structure, layout.walls]).T
    assert len(np.unique(everything, axis=0)) == len(everything)
    radius = 4 * 4.13
    deep = layout.water.T[layout.water[1] < 62 - radius]
    counts = spatial.KDTree(everything).query_ball_point(deep, radius, return_length=True)
    ball = np.pi * radius**2 if dimensions == 2 else 4 / 3 * np.pi * radius**3
    assert counts.min() == counts.max() == pytest.approx(ball / layout.volume, rel=0.1)


@pytest.mark.parametrize("length", [12.0, 60.0, 360.0])
def test_the_flap_starts_from_rest_and_then_makes_the_group(length):
    group = WaveGroup(length=length, amplitude=8.0, period=10.0, depth=62.0)
    flap = flap_motion(group, 120.0, np.arange(START, END, 0.02))
    assert [flap(START + 1), flap(START + 1, 1)] == pytest.approx([0, 0], abs=1e-9)
    whole = paddle_motion(group, distance=120.0, dt=0.05)
    time = whole["time"] - whole.attrs["focus_time"]
    late = time.between(START + 10, END - 1)
    assert flap(time[late]) == pytest.approx(whole["displacement"][late], abs=1e-3)


def test_the_peaks_keep_the_waves_and_lose_the_sound():
    times = np.arange(START, END + 0.02, 0.02)
    wave = -np.cos(2 * np.pi * times / 10) / np.cosh(times / 8)
    sound = 2 * np.sin(2 * np.pi * 1.1 * times)
    rows = np.column_stack([wave + sound, 3 * wave, 62 + wave, abs(wave)])
    history = history_of(times, rows, END)
    assert peaks(history) == pytest.approx({"force": 1, "moment": 3}, rel=0.005)
    assert history["elevation"].min() == pytest.approx(-1, abs=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--spacing", "20"], "too coarse .* Use 8 m or less"),
        (["--spacing", "0.01"], "particles, and the limit is .* Raise the spacing"),
        (["--spacing", "nan"], "spacing"),
        (["--width", "50"], "no water beside the base. Use 61 m or more"),
        (["--amplitude", "60"], "lean .* degrees.* Lower the amplitude"),
        (["--length", "-1"], "length"),
        (["--history", "absent/history.csv"], "no folder absent"),
    ],
)
def test_a_bad_run_is_refused_with_its_cure(options, message):
    with pytest.raises(SystemExit, match=message):
        main(["--length", "60", "--amplitude", "4", "--spacing", "4", *options])


def test_without_pysph_the_solver_says_how_to_get_it():
    code = (
        "import runpy, sys; sys.modules['pysph'] = None\n"  # as if absent, wherever this runs
        "try: runpy.run_module('botorch_extreme.problems.tank', run_name='__main__')\n"
        "finally: print(sorted({'ax', 'torch', 'botorch_extreme.inputs'} & set(sys.modules)))"
    )
    options = ["--length", "60", "--amplitude", "4", "--spacing", "4"]
    done = subprocess.run(
        [sys.executable, "-c", code, *options], capture_output=True, text=True, check=False
    )
    assert done.returncode == 1
    assert "pip install '.[sph]'" in done.stderr
    assert "Traceback" not in done.stderr
    assert done.stdout.strip() == "[]", "Every run would wait for these to load."


class TestTheLinearTheoryThatChecksTheTank:
    def test_a_flat_block_feels_the_undisturbed_pressure(self):
        k, half, height = 0.04, 22.5, 0.02
        bed = WEIGHT / np.cosh(k * 62)
        force = -2j * bed * np.sin(k * half) * height
        moment = 2j * bed * (np.sin(k * half) / k**2 - half * np.cos(k * half) / k)
        found = block_loads(k, length=2 * half, height=height, depth=62.0)
        assert list(found) == pytest.approx([force, moment], rel=0.01)

    def test_a_block_up_to_the_surface_is_a_wall_with_a_standing_wave(self):
        k = 0.04
        force, _ = block_loads(k, length=0.5, height=62.0 - 1e-4, depth=62.0)
        assert abs(force) == pytest.approx(2 * WEIGHT * np.tanh(k * 62) / k, rel=0.02)

    def test_a_thin_plate_under_long_waves_has_its_added_mass(self):
        # In a channel between two planes, the added mass is -4 rho h^2 log(cos(pi a / 2h)) / pi.
        k, height = 1e-4, 25.0
        added = -4 * 62**2 / np.pi * np.log(np.cos(np.pi * height / (2 * 62)))
        force, _ = block_loads(k, length=1e-3, height=height, depth=62.0, modes=100)
        assert abs(force) == pytest.approx(WEIGHT * k * added, rel=0.03)

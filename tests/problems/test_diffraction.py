import logging
import sys

import numpy as np
import pytest
from scipy import special

from botorch_extreme.problems import Column, Diffraction, Platform, RegularWave, make_base_table
from botorch_extreme.problems.offshore.platform import BASE


def maccamy_fuchs(k, radius, depth):
    force = 4 * 1025 * 9.81 * np.tanh(k * depth) / k**2 / special.h1vp(1, k * radius)
    return force, force * (depth - np.tanh(k * depth / 2) / k)


@pytest.fixture
def pile():
    k = np.linspace(0.01, 0.1, 10)
    return Diffraction(k, *maccamy_fuchs(k, 0.5, 62.0), depth=62.0)


def test_capytaine_converges_to_maccamy_and_fuchs(caplog):
    k, handlers = np.array([0.01, 0.04, 0.07]), list(logging.root.handlers)
    exact = np.column_stack(maccamy_fuchs(k, 22.5, 62.0))
    errors = []
    for panel in (8.0, 4.0):
        body = Diffraction.from_cylinder(k, diameter=45.0, height=80.0, depth=62.0, panel=panel)
        errors.append(np.abs(body.transfer(k) / exact - 1).max())
    assert errors[1] < min(0.01, errors[0] / 2)
    assert not caplog.records
    assert logging.root.handlers == handlers


def test_refining_the_mesh_approaches_the_stored_table():
    stored, k = Platform.from_paper().base, np.array([0.018, 0.041, 0.058])  # between its rows
    errors = [
        np.abs(Diffraction.from_cylinder(k, **BASE, panel=panel).transfer(k) - stored.transfer(k))
        / np.abs(stored.transfer(k[0]))
        for panel in (6.0, 3.0)
    ]
    assert errors[1].max() < min(0.01, errors[0].max() / 2)
    assert stored.wavenumbers == pytest.approx(make_base_table.WAVENUMBERS)


def test_the_script_writes_a_table(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["make", str(tmp_path / "base.json"), "--panel", "12"])
    make_base_table.main()
    made, stored = Diffraction.read(tmp_path / "base.json"), Platform.from_paper().base
    assert made.force == pytest.approx(stored.force, abs=0.1 * np.abs(stored.force).max())


def test_a_thin_cylinder_feels_morisons_inertia_in_size_and_phase(pile):
    wave, times = RegularWave(amplitude=1e-3, period=10.0, depth=62.0), np.linspace(0, 10, 9)
    morison = Column(heights=[0.0], diameters=[1.0], drag=0.0).loads(wave, times)
    scale = np.abs(morison).max(axis=0)
    assert pile.loads(wave, times) / scale == pytest.approx(morison / scale, abs=2e-3)


def test_a_table_is_saved_exactly(pile, tmp_path):
    path = tmp_path / "pile.json"
    pile.write(path)
    assert (Diffraction.read(path).transfer([0.033]) == pile.transfer([0.033])).all()
    for text in (path.read_text().replace('"version": 1', '"version": 2'), "[]", "k,force"):
        path.write_text(text)
        with pytest.raises(ValueError, match="is not a table"):
            Diffraction.read(path)


def test_waves_that_the_table_does_not_cover_are_refused(pile):
    with pytest.raises(ValueError, match="too short for the table"):
        pile.loads(RegularWave(amplitude=1.0, period=4.0, depth=62.0), [0.0])
    with pytest.raises(ValueError, match="62 m of water"):
        pile.loads(RegularWave(amplitude=1.0, period=10.0, depth=30.0), [0.0])


def test_bad_input_is_refused(monkeypatch):
    with pytest.raises(ValueError, match="strictly rising"):
        Diffraction([0.2, 0.1], [1, 1], [1, 1], depth=62.0)
    with pytest.raises(ValueError, match="moment needs a finite value"):
        Diffraction([0.1, 0.2], [1, 1], [1, np.nan], depth=62.0)
    with pytest.raises(ValueError, match="limit is 20,000"):
        Diffraction.from_cylinder([0.1, 0.2], **BASE, panel=0.1)
    monkeypatch.setitem(sys.modules, "capytaine", None)
    with pytest.raises(ImportError, match=r"botorch_extreme\[capytaine\]"):
        Diffraction.from_cylinder([0.1, 0.2], **BASE, panel=5.0)
    assert Platform.from_paper()(length=100.0, amplitude=1.0)["force"] > 0

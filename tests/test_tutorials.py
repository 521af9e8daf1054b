import re
import runpy
from pathlib import Path

import jupytext
import matplotlib.pyplot as plt
import nbformat
import pytest
import torch

from tests.programs import needed

SCRIPTS = sorted((Path(__file__).parents[1] / "tutorials").glob("*.py"))
each_tutorial = pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)


def stored_cells(script):
    return nbformat.read(script.with_suffix(".ipynb"), as_version=4).cells


def test_every_notebook_has_a_script():
    assert len(SCRIPTS) >= 5
    assert [
        path.with_suffix(".py") for path in sorted(SCRIPTS[0].parent.glob("*.ipynb"))
    ] == SCRIPTS


# So few runs, or so short a table of wave groups, may fairly be called unreliable.
@pytest.mark.filterwarnings("ignore::botorch_extreme.output.ReliabilityWarning")
@each_tutorial
def test_the_shortened_script_runs(script, tmp_path, monkeypatch, capsys):
    if "ngspice" in script.read_text(encoding="utf-8"):
        needed("ngspice")
    shown = []

    def show():
        shown.append(plt.gcf())
        shown[-1].draw_without_rendering()
        plt.close("all")

    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", show)
    monkeypatch.setenv("SMOKE_TEST", "1")
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng():
        runpy.run_path(str(script))
    assert len(shown) == script.read_text(encoding="utf-8").count("plt.show()")
    assert all(ax.has_data() for figure in shown for ax in figure.axes)
    assert not re.search(r"\bnan\b", capsys.readouterr().out)


@each_tutorial
def test_the_notebook_matches_its_script(script):
    written, stored = (
        [(cell.cell_type, cell.source) for cell in cells]
        for cells in (jupytext.read(script).cells, stored_cells(script))
    )
    assert stored == written, "Run `make tutorials`."


@each_tutorial
def test_the_notebook_holds_a_clean_run_with_its_plots(script):
    cells = [cell for cell in stored_cells(script) if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    for cell in cells:
        plots = [output for output in cell.outputs if "image/png" in output.get("data", {})]
        assert len(plots) == cell.source.count("plt.show()")
        for output in cell.outputs:
            assert output.output_type != "error"
            assert output.get("name") != "stderr", output.text
    assert script.with_suffix(".ipynb").stat().st_size < 500_000

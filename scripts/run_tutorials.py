"""Remake the tutorial notebooks from their scripts, with outputs.

Give the scripts to run, or none for all of them.
"""

import os
import sys
import tempfile
from pathlib import Path

import jupytext
import nbformat
from nbclient import NotebookClient
from traitlets.config import Config

TUTORIALS = Path(__file__).parents[1] / "tutorials"


def remake(script: Path) -> None:
    """Run a script in an empty folder, and write its notebook beside it."""
    notebook = jupytext.read(script)
    for number, cell in enumerate(notebook.cells):
        cell.id, cell.metadata = f"cell-{number}", {}  # so that a rerun changes only the outputs
    notebook.metadata = {
        "kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}
    }
    with tempfile.TemporaryDirectory() as folder:
        config = Config(KernelManager={"transport": "ipc", "ip": f"{folder}/kernel"})  # no ports
        client = NotebookClient(notebook, config=config, record_timing=False, coalesce_streams=True)
        client.execute(cwd=folder)
    nbformat.write(notebook, script.with_suffix(".ipynb"))


if __name__ == "__main__":
    os.environ.pop("SMOKE_TEST", None)
    for script in [*map(Path, sys.argv[1:])] or sorted(TUTORIALS.glob("*.py")):
        print(f"Running {script.name}", flush=True)
        remake(script)

"""`botorch-extreme check`: one run at the medians, with all that went in and came out."""

from __future__ import annotations

import shlex
import tempfile
from dataclasses import replace
from pathlib import Path

from botorch_extreme.cli.study_file import StudyFile
from botorch_extreme.planning.domain import Domain
from botorch_extreme.report.wording import printable
from botorch_extreme.study.results import Run, RunFailed, RunInterrupted, now, with_seed
from botorch_extreme.study.runner import SimulatorError

_WHOLE_FILE = 60  # lines; of a longer file, only those that were filled in are shown


def trial_run(setup: StudyFile) -> None:
    """Make the run in a temporary folder, which is kept. Raises a `SimulatorError` if it fails.

    Of several fidelities, it is at the cheapest.
    """
    inputs, solver = setup.inputs, setup.solver()
    medians = Domain(inputs).shorten(inputs.snap(inputs.quantiles([0.5])))[0].tolist()
    kinds = [parameter.parameter_type for parameter in inputs.ax_parameters()]
    point = {
        n: round(x) if k == "int" else x
        for n, x, k in zip(inputs.names, medians, kinds, strict=False)
    }
    run = with_seed(Run(0, point, "check", "running", attempt=1, started=now()), 0, [])
    tables = setup.keys.fidelities
    run = replace(run, fidelity=min(tables, key=lambda name: tables[name].cost, default=None))
    solver = replace(solver, directory=Path(tempfile.mkdtemp(prefix="botorch-extreme-check-")))
    job = solver.job(run)

    _show(
        "The inputs, at their medians:",
        [f"{name} = {x}" for name, x in (run.parameters | dict(inputs.constants)).items()],
    )
    for name, (template, encoding) in solver.templates.items():
        lines = job["files"][name].encode("latin-1").decode(encoding, "replace").splitlines()
        pairs = enumerate(zip(lines, template.splitlines(), strict=False), start=1)
        changed = [f"{number}: {line}" for number, (line, before) in pairs if line != before]
        whole = len(lines) <= _WHOLE_FILE
        _show(
            f"{name}{'' if whole else ', where it was filled in'}:",
            lines if whole else changed[:_WHOLE_FILE],
        )
    _show(f"The command, in {job['folder']}:", [shlex.join(job["command"])])
    try:
        run = run.ended_with(solver.solve(run), solver.outputs)
    except (RunFailed, RunInterrupted) as failure:
        run = run.failed(str(failure))
    if run.status == "failed":
        raise SimulatorError(f"The run failed. {run.reason}")
    units = setup.about["units"]
    _show(
        "The values read:",
        [f"{n} = {x!r} {units.get(n, '')}".rstrip() for n, x in run.values.items()],
    )
    print("The run is not part of the study. If these values are right, use `run`.")


def _show(heading: str, lines: list[str]) -> None:
    print(
        printable(heading),
        *(f"    {printable(line, keep=chr(9))}" for line in lines),
        "",
        sep="\n",
        flush=True,
    )

"""`botorch-extreme check`: trial runs outside the study, with their inputs and results shown."""

from __future__ import annotations

import math
import shlex
import tempfile
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from scipy import special

from botorch_extreme.cli.study_file import StudyFile
from botorch_extreme.core.arguments import suggest
from botorch_extreme.core.fidelities import FIDELITY
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.inputs.base import has_normal_space, listed
from botorch_extreme.planning.options import StrategyOptions
from botorch_extreme.quantities.curves import Curve
from botorch_extreme.quantities.quantity import RunValues
from botorch_extreme.report.wording import printable
from botorch_extreme.runs.derived import values_of
from botorch_extreme.search.domain import Domain
from botorch_extreme.study.external.solver import Solver
from botorch_extreme.study.interrupts import Interrupts
from botorch_extreme.study.launchers.base import Launcher, Outcome
from botorch_extreme.study.results import (
    Run,
    RunFailed,
    RunInterrupted,
    RunLost,
    SimulatorError,
    now,
    with_seed,
)
from botorch_extreme.study.slurm import queue

_WHOLE_FILE = 60  # lines; of a longer file, only those that were filled in are shown
_MOST_LISTED = 12
_FAR_RADIUS, _FAR_SCORE = 5.0, 4.0  # in normal scores: of all the inputs together, and of each
_POLL_SECONDS = 0.05


def trial_runs(setup: StudyFile, *, far: bool, at: Sequence[str]) -> None:
    """Make runs in a new folder, which is kept. Raises a `SimulatorError` if any fails.

    Args:
        setup: The study file.
        far: Whether to make two far-out runs, in place of one at the medians.
        at: Settings such as ``height=12``, of an input or the fidelity (by default the cheapest).
    """
    inputs, solver, options = setup.inputs, setup.solver(), setup.checked_options()
    tables, given = setup.keys.fidelities, _given(at, setup)
    cheapest = min(tables, key=lambda name: tables[name].cost, default=None)
    fidelity = given.pop(FIDELITY, cheapest) if tables else None
    score = min(_FAR_SCORE, _FAR_RADIUS / math.sqrt(inputs.dim))
    scores = {"far above": score, "far below": -score} if far else {"at": 0.0}
    solver, failures = replace(solver, directory=_new_folder(setup)), []
    for number, (where, score) in enumerate(scores.items()):
        point = _point(inputs, score, given)
        run = Run(number, point, "check", "running", attempt=1, started=now())
        run = replace(with_seed(run, 0, []), fidelity=fidelity)
        heading = f"The inputs, {where} their medians{' unless they were given' if given else ''}:"
        try:
            _show_start(solver, run, heading)
            with setup.launcher(solver) as launcher:
                run = run.ended_with(_make_run(launcher, run), solver.reader.outputs)
        except (RunFailed, RunInterrupted, RunLost) as failure:
            run = run.failed(str(failure))
        run = run.judged(options.range_of, solver.reader.outputs)
        if run.status == "failed":
            failures.append(f"The run failed{f' {where} the medians' if far else ''}. {run.reason}")
        else:
            _show_values(setup, options, run)
    if failures:
        raise SimulatorError("\n".join(failures))
    print("This is no part of the study. If these values are right, use `run`.")


def _new_folder(setup: StudyFile) -> Path:
    """Return a temporary folder. For a cluster it is beside the study's, where nodes can see it."""
    if setup.keys.simulator.is_local:
        return Path(tempfile.mkdtemp(prefix="botorch-extreme-check-"))
    parent = setup.directory.parent
    parent.mkdir(parents=True, exist_ok=True)
    return Path(tempfile.mkdtemp(prefix=f"{setup.directory.name}.check-", dir=parent))


def _given(at: Sequence[str], setup: StudyFile) -> dict[str, Any]:
    given: dict[str, Any] = {}
    for text in at:
        name, _, value = (part.strip() for part in text.rpartition("="))
        if name == FIDELITY and setup.fidelities:
            if value not in setup.fidelities:
                hint = suggest(value, setup.fidelities)
                raise ValueError(f"--at {text}: no such fidelity. {hint}")
            given[name] = value
            continue
        if name not in setup.inputs.names:
            hint = suggest(name or value, setup.inputs.names)
            raise ValueError(f"--at {text}: give an input's name, = and its value. {hint}")
        if labels := setup.inputs.labels.get(name):
            if value not in labels:
                raise ValueError(f"--at {text}: {name} has no such name. {suggest(value, labels)}")
            given[name] = value
            continue
        try:
            given[name] = float(value)
        except ValueError:
            given[name] = math.nan
        if not math.isfinite(given[name]):
            raise ValueError(f"--at {text}: the value must be a finite number, such as 2.5.")
    return given


def _point(inputs: InputDistribution, score: float, given: dict[str, Any]) -> dict[str, Any]:
    """Return the point at which each input has a normal score, unless its value is given."""
    if score and has_normal_space(inputs):
        X = inputs.from_normal(torch.full((1, inputs.dim), score, dtype=torch.double))
    else:
        X = inputs.quantiles([float(special.ndtr(score))])
    domain = Domain(inputs)
    values = domain.values(domain.shorten(inputs.snap(X))[0])
    whole = {name for name, value in values.items() if isinstance(value, int)}
    return values | {name: round(x) if name in whole else x for name, x in given.items()}


def _make_run(launcher: Launcher, run: Run) -> Any:
    """Make one run, and return its result. If that is interrupted, the run is ended too."""
    outcomes: list[Outcome] = []
    announced = None
    try:
        launcher.submit(run, outcomes.append)
        while not outcomes:
            time.sleep(_POLL_SECONDS)
            outcomes.extend(launcher.poll(Interrupts()).values())
            if (job := launcher.handles.get(run.run)) not in (None, announced):
                announced = job
                print(f"Job {job} is in the queue. Ctrl-C cancels it.\n", flush=True)
    except KeyboardInterrupt:
        launcher.cancel()
        if launcher.detached:
            queue.cancel([job.id for _, job in queue.live_jobs([run])])
        raise
    return outcomes[0]()


def _show_start(solver: Solver, run: Run, heading: str) -> None:
    job = solver.job(run)
    given: dict[str, Any] = run.parameters | dict(solver.constants)
    for name, array in solver.arrays.items():
        given = {key: x for key, x in given.items() if key not in array.names}
        given[name] = listed([str(x) for x in array.of(run.inputs).tolist()])
        if array.field:
            given[name] += f" (its terms leave out {array.field.variance_lost:.1%} of the variance)"
    _show(heading, [f"{name} = {value}" for name, value in given.items()])
    for name, template in solver.case.templates.items():
        text = job["files"][name].encode("latin-1").decode(template.encoding, "replace")
        lines = text.splitlines()
        pairs = enumerate(zip(lines, template.text.splitlines(), strict=False), start=1)
        changed = [f"{number}: {line}" for number, (line, before) in pairs if line != before]
        if len(lines) <= _WHOLE_FILE:
            _show(f"{name}:", lines)
        else:
            _show(f"{name}, where it was filled in:", changed[:_WHOLE_FILE])
    shared = {"Copied as they are:": solver.case.copies, "Linked:": solver.case.links}
    for kind, files in shared.items():
        if names := list(files):
            more = [f"and {len(names) - _MOST_LISTED} more"] if len(names) > _MOST_LISTED else []
            _show(kind, names[:_MOST_LISTED] + more)
    _show(f"The command, in {job['folder']}:", [shlex.join(job["command"])])


def _show_values(setup: StudyFile, options: StrategyOptions, run: Run) -> None:
    lines = []
    for name, value in run.results.items():
        line = f"{name} = {value} {setup.about['units'].get(name, '')}".rstrip()
        if isinstance(value, Curve):
            line += f" (over {value.index[0]} to {value.index[-1]})"
        if name in run.sems:
            line += f" (with a standard error of {run.sems[name]!r})"
        if setup.outputs and name not in setup.outputs:
            line += " (recorded, but no output)"
        lines.append(line)
    _show("The values read:", lines)
    known = {**options.inputs.constants, **run.inputs, **run.values}
    if found := values_of(options.quantities or {}, RunValues(known, run.curves), options.inputs):
        _show("The formulas give:", [f"{name} = {value}" for name, value in found.items()])


def _show(heading: str, lines: list[str]) -> None:
    indented = ["    " + printable(line, keep="\t") for line in lines]
    print(printable(heading), *indented, "", sep="\n", flush=True)

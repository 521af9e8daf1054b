"""A study that is described in a TOML file."""

from __future__ import annotations

import itertools
import json
import logging
import re
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path, PurePath
from typing import Any

from botorch_extreme.cli.files import read_file, read_toml, wide_encoding
from botorch_extreme.cli.schema import STRATEGY_KEYS, StudyFileError, read_keys
from botorch_extreme.cli.study_inputs import read_inputs
from botorch_extreme.core.arguments import return_probability
from botorch_extreme.core.fidelities import FIDELITY
from botorch_extreme.planning.options import StrategyOptions
from botorch_extreme.study.estimate import check_budget
from botorch_extreme.study.external import placeholders, supervisor
from botorch_extreme.study.external.reading import Pick
from botorch_extreme.study.external.solver import INPUTS_FILE, PLACES, Solver
from botorch_extreme.study.interrupts import Interrupts
from botorch_extreme.study.results import RESERVED, SEED
from botorch_extreme.study.runner import Runner, SimulatorError
from botorch_extreme.study.storage.resuming import (
    OtherStudyError,
    changed_solver,
    store_settings,
    store_solver,
)
from botorch_extreme.study.storage.store import DiskRunStore
from botorch_extreme.study.study import Study, check_columns

MAX_TEMPLATE_BYTES = 50_000_000
_OWN_FILES = (INPUTS_FILE, supervisor.EXIT_FILE, supervisor.STDOUT_FILE, supervisor.STDERR_FILE)

logger = logging.getLogger("botorch_extreme")


class StudyFile:
    """A checked study file. Paths in it start from its own folder.

    Attributes:
        keys: What the file says.
        inputs: The input distribution.
        outputs: The outputs that it names.
        fidelities: For each, the values of its placeholders.
        directory: Where the study is kept.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.folder = path.absolute().parent
        with self._blame():
            self.keys = read_keys(read_toml(path))
            self.inputs = read_inputs(self.keys, self._locate)
        self.outputs = list(
            dict.fromkeys([*(self.keys.simulator.outputs or ()), *self.keys.outputs])
        )
        tables = self.keys.fidelities
        self.fidelities = {name: each.model_extra or {} for name, each in tables.items()}
        self._costs = {name: each.cost for name, each in tables.items()} or None
        with self._blame("fidelities"):
            self._check_fidelities()
        with self._blame("budget"):
            check_budget(self.keys.budget, self.inputs, dict(self.keys, fidelities=self._costs))
        self.directory = self._locate(self.keys.directory or f"{path.stem}_results")

    def _check_fidelities(self) -> None:
        StrategyOptions.checked(self.inputs, {"fidelities": self._costs})
        taken = [
            *self.inputs.names,
            *self.inputs.constants,
            *self.outputs,
            *PLACES,
            *RESERVED,
            SEED,
            FIDELITY,
        ]
        for key in self.fidelity_keys:
            if key in taken:
                raise ValueError(f"the name `{key}` has another use. Rename it.")
            for name in (name for name, values in self.fidelities.items() if key not in values):
                raise ValueError(f"`{name}` lacks `{key}`. Give each fidelity the same keys.")

    @property
    def fidelity_keys(self) -> list[str]:
        """The placeholders that the fidelity sets."""
        return list(dict.fromkeys(key for values in self.fidelities.values() for key in values))

    def study(self) -> Study:
        """The study, begun if it is new."""
        with self._blame():
            options = self._options()
            checked = StrategyOptions.checked(self.inputs, options)
            check_columns(checked)
            store = DiskRunStore(self.directory)
            if store.settings and options["seed"] is None:
                checked = replace(checked, seed=store.settings["seed"])
            with Interrupts().held():
                store_settings(store, checked, self.about)
            return Study(self.inputs, directory=self.directory, **options)

    def _same_study(self, solver: Solver, on_change: str) -> Study:
        """The study, once a changed solver or changed inputs are dealt with as asked."""
        identity = solver.identity()
        change = changed_solver(DiskRunStore(self.directory), identity)
        if change and on_change == "refuse":
            raise StudyFileError(
                f"{self.path}: the solver has changed since the runs in {self.directory} were "
                f"made: {change}. If it still gives the same results, run with `--on-change keep`. "
                "To start anew, run with `--on-change restart`, which moves those runs aside."
            )
        if not (change and on_change == "restart"):
            try:
                study = self.study()
            except StudyFileError as error:
                if on_change != "restart" or not isinstance(error.__cause__, OtherStudyError):
                    raise
            else:
                store_solver(DiskRunStore(self.directory), identity, changed=bool(change))
                return study
        names = (self.directory.with_name(f"{self.directory.name}.{n}") for n in itertools.count(1))
        aside = self.directory.rename(next(name for name in names if not name.exists()))
        logger.warning("The study has changed, and starts anew. Its earlier runs are in %s.", aside)
        return self._same_study(solver, "refuse")

    def run(
        self, *, progress: bool = True, retry_failed: bool = False, on_change: str = "refuse"
    ) -> Study:
        """Run the solver until the budget is spent or the tolerance is met."""
        solver = self.solver()
        study = self._same_study(solver, on_change)
        with self._executor() as executor:
            Runner(
                study,
                solver,
                self.keys.budget,
                executor=executor,
                workers=self.keys.simulator.workers,
                tolerance=self.keys.tolerance,
                progress=progress,
            ).run(retry_failed=retry_failed)
        return study

    def solver(self) -> Solver:
        """The solver, checked as far as that can be done without running it."""
        keys, names = (
            self.keys.simulator,
            [*self.inputs.names, *self.inputs.constants, *PLACES, SEED],
        )
        names += [FIDELITY, *self.fidelity_keys] * bool(self.fidelities)
        with self._blame("simulator.command"):
            if keys.command is None:
                raise ValueError(
                    "it is missing. Add it, or use `ask` and `tell` in place of `run`."
                )
            for part in keys.command:
                # An argument with spaces may be a program's text, with braces of its own.
                placeholders.check(part, names, strict=not re.search(r"\s", part))
            solver = Solver(keys.command, self.folder, self.directory)
            local = keys.scheduler is None and "{run" not in keys.command[0]
            if local and solver.program() is None:
                raise ValueError(
                    f"there is no executable program {keys.command[0]!r} on the PATH or in "
                    f"{self.folder}. For a script, put its interpreter first."
                )
        solver.templates = {name: self._template(name, names) for name in keys.templates}
        solver.timeout, solver.result_file = keys.timeout, keys.result_file
        if keys.result_file is not None:
            with self._blame("simulator.result_file"):
                _check_inside(keys.result_file)
        solver.outputs, solver.constants = self.outputs, self.inputs.constants
        solver.picks, solver.fidelities = self._picks(), self.fidelities
        text = "\n".join([*keys.command, *(text for text, _ in solver.templates.values())])
        used = {name for name in names if f"{{{name}}}" in text or f"{{{name}:" in text}
        solver.seeded = SEED not in (*self.inputs.names, *self.inputs.constants) and bool(
            self.keys.stochastic or SEED in used
        )
        varying = [*self.inputs.names, *[SEED] * solver.seeded]
        varying += self.fidelity_keys or [FIDELITY] * bool(self.fidelities)
        unused = [name for name in varying if name not in used]
        if unused and INPUTS_FILE not in text:
            logger.warning(
                "Neither the command nor a template has %s, so the solver must read %s.",
                ", ".join(f"{{{name}}}" for name in unused),
                INPUTS_FILE,
            )
        return solver

    def _options(self) -> dict[str, Any]:
        keys = self.keys
        options = {name: getattr(keys, name) for name in STRATEGY_KEYS}
        options |= {"outputs": self.outputs, "fidelities": self._costs}
        if isinstance(options["candidates"], str):
            options["candidates"] = self._locate(options["candidates"])
        options["focus"] = self._focus(options["focus"])
        if options["focus"] is None and (limits := self.about["limits"]):
            ranges = {
                name: (min(each.values()), max(each.values())) for name, each in limits.items()
            }
            options["focus"] = ranges if len(self.outputs) > 1 else ranges[self.outputs[0]]
        return options

    def _focus(self, focus: Any) -> Any:
        """A focus, or a table of them by output, with each return period as a probability."""
        if not isinstance(focus, dict):
            return focus
        if set(focus) != {"years"}:
            return {name: self._focus(each) for name, each in focus.items()}
        with self._blame("focus.years"):
            return {"sf": float(return_probability(focus["years"], self.keys.rate))}

    @cached_property
    def about(self) -> dict[str, Any]:
        """What the journal keeps for the report, and to name a changed key."""
        keys = self.keys
        tables = {name: each for name, each in keys.inputs.items() if isinstance(each, dict)}
        units = {name: each.get("unit") for name, each in tables.items()}
        units |= {name: each.unit for name, each in keys.outputs.items()}
        units |= keys.empirical.units if keys.empirical else {}
        sides = {
            n: {"lower": each.lower_limit, "upper": each.upper_limit}
            for n, each in keys.outputs.items()
        }
        limits = {
            name: {k: x for k, x in each.items() if x is not None} for name, each in sides.items()
        }
        about = {
            "title": keys.title,
            "rate": keys.rate,
            "return_periods": keys.return_periods,
            "units": {name: unit for name, unit in units.items() if unit},
            "limits": {name: each for name, each in limits.items() if each},
            "distribution": {
                "inputs": {
                    n: {k: x for k, x in each.items() if k != "unit"} for n, each in tables.items()
                },
                "correlation": keys.correlation,
                "empirical": keys.empirical and keys.empirical.model_dump(exclude={"units"}),
            },
        }
        # Strict JSON has no infinity.
        return json.loads(json.dumps(about), parse_constant=lambda text: str(float(text)))

    def _picks(self) -> dict[str, Pick]:
        picks = {}
        for name, keys in self.keys.outputs.items():
            if keys.file is not None and keys.file not in _OWN_FILES:
                with self._blame(f"outputs.{name}.file"):
                    _check_inside(keys.file)
            if keys.file or keys.after or keys.column:
                picks[name] = Pick(
                    keys.file or self.keys.simulator.result_file, keys.after, keys.column, keys.take
                )
        return picks

    def _template(self, name: str, names: list[str]) -> tuple[str, str]:
        with self._blame(f'simulator.templates."{name}"'):
            _check_inside(name)
            data = read_file(self._locate(self.keys.simulator.templates[name]), MAX_TEMPLATE_BYTES)
            # Bytes that are not UTF-8 pass through as they are, and so do line ends.
            encoding = wide_encoding(data) or "utf-8"
            text = data.decode(encoding, "surrogateescape")
            placeholders.check(text, names, strict=False)
        return text, encoding

    @contextmanager
    def _executor(self) -> Iterator[Executor]:
        address = self.keys.simulator.scheduler
        if address is None:
            with ThreadPoolExecutor(self.keys.simulator.workers) as pool:
                yield pool
            return
        with self._blame("simulator.scheduler"):
            try:
                from distributed import Client
            except ImportError:
                raise ValueError("it needs Dask. Install botorch_extreme[dask].") from None
            try:
                client = Client(address, set_as_default=False)
            except OSError as error:
                raise SimulatorError(f"No Dask scheduler answers at {address}: {error}") from None
        with client:
            yield client.get_executor(pure=False)

    def _locate(self, name: str) -> Path:
        return self.folder / Path(name.replace("{study_dir}", str(self.folder))).expanduser()

    @contextmanager
    def _blame(self, key: str | None = None) -> Iterator[None]:
        """Make a refusal name the file, and the key."""
        try:
            yield
        except (TypeError, ValueError) as error:
            where = f"{self.path}: `{key}`" if key else self.path
            raise StudyFileError(f"{where}: {error}") from error


def _check_inside(name: str) -> None:
    path = PurePath(name)
    if path.anchor or ".." in path.parts or not path.parts:
        raise ValueError(f"{name!r} must be a path inside the run's folder.")
    if path.as_posix() in _OWN_FILES:
        raise ValueError(f"{name!r} is a file that the study writes itself. Use another name.")

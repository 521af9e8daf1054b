"""A study that is described in a TOML file."""

from __future__ import annotations

import json
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from botorch_extreme.cli import changes
from botorch_extreme.cli.files import read_toml
from botorch_extreme.cli.schema import STRATEGY_KEYS, StudyFileError, read_keys
from botorch_extreme.cli.solver_setup import SolverSetup
from botorch_extreme.cli.study_inputs import read_inputs
from botorch_extreme.core.arguments import return_probability
from botorch_extreme.core.fidelities import FIDELITY
from botorch_extreme.planning.options import StrategyOptions
from botorch_extreme.quantities.limits import SYSTEM
from botorch_extreme.study.estimate import check_budget
from botorch_extreme.study.external import identity
from botorch_extreme.study.external.solver import PLACES, Solver
from botorch_extreme.study.interrupts import Interrupts
from botorch_extreme.study.launchers.base import Launcher
from botorch_extreme.study.launchers.local import InExecutor
from botorch_extreme.study.results import RESERVED, SEED, SimulatorError
from botorch_extreme.study.runner import Runner
from botorch_extreme.study.slurm.launcher import InQueue
from botorch_extreme.study.slurm.submission import Request, check_ready
from botorch_extreme.study.storage.resuming import OtherStudyError, store_settings, store_solver
from botorch_extreme.study.storage.store import DiskRunStore
from botorch_extreme.study.study import Study, check_columns

_KINDS_OF_MEMORY = {"mem", "mem-per-cpu", "mem-per-gpu"}  # a job may ask for only one


class StudyFile:
    """A checked study file. Paths in it start from its own folder.

    Attributes:
        keys: What the file says.
        inputs: The input distribution.
        outputs: The outputs that it names.
        fidelities: The values of the placeholders at each fidelity.
        directory: Where the study is kept.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.folder = path.absolute().parent
        with self._blame():
            self.keys = read_keys(read_toml(path))
            self.inputs = read_inputs(self.keys, self._locate)
        self.outputs = self.keys.output_names
        tables = self.keys.fidelities
        self.fidelities = {name: each.placeholders for name, each in tables.items()}
        self._costs = {name: each.cost for name, each in tables.items()} or None
        with self._blame("fidelities"):
            self._check_fidelities()
        with self._blame("budget"):
            check_budget(self.keys.budget, self.inputs, dict(self.keys, fidelities=self._costs))
        self.directory = self._locate(self.keys.directory or f"{path.stem}_results")
        self._setup = SolverSetup(
            self.keys, self.inputs, path, self.directory, self._locate, self._blame
        )

    def _check_fidelities(self) -> None:
        StrategyOptions.checked(self.inputs, {"fidelities": self._costs})
        asks = any(table.slurm_options for table in self.keys.fidelities.values())
        if asks and self.keys.simulator.slurm is None:
            raise ValueError(
                "one has a `slurm` table, so add [simulator.slurm], even if it is empty."
            )
        taken = [*self.inputs.names, *self.inputs.arrays, *self.inputs.constants, *self.outputs]
        taken += [*PLACES, *RESERVED, SEED, FIDELITY]
        for key in self.fidelity_keys:
            if key in taken:
                raise ValueError(f"the name `{key}` has another use. Rename it.")
            for name, values in self.fidelities.items():
                if key not in values:
                    raise ValueError(f"`{name}` lacks `{key}`. Give each fidelity the same keys.")

    @property
    def fidelity_keys(self) -> list[str]:
        """The placeholders that the fidelity sets."""
        return list(dict.fromkeys(key for values in self.fidelities.values() for key in values))

    def checked_options(self) -> StrategyOptions:
        """Return the strategy's options, once they are checked."""
        with self._blame():
            checked = StrategyOptions.checked(self.inputs, self._options())
            check_columns(checked)
        return checked

    def solver(self) -> Solver:
        """Return the solver, checked as far as that can be done without running it."""
        solver = self._setup.solver()
        if self.keys.simulator.slurm is not None:
            with self._blame("simulator.slurm"):
                check_ready(self.directory)
        return solver

    def study(self) -> Study:
        """Open or begin the study, and reread its runs if the keys for reading have changed."""
        checked, store = self.checked_options(), DiskRunStore(self.directory)
        with self._blame(), Interrupts().held():
            if store.solver and self.keys.simulator.command:
                # Reading needs neither the program nor its templates, which may be elsewhere.
                solver = Solver([], self.folder, self.directory, reader=self._setup.reader())
                new = identity.with_reading(store.solver, solver.reader.identity())
                if changes.reading_change(store, new):
                    with store.choosing():
                        self._store(store, checked, solver, new)
                    return self._open()
            store_settings(store, self._with_seed(checked, store), self.about)
            return self._open()

    def _open(self) -> Study:
        return Study(self.inputs, directory=self.directory, **self._options())

    def _with_seed(self, checked: StrategyOptions, store: DiskRunStore) -> StrategyOptions:
        if store.settings and self.keys.seed is None:
            return replace(checked, seed=store.settings["seed"])
        return checked

    def _store(
        self,
        store: DiskRunStore,
        checked: StrategyOptions,
        solver: Solver,
        new: identity.Identity,
        *,
        changed: bool = False,
        keep: bool = False,
    ) -> None:
        """Update the journal to match the study file, or raise and leave it unchanged."""
        before, reread = store.runs, changes.reread(store, solver, new, checked, keep=keep)
        store_settings(store, self._with_seed(checked, store), self.about, reread)
        store_solver(store, new, changed=changed)
        changes.say_reread(before, reread)

    def _same_study(self, solver: Solver, on_change: str) -> Study:
        """Return the study, after handling a changed solver or inputs as `on_change` says."""
        checked, new = self.checked_options(), solver.identity() | self._setup.version()
        store = DiskRunStore(self.directory)
        with self._blame(), Interrupts().held(), store.choosing():
            change = changes.solver_change(store, new)
            if change and on_change == "refuse":
                raise ValueError(
                    f"the solver has changed since the runs in {self.directory} were begun: "
                    f"{change}. If it still gives the same results, run with `--on-change keep`. "
                    "To start anew, run with `--on-change restart`, which moves those runs aside."
                )
            has_results = bool(store.solver and store.with_status("completed"))
            scripts = identity.changed_scripts(store.solver, new) if has_results else []
            reading = has_results and changes.reading_change(store, new)
            if not (on_change == "restart" and (change or scripts or reading)):
                try:
                    changed, keep = bool(change or scripts), on_change == "keep"
                    self._store(store, checked, solver, new, changed=changed, keep=keep)
                except OtherStudyError:
                    if on_change != "restart":
                        raise
                else:
                    changes.say_scripts(scripts)
                    return self._open()
            changes.move_aside(store)
        return self._same_study(solver, "refuse")

    def run(
        self, *, progress: bool = True, retry_failed: bool = False, on_change: str = "refuse"
    ) -> Study:
        """Run the solver until the budget is spent or the tolerance is met."""
        return self._drive(progress, retry_failed, on_change, wait=True)[0]

    def step(
        self, *, progress: bool = True, retry_failed: bool = False, on_change: str = "refuse"
    ) -> tuple[Study, bool]:
        """Collect finished jobs and submit more. Return the study, and whether it has ended."""
        if self.keys.simulator.slurm is None:
            raise StudyFileError(
                f"{self.path}: `step` leaves its runs in a queue, so it needs [simulator.slurm]. "
                "Use `run` without one."
            )
        return self._drive(progress, retry_failed, on_change, wait=False)

    def _drive(
        self, progress: bool, retry_failed: bool, on_change: str, *, wait: bool
    ) -> tuple[Study, bool]:
        solver = self.solver()
        study = self._same_study(solver, on_change)
        with self.launcher(solver) as launcher:
            runner = Runner(
                study,
                launcher,
                self.keys.budget,
                seeded=solver.seeded,
                workers=self.keys.simulator.workers,
                tolerance=self.keys.tolerance,
                progress=progress,
            )
            return study, runner.run(retry_failed=retry_failed, wait=wait)

    def _options(self) -> dict[str, Any]:
        keys = self.keys
        options = {name: getattr(keys, name) for name in STRATEGY_KEYS}
        options |= {"outputs": self.outputs, "fidelities": self._costs}
        if isinstance(options["candidates"], str):
            options["candidates"] = self._locate(options["candidates"])
        if ranges := {name: each.range for name, each in keys.outputs.items() if each.range}:
            general = options["range"]
            general = general if isinstance(general, dict) else dict.fromkeys(self.outputs, general)
            options["range"] = general | ranges
        options["focus"] = self._focus(options["focus"])
        limits = {name: each.limit for name, each in keys.outputs.items() if each.limit}
        if keys.probability is not None:
            limits[SYSTEM] = {"probability": keys.probability}
        options |= {"quantities": keys.formulas, "limits": limits}
        return options

    def _focus(self, focus: Any) -> Any:
        """Return a focus, or a table of them by output, with return periods as probabilities."""
        if not isinstance(focus, dict):
            return focus
        if set(focus) != {"years"}:
            return {name: self._focus(each) for name, each in focus.items()}
        rate = self.keys.rate or getattr(self.inputs, "rate", None)
        with self._blame("focus.years"):
            return {"sf": float(return_probability(focus["years"], rate))}

    @cached_property
    def about(self) -> dict[str, Any]:
        """The metadata that the journal keeps, for the report and to name a changed key."""
        keys = self.keys
        tables = {name: each for name, each in keys.inputs.items() if isinstance(each, dict)}
        units = {name: each.get("unit") for name, each in tables.items()}
        units |= {name: each.unit for name, each in keys.outputs.items()}
        units |= keys.empirical.units if keys.empirical else {}
        units |= keys.fitted.units if keys.fitted else {}
        about: dict[str, Any] = {
            "title": keys.title,
            "rate": keys.rate,
            "return_periods": keys.return_periods,
            "units": {name: unit for name, unit in units.items() if unit},
            "author": keys.author,
            "distribution": {
                "inputs": {
                    n: {k: x for k, x in each.items() if k != "unit"} for n, each in tables.items()
                },
                "correlation": keys.correlation,
                "empirical": keys.empirical and keys.empirical.model_dump(exclude={"units"}),
            },
        }
        if keys.fitted:
            about["distribution"]["fitted"] = keys.fitted.model_dump(exclude={"units"})
        # Strict JSON has no infinity.
        return json.loads(json.dumps(about), parse_constant=lambda text: str(float(text)))

    def _request(self, fidelity: str | None) -> Request:
        """Return the resources that a job requests. A fidelity's options override general ones."""
        general = self.keys.simulator.slurm or {}
        own = self.keys.fidelities[fidelity].slurm_options if fidelity else {}
        if set(own) & _KINDS_OF_MEMORY:
            general = {key: x for key, x in general.items() if key not in _KINDS_OF_MEMORY}
        request = Request.of_table(general | own, self.path.stem)

        def key(option: str, name: str) -> str:
            table = f"fidelities.{fidelity}" if option in own else "simulator"
            return f"`{table}.slurm.{name}`"

        memory = "mem-per-cpu" if "mem-per-cpu" in general | own else "mem"
        return replace(
            request,
            time_key=key("time", "time"),
            memory_key=key(memory, "memory" if memory == "mem" else "mem_per_cpu"),
        )

    @contextmanager
    def launcher(self, solver: Solver) -> Iterator[Launcher]:
        """Yield the launcher of the solver's runs: a queue, a Dask cluster or this machine."""
        address = self.keys.simulator.scheduler
        if self.keys.simulator.slurm is not None:
            yield InQueue(solver, self._request)
            return
        if address is None:
            with ThreadPoolExecutor(self.keys.simulator.workers) as pool:
                yield InExecutor(solver, pool)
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
            yield InExecutor(solver, client.get_executor(pure=False))

    def _locate(self, name: str) -> Path:
        return self.folder / Path(name.replace("{study_dir}", str(self.folder))).expanduser()

    @contextmanager
    def _blame(self, key: str | None = None) -> Iterator[None]:
        """Prefix the message of a `TypeError` or a `ValueError` with the file and the key."""
        try:
            yield
        except (TypeError, ValueError) as error:
            if str(error).startswith(f"{self.path}: "):
                raise
            where = f"{self.path}: `{key}`" if key else self.path
            raise StudyFileError(f"{where}: {error}") from error

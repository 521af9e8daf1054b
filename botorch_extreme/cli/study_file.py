"""A study that is described in a TOML file."""

from __future__ import annotations

import codecs
import logging
import re
import tomllib
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path, PurePath

from botorch_extreme.cli.schema import STRATEGY_KEYS, StudyFileError, misplaced, read_keys
from botorch_extreme.core.arguments import return_probability
from botorch_extreme.inputs import (
    Conditional,
    Correlated,
    Empirical,
    Independent,
    InputDistribution,
)
from botorch_extreme.inputs.univariate.families import Family
from botorch_extreme.study.estimate import check_budget
from botorch_extreme.study.external import placeholders, supervisor
from botorch_extreme.study.external.solver import INPUTS_FILE, PLACES, Solver
from botorch_extreme.study.results import SEED
from botorch_extreme.study.runner import Runner, SimulatorError
from botorch_extreme.study.study import Study

MAX_FILE_BYTES = 1_000_000
MAX_TEMPLATE_BYTES = 50_000_000
_OWN_FILES = (INPUTS_FILE, supervisor.EXIT_FILE, supervisor.STDOUT_FILE, supervisor.STDERR_FILE)

logger = logging.getLogger("botorch_extreme")


class StudyFile:
    """A checked study file. Paths in it start from its own folder.

    Attributes:
        keys: What the file says.
        inputs: The input distribution.
        directory: Where the study is kept.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.folder = path.absolute().parent
        with self._blame():
            self.keys = read_keys(_read_toml(path))
            self.inputs = self._inputs()
        with self._blame("budget"):
            check_budget(self.keys.budget, self.inputs, dict(self.keys))
        self.directory = self._locate(self.keys.directory or f"{path.stem}_results")

    def study(self) -> Study:
        """The study, begun if it is new."""
        options = {name: getattr(self.keys, name) for name in STRATEGY_KEYS}
        options["outputs"] = self.keys.simulator.outputs
        if isinstance(options["candidates"], str):
            options["candidates"] = self._locate(options["candidates"])
        if isinstance(focus := options["focus"], dict) and set(focus) == {"years"}:
            with self._blame("focus.years"):
                options["focus"] = {"sf": float(return_probability(focus["years"], self.keys.rate))}
        with self._blame():
            return Study(self.inputs, directory=self.directory, **options)

    def run(self, *, progress: bool = True, retry_failed: bool = False) -> Study:
        """Run the solver until the budget is spent or the tolerance is met."""
        solver, study = self.solver(), self.study()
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
        keys, names = self.keys.simulator, [*self.inputs.names, *PLACES, SEED]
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
        text = "\n".join([*keys.command, *(text for text, _ in solver.templates.values())])
        used = {name for name in names if f"{{{name}}}" in text or f"{{{name}:" in text}
        solver.seeded = SEED not in self.inputs.names and bool(self.keys.stochastic or SEED in used)
        unused = [
            name for name in [*self.inputs.names, *[SEED] * solver.seeded] if name not in used
        ]
        if unused and INPUTS_FILE not in text:
            logger.warning(
                "Neither the command nor a template has %s, so the solver must read %s.",
                ", ".join(f"{{{name}}}" for name in unused),
                INPUTS_FILE,
            )
        return solver

    def _inputs(self) -> InputDistribution:
        keys = self.keys
        if keys.empirical is not None:
            if keys.inputs or keys.correlation:
                raise ValueError(
                    "[empirical] gives every input: remove [inputs] and [correlation]."
                )
            table = keys.empirical
            return Empirical(self._locate(table.file), columns=table.columns, weights=table.weights)
        if not keys.inputs:
            raise ValueError(
                "`inputs` is missing. Add an [inputs.<name>] for each, or [empirical]."
            )
        families: dict[str, Family] = {}
        for name, given in keys.inputs.items():
            if fault := next(
                filter(None, (misplaced(f"inputs.{name}", key) for key in given)), None
            ):
                raise ValueError(fault)
            families[name] = Family(name, given, list(families))
        pairs = {(a, b): value for a, row in keys.correlation.items() for b, value in row.items()}
        if any(family.parents for family in families.values()):
            if pairs:
                raise ValueError(
                    "[correlation] does not go with formulas of other inputs. Remove it, and give "
                    "each dependence by a formula."
                )
            return Conditional(keys.inputs)
        marginals = {name: family.frozen() for name, family in families.items()}
        bounds = {name: each.bounds for name, each in families.items() if each.bounds is not None}
        if pairs:
            return Correlated(marginals, pairs, bounds=bounds)
        return Independent(marginals, bounds=bounds)

    def _template(self, name: str, names: list[str]) -> tuple[str, str]:
        with self._blame(f'simulator.templates."{name}"'):
            _check_inside(name)
            if name == self.keys.simulator.result_file:
                raise ValueError("it is also the result file. Give them different names.")
            data = _read(self._locate(self.keys.simulator.templates[name]), MAX_TEMPLATE_BYTES)
            # Bytes that are not UTF-8 pass through as they are, and so do line ends.
            encoding = _wide_encoding(data) or "utf-8"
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
            if not client.nthreads():
                logger.warning("The Dask cluster has no workers yet. Runs start when one joins.")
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


def _read(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise ValueError(f"{path.name} cannot be read: {error.strerror}.") from None
    if len(data) > limit:
        raise ValueError(f"{path.name} is larger than the limit of {limit // 10**6} MB.")
    return data


def _wide_encoding(data: bytes) -> str | None:
    if data.startswith(codecs.BOM_UTF16_LE) or data[1:4:2] == b"\0\0":
        return "utf-16-le"
    if data.startswith(codecs.BOM_UTF16_BE) or data[0:3:2] == b"\0\0":
        return "utf-16-be"
    return None


def _read_toml(path: Path) -> dict[str, object]:
    data = _read(path, MAX_FILE_BYTES)
    text = data.decode(_wide_encoding(data) or "utf-8", "replace").lstrip("\ufeff")
    text = re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise ValueError("it is nested too deeply to be a study file.") from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1][:200] if place else ""
        hint = " Write paths with / or in 'single quotes'." if "\\" in line else ""
        shown = f"\n    {line.strip()!r}" if line else ""
        raise ValueError(f"it is not valid TOML: {error}.{hint}{shown}") from None
    # Another code page does no harm in a comment.
    if "\ufffd" in repr(document):
        raise ValueError("a name or a path in it is not in UTF-8. Save the file as UTF-8.")
    return document


def _check_inside(name: str) -> None:
    path = PurePath(name)
    if path.anchor or ".." in path.parts or not path.parts:
        raise ValueError(f"{name!r} must be a path inside the run's folder.")
    if path.as_posix() in _OWN_FILES:
        raise ValueError(f"{name!r} is a file that the study writes itself. Use another name.")

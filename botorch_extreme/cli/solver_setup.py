"""The solver that a study file describes, checked as far as that can be done without a run."""

from __future__ import annotations

import logging
import os
import re
import subprocess
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path, PurePath

from botorch_extreme.cli.formats import check_format, probes
from botorch_extreme.cli.schema import READING_KEYS, StudyKeys
from botorch_extreme.core.fidelities import FIDELITY
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.inputs.base import listed
from botorch_extreme.quantities.quantity import Quantity
from botorch_extreme.runs.gradients import read_gradients
from botorch_extreme.study.external import placeholders
from botorch_extreme.study.external.case import MAX_TEMPLATE_BYTES, Case, digest_of_file
from botorch_extreme.study.external.placeholders import BRACES, Markers
from botorch_extreme.study.external.reading.pick import Pick
from botorch_extreme.study.external.reading.reader import Reader
from botorch_extreme.study.external.solver import PLACES, Solver
from botorch_extreme.study.external.supervisor import INPUTS_FILE, OWN_FILES
from botorch_extreme.study.results import SEED

_SCRIPTS = (".py", ".sh", ".bash", ".m", ".jl", ".r", ".pl", ".tcl", ".awk", ".js", ".lua", ".jar")
_VERSION_SECONDS = 60
_SUBMITS = re.compile(r"(?:^|[\s/;&|(])(sbatch|qsub|bsub)(?:\s|$)")

logger = logging.getLogger("botorch_extreme")


class SolverSetup:
    """Builds the parts of a `Solver` from a study file's keys.

    Args:
        keys: The study file's validated keys.
        inputs: Its input distribution.
        path: The study file.
        directory: Where its study is kept.
        locate: Returns the path of a file that the study file names.
        blame: Returns a context that adds a key's name to the errors raised in it.
    """

    def __init__(
        self,
        keys: StudyKeys,
        inputs: InputDistribution,
        path: Path,
        directory: Path,
        locate: Callable[[str], Path],
        blame: Callable[[str], AbstractContextManager[None]],
    ) -> None:
        self._keys, self._inputs, self._path, self._directory = keys, inputs, path, directory
        self._locate, self._blame = locate, blame
        self._fidelities = {name: each.placeholders for name, each in keys.fidelities.items()}
        self._by_fidelity = list(dict.fromkeys(k for v in self._fidelities.values() for k in v))
        self._names = [*inputs.names, *inputs.arrays, *inputs.constants, *PLACES, SEED]
        if self._fidelities:
            self._names += [FIDELITY, *self._by_fidelity]

    def reader(self) -> Reader:
        """Return the reader of the solver's results."""
        simulator, picks = self._keys.simulator, {}
        if simulator.result_file is not None:
            with self._blame("simulator.result_file"):
                _check_inside(simulator.result_file)
        for name, table in self._keys.outputs.items():
            if table.file is not None and table.file not in OWN_FILES:
                with self._blame(f"outputs.{name}.file"):
                    _check_inside(table.file)
            if given := table.model_dump(include=set(READING_KEYS), exclude_none=True):
                picks[name] = Pick(**{"file": simulator.result_file, **given})
        fail_on, formulas = simulator.fail_on or (), self._keys.formulas.values()
        vectors = {name for text in formulas for name in Quantity.read(text).vectors}
        vectors |= set((read_gradients("gradients", self._keys.gradients or {}) or {}).values())
        return Reader(self._keys.output_names, simulator.result_file, picks, fail_on, vectors)

    def solver(self) -> Solver:
        """Return the whole solver."""
        keys, inputs, reader = self._keys.simulator, self._inputs, self.reader()
        with self._blame("simulator.command"):
            if keys.command is None:
                raise ValueError(
                    "it is missing. Add it, or use `ask` and `tell` in place of `run`."
                )
            _check_not_submitting(keys.command)
        solver = Solver(
            keys.command,
            self._path.absolute().parent,
            self._directory,
            self._case(reader),
            reader,
            keys.timeout,
            constants=inputs.constants,
            arrays=inputs.arrays,
            array_files=self._array_files(),
            fidelities=self._fidelities,
            scripts=self._scripts(keys.command),
        )
        for name, file in solver.array_files.items():
            with self._blame(f"inputs.{name}.file"):
                if file in solver.case or file in reader.files:
                    raise ValueError(f"{file} is already a template, a link or a result file.")
        used = self._check_placeholders(solver)
        with self._blame("simulator.command"):
            self._check_program(solver)
        needs_seed = bool(self._keys.stochastic) or SEED in used
        solver.seeded = needs_seed and SEED not in (*inputs.names, *inputs.constants)
        varying = [*inputs.names, SEED] if solver.seeded else list(inputs.names)
        if self._fidelities:
            varying += self._by_fidelity or [FIDELITY]
        texts = [*keys.command, *(each.text for each in solver.case.templates.values())]
        for name, array in inputs.arrays.items():  # it may be given whole, or input by input
            if used.isdisjoint(array.names) or name in used:
                varying = [*(each for each in varying if each not in array.names), name]
        unused = [name for name in varying if name not in (*used, *solver.array_files)]
        if unused and not any(INPUTS_FILE in text for text in texts):
            logger.warning(
                "Neither the command nor a template has %s, so the solver must read %s.",
                listed([name.join(solver.case.markers) for name in unused]),
                INPUTS_FILE,
            )
        return solver

    def _array_files(self) -> dict[str, str]:
        files: dict[str, str] = {}
        for name in self._inputs.arrays:
            if (file := self._keys.inputs[name].get("file")) is not None:
                with self._blame(f"inputs.{name}.file"):
                    if not isinstance(file, str) or _check_inside(file) in files.values():
                        raise ValueError("it must name a file of its own in the run's folder.")
                    files[name] = _check_inside(file)
        return files

    def version(self) -> dict[str, str]:
        """Return the solver's version for the journal, as given or as a command prints it."""
        given = self._keys.simulator.version
        if not isinstance(given, list):
            return {"version": given} if given else {}
        with self._blame("simulator.version"):
            try:
                ended = subprocess.run(
                    given,
                    stdin=subprocess.DEVNULL,
                    capture_output=True,
                    cwd=self._path.absolute().parent,
                    timeout=_VERSION_SECONDS,
                )
            except (OSError, subprocess.TimeoutExpired) as error:
                raise ValueError(f"the command failed: {error}. Or give it as text.") from None
        lines = (ended.stdout + ended.stderr).decode(errors="replace").splitlines()
        numbered = (line.strip(" *") for line in lines if re.search(r"\d", line))
        return {"version": next(numbered, "unknown")[:200]}

    def _case(self, reader: Reader) -> Case:
        keys = self._keys.simulator
        case = Case((keys.markers[0], keys.markers[1]) if keys.markers else BRACES)
        for name, source in keys.links.items():
            with self._blame(f'simulator.links."{name}"'):
                case.add_link(_check_inside(name), self._locate(source).resolve())
        sources = {name: self._locate(source) for name, source in keys.templates.items()}
        # Folders go first, so that a file that is named by itself replaces a folder's own.
        for name in sorted(sources, key=lambda name: not sources[name].is_dir()):
            with self._blame(f'simulator.templates."{name}"'):
                self._add_template(case, name, sources[name])
        for name in reader.files:
            if (link := case.link_above(name)) and os.path.isabs(case.links[link]):
                with self._blame(f'simulator.links."{link}"'):
                    raise ValueError(f"all runs share it, so it cannot hold the results {name}.")
        # An old result file could be mistaken for the run's own, or the solver could append to it.
        if old := sorted(filter(case.leave_out, reader.files)):
            names = ", ".join(old)
            logger.warning("The case folder holds old results, which runs do not get: %s.", names)
        return case

    def _add_template(self, case: Case, name: str, source: Path) -> None:
        own = {self._path.resolve(), self._directory.resolve()}

        def is_the_studys_own(path: Path) -> bool:
            aside = path.name.startswith(f"{self._directory.name}.")
            return path.resolve() in own or aside or (path / "journal.jsonl").exists()

        try:
            is_root = source.is_dir() and not PurePath(name).parts
            inside = "." if is_root else _check_inside(name)
            if link := case.link_above(inside):
                raise ValueError(f"it lies in {link}, which all runs share. Link less than that.")
            if source.is_dir():
                case.add_folder(inside, source, self._names, is_the_studys_own)
            else:
                case.add_file(inside, source)
        except OSError as error:
            raise ValueError(
                f"{Path(error.filename or source).name} cannot be read: {error.strerror}."
            ) from None

    def _scripts(self, command: list[str]) -> dict[str, str]:
        """Return a hash of each program or script beside the study file that the command names."""
        folder = self._path.absolute().parent
        words = [word for part in command for word in (part, *re.split(r"[\s'\";&|]+", part))]
        paths = {word: self._locate(word) for word in words if word and word[0] != "~"}
        return {
            word: digest_of_file(path)
            for word, path in paths.items()
            if os.path.isfile(path)
            and path.is_relative_to(folder)
            and (word == command[0] or "/" in word)
            and (path.suffix.lower() in _SCRIPTS or os.access(path, os.X_OK))
            and path.stat().st_size <= MAX_TEMPLATE_BYTES
        }

    def _check_placeholders(self, solver: Solver) -> set[str]:
        """Refuse misspelt placeholders and unfit formats, and return the names that are used."""
        texts: list[tuple[str, str, list[Markers]]] = [
            ("simulator.command", part, solver.markers) for part in solver.command
        ]
        for name, template in solver.case.templates.items():
            texts.append((f'simulator.templates."{name}"', template.text, [solver.case.markers]))
        found = [
            (key, *placeholder)
            for key, text, markers in texts
            for placeholder in dict.fromkeys(placeholders.found_in(text, self._names, markers))
        ]
        used = {name for _, name, _ in found}
        for key, text, markers in texts:
            # An argument with spaces may be an inline script, with braces of its own.
            strict = key == "simulator.command" and not re.search(r"\s", text)
            with self._blame(key):
                self._check_words(key, text, markers[-1], used, strict=strict)
        formatted = [(key, name, spec) for key, name, spec in found if spec]
        values = probes(self._inputs, self._fidelities) if formatted else {}
        for key, name, spec in formatted:
            with self._blame(key):
                if name in values and (warning := check_format(name, spec, values[name])):
                    logger.warning("`%s`: %s", key, warning)
        return used

    def _check_words(
        self, key: str, text: str, markers: Markers, used: set[str], *, strict: bool
    ) -> None:
        for word, near in placeholders.unknown(text, self._names, markers).items():
            fault = f"{word.join(markers)} is not an input."
            if near and (strict or (near not in used and near not in (*PLACES, SEED))):
                raise ValueError(
                    f"{fault} Did you mean {near.join(markers)}? If it is the file's own, choose "
                    "other `markers`."
                )
            if strict:
                valid = ", ".join(name.join(markers) for name in self._names)
                raise ValueError(f"{fault} The placeholders are {valid}.")
            if near:
                meant = near.join(markers)
                logger.warning("`%s`: %s It stays as it is. Did you mean %s?", key, fault, meant)

    def _check_program(self, solver: Solver) -> None:
        keys, name = self._keys.simulator, solver.command[0]
        if own := solver.own_program():
            if not solver.case.is_executable(own):
                raise ValueError(
                    f"{own} is not executable. Use `chmod +x` on it, or put its interpreter first."
                )
        elif keys.is_local and "{run" not in name and solver.program() is None:
            raise ValueError(
                f"there is no executable program {name!r} on the PATH or in {solver.study_dir}. "
                "For a script, put its interpreter first."
            )


def _check_not_submitting(command: list[str]) -> None:
    cure = (
        "Its exit code and its output say nothing of whether the solver finished, and its jobs "
        "would be run again on resuming. Give the solver's own command, and for SLURM put the "
        "options of sbatch under [simulator.slurm]."
    )
    if os.path.basename(command[0]) == "sbatch":
        raise ValueError(f"it starts with sbatch. {cure}")
    if found := _SUBMITS.search(" ".join(command)):
        logger.warning("`simulator.command` calls %s. %s", found[1], cure)


def _check_inside(name: str) -> str:
    """Return a normalised path inside a run's folder. Raise if it is outside or reserved."""
    path = PurePath(name)
    if path.anchor or ".." in path.parts or not path.parts:
        raise ValueError(f"{name!r} must be a path inside the run's folder.")
    if path.as_posix() in OWN_FILES:
        raise ValueError(f"{name!r} is a file that the study writes itself. Use another name.")
    return path.as_posix()

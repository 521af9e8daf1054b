"""All the results of a run, from its folder."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from botorch_extreme.study.external.reading.files import line_with
from botorch_extreme.study.external.reading.pick import Pick, Warn
from botorch_extreme.study.external.reading.whole import Pair, read_result
from botorch_extreme.study.external.supervisor import OWN_FILES, STDERR_FILE, STDOUT_FILE
from botorch_extreme.study.results import RunFailed


@dataclass(frozen=True)
class Reader:
    """Where a solver leaves its results, and what shows that it did not finish.

    Attributes:
        outputs: The outputs' names, if they are known.
        result_file: The file that holds them. By default it is the last line printed.
        picks: For some of them, where else they are.
        fail_on: Texts that fail a run, if the solver prints or writes them.
        vectors: The outputs that a formula takes as vectors.
    """

    outputs: Sequence[str] = ()
    result_file: str | None = None
    picks: Mapping[str, Pick] = field(default_factory=dict)
    fail_on: Sequence[str] = ()
    vectors: Collection[str] = ()

    @property
    def files(self) -> set[str]:
        """The files that results are read from, other than the solver's logs."""
        names = {self.result_file, *(pick.file for pick in self.picks.values())}
        return {Path(name).as_posix() for name in names if name and name not in OWN_FILES}

    def identity(self) -> dict[str, Any]:
        """Return the settings that determine what is read, as the journal stores them."""
        return {
            "simulator": {"result_file": self.result_file, "fail_on": list(self.fail_on) or None},
            "names": list(self.outputs),
            "outputs": {name: asdict(pick) for name, pick in self.picks.items()},
        }

    def read(self, folder: Path, warn: Warn, untouched: Mapping[str, str] = {}) -> Any:
        """Return a run's results: a number, or several by name or in order.

        Args:
            folder: The run's folder.
            warn: Is called with a message for anything that may have been misread.
            untouched: The files that the run was given and did not change, each as "filled",
                "copied" or "linked". They are not searched for `fail_on`, and only a template
                that was filled in for this run may hold its results.

        Raises:
            RunFailed: If a result is missing or ambiguous.
        """
        try:
            self._check_written(folder, untouched)
            if self.fail_on:
                self._check_finished(folder, untouched)
            return self._with_pairs_read(self._results(folder, warn), warn)
        except OSError as error:
            written = ", ".join(sorted(path.name for path in folder.iterdir())[:20])
            name = str(error.filename).removeprefix(f"{folder}/")
            raise RunFailed(
                f"{name} cannot be read: {error.strerror}. The run's folder holds {written}."
            ) from None

    def _with_pairs_read(self, results: Any, warn: Warn) -> Any:
        """Take a JSON list of two as a vector if a formula needs one, or else say what it is."""
        if not isinstance(results, dict):
            return results
        pairs = [name for name, value in results.items() if isinstance(value, Pair)]
        for name in pairs:
            if name not in self.vectors and (name in self.outputs or not self.outputs):
                warn(
                    f"{name} is a list of two, which is read as a value and its standard error. If "
                    f'it has two parts, use it in a formula such as "max({name})", or write it as '
                    'an object, {"1": ..., "2": ...}. To confirm the standard error, write '
                    '{"value": ..., "sem": ...}.'
                )
        return results | {n: (list if n in self.vectors else tuple)(results[n]) for n in pairs}

    def _check_written(self, folder: Path, untouched: Mapping[str, str]) -> None:
        for name in self.files:
            real = Path(os.path.relpath((folder / name).resolve(), folder.resolve()))
            places = (real, Path(name), *Path(name).parents)
            if any(untouched.get(place.as_posix(), "filled") != "filled" for place in places):
                raise RunFailed(f"{name} is the case folder's own: the solver did not write it.")

    def _check_finished(self, folder: Path, given: Collection[str]) -> None:
        written = {path.name for path in folder.iterdir()} - {*given, *OWN_FILES}
        for name in (STDERR_FILE, STDOUT_FILE, *sorted(written | self.files)):
            if (folder / name).is_file() and (line := line_with(folder / name, self.fail_on)):
                raise RunFailed(f"{name} holds a text that `fail_on` names: {line!r}.")

    def _results(self, folder: Path, warn: Warn) -> Any:
        if not self.picks:
            return self._whole(folder, self.result_file, self.outputs)
        results: dict[str, Any] = {}
        in_whole_files: dict[str | None, list[str]] = {}
        for name in self.outputs:
            pick = self.picks.get(name, Pick(self.result_file))
            if pick.is_whole_file:
                in_whole_files.setdefault(pick.file, []).append(name)
            else:
                results[name] = pick.read(folder / (pick.file or STDOUT_FILE), warn)
        for file, names in in_whole_files.items():
            found = self._whole(folder, file, names)
            if isinstance(found, list):
                found = dict(zip(names, found, strict=True))
            elif not isinstance(found, dict):
                if len(names) > 1:
                    raise RunFailed(f"{_source(file)} has one number for {', '.join(names)}.")
                found = {names[0]: found}
            if lacking := [name for name in names if name not in found]:
                raise RunFailed(f"{_source(file)} has no {lacking[0]}, but {', '.join(found)}.")
            results |= {name: found[name] for name in names}
            if file == self.result_file:
                results |= {name: found[name] for name in found if name not in self.outputs}
        return results

    def _whole(self, folder: Path, file: str | None, names: Sequence[str]) -> Any:
        return read_result(folder / (file or STDOUT_FILE), _source(file), names, printed=not file)


def _source(file: str | None) -> str:
    return file or "The solver's output"

"""A study: its runs so far, the next ones, and the answer that they give."""

from __future__ import annotations

import difflib
import inspect
import numbers
import secrets
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import pandas as pd
import torch
from ax.api.client import Client

from botorch_extreme.acquisition.search import NoCandidateError
from botorch_extreme.ax import extreme_strategy, fit_client
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.inputs.storage import decode_inputs
from botorch_extreme.models import check_size
from botorch_extreme.models.failures import FailureRegion
from botorch_extreme.output import OutputDistribution
from botorch_extreme.study.interrupts import Interrupts
from botorch_extreme.study.journal import FILE_NAME, JournalError
from botorch_extreme.study.ledger import DiskLedger, Ledger
from botorch_extreme.study.planner import Planner
from botorch_extreme.study.results import RESERVED, Run, check_output_name, now
from botorch_extreme.study.settings import decode_options, store_settings
from botorch_extreme.study.tell import Told, merge_results
from botorch_extreme.tables import read_table


class Study:
    """The runs of one simulator under one input distribution.

    `estimate` makes and fills one. Make it yourself to run the cases by hand, with `ask` and
    `tell`.

    Args:
        inputs: The distribution of the simulator's inputs.
        outputs: The outputs' names. By default, those of the first result.
        seed: Fixes the choice of runs. By default a stored study keeps its own, and a new one
            draws one.
        directory: Where to keep the journal. A study that is already there carries on.
        **options: Passed to `extreme_strategy`, such as `focus` and `candidates`.

    Attributes:
        inputs: The input distribution.
        seed: The seed in use.
        directory: Where the study is kept, or None.
        converged: Whether `estimate` found its `tolerance` met.
    """

    def __init__(
        self,
        inputs: InputDistribution,
        *,
        outputs: Sequence[str] | None = None,
        seed: int | None = None,
        directory: str | PathLike[str] | None = None,
        **options: Any,
    ) -> None:
        check_inputs(inputs)
        names = _output_names(outputs, inputs)
        options = _strategy_options(options, inputs)
        if seed is not None:
            seed = whole_number("seed", seed, least=0)
        if directory is None:
            self._begin(inputs, Ledger(), _any_seed() if seed is None else seed, options)
            self._ledger.outputs = names
            return
        ledger = DiskLedger(Path(directory).expanduser().absolute())
        if seed is None:
            seed = ledger.settings["seed"] if ledger.settings else _any_seed()
        self._begin(inputs, ledger, seed, options)
        with Interrupts().held():
            store_settings(ledger, inputs, seed, names, options)

    def _begin(
        self, inputs: InputDistribution, ledger: Ledger, seed: int, options: dict[str, Any]
    ) -> None:
        self.inputs, self.seed, self.converged = inputs, seed, False
        self.directory = ledger.directory if isinstance(ledger, DiskLedger) else None
        self._ledger = ledger
        self._planner = Planner(inputs, seed, options)
        self._fitted: dict[str, tuple[list[Run], OutputDistribution]] = {}

    @classmethod
    def open(cls, directory: str | PathLike[str]) -> Study:
        """The study kept in a directory, with its stored inputs and options.

        Opening writes nothing, and is safe while another process runs the study.
        """
        path = Path(directory).expanduser().absolute()
        ledger = DiskLedger(path) if path.is_dir() else None
        if ledger is None or ledger.header is None or ledger.settings is None:
            raise JournalError(
                f"There is no study in {directory}. Give the directory that holds {FILE_NAME}."
            )
        study = cls.__new__(cls)
        options = decode_options(ledger.settings["options"], ledger.header["names"])
        study._begin(
            decode_inputs(ledger.header["inputs"]), ledger, ledger.settings["seed"], options
        )
        return study

    @property
    def outputs(self) -> list[str]:
        """The outputs' names. Empty until they are declared or a run completes."""
        self._ledger.refresh()
        return list(self._ledger.outputs)

    @property
    def runs(self) -> pd.DataFrame:
        """A row for each run, indexed by its number.

        The columns are the inputs, the outputs, `<output>_sem` where a standard error was
        stated, `stage`, `status` and, for a failed run, its `reason`. The status is "completed",
        "failed", "pending" (asked for), "running", or "interrupted" (its process has gone).
        """
        runs = self._ledger.refresh()
        table = self._points(runs)
        for name in dict.fromkeys([*self._ledger.outputs, *(n for r in runs for n in r.values)]):
            table[name] = pd.Series([run.values.get(name) for run in runs], dtype=float)
            if any(name in run.sems for run in runs):
                table[f"{name}_sem"] = pd.Series([run.sems.get(name) for run in runs], dtype=float)
        table["stage"] = [run.stage for run in runs]
        table["status"] = [
            "interrupted"
            if run.status == "running" and self._ledger.is_abandoned(run.run)
            else run.status
            for run in runs
        ]
        table["reason"] = [run.reason for run in runs]
        return table

    @property
    def client(self) -> Client:
        """The Ax client, current to the last run. Add runs with `tell`, not through it."""
        return self._planner.client(self._ledger.refresh(), self._ledger.outputs)

    @property
    def failure_probability(self) -> float:
        """The input probability of the region where runs fail, in which extremes may hide."""
        completed, failed = self._with_status("completed"), self._with_status("failed")
        if not failed:
            return 0.0
        X = [torch.tensor(self._points(runs).to_numpy(float)) for runs in (completed, failed)]
        return float(FailureRegion(X[0], X[1], self.inputs).mass())

    def distribution(self, output: str | None = None) -> OutputDistribution:
        """The distribution of an output, from the runs completed so far.

        Args:
            output: Its name, needed when the study has several.
        """
        completed, outputs = self._with_status("completed"), self._ledger.outputs
        if not completed:
            raise ValueError("No run has completed yet, so there is no distribution.")
        if output is None and len(outputs) == 1:
            output = outputs[0]
        if output is None or output not in outputs:
            fault = "Name the output" if output is None else f"There is no output {output!r}"
            raise ValueError(f"{fault}: the study has {', '.join(map(repr, outputs))}.")
        if output not in self._fitted or self._fitted[output][0] != completed:
            self._fitted[output] = completed, fit_client(self.client, output=output)
        return self._fitted[output][1]

    def ask(self, n: int = 1) -> pd.DataFrame:
        """Choose the next runs, which stay pending until `tell` brings their results.

        Returns:
            The inputs of `n` runs, indexed by run number. Fewer, if the candidates run out.
        """
        n = whole_number("n", n, least=1)
        interrupts = Interrupts()
        with interrupts.held(), self._ledger.choosing():
            check_size(len(self._ledger.runs) + n, self.inputs.dim)
            asked: list[Run] = []
            try:
                while len(asked) < n:
                    asked.append(interrupts.during(lambda: self._choose(asked)))
            except NoCandidateError as error:
                if not asked:
                    raise ValueError(f"No further run can be chosen. {error}") from error
            self._ledger.save(asked)
        return self._points(asked)

    def tell(
        self,
        results: pd.DataFrame | str | PathLike[str],
        *,
        on_conflict: Literal["refuse", "repeat", "replace"] = "refuse",
    ) -> Told:
        """Take results, asked for or not: all of the table, or none of it.

        Rows are matched to runs by their inputs, which may have been rounded. Rows that the
        study already holds add nothing.

        Args:
            results: A table or file with a column for each input and output. Optional columns
                are `<output>_sem`, `run`, `status` ("failed" for a run with no result) and
                `reason`.
            on_conflict: What a new result for a completed run's inputs is: a mistake, a
                repeated measurement, or a correction.

        Returns:
            The numbers of rows that were `completed`, `failed`, already `known`, and `waiting`.
        """
        with Interrupts().held(), self._ledger.choosing(), self._ledger.writing():
            changed, told = merge_results(
                results, self._ledger.runs, self.inputs, self._ledger.outputs, on_conflict
            )
            self._ledger.save(changed)
        return told

    def __repr__(self) -> str:
        counts = self.runs["status"].value_counts()
        state = ", ".join(f"{count} {status}" for status, count in counts.items()) or "no runs"
        return f"<Study of {', '.join(self.outputs) or 'unnamed outputs'}: {state}>"

    def _choose(self, unsaved: Sequence[Run] = ()) -> Run:
        """The next run, not yet recorded. The caller holds the ledger's `choosing` lock."""
        runs = [*self._ledger.runs, *unsaved]
        point, stage = self._planner.choose(runs, self._ledger.outputs)
        return Run(len(runs), point, stage, "pending", started=now())

    def _with_status(self, status: str) -> list[Run]:
        return [run for run in self._ledger.refresh() if run.status == status]

    def _points(self, runs: Sequence[Run]) -> pd.DataFrame:
        index = pd.Index([run.run for run in runs], name="run", dtype=int)
        return pd.DataFrame([run.inputs for run in runs], index, list(self.inputs.names))


def whole_number(name: str, value: Any, *, least: int) -> int:
    """`value` as an int, or an error that names the argument."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def check_inputs(inputs: Any) -> None:
    """Refuse inputs that a study cannot take."""
    if not isinstance(inputs, InputDistribution):
        raise TypeError(
            "inputs must be an InputDistribution, such as Independent({'height': ...}), not "
            f"{type(inputs).__name__}."
        )
    check_size(1, inputs.dim)
    if taken := [name for name in inputs.names if name in RESERVED]:
        raise ValueError(
            f"Rename the input {taken[0]!r}: the table of runs has its own column of that name."
        )


def _any_seed() -> int:
    return secrets.randbelow(2**31)


def _output_names(outputs: Sequence[str] | None, inputs: InputDistribution) -> list[str]:
    names = [outputs] if isinstance(outputs, str) else list(outputs or ())
    for name in names:
        check_output_name(name, inputs.names, names)
        if names.count(name) > 1:
            raise ValueError(f"The output {name!r} is listed twice.")
    return names


def _strategy_options(options: dict[str, Any], inputs: InputDistribution) -> dict[str, Any]:
    valid = [name for name in inspect.signature(extreme_strategy).parameters if name != "inputs"]
    for name in options:
        if name not in valid:
            others = ["tolerance", "directory", "executor", "batch_size", "progress"]
            near = difflib.get_close_matches(name, {*valid, *others} - {name}, n=1)
            hint = f"Did you mean {near[0]!r}?" if near else f"The strategy takes {valid}."
            raise TypeError(f"There is no option {name!r}. {hint}")
    options = {name: value for name, value in options.items() if value is not None}
    if (table := options.get("candidates")) is not None:
        if not isinstance(table, pd.DataFrame | str | PathLike):
            rows = torch.as_tensor(table, dtype=torch.double)
            if rows.ndim != 2 or rows.shape[1] != inputs.dim:
                raise ValueError(f"candidates must have a column for each of {inputs.names}.")
            table = pd.DataFrame(rows.numpy(force=True), columns=inputs.names)
        options["candidates"] = read_table(table, columns=inputs.names)[list(inputs.names)]
    return options

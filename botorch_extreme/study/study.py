"""A study: its runs so far, the next ones, and the answer that they give."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from botorch_extreme.core.arguments import positive, whole_number
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.models import check_size
from botorch_extreme.output.best import BestDesign, reliability_of, warned
from botorch_extreme.planning.options import StrategyOptions
from botorch_extreme.quantities.curves import Curve
from botorch_extreme.quantities.limits import SYSTEM, Limit
from botorch_extreme.quantities.quantity import Quantity
from botorch_extreme.runs import derived
from botorch_extreme.runs.crashes import CrashRegion
from botorch_extreme.search.search import NoCandidateError
from botorch_extreme.study.engine import Engine
from botorch_extreme.study.interrupts import Interrupts
from botorch_extreme.study.progress import say
from botorch_extreme.study.results import RESERVED, SEED, Run, check_output_name, with_seed
from botorch_extreme.study.storage.journal import FILE_NAME, JournalError
from botorch_extreme.study.storage.resuming import store_settings, stored_inputs, stored_options
from botorch_extreme.study.storage.store import DiskRunStore, RunStore
from botorch_extreme.study.tell import Told, merge_results
from botorch_extreme.tables.codes import Missing

if TYPE_CHECKING:
    from ax.api.client import Client


class Study:
    """The runs of one simulator under one input distribution.

    `estimate` makes and fills one. Make it yourself to run the cases by hand, with `ask` and
    `tell`.

    Args:
        inputs: The distribution of the simulator's inputs.
        directory: Where to keep the journal. A study that is already there carries on, and keeps
            its runs if the inputs' distribution has been corrected.
        **options: Any in the manual's table of options, such as `seed`, `outputs` or `focus`. A
            stored study keeps its seed unless one is given.

    Attributes:
        inputs: The input distribution.
        seed: The seed in use.
        directory: Where the study is kept, or None.
        converged: Whether `estimate` found its `tolerance` met.

    Example:
        >>> import botorch_extreme as bx
        >>> from scipy import stats
        >>> inputs = bx.Independent({"a": stats.norm(), "b": stats.norm()})
        >>> study = bx.Study(inputs, outputs=["load"], seed=0)
        >>> cases = study.ask(3)
        >>> study.tell(cases.assign(load=cases["a"] + cases["b"])).completed
        3
    """

    def __init__(
        self,
        inputs: InputDistribution,
        *,
        directory: str | PathLike[str] | None = None,
        **options: Any,
    ) -> None:
        store = RunStore()
        if directory is not None:
            store = DiskRunStore(Path(directory).expanduser().absolute())
            if store.settings and options.get("seed") is None:
                options["seed"] = store.settings["seed"]
        others = ["tolerance", "directory", "executor", "batch_size", "progress"]
        checked = StrategyOptions.checked(inputs, options, others)
        check_columns(checked)
        self._begin(checked, store)
        if isinstance(store, DiskRunStore):
            with Interrupts().held():
                store_settings(store, checked)
        else:
            store.outputs = list(checked.outputs or ())

    def _begin(self, options: StrategyOptions, store: RunStore) -> None:
        self.inputs, self.seed, self.converged = options.inputs, options.seed, False
        self.directory = store.directory if isinstance(store, DiskRunStore) else None
        self._store, self._options, self._engine = store, options, Engine(options, store)
        self._latest: tuple[str, list[Run], Any] | None = None
        self._export: tuple[tuple[list[Run], list[str]], Client] | None = None

    @classmethod
    def open(
        cls, directory: str | PathLike[str], *, inputs: InputDistribution | None = None
    ) -> Study:
        """Return the study that is kept in a directory, with its stored inputs and options.

        Opening writes nothing, and is safe while another process runs the study.

        Args:
            directory: Where the study is kept.
            inputs: Its inputs, needed only if they hold Python functions, which cannot be stored.
        """
        path = Path(directory).expanduser().absolute()
        store = DiskRunStore(path) if path.is_dir() else None
        if store is None or store.header is None or store.settings is None:
            raise JournalError(
                f"There is no study in {directory}. Give the directory that holds {FILE_NAME}."
            )
        study = cls.__new__(cls)
        study._begin(stored_options(store.settings, stored_inputs(store, inputs)), store)
        return study

    @property
    def outputs(self) -> list[str]:
        """The outputs' names. Empty until they are declared or a run completes."""
        self._store.refresh()
        return list(self._store.outputs)

    @property
    def runs(self) -> pd.DataFrame:
        """A row for each run, indexed by its number.

        The columns are the inputs, the `seed` or `fidelity` if runs have one, the outputs,
        `<output>_sem` where a standard error was stated, the quantities, `stage`, `status`, a
        failed run's `reason`, and `purpose`. The status is "completed", "failed", "pending" (asked
        for), "running" (in a process or a queue), or "interrupted" (its process has gone). A cell
        of a vector or a curve holds a Series.
        """
        runs = self._store.refresh()
        table = self._cases(runs)
        for name in dict.fromkeys([*self._store.outputs, *(n for r in runs for n in r.results)]):
            table[name] = _column(name, [run.results.get(name) for run in runs])
            if any(name in run.sems for run in runs):
                table[f"{name}_sem"] = pd.Series([run.sems.get(name) for run in runs], dtype=float)
        with suppress(ValueError):  # a faulty formula must not hide the runs
            found = self._engine.table() if self._options.quantities else None
            for name in self._options.quantities or ():
                if found is not None and name in found.results:
                    table[name] = pd.Series(found.results[name][:, 0].numpy())
        table["stage"] = [run.stage for run in runs]
        table["status"] = [self._engine.status(run) for run in runs]
        table["reason"] = [run.reason for run in runs]
        if "purpose" not in table:  # an input or an output may have that name
            table["purpose"] = [run.purpose for run in runs]
        return table

    @property
    def client(self) -> Client:
        """The runs so far, exported as an Ax client. Add runs with `tell`, not through it."""
        from botorch_extreme.study.export import export  # Ax takes seconds to import

        state = self._store.refresh(), self.outputs
        if self._export is None or self._export[0] != state:
            self._export = state, export(self._options, *state)
        return self._export[1]

    @property
    def crash_probability(self) -> float:
        """The input probability of the region where the simulator crashes, if it is likely."""
        return self._crash_mass()[0]

    @property
    def crash_probability_band(self) -> tuple[float, float]:
        """The 95% band of `crash_probability`. It starts at 0 while crashes may be by chance."""
        return self._crash_mass()[1:]

    def _crash_mass(self) -> tuple[float, float, float]:
        crashes = CrashRegion.of(self._engine.table(), self.inputs)
        return crashes.mass() if crashes else (0.0, 0.0, 0.0)

    failure_probability = crash_probability
    """Another name for `crash_probability`. It is not the chance that a structure fails."""

    def distribution(self, output: str | Callable[..., Any] | None = None) -> Any:
        """Return the distribution of an output or a quantity, from the runs completed so far.

        Args:
            output: Its name, needed when the study has several. Or a formula, such as
                `"max(drift) / height"`, or a function that takes outputs and inputs by name.

        Returns:
            An `OutputDistribution`, or for a vector or a curve a `CurveDistribution`.
        """
        ended = self._completed() + self._store.with_status("failed")
        derivatives = (self._options.gradients or {}).values()
        outputs = [name for name in self._store.outputs if name not in derivatives]
        quantities = list(self._options.quantities or ())
        if output is None and len(quantities or outputs) > 1:
            names = ", ".join(map(repr, [*outputs, *quantities]))
            raise ValueError(f"Name the output: the study has {names}.")
        asked = (quantities or outputs)[0] if output is None else output
        # An answer holds about 100 MB once it has bands, so only the latest one is kept.
        if self._latest is not None and self._latest[:2] == (asked, ended):
            return self._latest[2]
        self._latest, answers = None, self._engine.answers()
        self._options.check_names(answers.runs.names, only="range")
        answer = answers.distribution(asked)
        if isinstance(asked, str):  # a function may give other values the next time
            self._latest = asked, ended, answer
        return answer

    def reliability(
        self,
        limits: Mapping[str, Limit] | None = None,
        *,
        given: Mapping[str, Any] | None = None,
        under: InputDistribution | None = None,
    ) -> pd.DataFrame:
        """Return the probability of passing each limit, and of passing any, with a verdict.

        Args:
            limits: A `Limit` for each output, quantity or formula. By default the study's own.
            given: Values for the design variables, or for any inputs. By default the best design.
            under: Other inputs of the same names, such as `Moved` ones. They need no new runs.

        Returns:
            A row for each limit, and one named "any". `low` and `high` are the 95% band of the
            `probability`. The `verdict` is "met" if the band lies within the `target` and the
            answer has no `warnings`, "not met" if it lies past it, and otherwise "undecided". With
            no target it is empty.
        """
        self._completed()
        return reliability_of(self._engine.answers(), limits, given, under)

    def best_design(
        self,
        *,
        minimize: Any = None,
        limits: Mapping[str, Limit] | None = None,
        constraints: Sequence[str] | None = None,
    ) -> BestDesign:
        """Return the cheapest design that meets its limits, erring on the safe side by the bands.

        A `ReliabilityWarning` says so if no design meets them, or if the runs cannot yet tell.

        Args:
            minimize: The cost, in place of the study's own. It needs no new runs, but the runs
                were chosen for the study's own question, so the bands may be wider.
            limits: The limits, likewise.
            constraints: The inequalities among the design variables, likewise.
        """
        self._completed()
        return warned(self._engine.answers().with_goal(minimize, limits, constraints))

    def _completed(self) -> list[Run]:
        if not (completed := self._store.with_status("completed")):
            raise ValueError("No run has completed yet, so there is no distribution.")
        return completed

    def ask(self, n: int = 1, *, budget: float | None = None) -> pd.DataFrame:
        """Choose the next runs, which stay pending until `tell` brings their results.

        Args:
            n: How many.
            budget: The most that all the study's runs may come to, as for `estimate`. By default
                there is none.

        Returns:
            The inputs of `n` runs, indexed by run number. Fewer, if the candidates or the budget
            run out. For a stochastic simulator each also has a `seed`, and with `fidelities` a
            `fidelity`.
        """
        n = whole_number("n", n)
        most = math.inf if budget is None else float(positive("budget", budget))
        interrupts = Interrupts()
        with interrupts.held(), self._store.choosing():
            check_size(len(self._store.runs) + n, self.inputs.dim)
            asked: list[Run] = []
            try:
                while len(asked) < n:
                    run = interrupts.during(lambda: self._engine.choose(asked, most))
                    if run is None:
                        break
                    others = [*self._store.runs, *asked]
                    asked.append(
                        with_seed(run, self.seed, others) if self._options.stochastic else run
                    )
            except NoCandidateError as error:
                if not asked:
                    raise ValueError(f"No further run can be chosen. {error}") from error
            self._store.save(asked)
        return self._cases(asked)

    def tell(
        self,
        results: pd.DataFrame | str | PathLike[str],
        *,
        on_conflict: Literal["refuse", "repeat", "replace"] = "refuse",
        missing: Missing = None,
    ) -> Told:
        """Take results, asked for or not: all of the table, or none of it.

        Rows are matched to runs by their inputs, which may have been rounded. Rows that the
        study already holds add nothing.

        Args:
            results: A table or file with a column for each input and output, and `fidelity` if
                the study has several. Optional columns are `<output>_sem`, `run`, `status`
                ("failed" for a run with no result) and `reason`. A vector is the columns
                `name[label]`, or a column whose cells hold a Series or name a file.
            on_conflict: What a new result for a completed run's inputs is: a mistake, a
                repeated measurement, or a correction. For a stochastic simulator it is no mistake,
                unless it has that run's `seed`.
            missing: Codes, such as `[-999]`, that stand for the result of a failed run.

        Returns:
            The numbers of rows that were `completed`, `failed`, already `known`, and `waiting`.
        """
        with Interrupts().held(), self._store.choosing(), self._store.writing():
            changed, told = merge_results(
                results,
                self._store.runs,
                self.inputs,
                self._store.outputs,
                self._options.needed_outputs,
                on_conflict,
                self._options.stochastic,
                missing,
                self._options.fidelities,
            )
            range_of, outputs = self._options.range_of, self._store.outputs
            judged = [run.judged(range_of, outputs) for run in changed]
            self._store.save(judged)
        outside = [run for run, before in zip(judged, changed, strict=True) if run != before]
        for run in outside:
            say(f"Run {run.run} has failed. {run.reason}")
        return Told(told.completed - len(outside), told.failed + len(outside), *told[2:])

    def withdraw(self, *runs: int, reason: str = "Withdrawn.") -> None:
        """Mark runs as failed, such as one that diverged and still gave a number.

        They are not made again, and the journal keeps what they gave. `tell` brings one back.

        Args:
            *runs: Their numbers.
            reason: Why, for the table of runs.
        """
        numbers = sorted({whole_number("A run's number", number, least=0) for number in runs})
        with Interrupts().held(), self._store.choosing(), self._store.writing():
            known, withdrawn = self._store.runs, []
            for number in numbers:
                if number >= len(known):
                    raise ValueError(f"There is no run {number}: the study has {len(known)} runs.")
                run = known[number]
                if run.status == "running" and (run.job or not self._store.is_abandoned(number)):
                    raise ValueError(f"Run {number} is in progress. Wait for it, or cancel it.")
                words = f"{reason} It gave {run.gave()}." if run.results else reason
                withdrawn.append(replace(run.failed(words).cleared(), attempt=0, retry=False))
            self._store.save(withdrawn)

    def __repr__(self) -> str:
        counts = self.runs["status"].value_counts()
        state = ", ".join(f"{count} {status}" for status, count in counts.items()) or "no runs"
        return f"<Study of {', '.join(self.outputs) or 'unnamed outputs'}: {state}>"

    def _cases(self, runs: Sequence[Run]) -> pd.DataFrame:
        """Return all that the simulator is given for each run."""
        index = pd.Index([run.run for run in runs], name="run", dtype=int)
        table = pd.DataFrame([run.inputs for run in runs], index, list(self.inputs.names))
        table, seeds = table.assign(**self.inputs.constants), [run.seed for run in runs]
        if any(seed is not None for seed in seeds):
            table[SEED] = pd.array(seeds, dtype="Int64" if None in seeds else int)
        for name in self._options.fidelities.columns:
            table[name] = [run.fidelity for run in runs]
        return table


def _column(name: str, cells: Sequence[float | Curve | None]) -> pd.Series:
    if not any(isinstance(cell, Curve) for cell in cells):
        return pd.Series(cells, dtype=float)
    column = np.empty(len(cells), dtype=object)
    for i, cell in enumerate(cells):
        column[i] = cell.series(name) if isinstance(cell, Curve) else cell
    return pd.Series(column)


def engine_of(study: Study) -> Engine:
    """Return what chooses and stores a study's runs."""
    return study._engine


def check_columns(options: StrategyOptions) -> None:
    """Refuse names that could not each have a column in the table of runs."""
    inputs, outputs = [*options.inputs.names, *options.inputs.argument_names], options.outputs or ()
    if taken := [n for n in inputs if n in RESERVED or (n == SEED and options.stochastic)]:
        raise ValueError(
            f"Rename the input {taken[0]!r}: the table of runs has its own column of that name."
        )
    for name in outputs:
        check_output_name(name, inputs, outputs)
    quantities = options.quantities or {}
    for name, quantity in quantities.items():
        check_output_name(name, inputs, outputs)
        if outputs:
            derived.check_names(name, quantity, [*outputs, *quantities], options.inputs)
    costed = options.minimize.outputs(options.inputs) if options.minimize else []
    for name in [*(options.limits or ()), *costed] if outputs else ():
        if name not in (SYSTEM, *outputs, *quantities):
            derived.check_names(name, Quantity.read(name), [*outputs, *quantities], options.inputs)

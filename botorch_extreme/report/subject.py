"""What a report is about: a study, an Ax client or a single answer, in one form."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch

from botorch_extreme.core.fidelities import FIDELITY
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.inputs.given import given
from botorch_extreme.output import OutputDistribution
from botorch_extreme.output.answers import Answers
from botorch_extreme.output.best import BestDesign, best_design
from botorch_extreme.output.curve import CurveDistribution
from botorch_extreme.output.distribution import origin_of, propagation_of
from botorch_extreme.planning.options import MOST_SLOPES, StrategyOptions
from botorch_extreme.propagation.propagation import BAND_POINTS
from botorch_extreme.quantities.limits import read_limits
from botorch_extreme.runs.crashes import CrashRegion
from botorch_extreme.runs.derived import MARGIN
from botorch_extreme.runs.rivals import QuantitySurrogate
from botorch_extreme.runs.table import RunTable
from botorch_extreme.study.results import Run
from botorch_extreme.study.storage.journal import FILE_NAME
from botorch_extreme.study.study import Study, engine_of


@dataclass
class Subject:
    """The runs and the answers that a report shows.

    Attributes:
        answers: The options, the table of runs, and what fits its models.
        inputs: The distribution of the inputs that the answers are for.
        runs: Every run, with the status that the report gives it.
        outputs: The names of the outputs that the report covers, whether numbers or curves.
        about: The title, the author, the units, and what else a study file says.
        solver: The journal's record of the solver.
        journal: The SHA-256 hash of the journal, if there is one.
        given: An answer that was handed in. It is shown as it is, and not fitted again.
        best: The best design, if one is sought. The `inputs` are then given that design.
    """

    answers: Answers
    inputs: InputDistribution
    runs: list[Run]
    outputs: list[str]
    about: dict[str, Any] = field(default_factory=dict)
    solver: dict[str, Any] = field(default_factory=dict)
    journal: str | None = None
    given: OutputDistribution | CurveDistribution | None = None
    best: BestDesign | None = None
    _latest: dict[str, Any] = field(default_factory=dict, init=False)
    _earlier: dict[int, QuantitySurrogate] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, source: Any, limits: Any = None, **about: Any) -> Subject:
        """Read a study, an answer or an Ax client. What is given in `about` replaces its own."""
        if isinstance(source, Study):
            subject = _of_study(source)
        elif isinstance(source, OutputDistribution | CurveDistribution):
            subject = _of_answer(source)
        else:
            subject = _of_client(source)
        if limits is not None and subject.answers.runs.names:
            subject.answers = subject.answers.with_limits(limits)
        elif limits is not None:
            read_limits("limits", limits)
        units = about.pop("units", None) or {}
        if not isinstance(units, Mapping):
            raise TypeError(
                f"units must be a dict by name, such as {{'load': 'kN'}}, not {units!r}."
            )
        subject.about = subject.about | {key: str(x) for key, x in about.items() if x is not None}
        units = {name: str(unit) for name, unit in units.items()}
        subject.about["units"] = subject.about.get("units", {}) | units
        return subject

    @property
    def least_runs(self) -> int:
        """The fewest runs from which quantiles are given: enough to fix a plane, in general."""
        options = self.answers.options
        return 3 if options.gradients else max(3, min(self.inputs.dim, MOST_SLOPES) + 1)

    def choose_design(self, values: Mapping[str, Any] | None = None) -> None:
        """Make the rest of the report about these values, or by default about the best design."""
        answers = self.answers
        if self.given is not None:
            return
        if values is None and answers.options.minimize is not None:
            counts = [len(answers.runs.observations(name)[0]) for name in answers.runs.outputs]
            if min(counts, default=0) >= self.least_runs:
                self.best = best_design(answers.with_goal(None, None, None))
                values = self.best.values
        self.inputs = given(self.inputs, values or {})

    @property
    def table(self) -> RunTable:
        """The runs as the models get them."""
        return self.answers.runs

    @cached_property
    def numbers(self) -> list[str]:
        """The limited columns, outputs and quantities that are one number for each run."""
        quantities = [name for name in self.table.quantities if name != MARGIN and not self.given]
        names = dict.fromkeys([*(b.column for b in self.table.bounds), *self.outputs, *quantities])
        return [n for n in names if n in self.table.results or n not in self.table.curves]

    @cached_property
    def curves(self) -> list[str]:
        """The outputs that are vectors or curves."""
        return [name for name in self.outputs if name not in self.numbers]

    @property
    def has_margin(self) -> bool:
        """Whether the limits bound several columns, so that the system has a model of its own."""
        return len({bound.column for bound in self.table.bounds}) > 1

    def distribution(self, name: str) -> Any:
        """Return one answer. Only the latest is kept, since each is large."""
        if self.given is not None and name == self.given.name:
            return self.given
        if name not in self._latest:
            self._latest.clear()
            answer = self.answers.distribution(name)
            if self.given is None or isinstance(answer, CurveDistribution):
                self._latest[name] = answer.given(**self.inputs.held)
            else:
                self._latest[name] = answer.under(self.inputs)
        return self._latest[name]

    def earlier(self, count: int) -> QuantitySurrogate:
        """Return what fits the first so many runs. The system shares its models with the limits."""
        if count not in self._earlier:
            self._earlier[count] = self.answers.options.new_surrogate()
        return self._earlier[count]

    def crash_mass(self) -> tuple[float, float, float]:
        """Return the probability of the region where runs fail, and the ends of its band."""
        own = self.answers.options.inputs
        if (crashes := CrashRegion.of(self.table, own)) is None:
            return 0.0, 0.0, 0.0
        if self.inputs is own:
            return crashes.mass()
        X, weights = self.inputs.integration_points(BAND_POINTS, seed=0)
        columns = [self.inputs.names.index(name) for name in own.names]
        return crashes.mass_of(X[:, columns], weights.numpy())

    def frame(self) -> pd.DataFrame:
        """Return each run's inputs, stage, status and fidelity."""
        rows = [
            {"stage": r.stage, "status": r.status, FIDELITY: r.fidelity} | r.inputs
            for r in self.runs
        ]
        return pd.DataFrame(rows)


def _of_study(study: Study) -> Subject:
    engine, journal = engine_of(study), None
    if study.directory is not None:
        with (study.directory / FILE_NAME).open("rb") as file:
            journal = hashlib.file_digest(file, "sha256").hexdigest()
    answers = engine.answers()
    stored = engine.store.runs[: len(answers.runs)]  # another process may have added one meanwhile
    runs = [replace(run, status=engine.status(run)) for run in stored]  # type: ignore[arg-type]
    about = engine.store.about | {"seed": study.seed}
    return Subject(answers, study.inputs, runs, study.outputs, about, engine.store.solver, journal)


def _of_client(client: Any) -> Subject:
    from botorch_extreme.ax.fit import answers_of, read_source  # Ax takes seconds to import

    try:
        source = read_source(client, None, None, None)
    except TypeError:
        raise TypeError(
            "A report is of a Study, an answer such as that of `fit`, or an Ax client, and not of "
            f"a {type(client).__name__}."
        ) from None
    answers = answers_of(*source)
    runs, options = answers.runs, answers.options
    vectors = [name for name in runs.curves if name not in runs.results]
    used = {name for each in (options.quantities or {}).values() for name in each.vectors}
    # A metric that is one entry of a vector, or the last step of a used curve, is no output itself.
    numbers = [name for name in runs.results if name.partition("[")[0] not in {*vectors, *used}]
    names = [name for name in (*numbers, *vectors) if name not in runs.quantities]
    names = [name for name in names if name in (options.outputs or names)]
    return Subject(answers, options.inputs, _rows(answers, "trial"), names, {"seed": options.seed})


def _of_answer(answer: OutputDistribution | CurveDistribution) -> Subject:
    origin = answer.origin if isinstance(answer, CurveDistribution) else origin_of(answer)
    if origin is not None:
        answers = Answers(origin.options, origin.runs, origin.surrogate)
        if origin.options.minimize is not None and answer.inputs is origin.options.inputs:
            outputs = [name for name in origin.runs.names if name not in origin.runs.quantities]
            return Subject(answers, answer.inputs, _rows(answers, "told"), outputs)
        own = {b.limit for b in origin.runs.bounds if b.column == answer.name}
        limits = {name: x for name, x in (origin.options.limits or {}).items() if name in own}
        answers = answers.with_limits(limits)
    else:
        assert isinstance(answer, OutputDistribution)
        answers = _of_model(answer)
    return Subject(answers, answer.inputs, _rows(answers, "told"), [answer.name], given=answer)


def _of_model(answer: OutputDistribution) -> Answers:
    """Return a table with the runs of a user's own model, or with none if it does not show them."""
    propagation = propagation_of(answer)
    X, y = propagation.response.runs, propagation.observed
    if X is None or len(X) != len(y):
        X, y = answer.inputs.bounds[:0], y[:0]
    results = {answer.name: torch.from_numpy(np.c_[y, np.full(len(y), np.nan)])}
    no = torch.zeros(len(y), dtype=torch.bool)
    runs = RunTable(propagation.from_model(X), no.long(), results, [answer.name], no, no, 0)
    options = StrategyOptions.checked(answer.inputs, {"seed": 0})
    return Answers(options, runs, options.new_surrogate())


def _rows(answers: Answers, stage: str) -> list[Run]:
    """Return the runs of a table that no study keeps."""
    table, options, runs = answers.runs, answers.options, []
    for i, point in enumerate(table.X):
        status: Any = "completed" if table.completed[i] else "pending"
        if table.failed[i]:
            status = "failed"
        pairs = {name: each[i].tolist() for name, each in table.results.items() if name != MARGIN}
        values, sems = ({n: x[k] for n, x in pairs.items() if np.isfinite(x[k])} for k in (0, 1))
        fidelity = options.fidelities.names[int(table.levels[i])]
        inputs = options.inputs.named(point)
        runs.append(Run(i, inputs, stage, status, values, sems, fidelity=fidelity))
    return runs

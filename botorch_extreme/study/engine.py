"""Joins a study's store of runs to its planner."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import torch

from botorch_extreme.output.answers import Answers
from botorch_extreme.planning.options import StrategyOptions
from botorch_extreme.planning.planner import STAGES, Planner
from botorch_extreme.planning.stopping import is_settled
from botorch_extreme.quantities.curves import Curve
from botorch_extreme.runs.table import RunTable, curve_column
from botorch_extreme.search.domain import Domain
from botorch_extreme.study.results import Run, now
from botorch_extreme.study.storage.store import RunStore


class Engine:
    """The parts of a study that its loop, its report and the command line need.

    Attributes:
        options: The study's inputs and options.
        store: Its runs.
        planner: What chooses the next ones.
    """

    def __init__(self, options: StrategyOptions, store: RunStore) -> None:
        self.options, self.store = options, store
        self.planner = Planner(replace(options, outputs=None))  # the table holds no others

    def table(self, unsaved: Sequence[Run] = ()) -> RunTable:
        """Return the current runs, and any that are not yet stored, as arrays."""
        options, runs = self.options, [*self.store.refresh(), *unsaved]
        completed = [run.status == "completed" for run in runs]
        outputs = sorted(self.store.outputs) if any(completed) else []

        found = [run.results if run.status == "completed" else {} for run in runs]
        # Derivatives are used even if they are not among the outputs that every run must give.
        derivatives = set((options.gradients or {}).values())
        outputs = sorted({*outputs, *(n for each in found for n in each if n in derivatives)})
        vectors = [n for n in outputs if any(isinstance(each.get(n), Curve) for each in found)]

        def column(name: str) -> torch.Tensor:
            pairs = zip(found, runs, strict=True)
            rows = [(own.get(name, math.nan), run.sems.get(name, math.nan)) for own, run in pairs]
            return torch.tensor(rows, dtype=torch.double)

        for name in set(outputs).intersection(options.quantities or ()):
            raise ValueError(f"The quantity {name!r} has the name of an output. Rename it.")
        failed = torch.tensor([run.has_failed for run in runs], dtype=torch.bool)
        table = RunTable(
            options.inputs.positions(run.inputs for run in runs),
            torch.tensor(
                [options.fidelities.level(run.fidelity) for run in runs], dtype=torch.long
            ),
            {name: column(name) for name in outputs if name not in vectors},
            outputs,
            pending=~torch.tensor(completed, dtype=torch.bool) & ~failed,
            failed=failed,
            target=options.fidelities.target,
            is_history=any(run.stage in STAGES for run in runs),
            curves={name: curve_column(each.get(name) for each in found) for name in vectors},
        )
        return options.prepared(table, [f"run {run.run}" for run in runs])

    def cost(self, runs: Sequence[Run]) -> float:
        """Return what these runs take from a budget, whether they have ended or not."""
        return self.options.fidelities.cost(run.fidelity for run in runs)

    def choose(self, unsaved: Sequence[Run] = (), budget: float = math.inf) -> Run | None:
        """Return the next run, or None if the budget has no room for one that is worth making.

        The run is not yet recorded. The caller holds the store's `choosing` lock.
        """
        table, domain = self.table(unsaved), Domain(self.options.inputs, self.options.constraints)
        if table.outputs:
            self.options.check_names(table.names)
        if (plan := self.planner.plan_within(table, domain, budget)) is None:
            return None
        return Run(
            len(table),
            domain.values(plan.x.clamp(domain.low, domain.high)),
            plan.stage,
            "pending",
            started=now(),
            fidelity=self.options.fidelities.names[plan.level],
            purpose=plan.purpose,
        )

    def status(self, run: Run) -> str:
        """Return a run's status, or "interrupted" if the process that was making it has gone."""
        is_gone = run.status == "running" and run.job is None and self.store.is_abandoned(run.run)
        return "interrupted" if is_gone else run.status

    def answers(self) -> Answers:
        """Return what can be asked of the runs so far."""
        answers = self.planner.answers(self.table())
        # An earlier release kept a study file's limits only among its metadata.
        stored = None if self.options.limits else self.store.about.get("limits")
        return answers.with_limits(stored) if stored and answers.runs.names else answers

    def is_settled(self, tolerance: float) -> bool:
        """Return whether the study has met a tolerance."""
        return is_settled(self.planner, self.table(), tolerance)

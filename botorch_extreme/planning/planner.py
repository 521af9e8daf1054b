"""The engine: from the options and the runs so far, to the next run and to the answer."""

from __future__ import annotations

import contextlib
import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.models import ModelList
from botorch.sampling import SobolQMCNormalSampler
from torch import Tensor

from botorch_extreme.acquisition import DistributionCriterion, qDesignError, qLogPdfL1
from botorch_extreme.core.fidelities import ROUNDING
from botorch_extreme.inputs.space import Space
from botorch_extreme.models import MAX_RUNS, check_size
from botorch_extreme.models.responses.outputs import responses
from botorch_extreme.output.answers import Answers
from botorch_extreme.planning.classes import present
from botorch_extreme.planning.limits import neediest
from botorch_extreme.planning.options import StrategyOptions
from botorch_extreme.planning.scheduler import Turn
from botorch_extreme.runs.derived import MARGIN
from botorch_extreme.runs.rivals import QuantitySurrogate
from botorch_extreme.runs.table import RunTable
from botorch_extreme.search.candidates import POOL
from botorch_extreme.search.design import SpaceFilling
from botorch_extreme.search.domain import Domain
from botorch_extreme.search.region import Region, untried
from botorch_extreme.search.search import NoCandidateError
from botorch_extreme.search.step import Step, relative_error

STAGES = ("sobol", "core", "log")
MOST_COARSE_RUNS = 250  # at each fidelity: beyond that, choosing a run costs more than making it
_NEGLIGIBLE = 1e-3  # a relative error of the density


class Plan(NamedTuple):
    """The next run: its `d` inputs, its level of fidelity, the stage, and what it is for."""

    x: Tensor
    level: int
    stage: str
    purpose: str


class Planner:
    """Chooses each run as a pure function of the options and the runs so far.

    A `Study` and an Ax strategy each have one. It remembers fitted models, only to save time.

    Attributes:
        distances: Remembered by the stopping rule.
    """

    def __init__(self, options: StrategyOptions) -> None:
        self.options = options
        self.distances: dict[bytes, float] = {}

    @cached_property
    def surrogate(self) -> QuantitySurrogate:
        """What fits the models."""
        return self.options.new_surrogate()

    def answers(self, runs: RunTable) -> Answers:
        """Return what can be asked of a table, with hyperparameters fitted to all its results."""
        return Answers(self.options, runs, self.surrogate)

    def results(self, runs: RunTable) -> int:
        """Return the number of results that count toward the stages.

        Coarse ones count only once the target fidelity has had its first stage.
        """
        return runs.count if runs.count < self.options.initial_runs else int(runs.completed.sum())

    def stage(self, runs: RunTable) -> str:
        """Return the stage that the study has reached."""
        first, count = self.options.initial_runs, self.results(runs)
        return STAGES[(count >= first) + (count >= first + self.options.core_runs)]

    def points_left(self, runs: RunTable, domain: Domain) -> int | None:
        """Return the number of points that may yet be run, or None if there is no practical end."""
        options, inputs = self.options, self.options.inputs
        values = [each for each in inputs.levels if each is not None]
        if options.stochastic or options.fidelities:  # a point may then be run more than once
            return None
        if options.candidates is not None:
            points = torch.from_numpy(options.candidates.rows)
        elif inputs.rows is not None:
            points = inputs.rows[0]
        elif len(values) == inputs.dim and math.prod(map(len, values)) <= POOL:
            points = torch.cartesian_prod(*values).reshape(-1, inputs.dim)
        else:
            return None
        if len(points) > POOL:
            return None
        return len(points[domain.allows(points) & untried(points, runs.X, inputs)].unique(dim=0))

    def plan_within(self, runs: RunTable, domain: Domain, budget: float) -> Plan | None:
        """Return the next run, or None if the budget has no room for one that is worth making."""
        costs = self.options.fidelities.costs
        left = budget * (1 + ROUNDING) - self._cost(runs.levels)
        if len(runs) >= MAX_RUNS and budget < math.inf:
            return None
        if left >= costs[-1]:
            return self.plan(runs, domain)
        useful = self._useful_levels(runs) if left >= costs[0] else []
        affordable = [level for level in useful if costs[level] <= left]
        return self.plan(runs, domain, affordable[-1]) if affordable else None

    def plan(self, runs: RunTable, domain: Domain, level: int | None = None) -> Plan:
        """Return the next run.

        Args:
            runs: The runs so far, with any points of the same request as pending ones.
            domain: Where runs may be made.
            level: The run's fidelity, if that is not to be chosen.

        Raises:
            NoCandidateError: If every point that may be run has been tried.
        """
        check_size(int((runs.completed | runs.pending).sum()) + 1, domain.inputs.dim)
        self._check_defined(runs)
        stage = self.stage(runs)

        def from_design(level: int) -> Plan:
            region = self._region(runs, domain, level)
            return Plan(region.design_point(len(region.runs)), level, stage, "design")

        if level is None:
            for coarse, size in enumerate(self.options.design_sizes[:-1]):
                if len(runs.at(coarse)) < size:
                    with contextlib.suppress(NoCandidateError):
                        return from_design(coarse)
        if stage == STAGES[0]:
            return from_design(runs.target if level is None else level)
        if level is not None and level not in runs.informative(self._outputs(runs)).used_levels:
            return from_design(level)
        levels = self._open_levels(runs) if level is None else [level]
        return self._from_model(runs, domain, levels, stage)

    def _check_defined(self, runs: RunTable) -> None:
        """Refuse to go on for a quantity that no run of a whole first stage has a value for."""
        if int((~runs.pending & ~runs.failed).sum()) >= self.options.initial_runs:
            for name in runs.outputs:
                if runs.warnings.get(name) and name in runs.quantities and not runs.has(name).any():
                    raise ValueError(f"No run has a value for {name}. {runs.warnings[name][-1]}")

    def _from_model(self, runs: RunTable, domain: Domain, levels: list[int], stage: str) -> Plan:
        options, outputs = self.options, self._aims(runs)
        seed = int(np.random.SeedSequence([options.seed, len(runs)]).generate_state(1)[0] >> 1)
        kind = present(options.core_criterion if stage == STAGES[1] else options.criterion)
        if options.minimize is not None:
            kind = qDesignError
        elif not issubclass(kind, DistributionCriterion):
            return self._by_stock_criterion(kind, runs, domain, stage, seed)
        modelled, level, x = runs.informative(outputs), runs.target, None
        if levels != [runs.target]:
            criterion = self._criterion(kind, modelled, modelled.used_levels, outputs, seed)
            x, level = self._best_level(criterion, modelled, domain, levels, seed)
        region = self._region(runs, domain, level)
        turn = Turn.after(len(region.runs))
        # A coarse run gives way to a proposer only at the first turn of a cycle. A run at the
        # target is placed again, now by the components that ignore the coarse runs as well.
        if x is not None and level < runs.target and turn.position:
            return Plan(region.shortened(x[None])[0], level, stage, "criterion")
        criterion = self._criterion(kind, modelled.up_to(level), [level], outputs, seed)
        step = Step(region, criterion, seed)
        purpose = "small values" if criterion.log_axis else "criterion"
        if offer := turn.proposal(step, scout=options.scout):
            x, purpose = offer
        elif x is None or level == runs.target:
            x = step.best()
        return Plan(region.shortened(x[None])[0], level, stage, purpose)

    def _by_stock_criterion(
        self, kind: Any, runs: RunTable, domain: Domain, stage: str, seed: int
    ) -> Plan:
        """Choose by BoTorch's integrated variance, for one output, with our proposals to search."""
        output, level = Turn.after(len(runs)).output(self._aims(runs)), runs.target
        own = self._criterion(qLogPdfL1, runs, [level], [output], seed)
        step = Step(self._region(runs, domain, level), own, seed)
        sampler = SobolQMCNormalSampler(torch.Size([1]), seed=seed)
        points = self.options.inputs.sample(512, seed=seed)
        stock = kind(own.model, points, sampler=sampler, X_pending=own.X_pending)
        x = step.search.best(stock, *step.uncertainty)
        return Plan(step.region.shortened(x[None])[0], level, stage, "criterion")

    def _criterion(
        self, kind: Any, runs: RunTable, levels: list[int], outputs: list[str], seed: int
    ) -> DistributionCriterion:
        """Return a criterion for the table's target, which can value runs at some levels."""
        options, focus = self.options, self.options.focus_of(outputs[0], runs.bounds)
        models = [self.surrogate.model(runs, output, steering=True) for output in outputs]
        space = Space(options.inputs, self.surrogate.fidelities(levels))
        waiting = runs.take(runs.pending)
        question: dict[str, Any]
        if kind is qDesignError and (goal := options.goal(runs)):
            question = {"outputs": outputs, "minimize": goal.avoiding_crashes(runs)}
        else:
            log_axis = Turn.after(len(runs.at(runs.target))).uses_log_axis(models, focus)
            question = {"focus": focus, "log_axis": log_axis}
        return kind(
            models[0] if len(models) == 1 else ModelList(*models),
            options.inputs,
            X_pending=torch.cat([space.runs(waiting.at(k).X, i) for i, k in enumerate(levels)]),
            variance=options.variance,
            fidelities=space.fidelities,
            seed=seed,
            **question,
        )

    def _best_level(
        self,
        criterion: DistributionCriterion,
        runs: RunTable,
        domain: Domain,
        levels: list[int],
        seed: int,
    ) -> tuple[Tensor, int]:
        """Return the `d` inputs and the level of the run that reduces Q the most for its cost."""
        if criterion.focus is None and relative_error(criterion) < _NEGLIGIBLE:
            levels = levels[-1:]  # the finest may yet hold a surprise
        found: list[tuple[float, int, Tensor]] = []
        for level in levels:
            try:
                region = self._region(runs, domain, level)
                step = Step(region, criterion, seed, runs.used_levels.index(level))
                x = step.best()
            except NoCandidateError:
                if level == levels[-1] and not found:
                    raise
                continue
            with torch.no_grad():
                value = step.gain(x[None, None]) * step.search.chance(x[None])
            found.append((float(value), level, x))
        _, level, x = max(found, key=lambda each: each[:2])
        return x, level

    def _outputs(self, runs: RunTable) -> list[str]:
        """Return the outputs for which the next run is chosen."""
        if self.options.minimize is not None:  # the choice of a design needs them all
            return runs.outputs
        outputs = list(filter(runs.varies, runs.outputs)) or runs.outputs[:1]
        if isinstance(self.options.focus, dict):
            return [Turn.after(len(runs.at(runs.target))).output(outputs)]
        return outputs

    def _aims(self, runs: RunTable) -> list[str]:
        """Return those of the `_outputs` that the criterion gets: only one, of several limits."""
        outputs = self._outputs(runs)
        if self.options.minimize is not None or self.options.focus is not None:
            return outputs
        if not runs.bounds or len(outputs) == 1:
            return outputs
        if self.options.inputs.designs:  # each limit governs at some designs, so each has turns
            return [Turn.after(len(runs.at(runs.target))).output(outputs)]
        if MARGIN in outputs and Turn.after(len(runs.at(runs.target))).is_for_the_system:
            return [MARGIN]
        return [neediest(self.options, self.surrogate, runs, outputs)]

    def _open_levels(self, runs: RunTable) -> list[int]:
        """Return the levels among which the criterion chooses.

        At least half of the cost stays at the target. Only runs there can show what a coarse
        simulator is blind to, however well it has agreed.
        """
        costs, is_coarse = self.options.fidelities.costs, runs.levels < runs.target
        spent, most = self._cost(runs.levels[is_coarse]), self._cost(runs.levels[~is_coarse])
        useful = self._useful_levels(runs)
        return [*(k for k in useful if spent + costs[k] <= most * (1 + ROUNDING)), runs.target]

    def _useful_levels(self, runs: RunTable) -> list[int]:
        """Return the coarse levels at which a further run would teach something of the target."""
        outputs = self._outputs(runs) if runs.count else []
        modelled, useful = runs.informative(outputs), set()
        coarse = modelled.used_levels[:-1]
        for output in outputs if coarse else []:
            model = self.surrogate.model(modelled, output, steering=True)
            space = Space(self.options.inputs, self.surrogate.fidelities(modelled.used_levels))
            (response,) = responses(model, space)
            useful.update(coarse[::-1][: response.coupled_fidelities])
        return sorted(level for level in useful if len(runs.at(level)) < MOST_COARSE_RUNS)

    def _cost(self, levels: Tensor) -> float:
        fidelities = self.options.fidelities
        return fidelities.cost(fidelities.names[level] for level in levels.tolist())

    def _region(self, runs: RunTable, domain: Domain, level: int) -> Region:
        options = self.options
        design = SpaceFilling(options.inputs, options.design, options.initial_runs, options.seed)
        own = runs.at(level)
        return Region(domain, own, options.candidates, design, repeats=options.stochastic)

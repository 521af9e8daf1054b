"""Chooses the next run, by the stage that a study has reached."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from botorch.models import ModelList
from botorch.models.model import Model
from scipy.spatial import KDTree
from torch import Tensor

from botorch_extreme.models import check_size
from botorch_extreme.models.crashes import CrashRegion
from botorch_extreme.output import OutputDistribution
from botorch_extreme.output.distribution import with_warnings
from botorch_extreme.planning import fidelities
from botorch_extreme.planning.candidates import POOL
from botorch_extreme.planning.design import initial_points
from botorch_extreme.planning.domain import Domain
from botorch_extreme.planning.options import StrategyOptions
from botorch_extreme.planning.policy import (
    LAST_RESORT,
    next_point,
    success_weight,
    turn_of_log_axis,
)
from botorch_extreme.planning.search import Chance, NoCandidateError, Search
from botorch_extreme.planning.surrogates import Surrogates, by_tenths
from botorch_extreme.planning.trials import TrialData

STAGES = ("sobol", "core", "log")

_DESIGN_EVERY = 4  # runs of a stochastic simulator
_SAME_POINT = 1e-13  # of an input's range


class PointSelector:
    """Chooses each point as a pure function of the options and the trials so far.

    Attributes:
        surrogates: The fitted models.
        distances: Remembered by the stopping rule.
    """

    def __init__(self, options: StrategyOptions) -> None:
        self.options = options
        self.surrogates = Surrogates(options.inputs, options.output_transform, options.stochastic)
        self.distances: dict[bytes, float] = {}

    def distribution(self, trials: TrialData, output: str) -> OutputDistribution:
        """Return an output's distribution, with hyperparameters fitted to all its results."""
        model = self.surrogates.model(output, trials)
        failed = trials.X[trials.failed]
        inputs, ends = self.options.inputs, self.options.range_of(output)
        answer = OutputDistribution(model, inputs, name=output, failed=failed, range=ends)
        return with_warnings(answer, trials.warnings.get(output, []))

    def finite_points(self) -> Tensor | None:
        """Return every point that could be run, or None if there is no practical end to them."""
        inputs, candidates = self.options.inputs, self.options.candidates
        levels = [each for each in inputs.levels if each is not None]
        if self.options.stochastic or self.options.fidelities:
            return None
        if candidates is not None:
            points = torch.from_numpy(candidates.rows)
        elif inputs.rows is not None:
            points = inputs.rows[0]
        elif len(levels) == inputs.dim and math.prod(map(len, levels)) <= POOL:
            points = torch.cartesian_prod(*levels).reshape(-1, inputs.dim)
        else:
            return None
        return points if len(points) <= POOL else None

    def select(self, stage: str, domain: Domain, trials: TrialData) -> tuple[Tensor, int]:
        """Return the `d` inputs of the next run, and its level of fidelity.

        Args:
            stage: One of `STAGES`.
            domain: Where runs may be made.
            trials: The trials so far, with any points of the same request as pending ones.
        """
        options, levels = self.options, trials.levels()
        check_size(
            sum(each.count + int(each.pending.sum()) for each in levels) + 1, domain.inputs.dim
        )
        sizes = fidelities.design_sizes(options.fidelities, options.initial_runs)
        for each in levels[:-1]:
            if domain.level is None and len(each.X) < sizes[each.level]:
                with contextlib.suppress(NoCandidateError):
                    return self._from_design(domain, each, len(each.X)), each.level
        own = trials if domain.level is None else levels[domain.level]
        outputs = self._outputs(trials) if trials.count else []
        modelled = [each.level for each in trials.informative(outputs).levels()]
        if stage == STAGES[0] or not trials.count or own.level not in modelled:
            return self._from_design(domain, own, len(own.X)), own.level
        turns, place = divmod(len(trials.X) - options.initial_runs, _DESIGN_EVERY)
        if options.stochastic and options.scout and place == _DESIGN_EVERY - 1:
            return self._from_design(domain, trials, options.initial_runs + turns), trials.level
        x, level = self._from_model(stage, domain, trials, outputs)
        return self._shortened(domain, x[None])[0], level

    def useful_levels(self, trials: TrialData) -> list[int]:
        """Return the coarse fidelities at which a run would teach something of the finest."""
        outputs, levels = self._outputs(trials) if trials.count else [], set()
        chain = trials.informative(outputs)
        for output in outputs if chain.coarse else ():
            model: Any = self._steering_model(chain, output)
            for each in reversed(chain.levels()[:-1]):
                if not model.average.coupling:
                    break
                levels |= {each.level} if len(each.X) < fidelities.MOST_COARSE_RUNS else set()
                model = model.coarse
        return sorted(levels)

    def _shortened(self, domain: Domain, X: Tensor) -> Tensor:
        """Return `n x d` points with few digits, unless they are rows of a table."""
        tabular = self.options.candidates is not None or self.options.inputs.rows is not None
        return X if tabular else domain.shorten(X)

    def _from_design(self, domain: Domain, trials: TrialData, start: int) -> Tensor:
        """Return the design's first point from `start` that is new, allowed, and should work."""
        options, tried = self.options, self._avoided(trials.X)
        cases = self._cases(domain, tried[:0], options.seed)
        success, fallback = success_weight(*self._obstacles(domain, trials)), []
        tabular = cases is not None or options.inputs.rows is not None
        for more in (1, 32, 256 if tabular else 16384):
            X = self._shortened(domain, domain.hold(self._design(start + more, cases))).roll(
                -start, dims=0
            )
            chance = success(X) if success else torch.ones(len(X))
            X, chance = (each[(chance > 0) & self.untried(X, tried)] for each in (X, chance))
            if (chance > LAST_RESORT).any():
                return X[chance > LAST_RESORT][0]
            fallback += list(X[:1])
        if (cases := self._cases(domain, tried, options.seed)) is None:
            X = options.inputs.integration_points(POOL, seed=options.seed)[0]
            X = self._shortened(domain, domain.hold(X))
            cases = X[domain.allows(X) & self.untried(X, tried)]
        if not (fallback := fallback + list(cases[:1])):
            raise NoCandidateError(
                "No point is left that is untried and meets the parameter constraints."
            )
        return fallback[0]

    def _design(self, n: int, cases: Tensor | None) -> Tensor:
        """Return the first `n` points of the design. Sobol points follow a Latin hypercube."""
        options = self.options
        inputs, seed = options.inputs, options.seed
        if options.design == "sobol":
            return initial_points(inputs, n, seed=seed, candidates=cases)
        first = initial_points(
            inputs, options.initial_runs, seed=seed, design=options.design, candidates=cases
        )
        rest = initial_points(inputs, max(n - len(first), 0), seed=seed, candidates=cases)
        return torch.cat([first, rest])[:n]

    def _outputs(self, trials: TrialData) -> list[str]:
        """Return the outputs for which the next run is chosen."""
        outputs = trials.varying_outputs() or trials.outputs[:1]
        if isinstance(self.options.focus, dict):  # they take turns, in fours as scouting does
            return [outputs[len(trials.X) // 4 % len(outputs)]]
        return outputs

    def _from_model(
        self, stage: str, domain: Domain, trials: TrialData, outputs: list[str]
    ) -> tuple[Tensor, int]:
        options, chain = self.options, trials.informative(outputs)
        tried = sum(len(each.X) for each in trials.levels())
        seed = int(np.random.SeedSequence([options.seed, tried]).generate_state(1)[0] >> 1)
        criterion = options.core_criterion if stage == STAGES[1] else options.criterion
        focus, levels = options.focus_of(outputs[0]), {each.level: each for each in chain.levels()}
        models = [self._steering_model(chain, output) for output in outputs]
        chosen, level = None, trials.level
        if options.fidelities and (choices := self._choices(domain, trials)) != [level]:
            guide = criterion(
                _joined(models),
                options.inputs,
                X_pending=fidelities.pending_runs(chain),
                focus=focus,
                log_axis=turn_of_log_axis(models, focus, tried),
                fidelities={k: options.fidelities.costs[k] for k in levels},
                seed=seed,
            )
            x, level = fidelities.best_run(
                guide, choices, lambda k: self._search(domain, levels[k], outputs, seed)
            )
            if level < trials.level and len(levels[level].X) % 4:  # not its turn to scout
                return x, level
            # A fine run is placed anew, by the components that the guide left out as well.
            chosen = x if level < trials.level else None
            for _ in range(sum(k > level for k in levels)):
                models = [model.coarse for model in models]
        own = levels[level]
        x = next_point(
            _joined(models),
            options.inputs,
            criterion,
            seed=seed,
            pending=own.X[own.pending] if own.pending.any() else None,
            focus=focus,
            scout=options.scout,
            variance=options.variance,
            chosen=chosen,
            **self._limits(domain, own, outputs, seed),
        )
        return x, level

    def _choices(self, domain: Domain, trials: TrialData) -> list[int]:
        """Return the levels among which the criterion chooses."""
        if domain.level is not None:
            return [domain.level]
        costs = self.options.fidelities
        assert costs is not None
        useful = self.useful_levels(trials)
        return [*(k for k in useful if fidelities.has_room(costs, trials, k)), trials.level]

    def _limits(
        self, domain: Domain, trials: TrialData, outputs: list[str], seed: int
    ) -> dict[str, Any]:
        """Return the arguments of `next_point` that say where a run may go, at one fidelity."""
        cases = self._cases(domain, self._avoided(trials.X), seed)
        trained = torch.stack([trials.results[name][:, 0].isfinite() for name in outputs]).all(0)
        spent = trials.X[~trained & ~trials.pending]
        allowed, crashes = self._obstacles(domain, trials)
        return {
            "failed": spent if len(spent) else None,
            "candidates": cases,
            "fixed": domain.fixed if domain.fixed and cases is None else None,
            "allowed": allowed,
            "crashes": crashes,
        }

    def _search(self, domain: Domain, trials: TrialData, outputs: list[str], seed: int) -> Search:
        limits = self._limits(domain, trials, outputs, seed)
        success = success_weight(limits.pop("allowed"), limits.pop("crashes"))
        return Search(self.options.inputs, trials.X, success=success, seed=seed, **limits)

    def _steering_model(self, trials: TrialData, output: str) -> Any:
        count, options = len(trials.observations(output)[1]), self.options
        fitted = count - max(count - options.initial_runs, 0) % options.refit_every
        if options.stochastic and options.refit_every == 1:  # one noisy run changes little
            fitted = by_tenths(count)
        return self.surrogates.model(output, trials, fitted=count if trials.coarse else fitted)

    def _avoided(self, tried: Tensor) -> Tensor:
        """Return the points not to run again. A stochastic simulator has more to say at each."""
        return tried[:0] if self.options.stochastic else tried

    def _cases(self, domain: Domain, tried: Tensor, seed: int) -> Tensor | None:
        """Return the cases to choose from, if only those of a table may be run."""
        if self.options.candidates is None:
            return None
        cases = self.options.candidates.pool(
            seed, lambda X: domain.allows(X) & domain.matches_held(X) & self.untried(X, tried)
        )
        if not len(cases):
            raise NoCandidateError(
                f"None of the {len(self.options.candidates.rows)} candidates is left: each has "
                "been tried, or is ruled out by a constraint or a fixed parameter."
            )
        return cases

    def untried(self, X: Tensor, tried: Tensor) -> Tensor:
        """Return whether each of `n x d` points differs from all of the `m x d` tried ones."""
        low, high = self.options.inputs.bounds
        tree = KDTree(((tried - low) / (high - low)).numpy())
        distances, _ = tree.query(
            ((X - low) / (high - low)).numpy(), distance_upper_bound=_SAME_POINT
        )
        return torch.from_numpy(np.isinf(distances))

    def _obstacles(
        self, domain: Domain, trials: TrialData
    ) -> tuple[Chance | None, CrashRegion | None]:
        """Return which points are allowed, and where runs crash, unless there is no such limit."""
        allowed = (lambda X: domain.allows(X).to(X)) if domain.restricts else None
        if not trials.failed.any():
            return allowed, None
        worked = trials.X[trials.completed & ~trials.failed]
        return allowed, CrashRegion(worked, trials.X[trials.failed], self.options.inputs)


def _joined(models: Sequence[Model]) -> Model:
    return models[0] if len(models) == 1 else ModelList(*models)

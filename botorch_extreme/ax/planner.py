"""Chooses the next runs of an experiment."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.exceptions.core import SearchSpaceExhausted
from botorch.models import ModelList
from botorch.models.model import Model
from scipy.spatial import KDTree
from torch import Tensor

from botorch_extreme.acquisition.design import initial_points
from botorch_extreme.acquisition.search import NoCandidateError, next_point
from botorch_extreme.ax.candidates import POOL
from botorch_extreme.ax.runs import (
    Results,
    Runs,
    as_points,
    check_precision,
    read_results,
    read_runs,
)
from botorch_extreme.ax.settings import Settings
from botorch_extreme.ax.space import Space, check_inputs_present
from botorch_extreme.ax.surrogates import Surrogates
from botorch_extreme.models import check_size
from botorch_extreme.models.failures import FailureRegion

STAGES = ("sobol", "core", "log")

_SAME_POINT = 1e-13  # of an input's range
_SURELY_FAILS = 0.8  # a point this likely to lie in a failing region is a last resort
_LAST_RESORT = 1e-9


class NothingLeftError(SearchSpaceExhausted, NoCandidateError):
    """Every allowed point has been tried. Ax's `Orchestrator` takes this as the end."""


class Planner:
    """Chooses each point as a pure function of its settings and the trials so far.

    Attributes:
        stored: The settings as plain JSON.
        distances: Remembered by the stopping rule.
    """

    def __init__(self, stored: dict[str, Any], exact: Results | None = None) -> None:
        """Take stored settings, and the results as they were before Ax saved and rounded them."""
        self.stored = stored
        self.distances: dict[bytes, float] = {}
        self._exact, self._unchecked = exact or {}, exact is not None
        self._read: tuple[Data, Results] | None = None

    @classmethod
    def of(cls, settings: Settings) -> Planner:
        """Return a new planner, or raise a `ValueError` if it could not be stored."""
        planner = cls(settings.encode())
        planner.settings = settings
        return planner

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Planner) and self.stored == other.stored

    def __deepcopy__(self, memo: dict[int, Any]) -> Planner:
        return self  # large, and its caches are keyed by content

    @cached_property
    def settings(self) -> Settings:
        """Decoded on first use, since Ax loads and drops a copy whenever it saves to a database."""
        return Settings.decode(self.stored)

    @cached_property
    def surrogates(self) -> Surrogates:
        """The fitted models."""
        return Surrogates(self.settings.inputs, self.settings.output_transform)

    def results(self, data: Data) -> Results:
        """Return the results in `data`, to full precision."""
        if self._read is None or self._read[0] is not data:
            self._read = data, read_results(data, self._exact)
        return self._read[1]

    def runs(self, experiment: Experiment, data: Data | None = None) -> Runs:
        """Read an experiment's trials."""
        inputs = self.settings.inputs
        check_inputs_present(experiment, inputs)
        results = self.results(experiment.lookup_data() if data is None else data)
        runs = read_runs(experiment, inputs.names, results, self.settings.outputs)
        if self._unchecked and experiment.db_id is not None:
            self._unchecked = False
            check_precision(runs)
        return runs

    def points_left(self, experiment: Experiment) -> int | None:
        """Return the number of untried points, or None if there is no practical end to them."""
        inputs, candidates = self.settings.inputs, self.settings.candidates
        levels = [each for each in inputs.levels if each is not None]
        if candidates is not None:
            points = torch.from_numpy(candidates.rows)
        elif inputs.rows is not None:
            points = inputs.rows[0]
        elif len(levels) == inputs.dim and math.prod(map(len, levels)) <= POOL:
            points = torch.cartesian_prod(*levels).reshape(-1, inputs.dim)
        else:
            return None
        if len(points) > POOL:
            return None
        with contextlib.suppress(ValueError):  # `suggest` raises it, unless the request mends it
            points = points[Space(experiment, inputs, {}).allows(points)]
        return len(np.unique(points[self._untried(points, self.runs(experiment).X)], axis=0))

    def suggest(
        self,
        stage: str,
        experiment: Experiment,
        *,
        data: Data | None = None,
        chosen: Sequence[Mapping[str, Any]] = (),
        held: Mapping[str, Any] | None = None,
    ) -> dict[str, Any]:
        """Return the parameters of the next run.

        Args:
            stage: One of `STAGES`.
            experiment: The trials so far.
            data: Results to use in place of the experiment's.
            chosen: Points of the same request, which are not trials yet.
            held: Parameters that the request fixes.
        """
        inputs = self.settings.inputs
        space = Space(experiment, inputs, held or {})
        runs = self.runs(experiment, data)
        extra = as_points(chosen, inputs.names)
        check_size(runs.count + int(runs.pending.sum()) + len(extra) + 1, inputs.dim)
        try:
            if stage == STAGES[0] or not runs.count:
                x = self._from_design(space, runs, torch.cat([runs.X, extra]))
            else:
                x = self._from_model(stage, space, runs, extra)
        except NoCandidateError as error:
            raise NothingLeftError(str(error)) from None
        return space.parameterization(x)

    def _from_design(self, space: Space, runs: Runs, tried: Tensor) -> Tensor:
        """Return the design's next point that is new, allowed, and not bound to fail."""
        settings, start = self.settings, len(tried)
        cases = self._cases(space, tried[:0], settings.seed)
        success, fallback = self._success(space, runs), []
        tabular = cases is not None or settings.inputs.rows is not None
        for more in (1, 32, 256 if tabular else 16384):
            X = space.hold(self._design(start + more, cases)).roll(-start, dims=0)
            chance = success(X) if success else torch.ones(len(X))
            X, chance = (each[(chance > 0) & self._untried(X, tried)] for each in (X, chance))
            if (chance > _LAST_RESORT).any():
                return X[chance > _LAST_RESORT][0]
            fallback += list(X[:1])
        if (cases := self._cases(space, tried, settings.seed)) is None:
            X = space.hold(settings.inputs.integration_points(POOL, seed=settings.seed)[0])
            cases = X[space.allows(X) & self._untried(X, tried)]
        if not (fallback := fallback + list(cases[:1])):
            raise NoCandidateError(
                "No point is left that is untried and meets the parameter constraints."
            )
        return fallback[0]

    def _design(self, n: int, cases: Tensor | None) -> Tensor:
        """Return the first `n` points of the design. Sobol points follow a Latin hypercube."""
        settings = self.settings
        inputs, seed = settings.inputs, settings.seed
        if settings.design == "sobol":
            return initial_points(inputs, n, seed=seed, candidates=cases)
        first = initial_points(
            inputs, settings.initial_runs, seed=seed, design=settings.design, candidates=cases
        )
        rest = initial_points(inputs, max(n - len(first), 0), seed=seed, candidates=cases)
        return torch.cat([first, rest])[:n]

    def _from_model(self, stage: str, space: Space, runs: Runs, extra: Tensor) -> Tensor:
        settings = self.settings
        tried = torch.cat([runs.X, extra])
        seed = int(np.random.SeedSequence([settings.seed, len(tried)]).generate_state(1)[0] >> 1)
        cases = self._cases(space, tried, seed)
        outputs = runs.varying_outputs() or runs.outputs[:1]
        models: list[Model] = [self._steering_model(runs, output) for output in outputs]
        trained = torch.stack([runs.results[name][:, 0].isfinite() for name in outputs]).all(dim=0)
        pending = torch.cat([runs.X[runs.pending], extra])
        spent = runs.X[~trained & ~runs.pending]
        return next_point(
            models[0] if len(models) == 1 else ModelList(*models),
            settings.inputs,
            settings.core_criterion if stage == STAGES[1] else settings.criterion,
            seed=seed,
            pending=pending if len(pending) else None,
            failed=spent if len(spent) else None,
            focus=settings.focus,
            candidates=cases,
            fixed=space.fixed if space.fixed and cases is None else None,
            success=self._success(space, runs),
            scout=settings.scout,
        )

    def _steering_model(self, runs: Runs, output: str) -> Model:
        X, y, sem = runs.observations(output)
        since_refit = max(len(y) - self.settings.initial_runs, 0) % self.settings.refit_every
        return self.surrogates.model(output, X, y, sem, fitted=len(y) - since_refit)

    def _cases(self, space: Space, tried: Tensor, seed: int) -> Tensor | None:
        """Return the cases to choose from, if only those of a table may be run."""
        if self.settings.candidates is None:
            return None
        cases = self.settings.candidates.pool(
            seed, lambda X: space.allows(X) & space.matches_held(X) & self._untried(X, tried)
        )
        if not len(cases):
            raise NoCandidateError(
                f"None of the {len(self.settings.candidates.rows)} candidates is left: each has "
                "been tried, or is ruled out by a constraint or a fixed parameter."
            )
        return cases

    def _untried(self, X: Tensor, tried: Tensor) -> Tensor:
        """Return whether each of `n x d` points differs from all of the `m x d` tried ones."""
        low, high = self.settings.inputs.bounds
        tree = KDTree(((tried - low) / (high - low)).numpy())
        distances, _ = tree.query(
            ((X - low) / (high - low)).numpy(), distance_upper_bound=_SAME_POINT
        )
        return torch.from_numpy(np.isinf(distances))

    def _success(self, space: Space, runs: Runs) -> Callable[[Tensor], Tensor] | None:
        """Return a point's weight in the search: 0 if it is not allowed, low if it may fail."""
        if not runs.failed.any():
            return (lambda X: space.allows(X).to(X)) if space.restricts else None
        worked = runs.X[runs.completed & ~runs.failed]
        region = FailureRegion(worked, runs.X[runs.failed], self.settings.inputs)

        def weight(X: Tensor) -> Tensor:
            # No run lessens the uncertainty in a failing region, so its lure only grows. Just the
            # chance of success would not outweigh that.
            margin = (1 - region.inside(X) / _SURELY_FAILS).clamp(min=0)
            return space.allows(X) * margin.square().clamp(min=_LAST_RESORT)

        return weight

"""Find the next run: propose where the uncertainty matters, rank, and polish by gradient."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.active_learning import qNegIntegratedPosteriorVariance
from botorch.models.model import Model
from botorch.sampling import SobolQMCNormalSampler
from scipy import optimize
from torch import Tensor

from botorch_extreme.acquisition.base import DistributionCriterion
from botorch_extreme.acquisition.criteria import qLogPdfL1
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.models import ExtremeGP
from botorch_extreme.planning.scouting import due_scouting

_PROPOSALS = 64
_STARTS = 3
_POLISH_STEPS = 4  # and one more for each input, up to three times as many
_JITTER = 0.15  # in normal scores, as are the next three
_REACH = 5.8
_SAME = 1e-4
_NEAR_FAILURE = 0.3
_MOST_ROWS = 50_000

Chance = Callable[[Tensor], Tensor]
Value = Callable[[Tensor], Tensor]


class NoCandidateError(ValueError):
    """Every point that may be run has been tried."""


class _Enough(Exception):
    """Ends an optimisation. SciPy checks its own limit only between line searches."""


def next_point(
    model: Model,
    inputs: InputDistribution,
    criterion: type[AcquisitionFunction],
    *,
    seed: int,
    pending: Tensor | None = None,
    failed: Tensor | None = None,
    focus: Sequence[float] | None = None,
    candidates: Tensor | None = None,
    fixed: dict[int, float] | None = None,
    success: Chance | None = None,
    scout: bool = True,
) -> Tensor:
    """Choose the next run. It is never one that is finished, pending or failed.

    Args:
        model: An `ExtremeGP`, or a `ModelList` of them.
        inputs: The distribution of the inputs.
        criterion: The class of the acquisition function.
        seed: Fixes the integration points and the proposals.
        pending: `p x d` points that are being run.
        failed: `f x d` points whose runs failed.
        focus: The range of the output that matters.
        candidates: `m x d` points to choose among.
        fixed: Values that some columns must take.
        success: The chance, for `n x d` points, that each is allowed and will run.
        scout: Whether some runs under `qLogPdfL1` go to unsampled regions instead.

    Returns:
        The `d` inputs of the run.
    """
    parts = list(getattr(model, "models", [model]))
    tried = torch.cat([X for X in (*(p.train_X for p in parts), pending, failed) if X is not None])
    search = Search(inputs, tried, failed, fixed, success, candidates, seed)
    own = criterion if issubclass(criterion, DistributionCriterion) else None
    log_axis = _turn_of_log_axis(parts, focus, len(tried))
    guide = (own or qLogPdfL1)(
        model, inputs, X_pending=pending, focus=focus, log_axis=log_axis, seed=seed
    )
    points = torch.cat([cache.points for cache in guide.caches])
    proposal_weights = torch.cat([cache.proposal_weights() for cache in guide.caches])
    if own is None:
        return search.best(
            _stock_criterion(criterion, model, inputs, pending, seed), points, proposal_weights
        )
    baseline = float(guide.baseline())
    if scout and criterion is qLogPdfL1:
        extent = sum(r.axis.extent(r.centre, r.weights) for r in guide.caches)
        error = -baseline / extent if focus is None else np.inf  # a focus has no runs to spare
        if filling := due_scouting(parts, inputs, tried, error, seed):
            return search.best(filling, filling.points, filling.proposal_weights, polish=False)
    return search.best(guide, points, proposal_weights, baseline=baseline)


def _turn_of_log_axis(
    models: Sequence[ExtremeGP], focus: Sequence[float] | None, count: int
) -> bool:
    """Whether this run is for the small values of outputs that span many decades.

    On the physical axis they all share one bin. So they get one run in four, or with a focus,
    every run. The logarithm loses nothing there, since a focus ends on a probability.
    """
    if not all(model.spans_decades for model in models):
        return False
    return count % 4 == 3 if focus is None else focus[1] > 0


def _stock_criterion(
    criterion: type[AcquisitionFunction],
    model: Model,
    inputs: InputDistribution,
    pending: Tensor | None,
    seed: int,
) -> AcquisitionFunction:
    if not issubclass(criterion, qNegIntegratedPosteriorVariance):
        raise TypeError(f"{criterion.__name__} is not one of the criteria of botorch_extreme.")
    sampler = SobolQMCNormalSampler(torch.Size([1]), seed=seed)
    return criterion(model, inputs.sample(512, seed=seed), sampler=sampler, X_pending=pending)


class Search:
    """One search for the best single run. The arguments are those of `next_point`.

    Attributes:
        evaluations: How many points the criterion has been asked about.
    """

    def __init__(
        self,
        inputs: InputDistribution,
        tried: Tensor,
        failed: Tensor | None = None,
        fixed: dict[int, float] | None = None,
        success: Chance | None = None,
        candidates: Tensor | None = None,
        seed: int = 0,
    ) -> None:
        self._inputs, self._success, self._candidates = inputs, success, candidates
        self._fixed, self._tried = fixed or {}, tried
        self._failed = None if failed is None or not len(failed) else inputs.normal_scores(failed)
        self._rng = np.random.default_rng(seed)
        self.evaluations = 0

    def best(
        self,
        acqf: Value,
        points: Tensor,
        proposal_weights: Tensor,
        *,
        baseline: float = np.inf,
        polish: bool = True,
    ) -> Tensor:
        """The best point found.

        Args:
            acqf: From `b x 1 x d` runs to `b` values to maximise.
            points: `N x d` places to propose.
            proposal_weights: Their `N` relative chances of being proposed.
            baseline: The value of a run that teaches nothing, if it is known.
            polish: Whether to follow the gradient from the best proposals.
        """
        rows = self._candidates
        with torch.no_grad():
            ranked = self._draw(points, proposal_weights)
            X = self._propose(ranked) if rows is None else self._rows(ranked, rows)
            values = self._evaluate(acqf, X)
            baseline = min(baseline, float(values.min()))
            gains = (values - baseline) * self._chance(X)
        if polish and rows is None and self._inputs.rows is None and gains.max() > 0:
            starts = X[gains.argsort(descending=True, stable=True)[:_STARTS]]
            polished, values = self._polish(acqf, starts, float(values.max() - baseline))
            chance = self._chance(polished)
            X = torch.cat([X, polished[chance > 0]])
            gains = torch.cat([gains, ((values - baseline) * chance)[chance > 0]])
        return X[gains.argmax()]

    def _evaluate(self, acqf: Value, X: Tensor) -> Tensor:
        self.evaluations += len(X)
        return acqf(X.unsqueeze(-2))

    def _fix(self, X: Tensor) -> Tensor:
        X = X.clone()
        for column, value in self._fixed.items():
            X[..., column] = value
        return X

    def _chance(self, X: Tensor) -> Tensor:
        """How likely a run at each point is to be of use: 0 where one has been tried."""
        scores = self._inputs.normal_scores(X)
        chance = (_nearest(scores, self._inputs.normal_scores(self._tried)) > _SAME).to(X)
        if self._failed is not None:
            chance = chance * -torch.expm1(
                -0.5 * (_nearest(scores, self._failed) / _NEAR_FAILURE) ** 2
            )
        return chance if self._success is None else chance * self._success(X)

    def _draw(self, points: Tensor, proposal_weights: Tensor) -> Tensor:
        """Integration points, drawn without replacement by their weights, the best first."""
        if self._success is not None:
            proposal_weights = proposal_weights * self._success(self._fix(points))
        race = torch.from_numpy(self._rng.exponential(size=len(points)))
        return points[(race / (proposal_weights + 1e-12)).argsort()]

    def _propose(self, ranked: Tensor) -> Tensor:
        inputs = self._inputs
        for X in ranked.split(_PROPOSALS):
            if inputs.rows is None:  # a run on an integration point would flatter itself
                jitter = _JITTER * torch.from_numpy(self._rng.normal(size=X.shape))
                X = inputs.from_normal((inputs.to_normal(X) + jitter).clamp(-_REACH, _REACH))
            X = self._fix(X)
            X = X[self._chance(X) > 0]
            if len(X):
                return X
        if inputs.rows is not None:
            return self._rows(ranked, self._fix(inputs.rows[0]))
        raise NoCandidateError(
            "No point is left to run: every allowed one has been tried. End the study here."
        )

    def _rows(self, ranked: Tensor, rows: Tensor) -> Tensor:
        """The rows worth ranking: all of a few, or else those nearest to the proposals."""
        rows = rows[(self._fix(rows) == rows).all(-1)]
        for part in rows[torch.from_numpy(self._rng.permutation(len(rows)))].split(_MOST_ROWS):
            part = part[self._chance(part) > 0] if len(part) else part
            if len(part) > 4 * _PROPOSALS:
                targets = self._inputs.normal_scores(ranked[: 2 * _PROPOSALS])
                return part[
                    torch.cdist(targets, self._inputs.normal_scores(part)).argmin(-1).unique()
                ]
            if len(part):
                return part
        raise NoCandidateError(
            "No candidate is left to run: every allowed one has been tried. Add candidates, or "
            "end the study here."
        )

    def _polish(self, acqf: Value, starts: Tensor, scale: float) -> tuple[Tensor, Tensor]:
        """Optimise from each start in normal space. Returns every point visited, with its value."""
        steps = _POLISH_STEPS + min(self._inputs.dim, 2 * _POLISH_STEPS)
        visited: list[tuple[Tensor, Tensor]] = []

        def loss(vector: np.ndarray) -> tuple[float, np.ndarray]:
            Z = torch.tensor(vector.reshape(starts.shape), requires_grad=True)
            with torch.enable_grad():
                X = self._fix(self._inputs.from_normal(Z))
                values = self._evaluate(acqf, X)
                total = -values.sum() / scale
                (gradient,) = torch.autograd.grad(total, Z)
            visited.append((X.detach(), values.detach()))
            if len(visited) == steps or not gradient.isfinite().all():
                raise _Enough
            return total.item(), gradient.flatten().numpy()

        start = self._inputs.to_normal(starts).clamp(-_REACH, _REACH).flatten().numpy()
        with contextlib.suppress(_Enough):
            bounds = optimize.Bounds(-_REACH, _REACH)
            optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, tol=0)
        points, values = zip(*visited, strict=True)
        return torch.cat(points), torch.cat(values)


def _nearest(a: Tensor, b: Tensor) -> Tensor:
    """The distance from each row of `a` to the nearest row of `b`."""
    return torch.cat([torch.cdist(part, b).amin(-1) for part in a.split(4096)])

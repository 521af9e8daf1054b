"""The search for one run: propose where the uncertainty matters, rank, and polish by gradient."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from botorch_extreme.inputs import InputDistribution
from botorch_extreme.inputs.base import has_normal_space
from botorch_extreme.inputs.normal_space import are_many

_PROPOSALS = 64
_STARTS = 3
_POLISH_STEPS = 4  # and one more for each input, up to three times as many
_JITTER = 0.15  # in normal scores, as are the next three
_REACH = 5.8
_SAME = 1e-4
_NEAR_FAILURE = 0.1
_MOST_ROWS = 50_000

Chance = Callable[[Tensor], Tensor]
Value = Callable[[Tensor], Tensor]


class NoCandidateError(ValueError):
    """Every point that may be run has been tried."""


class _Enough(Exception):
    """Ends an optimisation. SciPy checks its own limit only between line searches."""


class Search:
    """One search for the best single run.

    Args:
        inputs: The distribution of the inputs.
        tried: `n x d` points that are finished, pending or failed. None of them is chosen.
            None lets any be run again.
        failed: `f x d` points whose runs failed.
        fixed: Values that some columns must take.
        success: The weight of each of `n x d` points: 0 if it is not allowed.
        candidates: `m x d` points to choose among.
        seed: Fixes the proposals.

    Attributes:
        evaluations: How many points the criterion has been asked about.
    """

    def __init__(
        self,
        inputs: InputDistribution,
        tried: Tensor | None,
        failed: Tensor | None = None,
        fixed: dict[int, float] | None = None,
        success: Chance | None = None,
        candidates: Tensor | None = None,
        seed: int = 0,
    ) -> None:
        self._inputs, self._success, self._candidates = inputs, success, candidates
        self._fixed = fixed or {}
        self._tried = None if tried is None else inputs.normal_scores(tried)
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
        """Return the best point found.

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
            gains = (values - baseline) * self.chance(X)
        # Among many inputs the gradient leads to the corners, where a run is like no likely one.
        polish = polish and not are_many(self._inputs.dim)
        if polish and rows is None and has_normal_space(self._inputs) and gains.max() > 0:
            starts = X[gains.argsort(descending=True, stable=True)[:_STARTS]]
            polished, values = self._polish(acqf, starts, float(values.max() - baseline))
            chance = self.chance(polished)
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

    def chance(self, X: Tensor) -> Tensor:
        """Return how likely a run at each point is to be of use: 0 where one has been tried."""
        scores = self._inputs.normal_scores(X)
        chance = X.new_ones(len(X))
        if self._tried is not None:
            chance = (_nearest(scores, self._tried) > _SAME).to(X)
        if self._failed is not None:
            chance = chance * -torch.expm1(
                -0.5 * (_nearest(scores, self._failed) / _NEAR_FAILURE) ** 2
            )
        return chance if self._success is None else chance * self._success(X)

    def _draw(self, points: Tensor, proposal_weights: Tensor) -> Tensor:
        """Return the points in the order of a draw without replacement, by their weights."""
        if self._success is not None:
            proposal_weights = proposal_weights * self._success(self._fix(points))
        race = torch.from_numpy(self._rng.exponential(size=len(points)))
        return points[(race / (proposal_weights + 1e-12)).argsort()]

    def _propose(self, ranked: Tensor) -> Tensor:
        inputs = self._inputs
        for X in ranked.split(_PROPOSALS):
            if has_normal_space(inputs):  # a run on an integration point would seem too good
                jitter = _JITTER * torch.from_numpy(self._rng.normal(size=X.shape))
                moved = inputs.from_normal((inputs.to_normal(X) + jitter).clamp(-_REACH, _REACH))
                if inputs.plausible:  # those may reach where the estimate has no probability
                    moved = moved.where(inputs.log_prob(X).isfinite()[:, None], inputs.snap(X))
                X = moved
            X = self._fix(X)
            X = X[self.chance(X) > 0]
            if len(X):
                return X
        if inputs.rows is not None:
            return self._rows(ranked, self._fix(inputs.rows[0]))
        raise NoCandidateError(
            "No point is left to run: every allowed one has been tried. End the study here."
        )

    def _rows(self, ranked: Tensor, rows: Tensor) -> Tensor:
        """Return the rows to evaluate: all if they are few, or those nearest to the proposals."""
        rows = rows[(self._fix(rows) == rows).all(-1)]
        for part in rows[torch.from_numpy(self._rng.permutation(len(rows)))].split(_MOST_ROWS):
            part = part[self.chance(part) > 0] if len(part) else part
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
        """Optimise from each start in normal space. Return every point visited, with its value."""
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
    """Return the distance from each row of `a` to the nearest row of `b`."""
    return torch.cat([torch.cdist(part, b).amin(-1) for part in a.split(4096)])

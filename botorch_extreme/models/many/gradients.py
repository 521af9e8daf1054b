"""Models that use the derivatives of the results.

All the derivatives of n runs would be n d more observations, and a GP's cost grows with the cube of
that. But the gradients themselves show which few directions matter: their leading singular vectors
(Constantine, Dow and Wang, 2014). So each run gives one more observation for each of those, a tiny
step away, with the value that its gradient implies (Chung and Alonso, 2002).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from botorch_extreme.models.fitting.coordinates import Scores
from botorch_extreme.models.fitting.posterior import MAPFit, score
from botorch_extreme.models.fitting.spec import ModelSpec, TrainingData
from botorch_extreme.models.many.structure import everywhere, fitted

_STEP = 3e-3  # in standard deviations: the rounding of a shorter one would swamp its difference
_MOST_ROWS = 480  # runs and steps together, unless each run then has only one step
_MOST_DIRECTIONS = 12
_FOLDS = 20
_MOST_FLATTERY = 1.5  # the ratio of what directions miss of new gradients and of their own
_SLIGHT = 1e-4  # of the gradients' sum of squares
_NEGLIGIBLE = 1e-3  # of the greatest singular value


def select_with_gradients(
    runs: TrainingData, gradients: np.ndarray, warps: list[str]
) -> list[tuple[MAPFit, TrainingData]]:
    """Return a model for each warp and each map of the inputs, with the rows that it is fitted to.

    Their rows differ, so their scores cannot be compared.

    Args:
        runs: The `n` runs.
        gradients: `n x d` derivatives by the standardised inputs. NaN where there is none.
        warps: The transforms of the output to try.
    """
    return [
        found
        for warp in warps
        for scores in runs.coordinates.scores
        for found in _fitted(runs, gradients, warp, scores)
    ]


def _established(slopes: np.ndarray, sizes: np.ndarray, most: int) -> int:
    """Return how many leading directions hold a new run's gradient about as well as their own.

    Further ones would explain the curvature at the runs alone, and hide that it is everywhere.
    """
    missed = np.zeros(most)
    for fold in range(min(_FOLDS, len(slopes)) if len(slopes) > 1 else 0):
        is_out = np.arange(len(slopes)) % _FOLDS == fold
        axes = np.linalg.svd(slopes[~is_out], full_matrices=False)[2][:most]
        held = np.pad(((slopes[is_out] @ axes.T) ** 2).sum(0), (0, most - len(axes)))
        missed += (slopes[is_out] ** 2).sum() - held.cumsum()
    total = (sizes**2).sum()
    is_fair = missed <= _MOST_FLATTERY * (total - (sizes**2).cumsum()[:most]) + _SLIGHT * total
    return int(np.flatnonzero(is_fair).max(initial=0)) + 1


def _fitted(
    runs: TrainingData, gradients: np.ndarray, warp: str, scores: Scores
) -> Iterator[tuple[MAPFit, TrainingData]]:
    z, transform = scores(runs.x)[:, : scores.dim], runs.warp(warp)
    is_given = np.isfinite(gradients).any(1)
    has_column = np.isfinite(gradients[is_given]).all(0)
    stretch = (scores.inverse(z + 1e-5) - scores.inverse(z - 1e-5)) / 2e-5
    slopes = gradients * stretch * np.exp(transform.log_slope(runs.y))[:, None]
    slopes = np.where(has_column, slopes, 0.0)[is_given]
    if not slopes.any():
        return
    # A few steep runs must not hide the directions of the others.
    lengths = np.linalg.norm(slopes, axis=1, keepdims=True)
    scaled = slopes / np.hypot(lengths, lengths.mean())
    _, sizes, axes = np.linalg.svd(scaled, full_matrices=False)
    room = np.clip((_MOST_ROWS - len(z)) // len(slopes), 1, _MOST_DIRECTIONS)
    axes = axes[: _established(scaled, sizes, min(np.sum(sizes > _NEGLIGIBLE * sizes[0]), room))]
    parents = np.flatnonzero(is_given).repeat(len(axes))
    x = runs.x[parents]
    x[:, : scores.dim] = scores.inverse((z[is_given, None] + _STEP * axes).reshape(len(x), -1))
    y = transform.inverse(transform.forward(runs.y)[parents] + _STEP * (slopes @ axes.T).ravel())
    rows = runs.with_steps(parents, x, y)
    others = np.eye(scores.dim)[np.flatnonzero(~has_column)[:_MOST_DIRECTIONS]]
    subspace = replace(everywhere(scores), kind="gradients", directions=np.r_[axes, others].T)
    ratios = np.r_[(sizes[0] / sizes[: len(axes)]).clip(max=30), np.ones(len(others))]
    spec = ModelSpec(warp=warp, subspace=subspace)
    rough = fitted(spec, rows, {"lengthscale": np.log(4 * np.sqrt(ratios))})
    fits = [fitted(replace(spec, kernel=k), rows, rough.parameters) for k in ("matern52", "rbf")]
    yield max(fits, key=score), rows

"""Which models compete, given the number of inputs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from botorch_extreme.inputs.normal_space import are_many
from botorch_extreme.models.fitting import selection
from botorch_extreme.models.fitting.pieces import extend_labels
from botorch_extreme.models.fitting.posterior import MAPFit, NegLogPosterior, score
from botorch_extreme.models.fitting.spec import TrainingData
from botorch_extreme.models.many.structure import select_guided, select_structure

_MOST_LENGTHSCALES = 30  # with more inputs than this, no model has a lengthscale for each
_SAMPLE = 500  # runs, from which the hyperparameters of the other models are learned
_COUPLED = 6  # models of a discrepancy that are kept


def select(runs: TrainingData, warps: list[str], *, pieces: bool, quickly: bool) -> list[MAPFit]:
    """Fit the models for few inputs, for many, or between the two both. The best comes first.

    Args:
        runs: The runs. Any columns after those of the inputs are guides.
        warps: The transforms of the output to choose among.
        pieces: Whether to try models with kinks or a jump.
        quickly: Whether to try only a few smooth models, and keep one.
    """
    is_many = are_many(runs.coordinates.input_count) and bool(np.ptp(runs.y))
    if is_many and not _has_lengthscales(runs):
        fits = []
    elif quickly:
        fits = selection.select_quickly(runs, warps)
    else:
        fits = selection.select(runs, warps, pieces=pieces)
    if not is_many:
        return fits
    index, sample = _sample(runs)
    structures = select_structure(sample, warps, quickly=quickly)
    fits += structures
    best = max(structures, key=score)
    if not quickly and best.spec.subspace and best.spec.subspace.kind == "inputs":
        features = selection.add_features(best, sample, pieces=pieces)
        fits += [extend_labels(fit, runs, index) for fit in features]
    if runs.x.shape[1] > runs.coordinates.dim:
        fits += select_guided(sample, warps)
    return sorted(fits, key=score, reverse=True)[: 1 if quickly else None]


def select_coupled(runs: TrainingData) -> tuple[list[MAPFit], TrainingData]:
    """Return the best models of the discrepancy, and the runs with their trends corrected.

    The regression attributes any resemblance to the coarse result to its slope, even where the
    discrepancy explains it. So each slope is corrected by its best model, and the models refitted.
    """
    fits, trends = select(runs, list(runs.trends), pieces=False, quickly=False)[:_COUPLED], {}
    for fit in fits:
        if (warp := fit.spec.warp) not in trends:
            alpha = np.linalg.solve(fit.covariance(runs), fit.residuals(runs))
            trends[warp] = runs.trends[warp].corrected(alpha)
    runs = replace(runs, trends=trends)
    sample, evaluations = _sample(runs)[1], selection.EVALUATIONS
    return [NegLogPosterior(f.spec, sample).minimise(f.parameters, evaluations) for f in fits], runs


def _has_lengthscales(runs: TrainingData) -> bool:
    is_guided = runs.x.shape[1] > runs.coordinates.dim
    return runs.coordinates.input_count <= _MOST_LENGTHSCALES and not is_guided


def _sample(runs: TrainingData) -> tuple[np.ndarray, TrainingData]:
    """Return the indices and runs that every model is fitted to, so that scores can be compared."""
    return selection.sample_of(runs, selection.SAMPLE if _has_lengthscales(runs) else _SAMPLE)

"""Models whose hyperparameters also learn from the runs on a plateau.

By themselves, the few runs off a wide plateau suggest a function that lies off it nearly
everywhere, and dips only where a run has shown that. So the censored runs are filled in by a model
with a trend, as noisy results, and the models are selected again with those.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from botorch_extreme.core.arrays import as_array
from botorch_extreme.models.components.smooth import SmoothGP
from botorch_extreme.models.fitting.censored import CensoredData
from botorch_extreme.models.fitting.posterior import MAPFit, NegLogPosterior
from botorch_extreme.models.fitting.selection import SAMPLE
from botorch_extreme.models.fitting.spec import ModelSpec, TrainingData

_LEAST_VARIANCE = 1e-12  # of a result that is filled in, so that it counts as noisy


def fits_with_plateau(
    runs: TrainingData, plateau: CensoredData, select: Callable[[TrainingData], list[MAPFit]]
) -> list[MAPFit]:
    """Return such fits, with the scores that they have on the `runs` off the plateau alone.

    So what was filled in only suggests hyperparameters, and is no evidence for them.

    Args:
        runs: The runs off the plateau.
        plateau: The others, in a shuffled order.
        select: Fits models, with no transform of the output.
    """
    if len(runs.y) > SAMPLE // 2:  # so many show the function's shape by themselves
        return []
    kept = slice(SAMPLE - len(runs.y))  # a selection scores its models on so many runs at most
    plateau = CensoredData(plateau.x[kept], plateau.y[kept], plateau.side[kept])
    trend = NegLogPosterior(ModelSpec(kernel="rbf", trend=True), runs).unfitted()
    moments = SmoothGP(trend, runs, plateau, None).standardised_moments(torch.from_numpy(plateau.x))
    filled = TrainingData(
        runs.coordinates,
        np.r_[runs.x, plateau.x],
        np.r_[runs.y, trend.warp.inverse(as_array(moments.mean[0]))],
        np.r_[runs.variance, as_array(moments.variance[0]).clip(_LEAST_VARIANCE)],
        np.r_[np.broadcast_to(runs.noiseless, len(runs.y)), np.zeros(len(plateau.y), bool)],
    )
    found = []
    for fit in select(filled):
        log_posterior = (
            fit.log_posterior - _log_likelihood(fit, filled) + _log_likelihood(fit, runs)
        )
        mean = float(trend.warp.forward(fit.warp.inverse(fit.mean)))
        found.append(replace(fit, warp=trend.warp, mean=mean, log_posterior=log_posterior))
    return found


def _log_likelihood(fit: MAPFit, runs: TrainingData) -> float:
    covariance, residuals = fit.covariance(runs), fit.residuals(runs)
    misfit = residuals @ np.linalg.solve(covariance, residuals)
    return -0.5 * float(misfit + np.linalg.slogdet(covariance)[1])

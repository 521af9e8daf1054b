"""How far a model is wrong beyond what it admits, judged by forecasts of its own runs.

Leave-one-out errors flatter the default surrogate, whose kernel, warps and hyperparameters have
adapted to every run. So the whole model is selected and fitted again on the first 70%, 80% and 90%
of the runs, and each time forecasts the next tenth, one run after another. These prequential errors
(Dawid, 1984) are out of sample, and come from where the study found runs worth making.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from botorch_extreme.core.arrays import as_array
from botorch_extreme.models import ExtremeGP
from botorch_extreme.models.latent import noisy_cholesky, whiten

_SHARES = (0.7, 0.8, 0.9, 1.0)
_AGEING = 0.6  # the weight of each tenth's errors, beside those of the next
_FREEDOM = 4  # of the Student t distribution of the errors
_PRIOR, _PRIOR_WEIGHT = 1.5, 3.0  # as if from so many errors
_LARGEST = 1e3


@dataclass(frozen=True)
class Forecasts:
    """The later runs, each beside its forecast from the runs before it.

    Attributes:
        earlier: The model of all but the last tenth of the runs, if there are enough.
        runs: The `m` positions of the runs that were forecast.
        predicted: Their `m` forecasts, in physical units.
        errors: The `m` misses, in the forecasts' standard deviations.
        weights: How much each says about the model as it is now.
        coarse: The same for the coarse model, if this one follows it.
    """

    earlier: ExtremeGP | None
    runs: np.ndarray
    predicted: np.ndarray
    errors: np.ndarray
    weights: np.ndarray
    coarse: Forecasts | None = None

    def inflation(self) -> float:
        """That of the fidelity whose model is the most too sure of itself."""
        own = inflation(self.errors, self.weights)
        return max(own, self.coarse.inflation()) if self.coarse else own


@torch.no_grad()
def forecast(model: ExtremeGP) -> Forecasts:
    """Refit `model` to its first runs, and forecast the rest. Those on a plateau only bound it."""
    X, y = model.train_X, model.train_Y[:, 0]
    below = forecast(model.coarse) if model.coarse and model.average.coupling else None
    cuts = sorted({round(share * len(y)) for share in _SHARES})
    earlier: ExtremeGP | None = None
    rows = [np.zeros((4, 0))]
    for age, (first, end) in enumerate(reversed(list(pairwise(cuts)))):
        past = model.refit_over((below and below.earlier) or model.coarse, slice(first))
        gp, units = past.average, model.average.units
        earlier = earlier or past
        runs = torch.arange(first, end)[
            (y[first:end] > units.floor) & (y[first:end] < units.ceiling)
        ]
        if not len(runs):
            continue
        moments = gp.moments(X[runs])
        noise = gp.noise + gp.latent_noise(moments.mean, model.train_Yvar[runs, 0])
        root = noisy_cholesky(gp.covariance(moments, moments), noise)[0]
        # A result that the transform cannot take, as a logarithm cannot take 0, is a gross miss.
        gap = (gp.to_latent(y[runs]) - moments.mean[0]).nan_to_num(-_LARGEST, _LARGEST, -_LARGEST)
        errors = whiten(root, gap.unsqueeze(-1))[:, 0]
        predicted = gp.to_output(moments.mean[0] + root.tril(-1) @ errors)
        weights = torch.full_like(errors, _AGEING**age)
        rows.append(np.stack([as_array(each) for each in (runs, predicted, errors, weights)]))
    runs_, predicted_, errors_, weights_ = np.hstack(rows)
    return Forecasts(earlier, runs_.astype(int), predicted_, errors_, weights_, below)


def inflation(errors: np.ndarray, weights: np.ndarray, prior: float = _PRIOR) -> float:
    """How many times its own standard deviations a model's errors are: at least 1.

    It is the scale s of a Student t distribution with v degrees of freedom, so that one gross
    miss does not decide it. With errors z, weights w and the prior's s0 and w0, the fixed point of

        s^2 = (w0 s0^2 + sum w (v + 1) z^2 / (v + z^2 / s^2)) / (w0 + sum w)

    is the posterior mode.
    """
    squares, scale2 = errors.clip(-_LARGEST, _LARGEST) ** 2, prior**2
    for _ in range(50):
        total = weights @ ((_FREEDOM + 1) * squares / (_FREEDOM + squares / scale2))
        scale2 = (total + _PRIOR_WEIGHT * prior**2) / (weights.sum() + _PRIOR_WEIGHT)
    return max(1.0, float(np.sqrt(scale2)))


@dataclass(frozen=True)
class Surprise:
    """A run that its forecast missed by far, and that the other runs still do not predict.

    Attributes:
        x: Its `d` inputs.
        observed: Its result.
        expected: Its forecast.
    """

    x: Tensor
    observed: float
    expected: float


def surprises(
    model: ExtremeGP, forecasts: Forecasts, left_out: np.ndarray, scale: float, least: float
) -> list[Surprise]:
    """The unresolved surprises, the greatest first.

    Args:
        model: The model of all the runs.
        forecasts: Its forecasts.
        left_out: Each run's prediction from all the others.
        scale: The usual size of the forecasts' errors.
        least: The least miss that matters, in physical units.
    """
    observed, expected = as_array(model.train_Y[:, 0]), left_out.copy()
    expected[forecasts.runs] = forecasts.predicted
    suspect = np.zeros(len(observed), dtype=bool)
    suspect[forecasts.runs] = abs(forecasts.errors) > 3 * scale
    if feature := model.average.unresolved_feature(model.train_X):  # however early it was touched
        suspect[int(feature.window(model.train_X).argmax())] = True
    remaining = abs(observed - left_out)
    suspect &= remaining > np.maximum(least, abs(observed - expected) / 4)
    order = np.argsort(-remaining, kind="stable")
    return [Surprise(model.train_X[i], observed[i], expected[i]) for i in order if suspect[i]]

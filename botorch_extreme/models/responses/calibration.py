"""How far a model is wrong beyond what it admits, judged by forecasts of its own runs.

Leave-one-out errors flatter the default surrogate, whose kernel, warps and hyperparameters have
adapted to every run. So the whole model is selected and fitted again on the first 70%, 80% and 90%
of the runs, and each time forecasts the next tenth, one run after another. These prequential errors
(Dawid, 1984) are out of sample, and come from where the study found runs worth making.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from weakref import WeakKeyDictionary

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from botorch_extreme.core.arrays import as_array, shuffled
from botorch_extreme.models.extreme_gp import ExtremeGP
from botorch_extreme.models.latent import LatentGP, noisy_cholesky, whiten

_SHARES = (0.7, 0.8, 0.9, 1.0)
_AGEING = 0.6  # the weight of each tenth's errors, beside those of the next
_FREEDOM = 4  # of the Student t distribution of the errors
_PRIOR, _PRIOR_WEIGHT = 1.5, 3.0  # the prior scale counts as much as so many errors
_LARGEST = 1e3
_GROSS_MISS = 3.0  # in calibrated standard deviations
_SORTED = 0.9  # a rank correlation of position and value that no history of runs has
_LEAST_SORTED = 8  # fewer runs may have that by chance


@dataclass(frozen=True)
class Calibration:
    """What forecasts of its own runs say about a model.

    Attributes:
        inflation: How many times too small its standard deviations are taken to be.
        misses: The positions of the runs that their forecasts missed by far.
        forecasts: Those that came from refits, by the run's position.
        earlier: Predicts at `n x d` inputs from all but the last tenth of the runs, if it can.
    """

    inflation: float
    misses: Sequence[int] = ()
    forecasts: dict[int, float] = field(default_factory=dict)
    earlier: Callable[[Tensor], Tensor] | None = None


@dataclass(frozen=True)
class Forecasts:
    """The later runs, each beside its forecast from the runs before it.

    Attributes:
        earlier: The model of all but the last tenth of the runs, if there are enough.
        runs: The `m` positions of the runs that were forecast.
        predicted: Their `m` forecasts, in physical units.
        errors: The `m` misses, in the forecasts' standard deviations.
        weights: How much each says about the model as it is now.
    """

    earlier: ExtremeGP | None
    runs: np.ndarray
    predicted: np.ndarray
    errors: np.ndarray
    weights: np.ndarray


# A model may be a part of several quantities, and its forecasts cost three fits.
_FORECASTS: WeakKeyDictionary[LatentGP, dict[bool, Forecasts]] = WeakKeyDictionary()


def calibrate(model: ExtremeGP, is_history: bool) -> Calibration:
    """Test a model's forecasts. It inherits the inflation of a coarse model that it follows.

    Runs whose order is not that in which they were chosen are taken in a shuffled one.
    """
    found = _forecasts_of(model, is_history)
    inflation = error_scale(found.errors, found.weights)
    if model.coarse and model.coupling:
        inflation = max(inflation, calibrate(model.coarse, is_history).inflation)
    misses = found.runs[abs(found.errors) > _GROSS_MISS * inflation].tolist()
    forecasts = dict(zip(found.runs.tolist(), found.predicted.tolist(), strict=True))
    earlier = found.earlier.average.predict if found.earlier else None
    return Calibration(inflation, misses, forecasts, earlier)


def _forecasts_of(model: ExtremeGP, is_history: bool) -> Forecasts:
    known = _FORECASTS.setdefault(model.latent_gp, {})
    if is_history not in known:
        coarse = model.coarse
        if coarse and model.coupling:
            coarse = _forecasts_of(coarse, is_history).earlier or coarse
        known[is_history] = forecast(model, coarse, is_history)
    return known[is_history]


@torch.no_grad()
def forecast(
    model: ExtremeGP, coarse: ExtremeGP | None = None, is_history: bool = True
) -> Forecasts:
    """Refit `model` to its first runs, over a `coarse` one, and forecast the rest.

    Runs on a plateau only bound the model, and are not forecast.
    """
    X, y = model.train_X, model.train_Y[:, 0]
    table = np.c_[as_array(X), as_array(y)]
    order = torch.arange(len(y))
    if not is_history or _is_sorted(table):
        order = torch.from_numpy(shuffled(table))
    cuts = sorted({round(share * len(y)) for share in _SHARES})
    earlier: ExtremeGP | None = None
    rows = [np.zeros((4, 0))]
    for age, (first, end) in enumerate(reversed(list(pairwise(cuts)))):
        past = model.refit_over(coarse, order[:first])
        gp, units = past.average, model.average.units
        earlier = earlier or past
        runs = order[first:end]
        runs = runs[(y[runs] > units.floor) & (y[runs] < units.ceiling)]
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
    positions, *columns = np.hstack(rows)
    return Forecasts(earlier, positions.astype(int), *columns)


def _is_sorted(table: np.ndarray) -> bool:
    """Return whether rows have plainly been sorted by one of their columns.

    The last runs of a sorted table lie beyond all the others, so their forecasts would be far worse
    than any prediction that the answer rests on.
    """
    positions = np.arange(len(table))
    varying = [column for column in table.T if np.ptp(column) and len(column) >= _LEAST_SORTED]
    return any(abs(stats.spearmanr(positions, column)[0]) > _SORTED for column in varying)


def error_scale(errors: np.ndarray, weights: np.ndarray, prior: float = _PRIOR) -> float:
    """Return how many times its own standard deviations a model's errors are: at least 1.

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

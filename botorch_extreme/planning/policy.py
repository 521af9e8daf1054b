"""What the next run is for: the criterion, the border of a crash region, or scouting."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.active_learning import qNegIntegratedPosteriorVariance
from botorch.models.model import Model
from botorch.sampling import SobolQMCNormalSampler
from torch import Tensor

from botorch_extreme.acquisition import DistributionCriterion, qAsymptoticLogPdf, qLogPdfL1
from botorch_extreme.core.focus import Focus, Quantile
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.models import ExtremeGP
from botorch_extreme.models.crashes import CrashRegion
from botorch_extreme.planning import scouting
from botorch_extreme.planning.search import Chance, Search

_SETTLED = 0.01  # a relative error of the density below which every other run scouts
_LEAST_GAIN = 0.01  # the share of possible extremes that a scout must newly notice, until then
_RIVAL_GAIN = 0.1  # and as a share of that error, which a run of the criterion would reduce
LAST_RESORT = 1e-9  # the weight of a point that is nearly sure to crash


def next_point(
    model: Model,
    inputs: InputDistribution,
    criterion: type[AcquisitionFunction],
    *,
    seed: int,
    pending: Tensor | None = None,
    failed: Tensor | None = None,
    focus: Focus | None = None,
    candidates: Tensor | None = None,
    fixed: dict[int, float] | None = None,
    allowed: Chance | None = None,
    scout: bool = True,
    crashes: CrashRegion | None = None,
    variance: Any = "auto",
    chosen: Tensor | None = None,
) -> Tensor:
    """Choose the next run. Only for a stochastic simulator may it be one that has been tried.

    Args:
        model: An `ExtremeGP` or a `StochasticGP`, or a `ModelList` of them.
        inputs: The distribution of the inputs.
        criterion: The class of the acquisition function.
        seed: Fixes the integration points and the proposals.
        pending: `p x d` points that are being run.
        failed: `f x d` points whose runs failed.
        focus: The range of the output that matters.
        candidates: `m x d` points to choose among.
        fixed: Values that some columns must take.
        allowed: Whether each of `n x d` points may be run.
        scout: Whether some runs under a log-density criterion look for what the model has missed.
        crashes: Where the simulator crashes. Some runs go to the border, if it limits the answer.
        variance: As for `DistributionCriterion`.
        chosen: The criterion's choice, if that has been made. It stands unless this run scouts.

    Returns:
        The `d` inputs of the run.
    """
    parts = list(getattr(model, "models", [model]))
    tried = torch.cat([X for X in (*(p.train_X for p in parts), pending, failed) if X is not None])
    success = success_weight(allowed, crashes)
    own = criterion if issubclass(criterion, DistributionCriterion) else None
    avoided = None if own and own.stochastic else tried
    search = Search(inputs, avoided, failed, fixed, success, candidates, seed)
    log_axis = avoided is not None and turn_of_log_axis(parts, focus, len(tried))
    guide = (own or qLogPdfL1)(
        model,
        inputs,
        X_pending=pending,
        focus=focus,
        log_axis=log_axis,
        variance=variance,
        seed=seed,
    )
    points = torch.cat([cache.points for cache in guide.caches])
    proposal_weights = torch.cat([cache.proposal_weights() for cache in guide.caches])
    if own is None:
        return search.best(
            _stock_criterion(criterion, model, inputs, pending, seed), points, proposal_weights
        )
    count, baseline = (
        len(tried if avoided is None else tried.unique(dim=0)),
        float(guide.baseline()),
    )
    if crashes and scouting.border_is_due(count, crashes, points, proposal_weights):
        border = Search(inputs, avoided, failed, fixed, allowed, candidates, seed)
        return scouting.on_border(crashes, border, inputs)
    if scout and criterion in (qLogPdfL1, qAsymptoticLogPdf):
        for part in parts if count % 4 else ():
            if (x := scouting.follow_up(part, search, pending, points, seed)) is not None:
                return x
        error = relative_error(guide)
        spare = focus is None and error < _SETTLED  # a focus has no runs to spare
        if count % (2 if spare else 4) == 0:
            hidden = scouting.hidden_extremes(parts, inputs, pending)
            places, chances = scouting.proposals(hidden, inputs, success, seed)
            x = search.best(hidden, places, chances, polish=False)[None]
            if spare or hidden(x[None]) * search.chance(x) > max(_LEAST_GAIN, _RIVAL_GAIN * error):
                return x[0]
        elif not (spare or fixed) and candidates is None:
            twin = scouting.twin(parts[0], tried, seed)
            if twin is not None and search.chance(twin[None]) > 0.5:
                return twin
    if chosen is not None:
        return chosen
    return search.best(guide, points, proposal_weights, baseline=baseline)


def relative_error(guide: DistributionCriterion) -> float:
    """Q for each unit of the output's range: under a log criterion, the density's own error."""
    extent = sum(each.axis.extent(each.centre, each.weights) for each in guide.caches)
    return float(-guide.baseline() / extent)


def success_weight(allowed: Chance | None, crashes: CrashRegion | None) -> Chance | None:
    """A point's weight in a search: 0 if it is not allowed, and low if a run there may crash."""
    if crashes is None:
        return allowed
    return lambda X: (
        crashes.search_weight(X).clamp(min=LAST_RESORT) * (allowed(X) if allowed else 1)
    )


def turn_of_log_axis(models: Sequence[ExtremeGP], focus: Focus | None, count: int) -> bool:
    """Whether this run is for the small values of outputs that span many decades.

    On the physical axis they all share one bin. So they get one run in eight, or with a focus,
    every run. The logarithm loses nothing there, since a focus ends on a probability.
    """
    if not all(model.spans_decades for model in models):
        return False
    return count % 8 == 7 if focus is None else isinstance(focus, Quantile) or focus[1] > 0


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

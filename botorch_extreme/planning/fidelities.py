"""At which fidelity the next run is made."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_extreme.acquisition import DistributionCriterion
from botorch_extreme.core.fidelities import ROUNDING, Fidelities
from botorch_extreme.planning.policy import relative_error
from botorch_extreme.planning.search import NoCandidateError, Search, Value
from botorch_extreme.planning.trials import TrialData

MOST_COARSE_RUNS = 250  # at each fidelity, however cheap: beyond that, choosing one is the cost
_MOST_DESIGNS = 4
_NEGLIGIBLE = 1e-3  # a relative error of the density


def design_sizes(fidelities: Fidelities | None, initial_runs: int) -> list[int]:
    """The runs of the first stage at each level. A coarse one gets about half the finest's cost."""
    costs = fidelities.costs if fidelities else (1.0,)
    return [
        round(initial_runs * min(max(costs[-1] / cost / 2, 1), _MOST_DESIGNS)) for cost in costs
    ]


def has_room(fidelities: Fidelities, trials: TrialData, level: int) -> bool:
    """Whether a further run at a coarse level leaves at least half of the cost at the finest.

    Only fine runs can show what the coarse simulator is blind to, however well it has agreed.
    """
    *coarse, fine = (fidelities.costs[each.level] * len(each.X) for each in trials.levels())
    return sum(coarse) + fidelities.costs[level] <= fine * (1 + ROUNDING)


def pending_runs(trials: TrialData) -> Tensor:
    """The `p x (d + 1)` pending points of every fidelity, each followed by its level."""
    return torch.cat([pad(t.X[t.pending], (0, 1), value=t.level) for t in trials.levels()])


def best_run(
    guide: DistributionCriterion, levels: Sequence[int], search_at: Callable[[int], Search]
) -> tuple[Tensor, int]:
    """The `d` inputs and the level of the run with the greatest fall in Q for its cost.

    Once Q is next to nothing, it is at the finest of the `levels`, which may yet hold a surprise.
    """
    if guide.focus is None and relative_error(guide) < _NEGLIGIBLE:
        levels = levels[-1:]
    points = torch.cat([cache.points for cache in guide.caches])
    weights = torch.cat([cache.proposal_weights() for cache in guide.caches])

    def at(level: int) -> Value:
        return lambda X: guide(pad(X, (0, 1), value=level))

    found: list[tuple[float, int, Tensor]] = []
    for level in levels:
        try:
            search = search_at(level)
            x = search.best(at(level), points, weights, baseline=0.0)
        except NoCandidateError:
            if level == levels[-1] and not found:
                raise
            continue
        with torch.no_grad():
            found.append((float(at(level)(x[None, None]) * search.chance(x[None])), level, x))
    _, level, x = max(found, key=lambda each: each[:2])
    return x, level

"""The first runs of a study, chosen before there is a model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from scipy import special
from scipy.stats import qmc
from torch import Tensor

from botorch_extreme.core.arguments import whole_number
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.inputs.base import has_normal_space
from botorch_extreme.inputs.given import even_scores
from botorch_extreme.inputs.normal_space import are_many, slight_widening, sobol, widening

_REACH = 4.0  # in normal space
_POOL = 4096


@dataclass(frozen=True)
class SpaceFilling:
    """An endless space-filling sequence of points.

    Attributes:
        inputs: The input distribution.
        kind: "sobol", or "lhs" for a Latin hypercube that Sobol points follow.
        size: The number of points in the first stage, and in that hypercube.
        seed: Fixes the points.
    """

    inputs: InputDistribution
    kind: str
    size: int
    seed: int

    def points(self, n: int, cases: Tensor | None) -> Tensor:
        """Return the first `n x d` points. If `m x d` cases are given, they are among those."""
        size = 0 if self.kind == "sobol" else self.size
        first = initial_points(
            self.inputs, size, seed=self.seed, design=self.kind, candidates=cases
        )
        rest = initial_points(self.inputs, max(n - len(first), 0), seed=self.seed, candidates=cases)
        return torch.cat([first, rest])[:n]


def initial_points(
    inputs: InputDistribution,
    n: int,
    *,
    seed: int,
    design: str = "sobol",
    candidates: Tensor | None = None,
) -> Tensor:
    """Spread points over the input distribution, widened in normal space to reach its tails.

    Args:
        inputs: The input distribution. If it has no map from normal space, as a table has none,
            the points are distinct integration points of it.
        n: The number of points.
        seed: Fixes the points.
        design: "sobol", whose first points do not depend on `n`, or "lhs", a Latin hypercube.
        candidates: `m x d` cases. If given, the points are distinct ones of these.

    Returns:
        `n x d` points; fewer only if a table has fewer different rows. Discrete marginals can
        give the same point twice.
    """
    whole_number("n", n, least=0)
    rng = np.random.default_rng(seed)
    if are_many(inputs.dim):
        # The first Sobol points would make some columns nearly equal, and so confuse their effects.
        scale, U = slight_widening(inputs.dim), rng.random((n, inputs.dim))
    else:
        scale, U = widening(inputs.dim), sobol(n, inputs.dim, seed)
    if design != "sobol":
        U = qmc.LatinHypercube(inputs.dim, rng=rng).random(n)
    outside = special.ndtr(-_REACH / scale)
    Z = torch.from_numpy(scale * special.ndtri(outside + (1 - 2 * outside) * U))
    for name in {*inputs.designs, *inputs.labels}:  # these have no tails to reach
        j = inputs.names.index(name)
        Z[:, j] = torch.from_numpy(even_scores(inputs, name, U[:, j]))
    if has_normal_space(inputs):
        X = inputs.from_normal(Z)
        if candidates is None:
            return X
        return _nearest_rows(inputs, inputs.normal_scores(X), candidates)
    rows, weights = inputs.integration_points(_POOL, seed=seed)
    scores = inputs.normal_scores(rows)
    values, vectors = torch.linalg.eigh((scores.T * weights) @ scores)
    root = (vectors * values.clamp(min=0).sqrt()) @ vectors.T
    return _nearest_rows(inputs, Z @ root, rows if candidates is None else candidates)


def _nearest_rows(inputs: InputDistribution, targets: Tensor, rows: Tensor) -> Tensor:
    """Take, for each of the `n x d` target scores in turn, the nearest row not yet taken."""
    scores = inputs.normal_scores(rows)
    taken = torch.zeros(len(rows), dtype=torch.bool)
    chosen = []
    for target in targets:
        if taken.all():
            break
        distance = (scores - target).square().sum(dim=1).masked_fill(taken, torch.inf)
        chosen.append(int(distance.argmin()))
        taken |= (rows == rows[chosen[-1]]).all(dim=1)
    return rows[chosen]

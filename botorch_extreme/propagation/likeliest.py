"""The most probable input that reaches a threshold: the design point of structural reliability."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from botorch_extreme.inputs import InputDistribution

_STARTS = 4  # local searches
_MOST_POINTS = 20_000  # candidates from which their starts are chosen
_CENTRAL = 1e-3  # the weight of a pull towards the medians, which breaks ties in a flat density


def likeliest(margin: Callable[[Tensor], Tensor], inputs: InputDistribution, X: Tensor) -> Tensor:
    """Return the point of highest density where `margin` is not negative.

    Args:
        margin: Differentiable, from `n x d` inputs to `n` values of order 1.
        inputs: The distribution of the inputs.
        X: `n x d` points where the margin is not negative.
    """

    def cost(X: Tensor) -> Tensor:
        return _CENTRAL * inputs.normal_scores(X).square().sum(-1) - inputs.log_prob(X)

    X = X[:: 1 + len(X) // _MOST_POINTS]
    best = X[cost(X).argsort()[:_STARTS]]
    if inputs.rows is not None:
        return best[0]

    def in_normal_space(f: Callable[[Tensor], Tensor]) -> tuple[Callable, Callable]:
        def value(z: Tensor) -> Tensor:
            return f(inputs.from_normal(z.unsqueeze(0)))[0]

        return (
            lambda z: float(value(torch.tensor(z)).detach()),
            lambda z: torch.autograd.functional.jacobian(value, torch.tensor(z)).numpy(),
        )

    loss, slope = in_normal_space(cost)
    limit, normal = in_normal_space(margin)
    found = [best[0]]
    for start in inputs.to_normal(best).clamp(-7, 7).numpy():
        constraint = {"type": "ineq", "fun": lambda z: limit(z) - 1e-6, "jac": normal}
        result = optimize.minimize(
            loss, start, jac=slope, method="SLSQP", constraints=constraint, options={"ftol": 1e-8}
        )
        if np.isfinite(result.x).all() and limit(result.x) >= 0:
            found.append(inputs.from_normal(torch.tensor(result.x)))
    return found[int(cost(torch.stack(found)).argmin())]

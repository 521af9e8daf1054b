"""Any BoTorch model, as one `Response` for each output."""

from __future__ import annotations

from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models import ModelList
from botorch.models.model import Model

from botorch_extreme.inputs.space import Space
from botorch_extreme.models.extreme_gp import ExtremeGP
from botorch_extreme.models.responses.base import Response, WeightedSum
from botorch_extreme.models.responses.builtin import ExtremeResponse, StochasticResponse
from botorch_extreme.models.responses.user import user_responses
from botorch_extreme.models.stochastic_gp import StochasticGP


def responses(model: Model, space: Space) -> list[Response]:
    """Return one response for each output of a fitted model, which is left as it is."""
    if not isinstance(model, Model):
        raise TypeError(f"Pass a fitted BoTorch model, not a {type(model).__name__}.")
    if isinstance(model, ModelList):
        parts: Any = model.models
        return [response for part in parts for response in responses(part, space)]
    if not isinstance(model, ExtremeGP | StochasticGP):
        return user_responses(model, space)
    if model.inputs.names != space.inputs.names:
        raise ValueError(
            f"The model takes the inputs {model.inputs.names}, in that order, "
            f"but these are {space.inputs.names}."
        )
    if isinstance(model, ExtremeGP):
        return [ExtremeResponse(model, space)]
    return [StochasticResponse(model, space)]


def transformed(parts: list[Response], transform: PosteriorTransform) -> Response:
    """Return the one response that a linear transform makes of several."""
    basis = torch.eye(len(parts)).to(parts[0].like)
    probes = torch.cat([0 * basis[:1], basis, -2 * basis.sum(0, keepdim=True)])
    try:
        values = transform.evaluate(probes, X=None).reshape(len(probes))
    except (RuntimeError, NotImplementedError) as error:
        raise ValueError(
            f"posterior_transform must turn the model's {len(parts)} outputs into one: {error}"
        ) from error
    offset, factors = values[0], values[1:-1] - values[0]
    if not factors.any() or not torch.isclose(values[-1], offset - 2 * factors.sum(), atol=1e-6):
        raise ValueError(
            "posterior_transform must pick an output, or add outputs with weights, as "
            "ScalarizedPosteriorTransform does."
        )
    used = factors.nonzero().flatten().tolist()
    if factors[used].tolist() == [1.0] and not offset:
        return parts[used[0]]
    return WeightedSum([parts[i] for i in used], factors[used].tolist(), float(offset))

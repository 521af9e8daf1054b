"""Any BoTorch model, as one `Response` for each output."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models import ModelList
from botorch.models.model import Model
from torch import Tensor

from botorch_extreme.inputs.space import Space
from botorch_extreme.models.combined import CombinedModel
from botorch_extreme.models.extreme_gp import ExtremeGP
from botorch_extreme.models.responses.base import Response
from botorch_extreme.models.responses.builtin import ExtremeResponse, StochasticResponse
from botorch_extreme.models.responses.combination import Combination
from botorch_extreme.models.responses.gaussian import refusing
from botorch_extreme.models.responses.separable import SEPARABLE, ArrayModel
from botorch_extreme.models.responses.user import output_correlation, user_responses
from botorch_extreme.models.stochastic_gp import StochasticGP
from botorch_extreme.quantities.functions import Constant, Function, Part, Sum

Objective = Callable[..., Tensor]
"""As in BoTorch: maps samples of the outputs, and the inputs as `X`, to a value at each point."""

_PROBES = 16


def responses(model: Model, space: Space) -> list[Response]:
    """Return one response for each output of a fitted model, which is left as it is."""
    if not isinstance(model, Model):
        raise TypeError(f"Pass a fitted BoTorch model, not a {type(model).__name__}.")
    if isinstance(model, ModelList):
        parts: Any = model.models
        return [response for part in parts for response in responses(part, space)]
    if isinstance(model, CombinedModel):
        return [Combination(responses(model.parts, space), model.function, runs=model.runs)]
    if isinstance(model, SEPARABLE):
        raise ValueError(
            f"This {type(model).__name__} cannot be used: it predicts an array at each point. Give "
            "an `objective` that makes one number of that."
        )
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


def selected(
    model: Model,
    space: Space,
    transform: PosteriorTransform | None = None,
    objective: Objective | None = None,
) -> list[Response]:
    """Return the `responses` of a model, or the one that a transform or an objective makes."""
    if transform is not None and objective is not None:
        raise ValueError("Give either posterior_transform or objective, and not both.")
    if objective is None:
        parts = responses(model, space)
        return parts if transform is None else [_transformed(model, parts, transform)]
    if not callable(objective):
        raise TypeError(
            "objective must be one of BoTorch's, such as GenericMCObjective(lambda Y, X=None: "
            f"Y.amax(-1)), not {objective!r:.60}."
        )
    if isinstance(model, SEPARABLE):
        with refusing(model), torch.no_grad():
            array = ArrayModel(model, space.inputs.sample(_PROBES, seed=0))
        parts = [Response(space, [gp]) for gp in array.latents]
        response: Response = Combination(parts, _OfObjective(objective, array.array))
    else:
        response = _combined(model, responses(model, space), _OfObjective(objective, _stacked))
    with torch.no_grad():
        response.predict(space.inputs.sample(_PROBES, seed=0).to(response.like))  # tests it
    return [response]


@dataclass(frozen=True)
class _OfObjective:
    """An objective, as a function of the parts from which `samples` builds its argument."""

    objective: Objective
    samples: Function

    def __call__(self, values: Sequence[Tensor], X: Tensor) -> Tensor:
        samples, shape = self.samples(values, X), torch.broadcast_shapes(*(v.shape for v in values))
        # BoTorch's shapes are `draws x batches x q x outputs` and `batches x q x d`.
        points = X.unsqueeze(-3).expand(*shape[-X.ndim :], -1).reshape(-1, *X.shape[-2:])
        drawn = samples.reshape(-1, *points.shape[:2], *samples.shape[len(shape) :])
        try:
            return self.objective(drawn, X=points).reshape(*drawn.shape[:3]).reshape(shape)
        except (RuntimeError, IndexError) as error:
            raise ValueError(
                f"objective must turn samples of the shape {tuple(drawn.shape)} into one value for "
                f"each point, of the shape {tuple(drawn.shape[:3])}: {error}"
            ) from error


def _stacked(values: Sequence[Tensor], _: Tensor) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*values), -1)


def _combined(
    model: Model, parts: list[Response], function: Function, used: list[int] | None = None
) -> Response:
    """Return a function of some of a model's outputs, with what is known of their dependence."""
    correlation = output_correlation(model, parts[0].space)
    if used is not None:
        parts = [parts[i] for i in used]
        correlation = None if correlation is None else correlation[used][:, used]
    runs = parts[0].runs
    if runs is not None and not all(p.runs is not None and p.runs.equal(runs) for p in parts):
        runs = None
    return Combination(parts, function, runs=runs, correlation=correlation)


def _transformed(model: Model, parts: list[Response], transform: PosteriorTransform) -> Response:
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
    terms: list[Function] = [*map(Part, range(len(used))), Constant(float(offset))]
    return _combined(model, parts, Sum(terms, [*factors[used].tolist(), 1.0]), used)

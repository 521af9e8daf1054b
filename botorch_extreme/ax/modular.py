"""The criteria in Ax's own `BOTORCH_MODULAR` generator: their input constructors, and storage.

An input constructor sees the data only after Ax's transforms. So it works out what those did, and
either undoes that or refuses.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from ax.storage.botorch_modular_registry import register_acquisition_function
from ax.storage.json_store.registry import CORE_DECODER_REGISTRY, CORE_ENCODER_REGISTRY
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.models import ModelList
from botorch.models.model import Model
from botorch.utils.datasets import SupervisedDataset
from torch import Tensor

from botorch_extreme.acquisition import DistributionCriterion
from botorch_extreme.ax.experiment.features import Features
from botorch_extreme.core.focus import FocusLike, Quantile, check_focus
from botorch_extreme.inputs import (
    Conditional,
    Correlated,
    Empirical,
    Fitted,
    Independent,
    InputDistribution,
    Moved,
)
from botorch_extreme.inputs.base import check_inputs
from botorch_extreme.inputs.storage import UnstoredInputsError, decode_inputs, encode_inputs
from botorch_extreme.models import StochasticGP
from botorch_extreme.planning.classes import CRITERIA

_MOST_CHARACTERS = 100_000  # of the inputs, which Ax stores again with every trial
_INPUTS = "ExtremeInputs"  # part of the stored format
_CURE = (
    "Give the generator `transforms=[RemoveFixed, Log]`, and a `ModelConfig` with "
    "`outcome_transform_classes=[Standardize]`, or use `extreme_strategy`."
)


def _construct(
    criterion: type[DistributionCriterion],
    model: Model,
    training_data: SupervisedDataset | Mapping[str, SupervisedDataset],
    bounds: list[tuple[float, float]],
    inputs: InputDistribution | None = None,
    X_pending: Tensor | None = None,
    posterior_transform: PosteriorTransform | None = None,
    constraints_tuple: tuple[Tensor, Tensor] | None = None,
    ref_point: Tensor | None = None,
    focus: FocusLike = None,
    variance: str | None = None,
    log_axis: bool = False,
    num_points: int | None = None,
    seed: int | None = None,
    alpha: float | None = None,
    t: float | None = None,
) -> dict[str, Any]:
    """Return the arguments of a criterion, from those that Ax gives."""
    inputs, focus = _checked(inputs), check_focus(focus)
    datasets = [*training_data.values()] if isinstance(training_data, Mapping) else [training_data]
    features = Features(inputs, datasets[0].feature_names, bounds)
    outputs = [(data, k) for data in datasets for k in range(data.Y.shape[-1])]
    if ref_point is not None:  # Ax adds up several objectives, and each has its own distribution
        posterior_transform = None
    weights: Any = torch.ones(model.num_outputs, dtype=torch.double)
    if isinstance(posterior_transform, ScalarizedPosteriorTransform):
        weights = posterior_transform.weights
        if weights.count_nonzero() == 1:  # Ax gives an output that it minimises a weight of -1
            posterior_transform = ScalarizedPosteriorTransform((weights != 0).to(weights))
        elif focus is not None:
            raise ValueError("A focus needs an objective of one metric, not a weighted sum.")
    distorted = posterior_transform is None and model.num_outputs > 1
    if constraints_tuple is not None and (constraints_tuple[0].abs() @ weights.abs()).any():
        distorted = True
    needs_units = isinstance(focus, tuple) or log_axis
    for data, k in outputs:
        _check_output(data.outcome_names[k], data.Y[:, k], needs_units, distorted)
    if criterion.stochastic:
        if len(outputs) != model.num_outputs:
            raise ValueError("Give the generator `fit_tracking_metrics=False`, for this criterion.")
        model = ModelList(*(StochasticGP(d.X, d.Y[:, [k]], inputs=features) for d, k in outputs))
    optional = {"variance": variance, "num_points": num_points, "alpha": alpha, "t": t}
    return {name: value for name, value in optional.items() if value is not None} | {
        "model": model,
        "inputs": features,
        "X_pending": X_pending,
        "posterior_transform": posterior_transform,
        "focus": focus,
        "log_axis": log_axis,
        "seed": len(datasets[0].X) if seed is None else seed,
    }


def _checked(inputs: Any) -> InputDistribution:
    if inputs is None or isinstance(inputs, dict):  # a dict is what is left of unstored inputs
        raise ValueError(
            'The criterion needs `botorch_acqf_options={"inputs": inputs}`. Inputs that hold '
            "Python functions cannot be stored, so a loaded client needs its strategy set again."
        )
    check_inputs(inputs)
    _register_inputs(type(inputs))
    if len(json.dumps(encode_inputs(inputs))) > _MOST_CHARACTERS:
        raise ValueError(
            "Ax would store this table of inputs again with every trial. Use `extreme_strategy`, "
            "which stores it once."
        )
    return inputs


def _check_output(name: str, y: Tensor, needs_units: bool, distorted: bool) -> None:
    """Refuse an output that Ax's default transforms have clipped, distorted or rescaled."""
    values = y.double().numpy()
    if len(values) < 2 or abs(values.mean()) > 1e-6 or abs(values.std(ddof=1) - 1) > 1e-6:
        return  # those transforms end by standardising it
    if needs_units:
        raise ValueError(
            f"Ax has standardised {name!r}, and a focus or a log axis needs its units. {_CURE}"
        )
    if distorted:
        raise ValueError(
            f"Ax bends or clips an objective that has a constraint, and each of several. {_CURE}"
        )
    low = np.percentile(values, 25, method="lower")
    high = np.percentile(values, 75, method="higher")
    fences = np.array([low, high]) + 1.5 * (high - low) * np.array([-1, 1])
    if np.isclose(fences, [values.min(), values.max()], rtol=0, atol=1e-9).any():
        raise ValueError(f"Ax's Winsorize has clipped a tail of {name!r}. {_CURE}")


def _register_inputs(kind: type[InputDistribution]) -> None:
    CORE_ENCODER_REGISTRY[kind] = lambda each: {"__type": _INPUTS, "stored": encode_inputs(each)}


def _decode(stored: dict[str, Any]) -> InputDistribution | dict[str, Any]:
    try:
        return decode_inputs(stored)
    except UnstoredInputsError:
        return stored  # the client must still load, with its trials


def _register() -> None:
    for criterion in CRITERIA.values():
        if issubclass(criterion, DistributionCriterion):
            acqf_input_constructor(criterion)(partial(_construct, criterion))
            register_acquisition_function(criterion)
    for kind in (Independent, Correlated, Conditional, Empirical, Fitted, Moved):
        _register_inputs(kind)
    CORE_DECODER_REGISTRY[_INPUTS] = _decode
    CORE_DECODER_REGISTRY[Quantile.__name__] = Quantile


_register()

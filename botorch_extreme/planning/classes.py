"""Options that name code: a criterion or a surrogate. Only their names can be stored."""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import botorch.models
from botorch.acquisition.active_learning import qNegIntegratedPosteriorVariance
from botorch.models.model import Model
from gpytorch.models import ExactGP

from botorch_extreme import acquisition
from botorch_extreme.acquisition import DistributionCriterion, qDesignError
from botorch_extreme.core.arguments import one_of
from botorch_extreme.models.base import FittedModel

CRITERIA: dict[str, type] = {
    **{
        name: getattr(acquisition, name)
        for name in acquisition.__all__
        if name.startswith("q") and name != qDesignError.__name__
    },
    qNegIntegratedPosteriorVariance.__name__: qNegIntegratedPosteriorVariance,
}
MODELS: dict[str, type] = {
    name: kind
    for name, kind in vars(botorch.models).items()
    if isinstance(kind, type) and issubclass(kind, ExactGP)
}


@dataclass(frozen=True)
class Absent:
    """Stands for a user's class or function that a stored study names, and this process lacks.

    The study then opens, and only what needs that code is refused. Nothing is ever imported or
    called because a file names it.
    """

    option: str
    name: str


def present(value: Any) -> Any:
    """Return an option's class or function, or refuse an `Absent` one."""
    if isinstance(value, Absent):
        raise ValueError(
            f"The study's {value.option} is {value.name}, which cannot be stored. Import it first "
            f"if it is a class, or pass {value.option}= again with the other options, to "
            "`Study(inputs, directory=...)` or `extreme_strategy`. Every run is kept."
        )
    return value


def read_criterion(option: str, value: Any) -> Any:
    """Check a criterion, given as a class or by name."""
    if isinstance(value, type) and issubclass(value, DistributionCriterion):
        if issubclass(value, qDesignError):
            raise ValueError(f"Leave out {option}={value.__name__}: giving minimize chooses it.")
        if inspect.isabstract(value):
            raise ValueError(f"{option}={value.__name__} is abstract. Give a subclass of it.")
        return value
    if value in CRITERIA.values():
        return value
    return _by_name(option, value, CRITERIA, DistributionCriterion)


def read_surrogate(option: str, value: Any) -> Any:
    """Check a surrogate, given as a function, as a class or by name."""
    if isinstance(value, str):
        return _by_name(option, value, MODELS, Model)
    is_fittable = not isinstance(value, type) or issubclass(value, ExactGP)
    if isinstance(value, Model) or not callable(value) or not is_fittable:
        is_builtin = isinstance(value, type) and issubclass(value, FittedModel)
        raise TypeError(
            f"{option} must be a class of exact GP, such as SingleTaskGP, or a function from "
            f"train_X and train_Y to a fitted BoTorch model, not {value!r:.60}."
            + (" Leave it out for this package's own models." if is_builtin else "")
        )
    return value


def name_of(value: Any) -> str:
    """Return the name under which a criterion or a surrogate is stored."""
    if isinstance(value, Absent):
        return value.name
    if value in (*CRITERIA.values(), *MODELS.values()):
        return value.__name__
    named = value if hasattr(value, "__qualname__") else type(value)
    return f"{named.__module__}:{named.__qualname__}"


def _by_name(option: str, name: Any, known: Mapping[str, type], base: type) -> Any:
    if not isinstance(name, str) or ":" not in name:
        return known[one_of(option, name, list(known))]
    # A class that has been defined twice, as in a notebook, is taken as its later definition.
    defined = {name_of(kind): kind for kind in _subclasses(base)}
    return defined.get(name, Absent(option, name))


def _subclasses(base: Any) -> Iterator[type]:
    for kind in base.__subclasses__():
        yield kind
        yield from _subclasses(kind)

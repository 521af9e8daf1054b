"""A random field in a study file."""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from botorch_extreme.cli.schema import Finite, Positive, Text
from botorch_extreme.core.arguments import suggest
from botorch_extreme.inputs import KarhunenLoeve
from botorch_extreme.inputs.karhunen_loeve import MAX_TIMES
from botorch_extreme.inputs.univariate.arrays import Repeated

# Each is a function of the distance in correlation lengths.
_CORRELATIONS = {
    "exponential": lambda r: np.exp(-r),
    "matern": lambda r: (1 + np.sqrt(3) * r) * np.exp(-np.sqrt(3) * r),
    "gaussian": lambda r: np.exp(-(r**2)),
}


class _FieldKeys(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)

    field: Literal["exponential", "matern", "gaussian"]
    correlation_length: Positive
    span: Annotated[list[Finite], Field(min_length=2, max_length=2)]
    points: Annotated[int, Field(ge=2, le=MAX_TIMES)]
    terms: Annotated[int, Field(ge=1)]
    distribution: Literal["normal", "lognormal"] = "normal"
    mean: Finite
    std: Positive | None = None
    cov: Positive | None = None
    unit: Text | None = None


def read_field(name: str, table: dict[str, Any]) -> Repeated:
    """Return the input of a table that has the key `field`."""
    try:
        keys = _FieldKeys.model_validate(table)
    except ValidationError as error:
        faults = error.errors()
        fault = next((each for each in faults if each["type"] == "extra_forbidden"), faults[0])
        key = str(fault["loc"][0])
        cause = {
            "extra_forbidden": f"does not go with `field`. {suggest(key, _FieldKeys.model_fields)}",
            "missing": "is missing. A field needs it.",
        }.get(fault["type"], f"{fault['msg'].removeprefix('Input ')}. It is {fault['input']!r}.")
        raise ValueError(f"`inputs.{name}.{key}` {cause}") from None
    std = keys.std or (keys.cov or 0.0) * abs(keys.mean)
    if not std or (keys.std and keys.cov):
        raise ValueError(f"`inputs.{name}` needs either `std`, or `cov` and a mean that is not 0.")
    if keys.span[0] >= keys.span[1]:
        raise ValueError(f"`inputs.{name}.span` must be [first, last], with the first the lesser.")
    mean, variance = keys.mean, std**2
    if is_lognormal := keys.distribution == "lognormal":
        if mean <= 0:
            raise ValueError(f"`inputs.{name}.mean` must be positive for a lognormal field.")
        variance = np.log1p(variance / mean**2)
        mean = np.log(mean) - variance / 2

    def covariance(s: np.ndarray, t: np.ndarray) -> np.ndarray:
        return variance * _CORRELATIONS[keys.field](abs(s - t) / keys.correlation_length)

    places = np.linspace(keys.span[0], keys.span[1], keys.points)
    try:
        found = KarhunenLoeve.from_covariance(covariance, places, terms=keys.terms, mean=mean)
    except ValueError as error:
        raise ValueError(f"`inputs.{name}`: {error}".replace(" times ", " points ")) from None
    coefficients = found.as_input()
    coefficients.field = replace(coefficients.field, is_lognormal=is_lognormal)
    return coefficients

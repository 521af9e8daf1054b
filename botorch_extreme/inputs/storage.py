"""Input distributions as plain JSON."""

from __future__ import annotations

import base64
import binascii
import copy
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from botorch_extreme.inputs.base import InputDistribution
from botorch_extreme.inputs.correlated import Correlated
from botorch_extreme.inputs.empirical import Empirical
from botorch_extreme.inputs.independent import Independent, MarginalInputs

VERSION = 1

# A subclass is stored as its base class only if it is still the same distribution.
_DEFINING = ("sample", "log_prob", "integration_points", "from_normal", "to_normal", "rows")


def encode_inputs(inputs: InputDistribution) -> dict[str, Any]:
    """Return all that is needed to rebuild `inputs`, as plain JSON values.

    Raises:
        ValueError: If the distribution cannot be rebuilt from names and numbers.
    """
    check_storable(inputs)
    if isinstance(inputs, Empirical):
        weights = inputs.given_weights
        return {
            "version": VERSION,
            "kind": "empirical",
            "names": list(inputs.names),
            "rows": encode_array(inputs.rows[0].numpy()),
            "weights": None if weights is None else encode_array(weights),
            "rate": inputs.rate,
        }
    assert isinstance(inputs, MarginalInputs)
    parts = zip(inputs.names, inputs.descriptions, inputs.given_bounds, strict=True)
    marginals = [
        {"name": name, "distribution": copy.deepcopy(description), "bounds": list(bounds)}
        for name, description, bounds in parts
    ]
    stored = {"version": VERSION, "kind": "independent", "marginals": marginals}
    if isinstance(inputs, Correlated):
        stored |= {"kind": "correlated", "correlation": inputs.correlation.tolist()}
    return stored


def check_storable(inputs: InputDistribution) -> None:
    """Raise a `ValueError` that says why, if `encode_inputs` cannot store `inputs`."""
    if not any(
        isinstance(inputs, kind)
        and all(getattr(type(inputs), name) is getattr(kind, name) for name in _DEFINING)
        for kind in (Independent, Correlated, Empirical)
    ):
        raise ValueError(
            f"Inputs of the class {type(inputs).__name__} cannot be stored. Use Independent or "
            "Correlated, or put samples of them in an Empirical."
        )
    if isinstance(inputs, MarginalInputs):
        for name, description in zip(inputs.names, inputs.descriptions, strict=True):
            if description is None:
                raise ValueError(
                    f"Input {name!r} cannot be stored, because its distribution cannot be rebuilt "
                    "from a name and parameters. Use one that scipy.stats names, a "
                    "stats.rv_histogram of it, or samples in an Empirical."
                )


def decode_inputs(stored: Mapping[str, Any]) -> InputDistribution:
    """Rebuild what `encode_inputs` stored."""
    if stored.get("version") != VERSION:
        raise ValueError(
            f"These inputs are stored in format {stored.get('version')!r}, and this release reads "
            f"format {VERSION}. Upgrade botorch_extreme."
        )
    match stored:
        case {"kind": "empirical", "names": names, "rows": rows, "weights": weights, "rate": rate}:
            table = pd.DataFrame(decode_array(rows), columns=names)
            weights = None if weights is None else decode_array(weights)
            return Empirical(table, weights=weights, columns=names, rate=rate)
        case {"kind": "independent" | "correlated" as kind, "marginals": parts}:
            marginals = {part["name"]: part["distribution"] for part in parts}
            bounds = {part["name"]: part["bounds"] for part in parts}
            if kind == "independent":
                return Independent(marginals, bounds=bounds)
            return Correlated(marginals, stored["correlation"], bounds=bounds)
    raise ValueError(f"The stored inputs are damaged: their keys are {sorted(stored)}.")


def encode_array(array: np.ndarray) -> dict[str, Any]:
    """Return an array exactly: little-endian doubles, row by row, in base 64, with a checksum.

    They are not compressed, so that equal arrays give equal text on every machine.
    """
    raw = np.ascontiguousarray(array, dtype="<f8").tobytes()
    text = base64.b64encode(raw).decode("ascii")
    return {"shape": list(array.shape), "base64": text, "crc32": zlib.crc32(raw)}


def decode_array(stored: Mapping[str, Any]) -> np.ndarray:
    """Rebuild what `encode_array` stored."""
    try:
        raw = base64.b64decode(stored["base64"])
    except binascii.Error:
        raw = b""
    if zlib.crc32(raw) != stored["crc32"]:
        raise ValueError("A stored table is damaged: its checksum does not match.")
    return np.frombuffer(raw, dtype="<f8").reshape(stored["shape"]).astype(float)

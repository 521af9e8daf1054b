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

from botorch_extreme.inputs.base import CUT, InputDistribution
from botorch_extreme.inputs.conditional import Conditional
from botorch_extreme.inputs.correlated import Correlated
from botorch_extreme.inputs.empirical import Empirical
from botorch_extreme.inputs.fitted import Fitted
from botorch_extreme.inputs.independent import Independent, MarginalInputs
from botorch_extreme.inputs.moved import Moved
from botorch_extreme.inputs.records.columns import RecordColumn
from botorch_extreme.inputs.records.record import Record
from botorch_extreme.inputs.univariate.arrays import Field, InputArray
from botorch_extreme.inputs.univariate.marginals import read_bounds

FIRST_VERSION = 1
CHOICES_VERSION = 2
"""The version of inputs that have design variables, names or stated periods."""
RECORDS_VERSION = 3
"""The version of inputs that are fitted or moved, or that have plausible distributions."""
ARRAYS_VERSION = 4
"""The version of inputs of which the simulator gets some as an array."""

# A subclass is stored as its base class only if it overrides none of these.
_DEFINING = ("sample", "log_prob", "integration_points", "from_normal", "to_normal", "rows")


class UnstoredInputsError(ValueError):
    """Only a fingerprint of the inputs was stored. The caller adds how to pass them again."""


def encode_inputs(inputs: InputDistribution) -> dict[str, Any]:
    """Return all that is needed to rebuild `inputs`, as plain JSON values.

    Inputs that cannot be rebuilt from names and numbers leave a fingerprint, by which they are
    recognised when they are passed again.
    """
    stored: dict[str, Any] = {"version": FIRST_VERSION}
    periods = getattr(inputs, "given_periods", None)
    if inputs.designs or inputs.labels or periods:
        stored["version"] = CHOICES_VERSION
        stored["designs"] = list(inputs.designs)
    if inputs.fitted_records or inputs.supplied_plausible or isinstance(inputs, Moved):
        stored["version"] = RECORDS_VERSION
    if inputs.arrays:
        stored["version"] = ARRAYS_VERSION
        stored["arrays"] = {name: _encode_array_of_inputs(x) for name, x in inputs.arrays.items()}
    if (cause := _why_unstorable(inputs)) is not None:
        X, masses = inputs.integration_points(256)
        fingerprint = [*inputs.bounds.tolist(), (masses @ X).tolist(), X[:3].flatten().tolist()]
        stored |= {"kind": "unstored", "names": list(inputs.names), "cause": cause}
        return stored | {"fingerprint": fingerprint, "constants": dict(inputs.constants)}
    if inputs.supplied_plausible:
        stored["plausible"] = list(map(encode_inputs, inputs.supplied_plausible))
    if isinstance(inputs, Moved):
        stored |= {"kind": "moved", "base": encode_inputs(inputs.base)}
        stored |= {"constants": dict(inputs.constants)}
        return stored | {"scale": dict(inputs.scale), "shift": dict(inputs.shift)}
    if isinstance(inputs, Empirical):
        weights = inputs.given_weights
        stored |= {"kind": "empirical", "names": list(inputs.names)}
        stored["rows"] = encode_array(inputs.rows[0].numpy())
        stored["weights"] = None if weights is None else encode_array(weights)
        stored["rate"] = inputs.rate
        return stored if inputs.counts is None else stored | {"counted": True}
    assert isinstance(inputs, MarginalInputs)
    parts = zip(inputs.names, inputs.descriptions, inputs.given_bounds, strict=True)
    marginals = [
        {"name": name, "distribution": copy.deepcopy(description), "bounds": list(bounds)}
        for name, description, bounds in parts
    ]
    stored |= {"kind": "independent", "marginals": marginals}
    if isinstance(inputs, Correlated):
        stored |= {"kind": "correlated", "correlation": inputs.correlation.tolist()}
    if isinstance(inputs, Conditional):
        stored |= {"kind": "conditional"}
    if isinstance(inputs, Fitted):
        stored |= {"kind": "fitted"}
    if inputs.fitted_records:
        stored |= {"records": list(map(_encode_record, inputs.fitted_records))}
    if inputs.constants:
        stored |= {"constants": dict(inputs.constants)}
    if periods:
        stored |= {"periods": dict(periods)}
    if inputs.cut != CUT:
        stored |= {"cut": inputs.cut}
    return stored


def _encode_array_of_inputs(array: InputArray) -> dict[str, Any]:
    stored: dict[str, Any] = {"names": list(array.names)}
    if field := array.field:
        stored |= {"mean": encode_array(field.mean), "modes": encode_array(field.modes)}
        stored |= {"variance_lost": field.variance_lost, "lognormal": field.is_lognormal}
    return stored


def stored_arrays(stored: Mapping[str, Any]) -> dict[str, InputArray]:
    """Return the arrays of some stored inputs."""
    found = {}
    for name, each in stored.get("arrays", {}).items():
        field = None
        if "modes" in each:
            mean, modes = decode_array(each["mean"]), decode_array(each["modes"])
            field = Field(mean, modes, each["variance_lost"], each["lognormal"])
        found[name] = InputArray(tuple(each["names"]), field)
    return found


def _encode_record(record: Record) -> dict[str, Any]:
    """Return a record's rows and options. It is fitted again when it is opened."""
    arrays = {"rows": record.X, "weights": record.weights, "times": record.times}
    return {key: None if x is None else encode_array(x) for key, x in arrays.items()} | {
        "names": list(record.names),
        "counted": record.is_counted,
        "rate": record.rate,
        "bounds": [[end if np.isfinite(end) else None for end in ends] for ends in record.bounds],
        "periods": list(record.periods),
    }


def _decode_record(stored: Mapping[str, Any]) -> Record:
    weights, times = (stored[key] and decode_array(stored[key]) for key in ("weights", "times"))
    rows, bounds = decode_array(stored["rows"]), list(map(read_bounds, stored["bounds"]))
    counted, rate, periods = stored["counted"], stored["rate"], stored["periods"]
    return Record(stored["names"], rows, weights, counted, times, rate, bounds, periods)


def _why_unstorable(inputs: InputDistribution) -> str | None:
    """Return why `inputs` cannot be rebuilt from names and numbers, if they cannot."""
    if cause := next(filter(None, map(_why_unstorable, inputs.supplied_plausible)), None):
        return cause
    if type(inputs) is Moved:
        return _why_unstorable(inputs.base)
    if not any(
        isinstance(inputs, kind)
        and all(getattr(type(inputs), name) is getattr(kind, name) for name in _DEFINING)
        for kind in (Independent, Correlated, Conditional, Empirical, Fitted)
    ):
        return f"they are of the class {type(inputs).__name__}"
    if isinstance(inputs, MarginalInputs) and None in inputs.descriptions:
        return f"{inputs.names[inputs.descriptions.index(None)]!r} is defined by Python code"
    return None


def decode_inputs(stored: Mapping[str, Any]) -> InputDistribution:
    """Rebuild what `encode_inputs` stored."""
    if stored.get("version") not in range(FIRST_VERSION, ARRAYS_VERSION + 1):
        raise ValueError(
            f"These inputs are stored in format {stored.get('version')!r}, and this release reads "
            f"up to format {ARRAYS_VERSION}. Upgrade botorch_extreme."
        )
    inputs = _decoded(stored)
    inputs.arrays = stored_arrays(stored)
    inputs = inputs.with_cut(stored["cut"]) if "cut" in stored else inputs
    others = list(map(decode_inputs, stored.get("plausible", ())))
    return inputs.with_plausible(others) if others else inputs


def _decoded(stored: Mapping[str, Any]) -> InputDistribution:
    match stored:
        case {"kind": "moved", "base": base, "scale": scale, "shift": shift}:
            return Moved(decode_inputs(base), scale=scale, shift=shift)
        case {"kind": "fitted", "records": [record]}:
            return Fitted.of_record(_decode_record(record))
        case {"kind": "empirical", "names": names, "rows": rows, "weights": weights, "rate": rate}:
            table = pd.DataFrame(decode_array(rows), columns=names)
            weights = None if weights is None else decode_array(weights)
            given: Any = {"counts" if stored.get("counted") else "weights": weights}
            return Empirical(table, columns=names, rate=rate, missing=[], **given)
        case {"kind": "independent" | "correlated" | "conditional" as kind, "marginals": parts}:
            marginals = {part["name"]: part["distribution"] for part in parts}
            records = list(map(_decode_record, stored.get("records", ())))
            for name, law in marginals.items():
                if law.get("family") == "fitted":
                    marginals[name] = RecordColumn(records[law["record"]], law["column"])
            marginals |= stored.get("constants", {})
            bounds = {part["name"]: part["bounds"] for part in parts}
            shared: dict[str, Any] = {"bounds": bounds, "periods": stored.get("periods")}
            if kind == "correlated":
                return Correlated(marginals, stored["correlation"], **shared)
            return (Conditional if kind == "conditional" else Independent)(marginals, **shared)
        case {"kind": "unstored", "cause": cause}:
            raise UnstoredInputsError(f"The inputs could not be stored, since {cause}.")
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

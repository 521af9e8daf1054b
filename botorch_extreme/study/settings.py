"""What a study was started with, and how that is stored and checked on resuming."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from botorch_extreme.inputs import InputDistribution
from botorch_extreme.inputs.storage import decode_array, encode_array, encode_inputs
from botorch_extreme.study.journal import FORMAT, JournalError
from botorch_extreme.study.ledger import DiskLedger


def store_settings(
    ledger: DiskLedger,
    inputs: InputDistribution,
    seed: int,
    outputs: Sequence[str],
    options: Mapping[str, Any],
) -> None:
    """Begin a journal, or check that it is this study's and note what has changed."""
    encoded = encode_inputs(inputs)
    settings = {"seed": seed, "outputs": list(outputs), "options": _encode_options(options)}
    if ledger.header is None:
        with ledger.writing():
            if ledger.header is None:  # still
                ledger.append("study", format=FORMAT, names=list(inputs.names), inputs=encoded)
    assert ledger.header is not None
    if change := _changed_inputs(ledger.header, inputs, encoded):
        raise JournalError(
            f"The inputs have changed since the study in {ledger.directory} began: {change}. "
            "Restore them, or use another directory. The finished runs can be told to the new "
            "study, or reused with `distribution().under(new_inputs)`."
        )
    for run in ledger.runs:
        if run.status == "completed" and (missing := set(outputs) - set(run.values)):
            raise JournalError(
                f"The outputs have changed since the study in {ledger.directory} began: run "
                f"{run.run} has {list(run.values)}, but not {sorted(missing)}. Restore them, or "
                "use another directory."
            )
    if settings != ledger.settings:
        ledger.append("settings", **settings)


def decode_options(stored: Mapping[str, Any], names: Sequence[str]) -> dict[str, Any]:
    """The strategy's options, from a settings record."""
    options = dict(stored)
    if "focus" in options:
        options["focus"] = tuple(float(end) for end in options["focus"])
    if "candidates" in options:
        options["candidates"] = pd.DataFrame(decode_array(options["candidates"]), columns=names)
    return options


def _encode_options(options: Mapping[str, Any]) -> dict[str, Any]:
    stored = {key: v.item() if getattr(v, "shape", None) == () else v for key, v in options.items()}
    if "focus" in stored:
        stored["focus"] = [
            float(end) if math.isfinite(end) else str(float(end)) for end in stored["focus"]
        ]
    if "candidates" in stored:
        stored["candidates"] = encode_array(stored["candidates"].to_numpy(float))
    # The strategy takes its criteria by name too.
    return {key: v.__name__ if isinstance(v, type) else v for key, v in stored.items()}


def _changed_inputs(
    header: Mapping[str, Any], inputs: InputDistribution, encoded: Mapping[str, Any]
) -> str | None:
    if header["names"] != list(inputs.names):
        return f"they were {header['names']}, in that order, and are now {list(inputs.names)}"
    return None if header["inputs"] == encoded else _difference(header["inputs"], encoded, "inputs")


def _difference(old: Any, new: Any, where: str) -> str | None:
    """The first difference between two JSON values, beyond rounding on another machine."""
    if isinstance(old, dict) and isinstance(new, dict):
        pairs = ((old.get(key), new.get(key), f"{where}.{key}") for key in {**old, **new})
    elif isinstance(old, list) and isinstance(new, list | tuple) and len(old) == len(new):
        labels = [a.get("name", i) if isinstance(a, dict) else i for i, a in enumerate(old)]
        pairs = ((a, b, f"{where}[{i}]") for i, a, b in zip(labels, old, new, strict=True))
    else:
        numeric = isinstance(old, int | float) and isinstance(new, int | float)
        if old == new or (numeric and math.isclose(old, new, rel_tol=1e-9)):
            return None
        if max(len(str(old)), len(str(new))) > 80:
            return f"{where} differs"
        return f"{where} was {old!r} and is now {new!r}"
    return next(filter(None, (_difference(*pair) for pair in pairs)), None)

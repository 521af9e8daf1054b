"""What a study was started with, and how that is stored and checked on resuming."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from botorch_extreme.inputs import InputDistribution
from botorch_extreme.inputs.base import check_inputs
from botorch_extreme.inputs.storage import UnstoredInputsError, decode_inputs, encode_inputs
from botorch_extreme.planning.options import StrategyOptions
from botorch_extreme.study.storage.journal import FORMAT, JournalError
from botorch_extreme.study.storage.store import DiskRunStore


def store_settings(store: DiskRunStore, options: StrategyOptions) -> None:
    """Begin a journal, or check that it is this study's and note what has changed."""
    inputs, settings = options.inputs, _settings(options)
    encoded = encode_inputs(inputs)
    if store.header is None:
        with store.writing():
            if store.header is None:  # still
                store.append("study", format=FORMAT, names=list(inputs.names), inputs=encoded)
    _check_same(store, inputs, encoded)
    for run in store.runs:
        if run.status == "completed" and (missing := set(settings["outputs"]) - set(run.values)):
            raise JournalError(
                f"The outputs have changed since the study in {store.directory} began: run "
                f"{run.run} has {list(run.values)}, but not {sorted(missing)}. Restore them, or "
                "use another directory."
            )
    if store.settings is None or settings != _settings(stored_options(store.settings, inputs)):
        store.append("settings", **settings)


def stored_inputs(store: DiskRunStore, given: InputDistribution | None) -> InputDistribution:
    """The inputs of a stored study: those that are `given` again, or else its own."""
    assert store.header is not None
    if given is not None:
        check_inputs(given)
        _check_same(store, given, encode_inputs(given))
        return given
    try:
        return decode_inputs(store.header["inputs"])
    except UnstoredInputsError as error:
        raise JournalError(f"{error} Pass them again: Study.open(directory, inputs=...).") from None


def _check_same(store: DiskRunStore, inputs: InputDistribution, encoded: Mapping[str, Any]) -> None:
    assert store.header is not None
    if change := _changed_inputs(store.header, inputs, encoded):
        raise JournalError(
            f"The inputs have changed since the study in {store.directory} began: {change}. "
            "Restore them, or use another directory. The finished runs can be told to the new "
            "study, or reused with `distribution().under(new_inputs)`."
        )


def stored_options(settings: Mapping[str, Any], inputs: InputDistribution) -> StrategyOptions:
    """The options in a settings record."""
    own = {"seed": settings["seed"], "outputs": settings["outputs"]}
    return StrategyOptions.decode(inputs, settings["options"] | own)


def _settings(options: StrategyOptions) -> dict[str, Any]:
    stored = {name: value for name, value in options.encode().items() if value is not None}
    return {"seed": stored.pop("seed"), "outputs": stored.pop("outputs", []), "options": stored}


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

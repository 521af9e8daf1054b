"""What a study was started with, and how that is stored and checked on resuming."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch

from botorch_extreme.inputs import InputDistribution
from botorch_extreme.inputs.base import check_inputs
from botorch_extreme.inputs.storage import (
    FIRST_VERSION,
    UnstoredInputsError,
    decode_inputs,
    encode_inputs,
    stored_arrays,
)
from botorch_extreme.planning.options import StrategyOptions
from botorch_extreme.study.results import Run
from botorch_extreme.study.storage.journal import FIRST_FORMAT, JournalError
from botorch_extreme.study.storage.store import DiskRunStore

logger = logging.getLogger("botorch_extreme")


class OtherStudyError(JournalError):
    """A directory holds runs that cannot belong to the study that is asked for."""


def store_settings(
    store: DiskRunStore,
    options: StrategyOptions,
    about: dict[str, Any] | None = None,
    reread: Sequence[Run] = (),
) -> None:
    """Begin a journal, or check that it is this study's and note what has changed.

    Args:
        store: The study on disk.
        options: Its inputs and options as they are now.
        about: The metadata from its study file, if it has one.
        reread: The new state of runs that have been read again. They are stored if all is well.
    """
    inputs, settings = options.inputs, _settings(options)
    encoded = encode_inputs(inputs)
    if store.header is None:
        with store.writing():
            if store.header is None:  # another process may have written it meanwhile
                store.append("study", format=FIRST_FORMAT, names=list(inputs.names), inputs=encoded)
    extra: dict[str, Any] = {} if about in (None, store.about) else {"about": about}
    if change := _changed_inputs(store, inputs, encoded, about):
        _check_runs_fit(store, inputs, change)
        extra["inputs"] = encoded
        if about is None and store.about:  # the study file's description of the inputs is outdated
            extra["about"] = store.about | {"distribution": {}}
    for run in {run.run: run for run in (*store.runs, *reread)}.values():
        if run.status == "completed" and (missing := set(settings["outputs"]) - set(run.results)):
            raise OtherStudyError(
                f"The outputs have changed since the study in {store.directory} began: run "
                f"{run.run} has {list(run.results)}, but not {sorted(missing)}. Restore them, or "
                "use another directory."
            )
    if encoded["version"] > FIRST_VERSION:
        store.raise_format()
    _check_fidelities(store, options)
    if reread:  # they are at the target fidelity if they have none
        store.save([replace(run, fidelity=store.runs[run.run].fidelity) for run in reread])
    stored = store.settings
    if extra or stored is None or settings != _settings(stored_options(stored, inputs)):
        store.append("settings", **settings, **extra)
    _apply_ranges(store, options)
    if change and store.runs:
        logger.warning(
            "The input distribution has changed: %s. All %d runs are kept, and the answer is for "
            "the new distribution.",
            change,
            len(store.runs),
        )


def _apply_ranges(store: DiskRunStore, options: StrategyOptions) -> None:
    """Fail the results that lie outside the ranges as they are now, and restore those within."""

    def changed() -> list[Run]:
        judged = (run.judged(options.range_of, store.outputs) for run in store.runs)
        return [run for run in judged if run != store.runs[run.run]]

    if changed():
        with store.writing():
            store.save(runs := changed())
        for run in runs:
            logger.warning("Run %d has now %s. %s", run.run, run.status, run.reason)


def _check_fidelities(store: DiskRunStore, options: StrategyOptions) -> None:
    """Refuse to drop a fidelity that has runs. Runs without a fidelity get the target."""
    names = options.fidelities.names
    for run in store.runs:
        if run.fidelity not in (None, *names):
            raise OtherStudyError(
                f"Run {run.run} of the study in {store.directory} has the fidelity "
                f"{run.fidelity!r}, which is not among the fidelities now given. Restore it, or "
                "use another directory."
            )
    if options.fidelities and (plain := [run for run in store.runs if run.fidelity is None]):
        logger.warning(
            "The %d runs so far are taken to be of the fidelity %r.", len(plain), names[-1]
        )
        store.append("settings", **_settings(options))
        store.save([replace(run, fidelity=names[-1]) for run in plain])


def store_solver(store: DiskRunStore, solver: Mapping[str, Any], *, changed: bool) -> None:
    """Record the solver, and if it has `changed`, the number of the first run that it makes."""
    since = len(store.runs) if changed else store.solver.get("since")
    if store.settings and (record := {**solver, "since": since}) != store.solver:
        store.append("settings", **store.settings, solver=record)


def stored_inputs(store: DiskRunStore, given: InputDistribution | None) -> InputDistribution:
    """Return the `given` inputs once checked against the stored ones, or else those stored."""
    assert store.header is not None
    if given is not None:
        check_inputs(given)
        if change := _changed_inputs(store, given, encode_inputs(given), None):
            raise JournalError(
                f"These inputs are not those of the study in {store.directory}: {change}. To "
                "correct them, use Study(inputs, directory=...)."
            )
        return given
    try:
        return decode_inputs(store.header["inputs"])
    except UnstoredInputsError as error:
        raise JournalError(f"{error} Pass them again: Study.open(directory, inputs=...).") from None


def _check_runs_fit(store: DiskRunStore, inputs: InputDistribution, change: str) -> None:
    """Refuse new inputs under which the runs so far cannot be results of the same simulator."""
    for run in store.runs:
        for name, value in run.inputs.items():
            if value not in inputs.labels.get(name, [] if isinstance(value, str) else [value]):
                raise _other_study(store, f"{change}, and run {run.run} has {name} = {value!r}.")
    X = inputs.positions(run.inputs for run in store.runs)
    low, high = inputs.quantiles([1e-6, 1 - 1e-6])
    width = high - low
    stray = (low - width > X) | (high + width < X)
    stray &= torch.tensor([name not in inputs.labels for name in inputs.names])
    inside = (inputs.bounds[0] <= X) & (inputs.bounds[1] >= X)
    impossible = torch.tensor(inputs.discrete) & inside & (inputs.snap(X) != X)
    for j, name in enumerate(inputs.names):
        if len(X) and (stray[:, j].all() or impossible[:, j].any()):
            raise _other_study(
                store,
                f"{change}, and the runs so far are not of values that {name!r} can take. "
                "Is its unit the same?",
            )


def _other_study(store: DiskRunStore, change: str) -> JournalError:
    return OtherStudyError(
        f"The inputs have changed since the study in {store.directory} began: {change} Restore "
        "them, or use another directory, as `run --on-change restart` does. The finished runs can "
        "be told to the new study."
    )


def stored_options(settings: Mapping[str, Any], inputs: InputDistribution) -> StrategyOptions:
    """Return the options in a settings record."""
    own = {"seed": settings["seed"], "outputs": settings["outputs"]}
    return StrategyOptions.decode(inputs, settings["options"] | own)


def _settings(options: StrategyOptions) -> dict[str, Any]:
    stored = {name: value for name, value in options.encode().items() if value is not None}
    return {"seed": stored.pop("seed"), "outputs": stored.pop("outputs", []), "options": stored}


def _changed_inputs(
    store: DiskRunStore,
    inputs: InputDistribution,
    encoded: Mapping[str, Any],
    about: Mapping[str, Any] | None,
) -> str | None:
    """Describe any change of the distribution in the user's keys. Refuse any other change."""
    assert store.header is not None
    names, old = store.header["names"], store.header["inputs"]
    if names != list(inputs.names):
        raise _other_study(
            store, f"they were {names}, in that order, and are now {list(inputs.names)}."
        )
    if change := difference(old.get("constants", {}), dict(inputs.constants), "inputs"):
        raise _other_study(store, f"{change}, which makes it another simulator.")
    was = stored_arrays(old)
    for name in was.keys() | inputs.arrays.keys():
        a, b = (getattr(each.get(name), "field", None) for each in (was, inputs.arrays))
        if (a or b) and not (a and b and a.is_like(b)):
            raise _other_study(
                store, f"the field {name!r} differs, which makes it another problem."
            )
    # The arrays only say how the simulator gets the same inputs.
    old, encoded = ({**each, "arrays": None, "version": None} for each in (old, encoded))
    if old == encoded or not difference(old, encoded, ""):
        return None
    if about and (before := store.about.get("distribution")):
        if change := difference(before, about["distribution"], ""):
            return change
        if before.get("empirical"):
            return "`empirical.file` has other rows"
    if old.get("records") != encoded.get("records"):
        return "a record that is fitted has other rows or options"
    for was, now in zip(old.get("marginals", ()), encoded.get("marginals", ()), strict=False):
        if difference(was, now, ""):
            return f"`inputs.{now['name']}` differs"
    if periods := difference(old.get("periods", {}), encoded.get("periods", {}), "periods"):
        return periods
    if difference(old.get("plausible"), encoded.get("plausible"), ""):
        return "its plausible distributions differ"
    if "correlation" in old or "correlation" in encoded:
        return "`correlation` differs"
    return "its table or its functions differ"


def difference(old: Any, new: Any, where: str) -> str | None:
    """Describe the first difference between two JSON values, ignoring rounding errors."""
    if isinstance(old, dict) and isinstance(new, dict):
        pairs = ((old.get(key), new.get(key), f"{where}.{key}".lstrip(".")) for key in old | new)
    elif isinstance(old, list) and isinstance(new, list | tuple) and len(old) == len(new):
        pairs = ((a, b, where) for a, b in zip(old, new, strict=True))
    else:
        numeric = isinstance(old, int | float) and isinstance(new, int | float)
        if old == new or (numeric and math.isclose(old, new, rel_tol=1e-9)):
            return None
        if max(len(str(old)), len(str(new))) > 80:
            return f"`{where}` differs"
        return f"`{where}` was {_shown(old)} and is now {_shown(new)}"
    return next(filter(None, (difference(*pair) for pair in pairs)), None)


def _shown(value: Any) -> str:
    return "absent" if value is None else repr(value)

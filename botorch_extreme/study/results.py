"""A run, and what a simulator's return value means for it."""

from __future__ import annotations

import hashlib
import math
import numbers
import reprlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Any, Literal

import numpy as np

from botorch_extreme.core.fidelities import FIDELITY, Fidelity
from botorch_extreme.core.ranges import Range
from botorch_extreme.inputs.base import described
from botorch_extreme.quantities.curves import Curve, has_entries

DEFAULT_OUTPUT = "output"
RESERVED = ("run", "stage", "status", "reason")
SEED = "seed"
MAX_SEED = 2**31 - 1
MAX_REASON = 2000
_OUT_OF_RANGE = "The result is outside its range"  # journals hold these words

Status = Literal["pending", "running", "completed", "failed"]


class RunFailed(Exception):
    """A run gave no result. The message is the reason, as the user will read it."""


class RunInterrupted(Exception):
    """A run cannot be made or trusted, whatever its inputs. The study stops until resumed."""


class RunLost(Exception):
    """A run's job or worker has gone, which says nothing about its inputs. It is made again."""


class SimulatorError(RuntimeError):
    """The study cannot go on: its simulator has stopped working, or its workers are gone.

    Attributes:
        study: The study so far.
    """

    study: Any


def now() -> str:
    """Return the present time, as the journal writes it."""
    return datetime.now(UTC).isoformat(timespec="microseconds")


@dataclass(frozen=True)
class Run:
    """One point of a study. The fields are the journal's: see docs/journal.md."""

    run: int
    inputs: dict[str, int | float | str]  # an integer input stays one, for Ax and for input files
    stage: str
    status: Status
    values: dict[str, float] = field(default_factory=dict)
    sems: dict[str, float] = field(default_factory=dict)
    reason: str = ""
    attempt: int = 0
    retry: bool = False
    started: str | None = None
    ended: str | None = None
    seed: int | None = None
    fidelity: Fidelity | None = None
    job: str | None = None
    losses: int = 0
    purpose: str = ""
    curves: dict[str, Curve] = field(default_factory=dict)

    @property
    def results(self) -> dict[str, float | Curve]:
        """Its numbers and its curves, by name."""
        return {**self.values, **self.curves}

    def cleared(self) -> Run:
        """Return this run without its results."""
        return replace(self, values={}, sems={}, curves={})

    def gave(self, form: str = "{} = {!r}") -> str:
        """Return its results as text for a message, with each number in this `form`."""
        numbers = (form.format(name, value) for name, value in self.values.items())
        return ", ".join([*numbers, *(f"{name}: {curve}" for name, curve in self.curves.items())])

    @property
    def has_failed(self) -> bool:
        """Whether it has failed, and does not await another try."""
        return self.status == "failed" and not self.retry

    @property
    def parameters(self) -> dict[str, Any]:
        """Its inputs, and its fidelity if the study has several."""
        return self.inputs | ({} if self.fidelity is None else {FIDELITY: self.fidelity})

    def place(self) -> str:
        """Return its inputs and fidelity as text for a message."""
        point = described(self.inputs, 6)
        return point if self.fidelity is None else f"{point}, fidelity={self.fidelity!r}"

    def judged(self, range_of: Callable[[str], Range], outputs: Sequence[str]) -> Run:
        """Return this run, marked as failed if one of the `outputs` lies outside its range.

        It keeps its values, and is completed again if the range is widened to hold them.
        """
        if self.status != "completed" and not self.reason.startswith(_OUT_OF_RANGE):
            return self
        if self.status not in ("completed", "failed") or not self.results:
            return self
        ends = [
            (name, end(c.values)) for name, c in self.curves.items() for end in (np.min, np.max)
        ]
        for name, value in [*self.values.items(), *ends]:
            low, high = range_of(name)
            if (name in outputs or not outputs) and not low <= value <= high:
                reason = f"{_OUT_OF_RANGE}: {name} is {value:.6g}, not from {low:g} to {high:g}."
                return replace(self.failed(reason), ended=self.ended)
        return replace(self, status="completed", reason="", retry=False)

    def failed(self, reason: str) -> Run:
        """Return this run, marked as failed."""
        return replace(self, status="failed", reason=_printable(reason), ended=now())

    def lost(self, reason: str) -> Run:
        """Return this run, ready to be made again after its job or worker has gone."""
        return replace(self, job=None, losses=self.losses + 1, reason=_printable(reason))

    def ended_with(self, result: Any, outputs: Sequence[str]) -> Run:
        """Return this run, completed with the simulator's result, or failed if that is unusable.

        Args:
            result: A number, `(number, standard error)`, a Series, or a dict of those. In a dict, a
                list or an array is a vector too. For several `outputs`, a bare one holds each.
            outputs: The outputs that every run must give. If empty, all that `result` holds.
                Other numbers in a dict are kept too, as are those of a run that fails.
        """
        if _is_in_order(result, max(len(outputs), 1)):
            result = dict(zip(outputs or [default_output(self.inputs)], result, strict=True))
        if not isinstance(result, Mapping):
            if len(outputs) > 1:
                return self.failed(
                    f"The result {reprlib.repr(result)} has no names, but the study has the "
                    f"outputs {', '.join(outputs)}. Give each by name, or a list of them in order."
                )
            if isinstance(result, list | tuple | np.ndarray) and has_entries(result):
                return self.failed(
                    f"The result {reprlib.repr(result)} is not a number. Name each of several "
                    "outputs in `outputs`, or return a vector or a curve as a pandas Series."
                )
            result = {outputs[0] if outputs else default_output(self.inputs): result}
        sems: dict[str, float] = {}
        values, curves, faults = {}, {}, []
        for name, entry in result.items():
            try:
                check_output_name(name, list(self.parameters), list(result))
                if has_entries(entry):
                    curves[name] = Curve.read(name, entry)
                else:
                    values[name], sem = _value_and_sem(name, entry)
                    sems |= {} if sem is None else {name: sem}
            except ValueError as error:
                if name in outputs or not outputs:
                    faults.append(str(error))
        if missing := [name for name in outputs if name not in result]:
            faults.append(f"The result lacks {', '.join(missing)}; it has {list(result)}.")
        elif not result:
            faults.append("The result is empty.")
        run = replace(self, values=values, sems=sems, curves=curves)
        if faults:
            return run.failed(" ".join(faults))
        return replace(run, status="completed", reason="", retry=False, ended=now())


def with_seed(run: Run, study_seed: int, others: Sequence[Run]) -> Run:
    """Return `run` with a unique seed from 1 to `MAX_SEED` - 1, unless it already has a seed.

    A hash keeps neighbouring runs' seeds unrelated, which simple generators need.
    """
    taken, tries = {other.seed for other in others}, 0
    while run.seed is None:
        digest = hashlib.sha256(f"{study_seed} {run.run} {tries}".encode()).digest()
        if (seed := 1 + int.from_bytes(digest) % (MAX_SEED - 1)) not in taken:
            return replace(run, seed=seed)
        tries += 1
    return run


def default_output(inputs: Sequence[str] | Mapping[str, Any]) -> str:
    """Return the name of a result that is a bare number."""
    name = DEFAULT_OUTPUT
    while name in inputs:
        name += "_"
    return name


def check_output_name(name: Any, inputs: Sequence[str], others: Sequence[Any]) -> None:
    """Refuse a name that could not have a column of its own in the table of runs."""
    if not isinstance(name, str) or not name.strip():
        raise ValueError(f"An output's name must be text, not {name!r}.")
    if name in inputs or name in RESERVED:
        raise ValueError(f"The output {name!r} has the name of another column. Rename it.")
    if name.endswith("_sem") and name.removesuffix("_sem") in others:
        raise ValueError(
            f"{name!r} cannot be an output. Give a standard error as (value, standard error)."
        )


def _printable(reason: str) -> str:
    if len(reason) > MAX_REASON:
        reason = f"{reason[: MAX_REASON // 4]} [...] {reason[-MAX_REASON // 2 :]}"
    # Solver output reaches terminals, where control characters are commands.
    return "".join(c if c.isprintable() or c == "\n" else " " for c in reason)


def _is_in_order(result: Any, count: int) -> bool:
    """Return whether a result lists each output. A pair is a value and its standard error."""
    if isinstance(result, tuple):
        return len(result) == count > 2
    is_array = getattr(result, "ndim", 0) == 1 and not hasattr(result, "index")
    return (is_array or isinstance(result, list)) and len(result) == count


def _value_and_sem(name: str, entry: Any) -> tuple[float, float | None]:
    value, sem = entry if isinstance(entry, tuple) and len(entry) == 2 else (entry, None)
    value = _number(name, value)
    if not math.isfinite(value):
        raise ValueError(f"{name} is {value}, which is not finite.")
    if sem is None or math.isnan(sem := _number(f"The standard error of {name}", sem)):
        return value, None
    if not 0 <= sem < math.inf:
        raise ValueError(f"The standard error of {name} is {sem}; it must be finite and >= 0.")
    return value, sem


def _number(what: str, entry: Any) -> float:
    if hasattr(entry, "item") and math.prod(getattr(entry, "shape", (0,))) == 1:
        entry = entry.item()
    if isinstance(entry, bool) or not isinstance(entry, numbers.Real):
        raise ValueError(f"{what} is {reprlib.repr(entry)}, which is not a number.")
    try:
        return float(entry)
    except OverflowError:
        return math.inf

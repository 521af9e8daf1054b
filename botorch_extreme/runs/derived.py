"""The columns of a table of runs that are calculated: quantities, and what the limits bound."""

from __future__ import annotations

import graphlib
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch

from botorch_extreme.core.arguments import did_you_mean
from botorch_extreme.core.focus import Focus
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.inputs.base import described
from botorch_extreme.inputs.univariate.arrays import check_single
from botorch_extreme.quantities.curves import Curve
from botorch_extreme.quantities.formula import CONSTANTS, Call, Reduction, Variable
from botorch_extreme.quantities.limits import Bound, Limit
from botorch_extreme.quantities.quantity import Quantity, RunValues, check_named_inputs
from botorch_extreme.runs.table import RunTable, curve_column

MARGIN = "(any limit)"
"""The column of the greatest excess over any limit, which is positive where the system fails."""


def run_values(runs: RunTable, quantity: Quantity, inputs: InputDistribution) -> list[RunValues]:
    """Return all that a quantity may use of each run."""
    columns = {name: table[:, 0].tolist() for name, table in runs.results.items()}
    found = []
    for i, x in enumerate(runs.X):
        numbers = {**inputs.constants, **inputs.named(x), **{n: y[i] for n, y in columns.items()}}
        curves = {name: column[i] for name, column in runs.curves.items() if column[i]}
        found.append(_with_arrays(RunValues(numbers, curves), quantity, inputs))
    return found


def _numeric_arrays(inputs: InputDistribution) -> list[str]:
    return [name for name, array in inputs.arrays.items() if array.names[0] not in inputs.labels]


def _with_arrays(run: RunValues, quantity: Quantity, inputs: InputDistribution) -> RunValues:
    """Add the arrays of inputs that a quantity uses, as vectors whose index counts from 0."""
    used = (n for n in _numeric_arrays(inputs) if quantity.names is None or n in quantity.names)
    arrays = {name: inputs.arrays[name].of(run.numbers) for name in used}
    vectors = {name: Curve(np.arange(len(x)) * 1.0, x.astype(float)) for name, x in arrays.items()}
    return RunValues(run.numbers, {**vectors, **run.curves})


def in_order(quantities: Mapping[str, Quantity]) -> list[str]:
    """Return the quantities' names, each after those that it uses."""
    needs = {name: [n for n in q.names or () if n in quantities] for name, q in quantities.items()}
    try:
        return list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        raise ValueError(
            f"The quantity {error.args[1][0]!r} is defined by itself. Give it a name that is not "
            "in its own formula."
        ) from None


def check_names(
    name: str, quantity: Quantity, results: Collection[str], inputs: InputDistribution
) -> None:
    """Refuse a quantity that uses a name which is none of these `results`, and no input."""
    known = [*(each for each in results if each != MARGIN), *inputs.names, *inputs.constants]
    known += _numeric_arrays(inputs)
    for used in quantity.names or ():
        if used not in known and not (used in CONSTANTS and quantity.tree is not None):
            check_single(f"The quantity {name!r}", [used], inputs.arrays)
            fault = f"There is no output {used!r}"
            fault += "" if used == name else f", which the quantity {name!r} uses"
            raise ValueError(f"{fault}. {did_you_mean(used, known, 'outputs and inputs')}")
    check_named_inputs(f"The quantity {name!r}", quantity, inputs.labels)


def values_of(
    quantities: Mapping[str, Quantity], run: RunValues, inputs: InputDistribution
) -> dict[str, float | Curve]:
    """Return each quantity's value for one run."""
    numbers, curves, found = dict(run.numbers), dict(run.curves), {}
    for name in in_order(quantities):
        check_names(name, quantities[name], [*numbers, *curves], inputs)
        known = _with_arrays(RunValues(numbers, curves), quantities[name], inputs)
        found[name] = value = _value(name, quantities[name], known, inputs)
        if isinstance(value, Curve):
            curves[name] = value
        else:
            numbers[name] = value
    return found


def _place(run: RunValues, inputs: InputDistribution) -> str:
    return described({name: run.numbers[name] for name in inputs.names})


def _value(
    name: str, quantity: Quantity, run: RunValues, inputs: InputDistribution
) -> float | Curve:
    try:
        return quantity.of_run(run)
    except Exception as error:  # a user's function may raise anything
        raise ValueError(
            f"The quantity {name!r} cannot be found for the run at {_place(run, inputs)}: "
            f"{str(error).removesuffix('.')}. Correct it, or withdraw that run."
        ) from error


def with_quantity(
    runs: RunTable, name: str, quantity: Quantity, inputs: InputDistribution
) -> RunTable:
    """Return the table with one more column. A run for which it is not finite has none."""
    check_names(name, quantity, runs.names, inputs)
    used = [each for each in runs.names if quantity.names is None or each in quantity.names]
    is_given = runs.completed.clone()
    if used:
        is_given = torch.stack([runs.has(each) for each in used]).all(0)
    found: list[Curve | float | None] = [None] * len(runs)
    table, undefined = np.full((len(runs), 2), np.nan), []
    for i, run in enumerate(run_values(runs, quantity, inputs)):
        if not is_given[i]:
            continue
        value = _value(name, quantity, run, inputs)
        if not np.isfinite(value.values if isinstance(value, Curve) else value).all():
            undefined.append(_place(run, inputs))
        elif isinstance(value, Curve):
            found[i] = value
        else:
            sems = {each: float(runs.results[each][i, 1]) for each in used if each in runs.results}
            found[i], table[i] = value, (value, _standard_error(quantity, run, value, sems))
    warnings = [warning for each in used for warning in runs.warnings.get(each, ())]
    if quantity.is_absent:
        warnings.append(
            f"The function of {name} cannot be stored. Pass quantities= again with the other "
            "options, to `Study(inputs, directory=...)` or `extreme_strategy`. Every run is kept."
        )
    elif undefined:
        warnings.append(
            f"{name} is not finite for {len(undefined)} of the runs, such as at {undefined[0]}. "
            "The answer leaves those out, and extrapolates there. Give a formula that is defined "
            "for every run."
        )
    results = {key: x for key, x in runs.results.items() if key != name}
    curves = {key: x for key, x in runs.curves.items() if key != name}
    if any(isinstance(each, Curve) for each in found):
        curves[name] = curve_column(found)
    else:
        results[name] = torch.from_numpy(table)
    return replace(
        runs,
        results=results,
        curves=curves,
        quantities=runs.quantities | {name: quantity},
        warnings=runs.warnings | {name: list(dict.fromkeys(warnings))},
    )


def _standard_error(
    quantity: Quantity, run: RunValues, value: float, sems: Mapping[str, float]
) -> float:
    """Carry independent standard errors through a quantity. NaN if none of them is stated."""
    changes = []
    for name, sem in sems.items():
        if sem > 0:
            moved = RunValues({**run.numbers, name: run.numbers[name] + sem}, run.curves)
            changes.append(float(quantity.of_run(moved)) - value)  # type: ignore[arg-type]
    is_stated = changes or (sems and not any(map(math.isnan, sems.values())))
    error = math.hypot(*changes) if is_stated else math.nan
    return error if math.isfinite(error) else math.nan


def with_column(runs: RunTable, name: str, inputs: InputDistribution) -> RunTable:
    """Return a table that has a column of this name, which is otherwise taken as a formula."""
    if name in runs.names:
        return runs
    try:
        quantity = Quantity.read(name)
    except ValueError as error:
        hint = did_you_mean(name, [each for each in runs.names if each != MARGIN], "outputs")
        raise ValueError(f"There is no output {name!r}. {hint} As a formula: {error}") from None
    return with_quantity(runs, name, quantity, inputs)


def with_reduced(
    runs: RunTable, curve: str, kind: str, inputs: InputDistribution
) -> tuple[RunTable, str]:
    """Return a table with the "max", the "min" or the "peak" of a curve, and that column's name."""
    name, tree = f"{kind}({curve})", Reduction(kind, Variable(curve))
    if kind == "peak":
        name, tree = f"max(abs({curve}))", Reduction("max", Call("abs", (Variable(curve),)))
    return with_quantity(runs, name, Quantity.of_tree(name, tree), inputs), name


def with_limits(runs: RunTable, limits: Mapping[str, Limit], inputs: InputDistribution) -> RunTable:
    """Return the table with its `bounds`. If they bound several columns, it has a `MARGIN` too."""
    bounds = []
    for name, limit in limits.items():
        for side, value in limit.sides.items():
            runs, column = with_column(runs, name, inputs), name
            if name not in runs.results:
                runs, column = with_reduced(runs, name, "max" if side == "upper" else "min", inputs)
            bounds.append(Bound(name, column, side, value))
    if len({bound.column for bound in bounds}) > 1:
        runs = with_quantity(runs, MARGIN, _margin(runs, bounds), inputs)
    return replace(runs, bounds=bounds)


def _margin(runs: RunTable, bounds: Sequence[Bound]) -> Quantity:
    """Return the greatest excess over a bound. Each is in units of the spread of its results."""
    excesses = []
    for bound in bounds:
        y = runs.observations(bound.column)[1].numpy()
        spread = (len(y) and np.mean(abs(y - np.median(y)))) or abs(bound.value) or 1.0
        gap = Call("sub", (Variable(bound.column), bound.value))
        excesses.append(Call("div", (gap, bound.sign * float(spread))))
    return Quantity.of_tree(MARGIN, Call("max", tuple(excesses)))


def steered(
    runs: RunTable,
    quantities: Mapping[str, Quantity],
    focus: Focus | Mapping[str, Focus | None] | None,
    inputs: InputDistribution,
) -> RunTable:
    """Return the table with the columns that runs are chosen for as its `outputs`.

    Without a focus, those are the limited ones if there are any. Otherwise they are the declared
    `quantities`, and the outputs that none of them uses or that have a focus of their own.
    """
    if runs.bounds and focus is None:
        limited = {bound.column for bound in runs.bounds} | {MARGIN}
        return _steered_by(runs, sorted(limited.intersection(runs.results)))
    used = {name for each in quantities.values() for name in each.names or runs.outputs}
    focused, steering = focus if isinstance(focus, Mapping) else {}, []
    for name in dict.fromkeys([*runs.outputs, *quantities]):
        is_used = name in used or name.partition("[")[0] in used
        if name in runs.results and (name in quantities or name in focused or not is_used):
            steering.append(name)
        elif not is_used:
            runs, peak = with_reduced(runs, name, "peak", inputs)
            steering.append(peak)
    return _steered_by(runs, steering)


def steered_by_goal(runs: RunTable, columns: Sequence[str], inputs: InputDistribution) -> RunTable:
    """Return the table with the columns on which the choice of a design depends as `outputs`."""
    for name in columns:
        if name not in (runs := with_column(runs, name, inputs)).results:
            raise ValueError(
                f"minimize uses {name!r}, which is a vector. Declare a quantity that makes one "
                f"number of it, such as 'max({name})', and name that."
            )
    return _steered_by(runs, columns)


def _steered_by(runs: RunTable, outputs: Sequence[str]) -> RunTable:
    """Return the table with these steering outputs. A run fails if it leaves one undefined."""
    failed = runs.failed.clone()
    for name in outputs:
        # If no run has a value, the fault is not in the runs.
        if name in runs.quantities and runs.has(name).any():
            needed = set(runs.quantities[name].names or runs.outputs).intersection(runs.names)
            is_given = torch.stack([runs.completed, *map(runs.has, needed)]).all(0)
            failed |= is_given & ~runs.has(name)
    return replace(runs, outputs=list(outputs), failed=failed)

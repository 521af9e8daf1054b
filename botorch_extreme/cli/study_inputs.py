"""The input distribution that a study file gives."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

from botorch_extreme.cli.schema import StudyKeys, misplaced
from botorch_extreme.inputs import (
    Conditional,
    Correlated,
    Empirical,
    Independent,
    InputDistribution,
)
from botorch_extreme.inputs.univariate.families import Family


def read_inputs(keys: StudyKeys, locate: Callable[[str], Path]) -> InputDistribution:
    """Return the input distribution. `locate` finds a file that the study file names."""
    tables = {name: given for name, given in keys.inputs.items() if isinstance(given, dict)}
    if keys.empirical is not None:
        if keys.inputs or keys.correlation:
            raise ValueError("[empirical] gives every input: remove [inputs] and [correlation].")
        return Empirical(
            locate(keys.empirical.file), **keys.empirical.model_dump(exclude={"file", "units"})
        )
    if not tables:
        raise ValueError("`inputs` is missing. Add an [inputs.<name>] for each, or [empirical].")
    constants: dict[str, Any] = {name: x for name, x in keys.inputs.items() if name not in tables}
    families: dict[str, Family] = {}
    for name, given in tables.items():
        if "range" in given:
            raise ValueError(f"`inputs.{name}.range` is not a valid key. An input takes `bounds`.")
        if fault := next(filter(None, (misplaced(f"inputs.{name}", key) for key in given)), None):
            raise ValueError(fault)
        if not isinstance(given.get("unit", ""), str):
            raise ValueError(f'`inputs.{name}.unit` must be text, such as "m".')
        families[name] = Family(name, given, list(families), constants)
    rows = {name: row for name, row in keys.correlation.items() if isinstance(row, dict)}
    pairs = {(a, b): value for a, row in rows.items() for b, value in row.items()}
    if any(family.parents for family in families.values()):
        if pairs:
            raise ValueError(
                "[correlation] does not go with formulas of other inputs. Remove it, and give "
                "each dependence by a formula."
            )
        return Conditional(keys.inputs)
    marginals = {name: family.frozen() for name, family in families.items()} | constants
    bounds = {name: each.bounds for name, each in families.items() if each.bounds is not None}
    if pairs:
        kind: Any = "normal" if "kind" in rows else keys.correlation.get("kind", "normal")
        return Correlated(marginals, pairs, bounds=bounds, kind=kind)
    return Independent(marginals, bounds=bounds)

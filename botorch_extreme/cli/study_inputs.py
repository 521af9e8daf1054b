"""The input distribution that a study file gives."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

from botorch_extreme.cli.fields import read_field
from botorch_extreme.cli.schema import StudyKeys, misplaced
from botorch_extreme.core.arguments import suggest
from botorch_extreme.inputs import (
    Categorical,
    Conditional,
    Correlated,
    Design,
    Empirical,
    Fitted,
    Independent,
    InputDistribution,
    Repeated,
)
from botorch_extreme.inputs.univariate.families import Family

_CHOICE_KEYS = {"design": ["whole", "std", "cov", "bounds", "unit"], "categories": ["unit"]}
_RECORD_KEYS = ["column", "missing", "bounds", "unit"]


def read_inputs(keys: StudyKeys, locate: Callable[[str], Path]) -> InputDistribution:
    """Return the input distribution. `locate` finds a file that the study file names."""
    tables = {name: given for name, given in keys.inputs.items() if isinstance(given, dict)}
    if keys.empirical is not None:
        if keys.fitted:
            raise ValueError("[empirical] gives every input: remove it, or remove [fitted].")
        if keys.inputs or keys.correlation:
            raise ValueError("[empirical] gives every input: remove [inputs] and [correlation].")
        return Empirical(
            locate(keys.empirical.file), **keys.empirical.model_dump(exclude={"file", "units"})
        )
    fitted: dict[str, Any] = {}
    if keys.fitted is not None:
        options = keys.fitted.model_dump(exclude={"file", "units"})
        record = Fitted(locate(keys.fitted.file), rate=keys.rate, **options)
        if not keys.inputs and not keys.correlation:
            return record
        fitted = dict.fromkeys(record.names, record)
        for name in fitted.keys() & keys.inputs.keys():
            raise ValueError(f"{name!r} is in [inputs] and in [fitted]. Remove one, or rename it.")
    if not tables and not fitted:
        raise ValueError(
            "`inputs` is missing. Add an [inputs.<name>] for each, or [fitted], or [empirical]."
        )
    constants: dict[str, Any] = {name: x for name, x in keys.inputs.items() if name not in tables}
    periods = {name: given["period"] for name, given in tables.items() if "period" in given}
    tables = {name: {k: x for k, x in t.items() if k != "period"} for name, t in tables.items()}
    tables, counts = _without_array_keys(tables)
    fields = {name: read_field(name, given) for name, given in tables.items() if "field" in given}
    families: dict[str, Family] = {}
    records: dict[str, Fitted] = {}
    choices: dict[str, Design | Categorical] = {}
    for name, given in tables.items():
        if name in fields:
            continue
        if "range" in given:
            raise ValueError(f"`inputs.{name}.range` is not a valid key. An input takes `bounds`.")
        own = [*_CHOICE_KEYS, "fitted", *(_RECORD_KEYS if "fitted" in given else ())]
        faults = (misplaced(f"inputs.{name}", key) for key in given if key not in own)
        if fault := next(filter(None, faults), None):
            raise ValueError(fault)
        if not isinstance(given.get("unit", ""), str):
            raise ValueError(f'`inputs.{name}.unit` must be text, such as "m".')
        if "fitted" in given:
            records[name] = _record(name, given, periods.pop(name, None), locate)
        elif given.keys() & _CHOICE_KEYS.keys():
            choices[name] = _choice(name, given)
        else:
            labels = {other: each.labels for other, each in choices.items() if each.labels}
            earlier = [n for n in (*fitted, *records, *families, *choices) if n not in counts]
            families[name] = Family(name, given, earlier, constants, labels)
    bounds = {name: tables[name]["bounds"] for name in choices if "bounds" in tables[name]}
    rows = {name: row for name, row in keys.correlation.items() if isinstance(row, dict)}
    pairs = {(a, b): value for a, row in rows.items() for b, value in row.items()}
    if any(family.parents for family in families.values()):
        if pairs:
            raise ValueError(
                "[correlation] does not go with formulas of other inputs. Remove it, and give "
                "each dependence by a formula."
            )
        marginals = _repeated(fitted | keys.inputs | tables | choices | records | fields, counts)
        return Conditional(marginals, bounds=bounds, periods=periods)
    laws = {name: family.frozen() for name, family in families.items()} | choices | records
    laws = _repeated(laws | fields, counts)
    marginals = fitted | {name: laws[name] for name in tables} | constants
    bounds |= {name: each.bounds for name, each in families.items() if each.bounds is not None}
    if pairs:
        kind: Any = "normal" if "kind" in rows else keys.correlation.get("kind", "normal")
        return Correlated(marginals, pairs, bounds=bounds, kind=kind, periods=periods)
    return Independent(marginals, bounds=bounds, periods=periods)


def _without_array_keys(tables: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the inputs' tables without `count` and `file`, and the count of each that has one."""
    counts = {name: given["count"] for name, given in tables.items() if "count" in given}
    found = {}
    for name, given in tables.items():
        if "field" in given and name in counts:
            raise ValueError(f"`inputs.{name}.count` does not go with `field`. Use `terms`.")
        own = ("count", "file") if "field" in given or name in counts else ()
        found[name] = {key: x for key, x in given.items() if key not in own}
    return found, counts


def _repeated(laws: dict[str, Any], counts: dict[str, Any]) -> dict[str, Any]:
    laws = dict(laws)
    for name, count in counts.items():
        try:
            laws[name] = Repeated(laws[name], count=count)
        except (TypeError, ValueError) as error:
            raise ValueError(f"`inputs.{name}`: {error}") from None
    return laws


def _record(name: str, table: dict[str, Any], period: Any, locate: Callable[[str], Path]) -> Fitted:
    """Return the input of a table that has the key `fitted`: one column of a file."""
    for key in table.keys() - {"fitted", *_RECORD_KEYS}:
        hint = suggest(key, _RECORD_KEYS)
        raise ValueError(f"`inputs.{name}.{key}` does not go with `fitted`. {hint}")
    file, column = table["fitted"], table.get("column", name)
    if not isinstance(file, str) or not isinstance(column, str):
        raise ValueError(f"`inputs.{name}.fitted` must name a file, and `column` its heading.")
    return Fitted(
        locate(file),
        columns=[column],
        missing=table.get("missing"),
        bounds={column: table.get("bounds")},
        periods=None if period is None else {column: period},
    )


def _choice(name: str, table: dict[str, Any]) -> Design | Categorical:
    """Return the input of a table that has the key `design` or `categories`."""
    kind = "design" if "design" in table else "categories"
    for key in table.keys() - {kind, *_CHOICE_KEYS[kind]}:
        hint = suggest(key, _CHOICE_KEYS[kind])
        raise ValueError(f"`inputs.{name}.{key}` does not go with `{kind}`. {hint}")
    options = {key: table[key] for key in ("whole", "std", "cov") if key in table}
    try:
        match table:
            case {"categories": probabilities}:
                return Categorical(probabilities)
            case {"design": {"values": values, **others}} if not others:
                return Design(values=values, **options)
            case {"design": [str(), *_] as names}:
                return Design(values=names, **options)
            case {"design": [low, high]}:
                return Design(low, high, **options)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`inputs.{name}`: {error}") from None
    raise ValueError(
        f"`inputs.{name}.design` must be a range such as [0.3, 0.8], a list of names, or "
        "{ values = [4, 6, 8] }."
    )

"""The part of a report that needs no model: the study's inputs, solver and provenance."""

from __future__ import annotations

from collections.abc import Mapping
from datetime import date
from importlib.metadata import version
from typing import Any

from botorch_extreme.inputs import Conditional, Correlated, InputDistribution, Moved
from botorch_extreme.report.subject import Subject

_QUANTILES = {"low": 0.001, "median": 0.5, "high": 0.999}
_MOST_PAIRS = 66  # correlations: all those of 12 inputs
_MOST_SHOWN = 12  # entries of a list


def setting(subject: Subject) -> dict[str, Any]:
    """Return the title, the inputs, the solver, and when and by what the report was made."""
    about, inputs, solver = subject.about, subject.inputs, subject.solver
    if inputs.held:  # the design is stated by itself
        inputs = subject.answers.options.inputs
    times = sorted(run.ended for run in subject.runs if run.ended)
    return {
        "title": about.get("title"),
        "author": about.get("author"),
        "units": about.get("units", {}),
        "distributions": _distributions(inputs, about.get("distribution") or {}),
        "dependence": _dependence(inputs, about.get("distribution") or {}),
        "plausible": len(inputs.plausible),
        "constants": dict(inputs.constants),
        "arrays": _arrays(inputs, about.get("distribution") or {}),
        "command": solver.get("simulator", {}).get("command"),
        "solver_version": about.get("solver_version") or solver.get("version"),
        "solver_changed_at": solver.get("since"),
        "files": {**solver.get("templates", {}), **solver.get("scripts", {})},
        "journal": subject.journal,
        "seed": about.get("seed"),
        "date": date.today().isoformat(),
        "last_run": times[-1] if times else None,
        "version": version("botorch_extreme"),
    }


def _distributions(inputs: InputDistribution, given: Mapping[str, Any]) -> dict[str, Any]:
    tables = dict(given.get("inputs", {}))
    for name, array in inputs.arrays.items():
        if name in tables and not array.field:
            tables |= dict.fromkeys(array.names, tables[name])
    quantiles = inputs.quantiles(list(_QUANTILES.values())).T.tolist()
    unmoved = getattr(inputs, "unmoved", inputs)
    descriptions = getattr(unmoved, "descriptions", [None] * inputs.dim)
    bounds = getattr(unmoved, "given_bounds", [(None, None)] * inputs.dim)
    found = {}
    for name, description, ends, values in zip(
        inputs.names, descriptions, bounds, quantiles, strict=True
    ):
        if inputs.rows is not None:
            text = "a column of the table"
        elif name in inputs.designs or name in inputs.labels:
            text, values = _choice_in_words(description), [None] * len(values)
        elif description and description.get("family") == "fitted":
            text = "fitted to measurements"
        elif name in tables:
            text = _in_words(tables[name])
        else:
            text = _in_words(description) if description else "defined in Python"
            if tuple(ends) != (None, None):
                text += f", cut to {[x if x is not None else 'open' for x in ends]}"
        found[name] = {
            "distribution": text + _moves(inputs, name),
            **dict(zip(_QUANTILES, values, strict=True)),
        }
    return found


def _arrays(inputs: InputDistribution, given: Mapping[str, Any]) -> dict[str, Any]:
    tables = given.get("inputs", {})
    return {
        name: {
            "inputs": list(array.names),
            "distribution": _in_words({"name": "normal", **tables[name]})
            if name in tables
            else None,
            "variance_lost": array.field and array.field.variance_lost,
        }
        for name, array in inputs.arrays.items()
    }


def _moves(inputs: InputDistribution, name: str) -> str:
    """Describe how an input has been scaled and shifted."""
    if not isinstance(inputs, Moved):
        return ""
    text = _moves(inputs.base, name)
    text += f", times {inputs.scale[name]:g}" if name in inputs.scale else ""
    return text + (f", shifted by {inputs.shift[name]:g}" if name in inputs.shift else "")


def _choice_in_words(stored: Any) -> str:
    """Describe a design variable or a category, from its stored form."""
    if stored["family"] == "categories":
        pairs = zip(stored["names"], stored["probabilities"], strict=True)
        return "; ".join(f"{name}, {p:.3g}" for name, p in pairs)
    if "values" in stored:
        listed = [x if isinstance(x, str) else f"{x:.6g}" for x in stored["values"]]
        more = f", ... to {listed[-1]}" if len(listed) > _MOST_SHOWN else ""
        text = f"chosen from {', '.join(listed[:_MOST_SHOWN])}{more}"
    else:
        text = f"chosen from {stored['low']:.6g} to {stored['high']:.6g}"
    scatter = [f", and built with a {k} of {stored[k]:.6g}" for k in ("std", "cov") if k in stored]
    return "".join([text, *scatter])


def _in_words(table: Mapping[str, Any]) -> str:
    """Format an input's study-file table or stored description as `name(key=value, ...)`."""
    name = table.get("distribution") or table.get("name") or table["family"]
    others = {k: v for k, v in table.items() if k not in ("distribution", "name", "family")}
    given = table.get("parameters", others)

    def shown(value: Any) -> str:
        if isinstance(value, Mapping):
            return _in_words(value)
        if isinstance(value, list | tuple):
            more = ", ..." if len(value) > _MOST_SHOWN else ""
            return f"[{', '.join(map(shown, value[:_MOST_SHOWN]))}{more}]"
        return f"{value:.6g}" if isinstance(value, float) else str(value)

    return f"{name}({', '.join(f'{key}={shown(value)}' for key, value in given.items())})"


def _dependence(inputs: InputDistribution, given: Mapping[str, Any]) -> str:
    inputs = getattr(inputs, "unmoved", inputs)
    if inputs.rows is not None:
        file = f" from {given['empirical']['file']}" if given.get("empirical") else ""
        counts = inputs.counts
        counted = "" if counts is None else f", which count {counts.sum():,.0f} observations"
        return f"The inputs are the {len(inputs.rows[0]):,} rows of a table{file}{counted}."
    if isinstance(inputs, Correlated):
        names, matrix = inputs.names, inputs.correlation.tolist()
        pairs = [
            f"{names[j]} and {names[i]}, {r:.3g}"
            for i, row in enumerate(matrix)
            for j, r in enumerate(row[:i])
            if r
        ]
        more = f"; and {len(pairs) - _MOST_PAIRS} more" if len(pairs) > _MOST_PAIRS else ""
        shown = "; ".join(pairs[:_MOST_PAIRS]) + more
        return f"The inputs have a Gaussian copula, with the correlations {shown}."
    if isinstance(inputs, Conditional):
        return "An input's distribution may depend on those above it."
    if any(len(record.names) > 1 for record in inputs.fitted_records):
        return "The columns of a record keep their dependence. Any other input is independent."
    independent = hasattr(inputs, "descriptions") and inputs.dim > 1
    return "The inputs are independent." if independent else ""

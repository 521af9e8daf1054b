"""What a study was set up to answer, and with what: the part of a report that needs no model."""

from __future__ import annotations

from collections.abc import Mapping
from datetime import date
from importlib.metadata import version
from typing import Any

from botorch_extreme.inputs import Conditional, Correlated, InputDistribution
from botorch_extreme.study.study import Study, engine_of

_RANGE = (0.001, 0.5, 0.999)


def setting(study: Study) -> dict[str, Any]:
    """The title, the inputs, the solver, and when and by what the report was made."""
    store = engine_of(study).store
    about, times = store.about, sorted(run.ended for run in store.runs if run.ended)
    return {
        "title": about.get("title"),
        "units": about.get("units", {}),
        "distributions": _distributions(study.inputs, about.get("distribution") or {}),
        "dependence": _dependence(study.inputs, about.get("distribution") or {}),
        "constants": dict(study.inputs.constants),
        "command": store.solver.get("simulator", {}).get("command"),
        "solver_changed_at": store.solver.get("since"),
        "seed": study.seed,
        "date": date.today().isoformat(),
        "last_run": times[-1] if times else None,
        "version": version("botorch_extreme"),
    }


def _distributions(inputs: InputDistribution, given: Mapping[str, Any]) -> dict[str, Any]:
    tables, quantiles = given.get("inputs", {}), inputs.quantiles(_RANGE).T.tolist()
    descriptions = getattr(inputs, "descriptions", [None] * inputs.dim)
    bounds = getattr(inputs, "given_bounds", [(None, None)] * inputs.dim)
    found = {}
    for name, description, ends, values in zip(
        inputs.names, descriptions, bounds, quantiles, strict=True
    ):
        if inputs.rows is not None:
            text = "a column of the table"
        elif name in tables:
            text = _in_words(tables[name])
        else:
            text = _in_words(description) if description else "defined in Python"
            text += f", cut to {[x if x is not None else 'open' for x in ends]}" * (
                tuple(ends) != (None, None)
            )
        found[name] = {
            "distribution": text,
            **dict(zip(("low", "median", "high"), values, strict=True)),
        }
    return found


def _in_words(table: Mapping[str, Any]) -> str:
    """A study file's table of an input, or a stored description, as `name(key=value, ...)`."""
    name = table.get("distribution") or table.get("name") or table["family"]
    given = table.get(
        "parameters",
        {k: v for k, v in table.items() if k not in ("distribution", "name", "family")},
    )

    def shown(value: Any) -> str:
        if isinstance(value, Mapping):
            return _in_words(value)
        if isinstance(value, list | tuple):
            return f"[{', '.join(map(shown, value[:12]))}{', ...' * (len(value) > 12)}]"
        return f"{value:.6g}" if isinstance(value, float) else str(value)

    return f"{name}({', '.join(f'{key}={shown(value)}' for key, value in given.items())})"


def _dependence(inputs: InputDistribution, given: Mapping[str, Any]) -> str:
    if inputs.rows is not None:
        file = f" from {given['empirical']['file']}" if given.get("empirical") else ""
        counted = (
            ""
            if inputs.counts is None
            else f", which count {inputs.counts.sum():,.0f} observations"
        )
        return f"The inputs are the {len(inputs.rows[0]):,} rows of a table{file}{counted}."
    if isinstance(inputs, Correlated):
        names, matrix = inputs.names, inputs.correlation.tolist()
        pairs = [
            f"{names[j]} and {names[i]}, {r:.3g}"
            for i, row in enumerate(matrix)
            for j, r in enumerate(row[:i])
            if r
        ]
        return f"The inputs have a Gaussian copula, with the correlations {'; '.join(pairs)}."
    if isinstance(inputs, Conditional):
        return "An input's distribution may depend on those above it."
    return (
        "The inputs are independent." if hasattr(inputs, "descriptions") and inputs.dim > 1 else ""
    )

"""The parts of a report that are about design variables: the best design, or fragility curves."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from botorch_extreme.core.focus import Focus, Quantile
from botorch_extreme.core.style import label
from botorch_extreme.inputs.base import described
from botorch_extreme.inputs.given import chosen
from botorch_extreme.output import OutputDistribution
from botorch_extreme.output.fragility import FragilityCurve
from botorch_extreme.quantities.limits import Bound
from botorch_extreme.report.subject import Subject
from botorch_extreme.report.wording import Facts, Table, chance, labelled, number, unit

_USUAL = Quantile(sf=1e-3)  # that is followed if nothing was asked


def design(subject: Subject) -> Facts | None:
    """Return the key `design` of a summary: the design that the rest of it is about, if any."""
    if not (held := subject.inputs.held):
        return None
    facts: Facts = {"values": dict(held), "minimize": None}
    if best := subject.best:
        facts = {"values": best.values, "minimize": str(subject.answers.options.minimize)}
        facts |= {"verdict": best.verdict, "cost": best.cost, "governing": best.governing}
        facts["cost_band"] = [x if math.isfinite(x) else None for x in best.cost_band]
        facts["saving"] = best.saving if math.isfinite(best.saving) else None
        facts["warnings"] = best.warnings
    return facts


def sentences(summary: Facts) -> str:
    """Say which design the report is about, or return "" if there is none."""
    if not (facts := summary.get("design")):
        return ""
    values = ", ".join(
        f"{name} = {x if isinstance(x, str) else f'{x:.6g}'} {unit(summary, name)}".strip()
        for name, x in facts["values"].items()
    )
    if facts["minimize"] is None:
        return f"All that follows is for {values}."
    low, high = map(number, facts["cost_band"])
    cost = f"Its cost, {facts['minimize']}, is {number(facts['cost'])}"
    cost += "." if low == high else f" (95% band {low} to {high})."
    if facts["saving"] is None:
        text = [f"No design is shown to be safe. The nearest is {values}.", cost]
    else:
        saving = f"The true optimum may cost up to {facts['saving']:.2g} less."
        text = [f"The cheapest design whose bands meet the limits is {values}.", cost, saving]
    if facts["governing"]:
        text.append(f"The limit on {facts['governing']} governs.")
    return " ".join([*text, "All that follows is for this design."])


def warnings(summary: Facts) -> list[str]:
    """Return the warnings about the design that no output's own section gives."""
    shown = {each for output in summary["outputs"].values() for each in output["warnings"]}
    return [each for each in (summary.get("design") or {}).get("warnings", ()) if each not in shown]


def curves(
    distribution: OutputDistribution, bounds: Sequence[Bound], focus: Focus | None
) -> list[Facts]:
    """Return an output's key `fragility`: a curve for each question and each design variable."""
    questions = [("sf" if bound.sign > 0 else "cdf", bound.value) for bound in bounds]
    if not questions and isinstance(focus, tuple):
        statistic = "cdf" if focus[0] == -math.inf else "sf"
        questions = [(statistic, end) for end in sorted(set(filter(math.isfinite, focus)))]
    if not questions:
        quantile = focus if isinstance(focus, Quantile) else _USUAL
        questions = [("isf", quantile.sf) if quantile.sf else ("ppf", quantile.cdf or 0.5)]
    inputs, found = distribution.inputs, []
    middles = {name: x.value(chosen(x, np.array([0.5]))[0]) for name, x in inputs.designs.items()}
    for over in inputs.designs:
        others = {name: x for name, x in middles.items() if name != over}
        for statistic, at in questions:
            curve = distribution.given(**others).fragility(statistic, at, over=over)
            facts: Facts = {"over": over, "given": others, "statistic": statistic, "at": at}
            facts |= dict.fromkeys(["median", "dispersion"])
            with suppress(ValueError):  # it does not pass one half
                facts |= {"median": curve.median, "dispersion": curve.dispersion}
            table = curve.table.where(np.isfinite(curve.table)).astype(object)
            columns: Any = table.where(table.notna(), None).to_dict("list")
            found.append(facts | {"values": table.index.tolist(), **columns})
    return found


def _curve(name: str, facts: Facts) -> FragilityCurve:
    columns = {key: np.array(facts[key], dtype=float) for key in ("estimate", "low", "high")}
    table = pd.DataFrame(columns, pd.Index(facts["values"], name=facts["over"]))
    return FragilityCurve(name, facts["statistic"], facts["at"], table)


def caption(summary: Facts, name: str, facts: Facts) -> str:
    """Say what one curve shows."""
    others = f", with {described(facts['given'], 6)}" if facts["given"] else ""
    text = f"The {_curve(name, facts).description}, against {facts['over']}{others}."
    if facts["median"] is not None:
        median = f"{number(facts['median'])} {unit(summary, facts['over'])}".strip()
        text += f" The median is {median}, and the dispersion {facts['dispersion']:.3g}."
    return text


def table(summary: Facts, facts: Facts) -> Table:
    """Return one curve as a table."""
    is_probability, rows = facts["statistic"] in ("sf", "cdf"), []
    for x, *row in zip(*(facts[key] for key in ("values", "estimate", "low", "high")), strict=True):
        estimate, low, high = (
            (chance(y) if y else "0") if is_probability else number(y) for y in row
        )
        rows.append([x if isinstance(x, str) else f"{x:.4g}", estimate, f"{low} to {high}"])
    kind = "probability" if is_probability else "quantile"
    return [labelled(summary, facts["over"]), kind, "95% band"], rows


def figure(summary: Facts, name: str, facts: Facts) -> go.Figure:
    """Plot one curve."""
    return _curve(name, facts).plot().update_xaxes(title=label(labelled(summary, facts["over"])))

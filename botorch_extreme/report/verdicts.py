"""The table that opens a report: each limit and the system, with a verdict."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from botorch_extreme.output import OutputDistribution
from botorch_extreme.output.distribution import reliability_warnings
from botorch_extreme.output.reliability import Chance, chance_of, table_of
from botorch_extreme.quantities.limits import MET, NOT_MET, SYSTEM, UNDECIDED, Bound, Limit
from botorch_extreme.report.subject import Subject
from botorch_extreme.report.wording import UNRESOLVED, Facts, Table, chance, unit

_LEAST_SHARE = 0.005  # of a part that is named as governing


def governing(distribution: OutputDistribution, side: str, probability: float) -> dict[str, float]:
    """Return the shares of the parts that govern in one tail. Empty unless there are several."""
    with reliability_warnings(), suppress(ValueError):  # it is no formula
        shares = distribution.governing(probability)[f"{side}_tail"].sort_values(ascending=False)
        if len(shares) > 1:
            return {str(name): float(x) for name, x in shares.items() if x >= _LEAST_SHARE}
    return {}


def system(distribution: OutputDistribution) -> tuple[Chance, Facts]:
    """Return the probability that the margin passes 0, and where and how the system then fails."""
    found, point, shares = chance_of(distribution, "upper", 0.0), None, {}
    if distribution.least_probability <= found.probability < 0.5:
        shares = governing(distribution, "upper", found.probability)
        with reliability_warnings(), suppress(ValueError):  # no input reaches a limit
            point = distribution.likeliest_input(0.0)
    return found, {"governing": shares, "likeliest_input": point}


def rows(
    subject: Subject, sides: Mapping[Bound, Chance], margin: Chance | None, least: float
) -> list[Facts]:
    """Return the key `reliability` of a summary. A probability below `least` is unresolved."""
    limits, found = subject.answers.options.limits or {}, []
    if not sides or len(sides) < len(subject.table.bounds):  # there are too few runs
        return []
    table: Any = table_of(limits, sides, margin).to_dict("index")
    for name, row in table.items():
        limit, is_resolved = limits.get(name, Limit()), row["probability"] >= least
        index = row["reliability_index"]
        found.append(
            {
                "name": name,
                "lower": limit.lower,
                "upper": limit.upper,
                "probability": row["probability"] if is_resolved else None,
                "band": [row["low"], row["high"]],
                "reliability_index": index if is_resolved and math.isfinite(index) else None,
                "target": limit.probability,
                "verdict": row["verdict"] or None,
                "warnings": list(row["warnings"]),
            }
        )
    return found


def table(summary: Facts) -> Table:
    """Return the table of verdicts."""
    found = []
    for row in summary["reliability"]:
        signs = {"lower": "below", "upper": "above"}
        sides = [
            f"{word} {row[side]:.10g}" for side, word in signs.items() if row[side] is not None
        ]
        event = f"{' or '.join(sides)} {unit(summary, row['name'])}".strip()
        low, high = (chance(p) if p else "0" for p in row["band"])
        notice = "see the warnings" if row["warnings"] else ""
        found.append(
            [
                "any limit" if row["name"] == SYSTEM else row["name"],
                event,
                UNRESOLVED if row["probability"] is None else chance(row["probability"]),
                f"{low} to {high}",
                chance(row["target"]) if row["target"] else "",
                "; ".join(filter(None, [row["verdict"] or "no target", notice])),
            ]
        )
    return ["limit", "fails", "probability", "95% band", "target", "verdict"], found


def overall(summary: Facts) -> tuple[str | None, str]:
    """Return the worst verdict, or None if there is no target, and a sentence that states it."""

    def named(verdict: str) -> str:
        names = [row["name"] for row in summary["reliability"] if row["verdict"] == verdict]
        return ", ".join("the system" if name == SYSTEM else name for name in names)

    if named(NOT_MET):
        rest = f" It is undecided for {named(UNDECIDED)}." if named(UNDECIDED) else ""
        return NOT_MET, f"The target is not met for {named(NOT_MET)}.{rest}"
    if named(UNDECIDED):
        return UNDECIDED, (
            f"The runs cannot yet decide for {named(UNDECIDED)}. Where the band spans the target, "
            "add runs, or data on uncertain inputs. Where a warning stands, follow its advice."
        )
    if named(MET):
        return MET, "Every target is met."
    return None, "No target probability was given, so there is no verdict."


def style(summary: Facts, name: str) -> str:
    """Return the class of an output's boxes: its verdict, "undecided" if it has warnings, or ""."""
    limits = {each.get("name") for each in summary["outputs"][name].get("limits", ())}
    own = [row["verdict"] for row in summary.get("reliability", ()) if row["name"] in limits]
    if NOT_MET in own:
        return "not-met"
    if summary["outputs"][name]["warnings"] or UNDECIDED in own:
        return UNDECIDED
    return MET if MET in own else ""

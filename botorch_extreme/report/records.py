"""What a report says of uncertain inputs: their records, their part in the bands, and storms."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

from botorch_extreme.inputs import InputDistribution
from botorch_extreme.inputs.records.checks import FURTHEST, too_short
from botorch_extreme.output import OutputDistribution
from botorch_extreme.propagation.bands import SOURCES
from botorch_extreme.report.wording import UNRESOLVED, Facts, Table, chance, number

_USUAL = 1e-3  # the probability whose band is split, if nothing was asked
_SMALL = 0.25  # one part of a band that is this share of the other widens it by only 3%
SOURCES_HEADING = "What would narrow the band"
PLOT_CAPTION = (
    "Each column's probability beyond a value, in either tail. The data should lie about the fit, "
    "which goes on past them. For a pair of columns, the two clouds should have the same shape."
)


def records(inputs: InputDistribution) -> list[Facts]:
    """Return the key `records` of a summary."""
    return [
        {
            "columns": list(record.names),
            "observations": float(record.count),
            "years": record.events / record.rate if record.rate else None,
            "correlation_time": record.memory,
        }
        for record in inputs.fitted_records
    ]


def _band(distribution: OutputDistribution, *question: Any, **options: Any) -> list[float | None]:
    ends = distribution.band(*question, **options)
    return [float(end) if math.isfinite(end) else None for end in ends]


def sources(distribution: OutputDistribution, facts: Facts) -> list[Facts]:
    """Return the band of each thing that was asked, whole and by its source."""
    if not distribution.inputs.plausible and distribution.inputs.rows is None:
        return []
    questions = [("sf" if x["side"] == "upper" else "cdf", x["limit"]) for x in facts["limits"]]
    if asked := facts["quantile"]:
        questions.append(("isf" if asked["side"] == "upper" else "ppf", asked["probability"]))
    p = min(max(_USUAL, distribution.least_probability), 0.5)
    return [
        {
            "statistic": statistic,
            "at": at,
            "band": _band(distribution, statistic, at),
            **{each: _band(distribution, statistic, at, source=each) for each in SOURCES},
        }
        for statistic, at in questions or [("ppf", p), ("isf", p)]
    ]


def add_storms(distribution: OutputDistribution, levels: Sequence[Facts], rate: float) -> None:
    """Give each resolved return level the key `by_storm`, if the inputs' record has storms."""
    if distribution.inputs.in_order_of_time() is None:
        return
    resolved = [row for row in levels if row["upper"]]
    years, options = [row["years"] for row in resolved], {"rate": rate, "by": "storm"}
    if resolved:
        found = distribution.return_level(years, **options)  # type: ignore[arg-type]
        low, high = distribution.band("return_level", years, **options)  # type: ignore[arg-type]
        for row, level, *band in zip(resolved, found, low, high, strict=True):
            ends = [float(end) if math.isfinite(end) else None for end in band]
            row["by_storm"] = {"level": float(level), "band": ends}


def shortness(inputs: InputDistribution, probability: float) -> list[str]:
    """Return the warnings that a record is too short for a probability. 0 asks nothing."""
    return [text for each in inputs.fitted_records for text in too_short(each, probability or 1.0)]


def notes(inputs: InputDistribution) -> Iterator[str]:
    """Yield what a reader of an answer needs to know of its inputs."""
    if inputs.rows is not None:
        rows = "as if its rows were independent"
        if inputs.row_blocks is not None:
            rows = "and for the likeness of neighbouring rows"
        yield (
            f"The inputs are a table. The bands allow for its size {rows}, and nothing beyond the "
            "table's own extremes is counted."
        )
    for record in inputs.fitted_records:
        yield (
            f"The bands include the error of the fit to the record of {', '.join(record.names)}. "
            f"Below a probability of {chance(1 / (FURTHEST * record.events))}, they rest mostly on "
            "the shape that its tails are assumed to keep."
        )
    if inputs.supplied_plausible:
        others = len(inputs.supplied_plausible)
        yield f"The bands allow for {others} other plausible input distributions."


def sentence(record: Facts) -> str:
    """Describe one record of a summary."""
    text = f"The record of {', '.join(record['columns'])} holds {record['observations']:,.0f} "
    text += f"observations, or {record['years']:.3g} years." if record["years"] else "observations."
    if record["correlation_time"] > 1:
        text += (
            f" Neighbouring ones are alike: about {record['correlation_time']:.0f} of them are "
            "worth one independent observation."
        )
    return text


def source_table(output: Facts) -> Table:
    """Return the table of each band and its two parts."""
    rows = []
    for each in output["sources"]:
        statistic, at = each["statistic"], each["at"]
        is_probability = statistic in ("sf", "cdf")
        if is_probability:
            cells = [f"probability {'above' if statistic == 'sf' else 'below'} {at:.10g}"]
        else:
            cells = [f"{'upper' if statistic == 'isf' else 'lower'} quantile at {chance(at)}"]
        for band in (each[key] for key in ("band", *SOURCES)):
            if is_probability:
                cells.append(" to ".join(chance(p) if p else "0" for p in band))
            else:
                text = " to ".join(number(x, output["std"]) for x in band)
                cells.append(UNRESOLVED if None in band else text)
        rows.append(cells)
    return ["of the", "95% band", "from the runs", "from the input data"], rows


def advice(output: Facts) -> str:
    """Say whether more runs or more data would narrow the bands."""
    widths = [
        [each[source][1] - each[source][0] for source in SOURCES]
        for each in output["sources"]
        if None not in each["band"]
    ]
    if widths and all(runs < _SMALL * data for runs, data in widths):
        return "More runs would hardly narrow the band. Only more data on the inputs would."
    if widths and all(data < _SMALL * runs for runs, data in widths):
        return "More runs would narrow the band. More data on the inputs would hardly do so."
    return "More runs would cure the first part, and only more data on the inputs the second."

"""The report as one HTML file that needs no network."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2
import plotly.graph_objects as go
from markupsafe import Markup
from plotly.offline import get_plotlyjs

from botorch_extreme.inputs.records.plots import plot_record
from botorch_extreme.output.distribution import reliability_warnings
from botorch_extreme.quantities.limits import SYSTEM, Limit
from botorch_extreme.report import designs, facts, records, verdicts, wording
from botorch_extreme.report.html import sections
from botorch_extreme.report.html.figures import plot_runs
from botorch_extreme.report.subject import Subject
from botorch_extreme.report.wording import Facts
from botorch_extreme.runs.derived import MARGIN


def write_html(
    study: Any,
    path: str | os.PathLike[str],
    *,
    rate: float | None = None,
    summary: Facts | None = None,
    limits: Mapping[str, Limit] | None = None,
    title: str | None = None,
    author: str | None = None,
    solver_version: str | None = None,
    units: Mapping[str, str] | None = None,
) -> None:
    """Write a report. An earlier one is replaced only once the new one is whole.

    Args:
        study: A study, finished or not. Or an Ax client, or any answer, such as that of `fit` or
            of `under`.
        path: The file to write. Its folder is made if need be.
        rate: Events a year, for return levels. By default that of the study file or the inputs.
        summary: The result of `summary` for this study, to save working it out again, or to
            choose its return periods.
        limits: A `Limit` for each output, quantity or formula, in place of the study's own.
        title: The report's title. This and the next three replace those of a study file.
        author: Who answers for it.
        solver_version: The solver's name and version.
        units: The unit of any input, output or quantity, by name.

    Example:
        >>> from pathlib import Path
        >>> from botorch_extreme.report import write_html
        >>> import botorch_extreme as bx
        >>> from scipy import stats
        >>> inputs = bx.Independent({"a": stats.norm(), "b": stats.norm()})
        >>> study = bx.estimate(lambda a, b: a + b, inputs, budget=8, seed=0, progress=False)
        >>> write_html(study, "report.html", title="Pile", units={"output": "kN"})
        >>> "Tail quantiles" in Path("report.html").read_text(encoding="utf-8")
        True
    """
    about = {"title": title, "author": author, "solver_version": solver_version, "units": units}
    subject = Subject.of(study, limits, **about)
    if summary is not None:
        is_current = (
            "reliability" in summary  # one from an earlier release lacks it
            and rate in (None, summary["rate"])
            and [run["status"] for run in summary["runs"]] == [run.status for run in subject.runs]
            and all(each is None for each in (limits, *about.values()))
        )
        rate, summary = rate or summary["rate"], summary if is_current else None
    if summary is not None:  # it may have been made with limits and units of its own
        subject = Subject.of(study, _limits_in(summary), units=summary["setting"]["units"])
    write_page(subject, path, rate, summary)


def _limits_in(summary: Facts) -> dict[str, Limit] | None:
    rows = (row for row in summary["reliability"] if row["name"] != SYSTEM or row["target"])
    limits = {
        r["name"]: Limit(lower=r["lower"], upper=r["upper"], probability=r["target"]) for r in rows
    }
    return limits or None


def write_page(
    subject: Subject,
    path: str | os.PathLike[str],
    rate: float | None,
    summary: Facts | None = None,
) -> Facts:
    """Write the page, and return its summary. Each answer is worked out once, for both."""
    path = Path(path).expanduser()
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Name a file, such as {path / 'report.html'}.")
    path.parent.mkdir(parents=True, exist_ok=True)
    figures: dict[str, dict[str, go.Figure]] = {}

    def plot(name: str, answer: Facts) -> None:
        with reliability_warnings():  # the summary has them already
            figures[name] = (
                sections.of_system(subject)
                if name == MARGIN
                else sections.of_output(subject, name, answer)
            )

    if summary is None:
        summary = facts.summarise(subject, rate, None, plot)
    else:
        subject.choose_design((summary.get("design") or {}).get("values", {}))
        for name in facts.with_progress(list(summary["outputs"])):
            plot(name, summary["outputs"][name])
        if summary["system"]:
            plot(MARGIN, summary["system"])
    contours = sections.contours(subject, summary["rate"])
    text = _template().render(
        summary=summary,
        wording=wording,
        verdicts=verdicts,
        designs=designs,
        records=records,
        record_figures=list(map(plot_record, subject.inputs.fitted_records)),
        figures=figures,
        system_figures=figures.get(MARGIN, {}),
        curves={name: sections.of_curve(subject, summary, name) for name in subject.curves},
        runs_figure=plot_runs(subject.frame(), subject.inputs, contours, summary)
        if subject.runs
        else None,
        contours=bool(contours),
        plotly=Markup(get_plotlyjs()),
    )
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        draft.write_text(text, encoding="utf-8")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    return summary


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda x: wording.printable(x, keep="\n\t") if type(x) is str else x,
    )
    environment.filters["data"] = lambda figure: json.loads(figure.to_json())
    return environment.get_template("page.html")

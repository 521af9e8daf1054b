"""The report as one HTML file that needs no network."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import TYPE_CHECKING

import jinja2
import plotly.graph_objects as go
from markupsafe import Markup
from plotly.offline import get_plotlyjs

from botorch_extreme.output.plots import plot_distribution
from botorch_extreme.report import facts, wording
from botorch_extreme.report.convergence import convergence
from botorch_extreme.report.figures import plot_check, plot_convergence, plot_runs
from botorch_extreme.report.wording import Facts

if TYPE_CHECKING:
    from botorch_extreme.study import Study

_FOLLOWED = 1e-4  # the probability whose convergence is shown, if it is resolved


def write_html(
    study: Study,
    path: str | os.PathLike[str],
    *,
    rate: float | None = None,
    summary: Facts | None = None,
) -> None:
    """Write a study's report. An earlier one is replaced only once the new one is whole.

    Args:
        study: The study, finished or not.
        path: The file to write. Its folder is made if need be.
        rate: Events a year, for return levels. By default the rate of the inputs, if they have one.
        summary: The result of `summary` for this study, to save working it out again.

    Example:
        >>> from pathlib import Path
        >>> from botorch_extreme.report import write_html
        >>> import botorch_extreme as bx
        >>> from scipy import stats
        >>> inputs = bx.Independent({"a": stats.norm(), "b": stats.norm()})
        >>> study = bx.estimate(lambda a, b: a + b, inputs, budget=8, seed=0, progress=False)
        >>> write_html(study, "report.html")
        >>> "Tail quantiles" in Path("report.html").read_text(encoding="utf-8")
        True
    """
    path = Path(path).expanduser()
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Name a file, such as {path / 'report.html'}.")
    path.parent.mkdir(parents=True, exist_ok=True)
    runs = study.runs
    if (
        summary is None
        or rate not in (None, summary["rate"])
        or [run["status"] for run in summary["runs"]] != runs["status"].tolist()
    ):
        summary = facts.summary(study, rate=summary["rate"] if summary and rate is None else rate)

    with facts.reliability_warnings():  # the summary has them already
        figures = {
            name: _figures(study, name, output)
            for name, output in summary["outputs"].items()
            if output["tails"]
        }
    text = _template().render(
        summary=summary,
        wording=wording,
        figures=figures,
        runs_figure=plot_runs(runs, study.inputs) if len(runs) else None,
        plotly=Markup(get_plotlyjs()),
    )
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        draft.write_text(text, encoding="utf-8")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _figures(study: Study, name: str, output: Facts) -> dict[str, go.Figure]:
    distribution = study.distribution(name)
    figures = {"check": plot_check(distribution)}
    resolved = [row for row in output["tails"] if row["lower"] and row["upper"]]
    if resolved:
        final = [row for row in resolved if row["probability"] >= _FOLLOWED][-1]
        history = convergence(distribution, facts.completed(study.runs, name), final["probability"])
        figures["distribution"] = plot_distribution(distribution)
        figures["convergence"] = plot_convergence(history, final, name)
    return figures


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

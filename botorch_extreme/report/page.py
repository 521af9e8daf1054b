"""The report as one HTML file that needs no network."""

from __future__ import annotations

import json
import os
from pathlib import Path

import jinja2
import pandas as pd
import plotly.graph_objects as go
from markupsafe import Markup
from plotly.offline import get_plotlyjs
from scipy import special

from botorch_extreme.core.focus import Quantile
from botorch_extreme.inputs.base import has_normal_space
from botorch_extreme.output.plots import RED, label, plot_distribution
from botorch_extreme.report import facts, fidelities, wording
from botorch_extreme.report.convergence import convergence
from botorch_extreme.report.figures import (
    plot_check,
    plot_convergence,
    plot_qq,
    plot_runs,
    plot_sensitivity,
)
from botorch_extreme.report.setting import setting
from botorch_extreme.report.wording import Facts
from botorch_extreme.study.study import Study, engine_of

_FOLLOWED = 1e-4  # the probability whose convergence is shown, if it is resolved
_YEARS = 50  # of the contour, if the focus names no quantile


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
        rate: Events a year, for return levels. By default that of the study file or the inputs.
        summary: The result of `summary` for this study, to save working it out again, or to
            choose its return periods.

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
    runs, units = study.runs, {"setting": setting(study)}
    figures: dict[str, dict[str, go.Figure]] = {}

    def plot(name: str, output: Facts) -> None:
        if output["tails"]:
            with facts.reliability_warnings():  # the summary has them already
                figures[name] = _figures(study, name, output, wording.labelled(units, name))

    if (
        summary is None
        or "fidelities" not in summary  # from an earlier release
        or rate not in (None, summary["rate"])
        or [run["status"] for run in summary["runs"]] != runs["status"].tolist()
    ):
        rate = summary["rate"] if summary and rate is None else rate
        summary = facts.summarise(study, rate, None, plot)
    else:
        units = summary
        for name in facts.with_progress(list(summary["outputs"])):
            plot(name, summary["outputs"][name])
    contours = _contours(study, summary["rate"])
    text = _template().render(
        summary=summary,
        wording=wording,
        figures=figures,
        runs_figure=plot_runs(runs, study.inputs, contours, summary) if len(runs) else None,
        contours=bool(contours),
        plotly=Markup(get_plotlyjs()),
    )
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        draft.write_text(text, encoding="utf-8")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _figures(study: Study, name: str, output: Facts, title: str) -> dict[str, go.Figure]:
    distribution = study.distribution(name)
    figures = {"check": plot_check(distribution, title)}
    if len(output["sensitivity"]["inputs"]) > 1:
        figures["sensitivity"] = plot_sensitivity(output)
    if output["check"].get("scatter"):
        figures["qq"] = plot_qq(distribution)
    if output["coarse"]:
        figures["agreement"] = fidelities.plot_agreement(output["coarse"], title)
    resolved = [row for row in output["tails"] if row["lower"] and row["upper"]]
    if resolved:
        final = [row for row in resolved if row["probability"] >= _FOLLOWED][-1]
        history = convergence(engine_of(study), distribution, final["probability"])
        figures["distribution"] = plot_distribution(distribution).update_xaxes(
            title_text=label(title)
        )
        for limit in output["limits"]:
            figures["distribution"].add_vline(limit["limit"], line={"color": RED, "width": 1.5})
        figures["convergence"] = plot_convergence(history, final, title)
    return figures


def _contours(study: Study, rate: float | None) -> dict[str, pd.DataFrame]:
    """For two inputs, the environmental contour of the quantile in focus, or of a usual one."""
    inputs, focus = study.inputs, engine_of(study).options.focus
    if inputs.dim != 2 or not has_normal_space(inputs) or any(inputs.discrete):
        return {}
    p = 1 / (_YEARS * rate) if rate else _FOLLOWED
    p = float(special.ndtr(-abs(focus.score))) if isinstance(focus, Quantile) else p
    name = f"{1 / (p * rate):,.4g}-year contour" if rate else f"contour at {wording.chance(p)}"
    return {name: inputs.contour(1 / p, rate=1)} if p < 0.5 else {}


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

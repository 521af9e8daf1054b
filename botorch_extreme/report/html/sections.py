"""Which figures each section of the page gets."""

from __future__ import annotations

import pandas as pd
import plotly.graph_objects as go
from scipy import special

from botorch_extreme.core.focus import Quantile
from botorch_extreme.core.style import RED, label
from botorch_extreme.inputs.base import has_normal_space
from botorch_extreme.output.distribution import origin_of, propagation_of, reliability_warnings
from botorch_extreme.output.plots import plot_distribution
from botorch_extreme.report import fidelities, wording
from botorch_extreme.report.html.convergence import Question, convergence
from botorch_extreme.report.html.figures import (
    plot_check,
    plot_convergence,
    plot_qq,
    plot_sensitivity,
)
from botorch_extreme.report.subject import Subject
from botorch_extreme.report.wording import Facts
from botorch_extreme.runs.derived import MARGIN

_FOLLOWED = 1e-4  # the probability whose quantiles are followed, if nothing else was asked
_YEARS = 50  # of the contour, if the focus names no quantile
_PROBABILITY = {"lower": "cdf", "upper": "sf"}
_QUANTILE = {"lower": "ppf", "upper": "isf"}


def of_output(subject: Subject, name: str, output: Facts) -> dict[str, go.Figure]:
    """Return the figures of an output or a quantity, given its part of the summary."""
    if not (output["tails"] and output["shown"]) and not output.get("fragility"):
        return {}
    distribution, figures = subject.distribution(name), {}
    title = wording.labelled({"setting": subject.about}, name)
    if check := propagation_of(distribution).response.left_out:
        figures["check"] = plot_check(check, title)
        if check.scatter:
            figures["qq"] = plot_qq(check)
    if len(output["sensitivity"].get("inputs", ())) > 1:
        figures["sensitivity"] = plot_sensitivity(output)
    if output["coarse"]:
        figures["agreement"] = fidelities.plot_agreement(output["coarse"], title)
    if resolved := [row["probability"] for row in output["tails"] if row["lower"] and row["upper"]]:
        figure = plot_distribution(distribution, tuple(output["shown"]))
        figures["distribution"] = figure.update_xaxes(title_text=label(title))
        for limit in output["limits"]:
            figure.add_vline(limit["limit"], line={"color": RED, "width": 1.5})
        if origin_of(distribution) is not None:
            questions = _questions(output, min(p for p in resolved if p >= _FOLLOWED))
            histories = convergence(subject, distribution, questions)
            figures["convergence"] = plot_convergence(histories, title)
    return figures


def _questions(output: Facts, usual: float) -> list[Question]:
    """Return what was asked. For a limit that is too rare to resolve, it is the usual quantile."""
    questions = []
    for each in output["limits"]:
        if each["probability"] is not None:
            word = "above" if each["side"] == "upper" else "below"
            text = f"probability {word} {each['limit']:.10g}"
            questions.append(Question(text, _PROBABILITY[each["side"]], each["limit"]))
    quantiles = [] if questions else [(side, usual) for side in output["shown"]]
    if (each := output["quantile"]) and each["level"] is not None:
        quantiles = [(each["side"], each["probability"])]
    for side, p in quantiles:
        questions.append(Question(f"{side} quantile at {wording.chance(p)}", _QUANTILE[side], p))
    return questions


def of_system(subject: Subject) -> dict[str, go.Figure]:
    """Return the convergence of the probability that any limit is passed, if that is resolved."""
    margin = subject.distribution(MARGIN)
    if margin.sf(0.0) < margin.least_probability:
        return {}
    question = Question("probability that any limit is passed", "sf", 0.0)
    return {"convergence": plot_convergence(convergence(subject, margin, [question]), "")}


def _uses(subject: Subject, column: str, name: str) -> bool:
    """Return whether a column is the output of this name, or a quantity that depends on it."""
    quantity = subject.table.quantities.get(column)
    names = (quantity.names or ()) if quantity else ()
    return column == name or any(_uses(subject, each, name) for each in names)


def of_curve(subject: Subject, summary: Facts, name: str) -> tuple[go.Figure | None, list[str]]:
    """Return a curve's plot, with its course at the likeliest failing input, and any warnings."""
    if subject.table.count < subject.least_runs:
        return None, ["Too few runs have completed to give its quantiles."]
    outputs = (each for column, each in summary["outputs"].items() if _uses(subject, column, name))
    limits = [each for output in outputs for each in output["limits"] if each["likeliest_input"]]
    point = max(limits, key=lambda each: each["probability"])["likeliest_input"] if limits else None
    try:
        with reliability_warnings() as raised:
            figure = subject.distribution(name).plot(at=point)
    except ValueError as error:  # it has scatter, or the inputs are too short a table
        return None, [str(error)]
    figure.update_traces(name="at the most likely failing input", selector={"line_color": RED})
    figure.update_yaxes(title=label(wording.labelled(summary, name)))
    return figure, list(dict.fromkeys(raised))


def contours(subject: Subject, rate: float | None) -> dict[str, pd.DataFrame]:
    """For two inputs, return the environmental contour of the quantile in focus, or a usual one."""
    inputs, focus = subject.inputs, subject.answers.options.focus
    if inputs.dim != 2 or not has_normal_space(inputs) or any(inputs.discrete):
        return {}
    if inputs.designs or inputs.held:
        return {}
    p = 1 / (_YEARS * rate) if rate else _FOLLOWED
    p = float(special.ndtr(-abs(focus.score))) if isinstance(focus, Quantile) else p
    name = f"{1 / (p * rate):,.4g}-year contour" if rate else f"contour at {wording.chance(p)}"
    return {name: inputs.contour(1 / p, rate=1)} if p < 0.5 else {}

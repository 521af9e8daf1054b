"""The report as plain text."""

import textwrap
import unicodedata
from collections.abc import Iterable, Sequence

from botorch_extreme.report import designs, records, verdicts, wording
from botorch_extreme.report.wording import Facts, printable

_WIDTH = 88
_MAX_REASONS = 5


def format_table(headers: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    """Return a right-aligned table. Floats get four digits, and control codes are escaped.

    Example:
        >>> from botorch_extreme.report import format_table
        >>> print(format_table(["run", "load"], [[0, 3.14159]]))
        run   load
        ---  -----
          0  3.142
    """
    cells = [
        [wording.number(cell) if isinstance(cell, float) else printable(cell) for cell in row]
        for row in (headers, *rows)
    ]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(
        "  ".join(" " * (w - _width(c)) + c for c, w in zip(row, widths, strict=True)).rstrip()
        for row in cells
    )


def format_summary(summary: Facts) -> str:
    """Return the result of `summary` as text for a terminal.

    Example:
        >>> from botorch_extreme.report import format_summary, summary
        >>> import botorch_extreme as bx
        >>> from scipy import stats
        >>> inputs = bx.Independent({"a": stats.norm(), "b": stats.norm()})
        >>> print(format_summary(summary(bx.Study(inputs))))
        No runs yet.
    """
    blocks = [
        _paragraph(summary.get("setting", {}).get("title") or ""),
        _paragraph(wording.counts(summary)),
    ]
    if summary.get("fidelities"):
        blocks.append(format_table(*wording.cost_table(summary)))
    blocks += (_paragraph(records.sentence(each)) for each in summary.get("records", ()))
    blocks.append(_paragraph(designs.sentences(summary)))
    blocks += (_paragraph(f"Warning: {each}") for each in designs.warnings(summary))
    if summary.get("reliability"):
        blocks += [format_table(*verdicts.table(summary)), _paragraph(verdicts.overall(summary)[1])]
        blocks.append(_paragraph(wording.system(summary)))
    for name, output in summary["outputs"].items():
        title = printable(wording.labelled(summary, name))
        blocks.append(f"{title}\n{'=' * _width(title)}")
        if output["tails"] and not wording.shown(output):
            blocks[-1] += "\n" + _paragraph(f"{wording.moments(output)} {wording.NOTHING_ASKED}")
        elif output["tails"]:
            paragraphs = [*wording.answers(summary, name), wording.moments(output)]
            paragraphs += wording.parts(output)
            blocks[-1] += "\n" + "\n\n".join(map(_paragraph, paragraphs))
            blocks.append(format_table(*wording.tail_table(output)))
            blocks.append(_paragraph(wording.returns(summary, output)))
            if output["return_levels"]:
                blocks.append(format_table(*wording.return_table(output)))
                blocks.append(_paragraph(wording.clusters(output)))
            if output.get("sources"):
                blocks += [format_table(*records.source_table(output)), records.advice(output)]
            blocks.append(_paragraph(wording.unresolved(output)))
            if len(output.get("sensitivity", {}).get("inputs", ())) > 1:
                blocks += ["Each input's share:", format_table(*wording.sensitivity_table(output))]
            blocks.append(_paragraph(wording.check(output)))
            blocks.append(_paragraph(wording.agreement(summary, output)))
        for curve in output.get("fragility", ()):
            blocks.append(_paragraph(designs.caption(summary, name, curve)))
            blocks.append(format_table(*designs.table(summary, curve)))
        blocks += map(_paragraph, output["notes"])
        blocks += (_paragraph(f"Warning: {warning}") for warning in output["warnings"])
    if reasons := wording.reasons(summary):
        lines = [_paragraph(wording.failures(summary))]
        for runs, reason in reasons[:_MAX_REASONS]:
            label = "runs" if "," in runs else "run"
            lines.append(f"  {label} {_shortened(runs, 40)}: {printable(_shortened(reason, 200))}")
        if len(reasons) > _MAX_REASONS:
            lines.append(f"  and {len(reasons) - _MAX_REASONS} other reasons")
        blocks.append("\n".join(lines))
    return "\n\n".join(filter(None, blocks))


def _paragraph(text: str) -> str:
    return textwrap.fill(printable(text), _WIDTH, break_on_hyphens=False)


def _shortened(text: str, length: int) -> str:
    """Return text on one line, cut in the middle, since a solver's error is often at the end."""
    text = " ".join(text.split())
    return text if len(text) <= length else f"{text[: length // 2]} ... {text[-length // 2 :]}"


def _width(text: str) -> int:
    """Return a text's width in a terminal, where wide East Asian characters take two columns."""
    spacing = (c for c in text if not unicodedata.combining(c))
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in spacing)

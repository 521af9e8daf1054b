"""A study's answer: as data, as text for a terminal, and as an HTML page."""

from botorch_extreme.report.facts import summary
from botorch_extreme.report.html.page import write_html
from botorch_extreme.report.terminal import format_summary, format_table

__all__ = ["format_summary", "format_table", "summary", "write_html"]

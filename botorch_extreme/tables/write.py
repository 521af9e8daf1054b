"""Writing tables that a spreadsheet opens safely and that read back exactly."""

import csv
import re
from os import PathLike
from typing import Any, TextIO

import numpy as np
import pandas as pd

# A spreadsheet that splits at semicolons or tabs starts a cell after each of them too.
_FORMULA = re.compile(r"(^|[;\t\n])(?=[ '\"]*[=+\-@])")
_GUARD = re.compile(r"(^|[;\t\n])'(?=[ '\"]*[=+\-@])")
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


def write_csv(frame: pd.DataFrame, file: str | PathLike[str] | TextIO) -> None:
    """Write a table as CSV, without its index.

    Numbers keep every digit, and a missing value is an empty cell. Text that a spreadsheet would
    run as a formula gets an apostrophe in front, which `read_table` takes off again. Control
    characters are written as escapes, since the table may go to a terminal.

    Args:
        frame: The table.
        file: A path, or a stream open for text.

    Example:
        >>> import sys
        >>> import pandas as pd
        >>> from botorch_extreme.tables import write_csv
        >>> write_csv(pd.DataFrame({"run": [0], "load": [0.1]}), sys.stdout)
        run,load
        0,0.1
    """
    if isinstance(file, str | PathLike):
        with open(file, "w", encoding="utf-8", newline="") as stream:
            return write_csv(frame, stream)
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(_cell, frame.columns))
    writer.writerows(map(_cell, row) for row in frame.itertuples(index=False, name=None))


def unguard(cell: str) -> str:
    """Return text without the apostrophes that `write_csv` put in it."""
    return _GUARD.sub(r"\1", cell)


def _cell(value: Any) -> str:
    if pd.isna(value) is True:
        return ""
    if isinstance(value, float | np.floating):
        return repr(float(value))
    if isinstance(value, int | np.integer):
        return str(value)
    text = _CONTROL.sub(lambda found: ascii(found[0])[1:-1], str(value).replace("\r\n", "\n"))
    return _FORMULA.sub(r"\1'", text)

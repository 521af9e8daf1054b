"""The reader's error, and the sizes past which it refuses a table."""

MAX_BYTES = 500_000_000
MAX_ROWS = 10_000_000
MAX_COLUMNS = 2_000
MAX_CELLS = 50_000_000
MAX_WORKBOOK_BYTES = 250_000_000  # unpacked


class TableError(ValueError):
    """A table cannot be read, or could be read in more than one way."""


def check_bytes(size: int) -> None:
    """Refuse a file that is too large to read."""
    if size > MAX_BYTES:
        raise TableError(
            f"the file is larger than the limit of {MAX_BYTES // 10**6} MB. "
            "Keep only the columns and rows that you need."
        )


def check_shape(rows: int, columns: int) -> None:
    """Refuse a table with too many rows, columns or cells."""
    for count, limit, what in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (rows * columns, MAX_CELLS, "cells"),
    ):
        if count > limit:
            raise TableError(
                f"there are {count:,} {what}, and the limit is {limit:,}. "
                "Keep only the columns and rows that you need."
            )


def unsaved_formula(row: int, column: int) -> TableError:
    """Return the error for a formula whose value was not saved in the workbook."""
    return TableError(
        f"row {row}, column {column} holds a formula with no saved value. Open the workbook in a "
        "spreadsheet program, recalculate it and save it, or write values in place of formulas."
    )


def quote(cell: str) -> str:
    """Return a cell as a message shows it: short, and with control characters escaped."""
    return repr(cell if len(cell) <= 60 else cell[:57] + "...")

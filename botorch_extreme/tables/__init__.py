"""The one reader of users' tables, and the writer that goes with it."""

from botorch_extreme.tables.limits import TableError
from botorch_extreme.tables.read import TableSource, read_table
from botorch_extreme.tables.write import write_csv

__all__ = ["TableError", "TableSource", "read_table", "write_csv"]

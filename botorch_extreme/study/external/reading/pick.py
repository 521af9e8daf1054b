"""One output, picked out of a solver's file as an `[outputs.NAME]` table says."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from botorch_extreme.quantities.curves import Curve
from botorch_extreme.study.external.reading import columns, labels, tables
from botorch_extreme.study.external.reading.blocks import Block, blocks_after
from botorch_extreme.study.external.reading.columns import Column, Series
from botorch_extreme.study.external.reading.files import plain, read_end, shown
from botorch_extreme.study.external.reading.numbers import is_cut_short, number
from botorch_extreme.study.results import RunFailed
from botorch_extreme.tables import TableError
from botorch_extreme.tables.arrays import read_arrays
from botorch_extreme.tables.read import read_bytes
from botorch_extreme.tables.text import decode
from botorch_extreme.tables.workbook import is_workbook, read_workbook

TAKES: dict[str, Callable[[np.ndarray], Any]] = {
    "max_abs": lambda values: abs(values).max(),
    "max": np.max,
    "min": np.min,
    "mean": np.mean,
    "last": lambda values: values[-1].item(),
}
_SEARCHED_BYTES = 200_000_000
# A solver rounds its times, so it may stop half a step short, within these fractions of `ends_at`.
_LEAST_SLACK, _MOST_SLACK = 1e-6, 1e-3
_SCALED_UNIT = re.compile(r" ?[fpnu\xb5\u03bcm](?:s|V|A|W|F|H)\b|[kMG](?:V|A|Hz|[Oo]hm)\b")

Warn = Callable[[str], None]
T = TypeVar("T")


@dataclass(frozen=True)
class Pick:
    """The place of one output in a solver's files.

    Attributes:
        file: The file in the run's folder, or None for what the solver prints.
        after: A text. The output is the number after it, or in the table below it.
        column: The heading of a column, or its place among the columns of numbers, from 1.
        take: What to take of several values: one of `TAKES`. Without it, a column is read whole,
            and so are the numbers of all the blocks.
        pattern: A regular expression, whose group is the output.
        blocks: Which occurrences of `after` or `pattern` to read: "first", "last", "all", or one
            by its number from 1.
        time: The column of times, for `start` and `ends_at`.
        start: The time before which rows are left out.
        ends_at: The time that the last row must reach.
    """

    file: str | None = None
    after: str | None = None
    column: Column | None = None
    take: str | None = None
    pattern: str | None = None
    blocks: str | int | None = None
    time: Column | None = None
    start: float | None = None
    ends_at: float | None = None

    @property
    def is_whole_file(self) -> bool:
        """Whether the file holds only results, so that nothing is picked out of it."""
        return self.after is None and self.column is None and self.pattern is None

    def read(self, path: Path, warn: Warn) -> float | Curve:
        """Return the output's value from a file, and `warn` of anything that may be misread."""
        source = self.file or "The solver's output"
        size = path.stat().st_size
        if self.after is None and self.pattern is None:
            return self._of_table(path, source, warn)
        if size > _SEARCHED_BYTES and self.blocks not in (None, "last"):
            raise RunFailed(
                f"{source} is larger than the {_SEARCHED_BYTES // 10**6} MB that are searched, so "
                "only its last block can be read. Make the solver write less there."
            )
        text = read_end(path, _SEARCHED_BYTES)
        if self.column is None:
            return self._of_statements(text, source, warn)
        return self._of_blocks(text, source, warn)

    def _of_statements(self, text: str, source: str, warn: Warn) -> float | Curve:
        if self.pattern is not None:
            found, where = labels.matches(text, self.pattern), f"{source}, by the pattern,"
        else:
            found = labels.after_label(text, self.after or "")
            where = f"{source}, after {self.after!r},"
        values = []
        for statement in self._chosen(found, text, source, warn):
            if statement.text is None:
                raise RunFailed(f"{where} {statement.fault}")
            if statement.end == len(text):
                earlier = [each.text for each in found[-tables.COMPARED_ROWS : -1] if each.text]
                if is_cut_short(statement.text, earlier):
                    raise RunFailed(
                        f"{where} ends in {statement.text!r}, which is cut short. If it is whole, "
                        "make the solver end the line."
                    )
            if unit := _SCALED_UNIT.match(text, statement.end):
                warn(
                    f"{where} has the unit {unit[0].strip()}, whose prefix is not applied. If the "
                    "solver chooses the prefix by the value, make it print plain numbers."
                )
            values.append(number(statement.text))
        return self._taken(np.array(values), where)

    def _of_table(self, path: Path, source: str, warn: Warn) -> float | Curve:
        assert self.column is not None
        text = None
        try:
            data = read_bytes(path)
            if (arrays := read_arrays(data)) is not None:
                timed = self._is_timed(list(arrays))
                series = columns.from_arrays(arrays, self.column, self.time, timed=timed)
            elif is_workbook(data):
                grid = read_workbook(data, self._headings)
                timed = self._is_timed(grid.headings or ())
                series = columns.from_grid(grid, self.column, self.time, timed=timed)
            else:
                text = plain(decode(data, self._headings))
                series = self._series(Block(text), source, warn)
        except TableError as error:
            lines = "" if text is None else shown(text)
            raise RunFailed(self._no_column(source, error) + lines) from None
        return self._of_series([series], source)

    def _of_blocks(self, text: str, source: str, warn: Warn) -> float | Curve:
        where, series = f"{source}, after {self.after!r},", []
        for block in self._chosen(blocks_after(text, self.after or ""), text, source, warn):
            try:
                series.append(self._series(block, where, warn))
            except TableError as error:
                raise RunFailed(self._no_column(where, error) + shown(block.text)) from None
        return self._of_series(series, where)

    def _no_column(self, where: str, error: TableError) -> str:
        return f"{where} has no column {self.column!r} to read: {error}"

    @property
    def _headings(self) -> list[str]:
        return [name for name in dict.fromkeys((self.column, self.time)) if isinstance(name, str)]

    @property
    def _is_whole(self) -> bool:
        return self.take is None and (self.column is not None or self.blocks == "all")

    def _is_timed(self, headings: Sequence[str]) -> bool:
        """Return whether the times are needed. A whole column has them as its index, if any."""
        own = [each for each in columns.time_headings(headings) if each != self.column]
        has_times = self.time is not None or bool(own)
        return self.start is not None or self.ends_at is not None or (self._is_whole and has_times)

    def _series(self, block: Block, where: str, warn: Warn) -> Series:
        assert self.column is not None
        grid, closing = tables.read_rows(block.text, self._headings)
        for line in filter(columns.FAILURE.search, closing):
            warn(
                f"{where} closes with {line[:200]!r}. If such a run has not finished, name those "
                "words in `fail_on`, or give `ends_at`."
            )
        if block.goes_on:
            warn(
                f"{where} has more rows after an empty line, which are not read. If they belong "
                'to it, give their header as `after`, with blocks = "all".'
            )
        has_own = self.time is not None or columns.time_headings(grid.headings or ())
        in_heading = block.time is not None and not has_own
        timed = self._is_timed(grid.headings or ()) and not in_heading
        series = columns.from_grid(grid, self.column, self.time, timed=timed)
        # The rows of a single block are places, and not instants.
        if in_heading and (self._is_timed(()) or (self._is_whole and self.blocks == "all")):
            return Series(series.values, series.filled, np.full(len(series.values), block.time))
        return series

    def _chosen(self, found: Sequence[T], text: str, source: str, warn: Warn) -> Sequence[T]:
        """Return the blocks that `blocks` asks for."""
        sought = f"the pattern {self.pattern!r}" if self.pattern else f"the text {self.after!r}"
        if not found:
            raise RunFailed(f"{source} does not hold {sought}.{shown(text)}")
        if self.blocks is None and self.take is not None and self.column is None:
            return found  # there is nothing else for `take` to choose among
        if self.blocks is None and len(found) > 1:
            warn(
                f"{source} holds {sought} several times, and only the last is read. Say which you "
                'mean, with blocks = "last", or with blocks = "all" and a `take`.'
            )
        if isinstance(self.blocks, int):
            if self.blocks > len(found):
                raise RunFailed(
                    f"{source} holds {sought} {len(found)} times, so it has no block {self.blocks}."
                )
            return [found[self.blocks - 1]]
        return {"all": found, "first": found[:1]}.get(self.blocks or "last", found[-1:])

    def _of_series(self, parts: Sequence[Series], where: str) -> float | Curve:
        values = np.concatenate([part.values for part in parts])
        kept = np.concatenate([part.filled for part in parts])
        times = None
        if all(part.times is not None for part in parts):
            times = np.concatenate([part.times for part in parts if part.times is not None])
            self._check_end(times, where)
            if self.start is not None:
                kept &= times >= self.start
        if not kept.any():
            raise RunFailed(
                f"{where} has no value of {self.column!r} from `start` = {self.start} on."
            )
        where = f"{where.rstrip(',')}, in column {self.column!r},"
        return self._taken(values[kept], where, None if times is None else times[kept])

    def _check_end(self, times: np.ndarray, where: str) -> None:
        if not np.isfinite(times).all():
            raise RunFailed(f"{where} has a row with no time. Name the column of times in `time`.")
        if self.ends_at is None:
            return
        last, distinct = times[-1], np.unique(times)
        step = distinct[-1] - distinct[-2] if len(distinct) > 1 else 0.0
        slack = np.clip(step / 2, _LEAST_SLACK * abs(self.ends_at), _MOST_SLACK * abs(self.ends_at))
        if last < self.ends_at - slack:
            raise RunFailed(
                f"{where} stops at the time {last:g}, short of `ends_at` = {self.ends_at:g}: the "
                "solver did not finish."
            )

    def _taken(
        self, values: np.ndarray, where: str, times: np.ndarray | None = None
    ) -> float | Curve:
        if not (finite := np.isfinite(values)).all():
            raise RunFailed(
                f"{where} has no number in {np.sum(~finite)} of its {values.size} places, but NaN, "
                "infinity, stars or a gap: the solver may have diverged."
            )
        if self._is_whole:
            # Each row of an array of fields has many entries, which then are simply counted.
            index = times if times is not None and values.ndim == 1 else np.arange(values.size) + 1
            try:
                return Curve.read("the output", pd.Series(values.ravel(), index))
            except ValueError as error:
                raise RunFailed(f"{where} cannot be read whole: {error}") from None
        if self.take == "last" and values[-1].size > 1:
            raise RunFailed(
                f'{where} has several values in its last row. Take another than "last".'
            )
        with np.errstate(over="ignore"):
            return float(TAKES[self.take or "last"](values))

"""A table of the only cases that may be run."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from botorch_extreme.inputs import InputDistribution
from botorch_extreme.inputs.empirical import MAX_CELLS
from botorch_extreme.inputs.records.subsample import Subsampler
from botorch_extreme.tables import read_table

POOL = 16384
"""The most cases that one step chooses from."""


class Candidates:
    """Distinct cases inside the inputs' bounds.

    Attributes:
        rows: The `m x d` cases.
    """

    def __init__(self, rows: np.ndarray) -> None:
        self.rows = rows

    @classmethod
    def read(cls, table: Any, inputs: InputDistribution) -> Candidates:
        """Read a table or an array, without repeats or cases that the inputs cannot take."""
        labels = inputs.labels  # an array holds their positions
        if not isinstance(table, pd.DataFrame | str | PathLike):
            rows = torch.as_tensor(table, dtype=torch.double)
            if rows.ndim != 2 or rows.shape[1] != inputs.dim:
                raise ValueError(f"candidates must have a column for each of {inputs.names}.")
            table, labels = pd.DataFrame(rows.numpy(force=True), columns=inputs.names), {}
        frame = read_table(table, columns=inputs.names, labels=labels)
        frame = frame[inputs.names].drop_duplicates()
        if frame.size > MAX_CELLS:
            raise ValueError(
                f"candidates holds {frame.size:,} numbers, and the limit is {MAX_CELLS:,}. Thin it."
            )
        X = torch.tensor(frame.to_numpy(dtype=float))
        low, high = inputs.bounds
        valid = (inputs.snap(X) - X).abs() <= 1e-12 * (high - low)
        if not valid.all(dim=1).any():
            j = int(valid.sum(dim=0).argmin())
            raise ValueError(
                f"None of the {len(X)} candidates is a possible input. {inputs.names[j]!r} takes "
                f"values from {low[j]:g} to {high[j]:g}: is its column in the same units?"
            )
        return cls(inputs.snap(X[valid.all(dim=1)]).numpy())

    def pool(self, seed: int, usable: Callable[[Tensor], Tensor]) -> Tensor:
        """Return at most `POOL` usable cases: of a large table, a sample with the outlying ones.

        Args:
            seed: Fixes the sample.
            usable: Maps `n x d` cases to `n` booleans.
        """
        rows = torch.from_numpy(self.rows)
        if len(rows) > POOL:
            sample = rows[self._subsampler.draw(POOL, seed)[0]]
            if (kept := usable(sample)).any():
                return sample[kept]
        return rows[usable(rows)][:POOL]

    @cached_property
    def _subsampler(self) -> Subsampler:
        return Subsampler(self.rows, np.full(len(self.rows), 1 / len(self.rows)))

"""The other records that might have been measured, as random weights on this one's rows.

It is the Bayesian bootstrap (Rubin, 1981), of whole blocks of rows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from botorch_extreme.inputs.records.serial import blocks_of
from botorch_extreme.inputs.records.times import SEASONS, seasons_of

MEMBERS = 128
"""The number of resampled records, each of which gives one plausible distribution."""

_MOST_BLOCKS = 4096
_LEAST_IN_SEASON = 4  # blocks


@dataclass(frozen=True)
class Resampling:
    """`N` rows with their `weights` and `blocks`, and `MEMBERS x B` `factors` for the blocks."""

    weights: np.ndarray
    blocks: np.ndarray
    factors: np.ndarray

    @classmethod
    def of(
        cls,
        weights: np.ndarray,
        counts: np.ndarray | None,
        memory: float,
        times: np.ndarray | None,
        rng: np.random.Generator,
    ) -> Resampling:
        """Draw the factors. Where blocks are short enough, each season keeps its own weight."""
        weights, rows = weights / weights.sum(), len(weights)
        if counts is not None:  # each of a row's observations has a weight of its own
            factors = rng.gamma(counts, size=(MEMBERS, rows)).clip(1e-12) / counts
            return cls(weights, np.arange(rows), factors)
        blocks = blocks_of(rows, memory)
        if blocks[-1] >= _MOST_BLOCKS:  # independent blocks may be joined at random
            blocks = (rng.permutation(blocks[-1] + 1) % _MOST_BLOCKS)[blocks]
            times = None
        factors = rng.exponential(size=(MEMBERS, blocks.max() + 1))
        if times is not None and memory > 1 and np.ptp(times) / blocks.max() <= 1.5 / SEASONS:
            seasons = seasons_of(np.bincount(blocks, times) / np.bincount(blocks))
            for season in np.flatnonzero(np.bincount(seasons) >= _LEAST_IN_SEASON):
                own = factors[:, seasons == season]
                factors[:, seasons == season] = own / own.mean(1, keepdims=True)
        return cls(weights, blocks, factors)

    def shares(self, bins: np.ndarray, count: int) -> np.ndarray:
        """Return the share of each of `count` bins in each resampled record, given each row's."""
        shape = count, self.factors.shape[1]
        masses = (sparse.coo_array((self.weights, (bins, self.blocks)), shape) @ self.factors.T).T
        return masses / masses.sum(1, keepdims=True)

    def take(self, rows: np.ndarray, weights: np.ndarray) -> Resampling:
        """Return the same for a weighted subsample of the rows."""
        return Resampling(weights, self.blocks[rows], self.factors)

    def row_weights(self, member: int) -> np.ndarray:
        """Return the `N` weights in one resampled record. They sum to 1."""
        weights = self.weights * self.factors[member, self.blocks]
        return weights / weights.sum()

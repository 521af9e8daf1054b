"""A probability or a quantile of the output, as a curve over one input."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from plotly.graph_objects import Figure
from scipy import special

from botorch_extreme.inputs import InputDistribution
from botorch_extreme.output.plots import plot_fragility

STATISTICS = ("sf", "cdf", "isf", "ppf")
_VALUES = 15
_WIDE = 5.0  # a positive range whose ends differ by this factor gets values in equal ratios
_RANDOM_REACH = 1e-3  # the probability beyond each end of a curve over a random input


@dataclass(frozen=True)
class FragilityCurve:
    """One statistic of an output at each of some values of an input, with its band.

    `OutputDistribution.fragility` makes it.

    Attributes:
        name: The output's name.
        statistic: "sf" or "cdf" for a probability, and "isf" or "ppf" for a quantile.
        at: The threshold of that probability, or the probability of that quantile.
        table: The columns `estimate`, `low` and `high`, indexed by the input's values.
    """

    name: str
    statistic: str
    at: float
    table: pd.DataFrame

    @property
    def median(self) -> float:
        """The value of the input at which the probability is one half."""
        logs, scores = self._rising("estimate")
        if not scores[0] <= 0 <= scores[-1]:
            least, most = special.ndtr(scores[[0, -1]])
            raise ValueError(
                f"The probability runs only from {least:.2g} to {most:.2g}, so the curve has no "
                f"median. Widen the range of {self.table.index.name!r}."
            )
        return float(np.exp(np.interp(0, scores, logs)))

    @property
    def median_band(self) -> tuple[float, float]:
        """Where the edges of the band pass one half. Past the curve, an end is 0 or infinity."""
        ends = []
        for logs, scores in map(self._rising, ("low", "high")):
            beyond = (-np.inf, np.inf) if logs[0] < logs[-1] else (np.inf, -np.inf)
            ends.append(float(np.exp(np.interp(0, scores, logs, *beyond))))
        return min(ends), max(ends)

    @property
    def dispersion(self) -> float:
        """The standard deviation of the logarithm, for the lognormal curve through 16% and 84%.

        If the curve does not reach one of those, its nearest end takes that place.
        """
        _ = self.median  # refuses a curve that has none
        logs, scores = self._rising("estimate")
        ends = np.clip([-1.0, 1.0], scores[0], scores[-1])
        return float(np.ptp(np.interp(ends, scores, logs)) / np.ptp(ends))

    def _rising(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the logarithms of the input and the normal scores, in rising order of these."""
        index = self.table.index
        is_positive = pd.api.types.is_numeric_dtype(index) and len(index) > 1 and index.min() >= 0
        if self.statistic not in ("sf", "cdf") or not is_positive:
            raise ValueError(
                "Only a curve of a probability, over a positive input, has a median and a "
                "dispersion. Read this one from its `table`."
            )
        table = self.table[index > 0].sort_index()
        if table["estimate"].iloc[0] > table["estimate"].iloc[-1]:
            table = table[::-1]
        scores = special.ndtri(table[column].to_numpy().clip(1e-12, 1 - 1e-12))
        return np.log(table.index.to_numpy(float)), np.maximum.accumulate(scores)

    @property
    def description(self) -> str:
        """What the curve shows, in words."""
        event = "exceeds" if self.statistic in ("sf", "isf") else "stays below"
        if self.statistic in ("sf", "cdf"):
            return f"probability that {self.name} {event} {self.at:.6g}"
        return f"value that {self.name} {event} with probability {self.at:.3g}"

    def plot(self) -> Figure:
        """A plotly figure of the curve and its band. A probability is also drawn on a log axis."""
        return plot_fragility(self.table, self.description, self.statistic in ("sf", "cdf"))


def usual_values(inputs: InputDistribution, name: str) -> list[Any]:
    """Return values that span an input: all of a few, or else evenly spaced ones."""
    if name in inputs.labels:
        return list(inputs.labels[name])
    j = inputs.names.index(name)
    low, high = inputs.quantiles([_RANDOM_REACH, 1 - _RANDOM_REACH])[:, j].tolist()
    levels: Any = inputs.levels[j]
    if design := inputs.designs.get(name):
        low, high, levels = design.low, design.high, design.levels
    if levels is not None:
        listed = [x for x in levels.tolist() if low <= x <= high]
        return listed[:: -(-len(listed) // (2 * _VALUES))]
    is_wide = low > 0 and high > _WIDE * low
    return (np.geomspace if is_wide else np.linspace)(low, high, _VALUES).tolist()

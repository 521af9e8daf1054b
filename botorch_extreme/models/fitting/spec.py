"""What is fitted: a model specification, and the training data."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from botorch_extreme.core.arrays import Array
from botorch_extreme.models.fitting import kernels
from botorch_extreme.models.fitting.coarse import CoarseTrend
from botorch_extreme.models.fitting.coordinates import Coordinates
from botorch_extreme.models.fitting.subspace import AlongKernel, Subspace, SubspaceKernel
from botorch_extreme.models.fitting.warps import WARPS, Warp
from botorch_extreme.models.fitting.windows import WINDOWS


@dataclass(frozen=True)
class ModelSpec:
    """The discrete choices that make a surrogate.

    Attributes:
        kernel: The family of the stationary kernels: "rbf", "matern52" or "matern32".
        warp: The transform of the output.
        input_warp: Whether each input has a learned warp.
        oblique: Whether distance has a further, learned direction.
        trend: Whether a polynomial is added.
        additive: Whether a function of each single input is added.
        window: "peak" or "regime" adds a GP that is confined to one part of the inputs.
        symmetry: 1 if the output is nearly even about the inputs' medians, -1 if nearly odd.
        noise: Whether the results hold noise that was not stated.
        relative: Whether that noise is in proportion to the output.
        join: How separate pieces make the output: "max", "min", "jump", or "" for one piece.
        subspace: If given, the kernel is that of many inputs, in these coordinates.
    """

    kernel: str = "matern52"
    warp: str = "none"
    input_warp: bool = False
    oblique: bool = False
    trend: bool = False
    additive: bool = False
    window: str = ""
    symmetry: int = 0
    noise: bool = False
    relative: bool = False
    join: str = ""
    subspace: Subspace | None = None

    def coordinates(self, runs: TrainingData) -> Coordinates | Subspace:
        """Return the map from standardised inputs to the coordinates that the kernels take."""
        return self.subspace or runs.coordinates

    def leading(self, u: Array) -> Array:
        """Return the coordinates in which features lie: all, or a subspace's directions."""
        return self.subspace.along(u) if self.subspace else u

    def noise_pattern(self, runs: TrainingData) -> np.ndarray:
        """Return each run's share of the noise variance that was not stated."""
        pattern = runs.y * runs.y + 1e-4 if self.relative else np.ones_like(runs.y)
        # With no run that may be noisy, noise is only an aid to the search, and is dropped later.
        return pattern if runs.is_noiseless else np.where(runs.noiseless, 0.0, pattern)

    def terms(self) -> list[kernels.Kernel]:
        """Return the kernels whose sum is the covariance."""
        terms: list[kernels.Kernel] = []
        if self.trend:
            terms.append(kernels.PolynomialKernel())
        if self.additive:
            terms.append(kernels.AdditiveKernel(self.kernel))
        if self.window:
            terms.append(WINDOWS[self.window])
        if self.subspace:
            along = (AlongKernel(term, self.subspace) for term in terms)
            return [SubspaceKernel(self.kernel, self.subspace), *along]
        terms.insert(0, kernels.ARDKernel(self.kernel, self.oblique))
        return [kernels.SymmetricKernel(tuple(terms), self.symmetry)] if self.symmetry else terms


@dataclass
class TrainingData:
    """Completed runs, without their units.

    Attributes:
        coordinates: The map that standardised the inputs.
        x: `n x d` standardised inputs.
        y: `n` outputs, in units of their range.
        variance: `n` stated noise variances in those units; 0 where there is none.
        noiseless: Whether each run, or all, was stated to have no noise.
        trends: For each warp of the output, what a coarse model predicts. Empty without one.
        parents: If the last rows are no runs, but steps along their gradients, the run of each.
    """

    coordinates: Coordinates
    x: np.ndarray
    y: np.ndarray
    variance: np.ndarray
    noiseless: np.ndarray | bool = False
    trends: dict[str, CoarseTrend] = field(default_factory=dict)
    parents: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=int))

    @property
    def is_noiseless(self) -> bool:
        """Whether every run was stated to have no noise."""
        return bool(np.all(self.noiseless))

    def warp(self, name: str) -> Warp:
        """Return the warp of this name, set up for these outputs."""
        return WARPS[name](self.y)

    def with_steps(self, parents: np.ndarray, x: np.ndarray, y: np.ndarray) -> TrainingData:
        """Return the runs, followed by points beside some of them. Any coarse trend is dropped.

        The results are taken as exact, since their noise would hide so short a step.
        """
        x, y = np.r_[self.x, x], np.r_[self.y, y]
        return TrainingData(self.coordinates, x, y, np.zeros(len(y)), True, parents=parents)

    def take(self, index: np.ndarray) -> TrainingData:
        """Return the runs at `index`."""
        columns = self.x, self.y, self.variance, np.broadcast_to(self.noiseless, len(self.y))
        x, y, variance, noiseless = (column[index] for column in columns)
        trends = {warp: trend.take(index) for warp, trend in self.trends.items()}
        return TrainingData(self.coordinates, x, y, variance, noiseless, trends)

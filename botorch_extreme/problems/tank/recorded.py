"""The tank as a simulator that takes no time: a cubic interpolation of its recorded runs."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import interpolate

from botorch_extreme.core.arguments import rows

RUNS = Path(__file__).with_name("runs.csv")
SPACINGS = {"coarse": 4.77, "fine": 2.07}  # m: 13 and 30 particles deep
_LOADS = ("force", "moment")


class RecordedTank:
    """Replays the particle tank's peak `force` (N/m) and `moment` (N m/m), with no PySPH.

    The tank was run on a grid of wave groups, at a coarse and a fine particle spacing. Between
    those groups, the loads are a bicubic spline in the amplitude and the logarithm of the length.

    Attributes:
        runs: The recorded runs, with the processor `seconds` that each took.
        costs: The mean time of a run at each fidelity, over that of a fine one.

    Example:
        >>> from botorch_extreme.problems import RecordedTank
        >>> tank = RecordedTank()
        >>> sorted(tank(length=60.0, amplitude=8.0, fidelity="coarse"))
        ['force', 'moment']
    """

    def __init__(self) -> None:
        self.runs = pd.read_csv(RUNS)
        seconds = self.runs.groupby("fidelity")["seconds"].mean()
        self.costs = {name: round(float(seconds[name] / seconds["fine"]), 2) for name in SPACINGS}
        self._splines = {
            name: [_spline(runs, load) for load in _LOADS]
            for name, runs in self.runs.groupby("fidelity")
        }

    def __call__(
        self, *, length: float, amplitude: float, fidelity: str = "fine"
    ) -> dict[str, float]:
        """Return one run's peak loads, as `estimate` expects. The sizes are in metres."""
        return self.evaluate([[length, amplitude]], fidelity=fidelity).iloc[0].to_dict()

    def evaluate(self, X: ArrayLike | pd.DataFrame, *, fidelity: str = "fine") -> pd.DataFrame:
        """Return the columns `force` and `moment` for `n x 2` lengths and amplitudes."""
        if fidelity not in SPACINGS:
            raise ValueError(f"fidelity must be 'coarse' or 'fine', not {fidelity!r}.")
        length, amplitude = rows(X, ["length", "amplitude"]).T
        for name, values in (("length", length), ("amplitude", amplitude)):
            low, high = self.runs[name].min(), self.runs[name].max()
            if len(outside := values[(values < low) | (values > high)]):
                raise ValueError(
                    f"The recorded runs cover {name}s from {low:g} to {high:g} m, not "
                    f"{outside[0]:g} m. Leave such groups out, or run the tank itself on them."
                )
        loads = [spline.ev(np.log(length), amplitude) for spline in self._splines[fidelity]]
        index = X.index if isinstance(X, pd.DataFrame) else None
        return pd.DataFrame(dict(zip(_LOADS, loads, strict=True)), index=index)


def _spline(runs: pd.DataFrame, load: str) -> interpolate.RectBivariateSpline:
    grid = runs.pivot(index="length", columns="amplitude", values=load)
    return interpolate.RectBivariateSpline(np.log(grid.index), grid.columns, grid.to_numpy())

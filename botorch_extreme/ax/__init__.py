"""The Ax integration. Importing it registers the strategy and the criteria with Ax."""

from botorch_extreme.ax.logs import quiet  # first, since it imports Ax quietly

# isort: split
from botorch_extreme.ax import (
    best_point,  # noqa: F401
    modular,  # noqa: F401
)
from botorch_extreme.ax.analysis import DistributionAnalysis
from botorch_extreme.ax.experiment import postgresql  # noqa: F401
from botorch_extreme.ax.fit import fit_client, reliability
from botorch_extreme.ax.results import complete_trial
from botorch_extreme.ax.stopping import ToleranceStopping, should_stop
from botorch_extreme.ax.strategy import extreme_strategy
from botorch_extreme.planning.options import default_initial_runs

__all__ = [
    "DistributionAnalysis",
    "ToleranceStopping",
    "complete_trial",
    "default_initial_runs",
    "extreme_strategy",
    "fit_client",
    "quiet",
    "reliability",
    "should_stop",
]

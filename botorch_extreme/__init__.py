"""The output distribution of an expensive simulator, far tails included, from a few dozen runs."""

from importlib.metadata import version

# First, since it imports Ax quietly. It also registers the strategy with Ax's storage.
from botorch_extreme.ax import (
    DistributionAnalysis,
    ToleranceStopping,
    extreme_strategy,
    fit_client,
    should_stop,
)

# isort: split
from botorch_extreme.acquisition import (
    qAsymptoticLogPdf,
    qExceedanceError,
    qGeneralizedLikelihoodWeighted,
    qLikelihoodWeighted,
    qLogPdfL1,
    qPdfL1,
    qPdfL2,
)
from botorch_extreme.core.focus import Quantile
from botorch_extreme.inputs import (
    Conditional,
    Correlated,
    Empirical,
    Independent,
    InputDistribution,
    KarhunenLoeve,
)
from botorch_extreme.models import ExtremeGP, StochasticGP
from botorch_extreme.output import OutputDistribution, ReliabilityWarning
from botorch_extreme.output.fit import fit
from botorch_extreme.study import JournalError, SimulatorError, Study, estimate
from botorch_extreme.tables import TableError

__version__ = version("botorch_extreme")

__all__ = [
    "Conditional",
    "Correlated",
    "DistributionAnalysis",
    "Empirical",
    "ExtremeGP",
    "Independent",
    "InputDistribution",
    "JournalError",
    "KarhunenLoeve",
    "OutputDistribution",
    "Quantile",
    "ReliabilityWarning",
    "SimulatorError",
    "StochasticGP",
    "Study",
    "TableError",
    "ToleranceStopping",
    "estimate",
    "extreme_strategy",
    "fit",
    "fit_client",
    "qAsymptoticLogPdf",
    "qExceedanceError",
    "qGeneralizedLikelihoodWeighted",
    "qLikelihoodWeighted",
    "qLogPdfL1",
    "qPdfL1",
    "qPdfL2",
    "should_stop",
]

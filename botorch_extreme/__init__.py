"""The output distribution of an expensive simulator, far tails included, from a few dozen runs."""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from wrapt import register_post_import_hook

if TYPE_CHECKING:
    from botorch_extreme.acquisition import (
        qAsymptoticLogPdf,
        qDesignError,
        qExceedanceError,
        qGeneralizedLikelihoodWeighted,
        qLikelihoodWeighted,
        qLogPdfL1,
        qPdfL1,
        qPdfL2,
    )
    from botorch_extreme.ax import (
        DistributionAnalysis,
        ToleranceStopping,
        extreme_strategy,
        fit_client,
        reliability,
        should_stop,
    )
    from botorch_extreme.core.focus import Quantile
    from botorch_extreme.inputs import (
        Categorical,
        Conditional,
        Correlated,
        Design,
        Empirical,
        Fitted,
        Independent,
        InputDistribution,
        KarhunenLoeve,
        Moved,
        Repeated,
    )
    from botorch_extreme.models import ExtremeGP, StochasticGP
    from botorch_extreme.output import OutputDistribution, ReliabilityWarning
    from botorch_extreme.output.fit import fit
    from botorch_extreme.quantities.limits import Limit
    from botorch_extreme.study import JournalError, SimulatorError, Study
    from botorch_extreme.study.best import best_design
    from botorch_extreme.study.estimate import estimate
    from botorch_extreme.tables import TableError

__version__ = version("botorch_extreme")

__all__ = [
    "Categorical",
    "Conditional",
    "Correlated",
    "Design",
    "DistributionAnalysis",
    "Empirical",
    "ExtremeGP",
    "Fitted",
    "Independent",
    "InputDistribution",
    "JournalError",
    "KarhunenLoeve",
    "Limit",
    "Moved",
    "OutputDistribution",
    "Quantile",
    "ReliabilityWarning",
    "Repeated",
    "SimulatorError",
    "StochasticGP",
    "Study",
    "TableError",
    "ToleranceStopping",
    "best_design",
    "estimate",
    "extreme_strategy",
    "fit",
    "fit_client",
    "qAsymptoticLogPdf",
    "qDesignError",
    "qExceedanceError",
    "qGeneralizedLikelihoodWeighted",
    "qLikelihoodWeighted",
    "qLogPdfL1",
    "qPdfL1",
    "qPdfL2",
    "reliability",
    "should_stop",
]

# Each name is imported from its home alone, so that one which needs no Ax does not import it.
_HOMES = {
    "acquisition": " ".join(name for name in __all__ if name.startswith("q")),
    "ax": "DistributionAnalysis ToleranceStopping extreme_strategy fit_client reliability "
    "should_stop",
    "core.focus": "Quantile",
    "inputs": "Categorical Conditional Correlated Design Empirical Fitted Independent "
    "InputDistribution KarhunenLoeve Moved Repeated",
    "models": "ExtremeGP StochasticGP",
    "output": "OutputDistribution ReliabilityWarning",
    "output.fit": "fit",
    "quantities.limits": "Limit",
    "study": "JournalError SimulatorError Study estimate",
    "study.best": "best_design",
    "tables": "TableError",
}


def __getattr__(name: str) -> Any:
    """Import on first use, since Ax and torch take seconds, and `--help` needs neither."""
    if name in _HOMES:
        return import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names.split():
            globals()[name] = getattr(import_module(f"{__name__}.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


# So that a saved client loads, whether Ax is imported before this package or after it.
register_post_import_hook(lambda _: import_module(f"{__name__}.ax"), "ax")

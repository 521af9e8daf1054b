"""Acquisition functions that aim at the distribution of a model's outputs."""

from botorch_extreme.acquisition.base import DistributionCriterion
from botorch_extreme.acquisition.criteria import qAsymptoticLogPdf, qLogPdfL1, qPdfL1, qPdfL2
from botorch_extreme.acquisition.design import qDesignError
from botorch_extreme.acquisition.exceedance import qExceedanceError
from botorch_extreme.acquisition.likelihood_weighted import (
    qGeneralizedLikelihoodWeighted,
    qLikelihoodWeighted,
)

__all__ = [
    "DistributionCriterion",
    "qAsymptoticLogPdf",
    "qDesignError",
    "qExceedanceError",
    "qGeneralizedLikelihoodWeighted",
    "qLikelihoodWeighted",
    "qLogPdfL1",
    "qPdfL1",
    "qPdfL2",
]

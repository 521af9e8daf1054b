"""Whole studies: the loop, the journal, external solvers and study files."""

from botorch_extreme.study.estimate import estimate
from botorch_extreme.study.results import SimulatorError
from botorch_extreme.study.storage.journal import JournalError
from botorch_extreme.study.study import Study

__all__ = ["JournalError", "SimulatorError", "Study", "estimate"]

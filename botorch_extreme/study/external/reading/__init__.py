"""A run's results, from what its solver wrote or printed.

A result is a number that plainly stands as that value. Anything else fails the run.
"""

from botorch_extreme.study.external.reading.pick import Pick
from botorch_extreme.study.external.reading.reader import Reader
from botorch_extreme.study.external.reading.whole import parse_result

__all__ = ["Pick", "Reader", "parse_result"]

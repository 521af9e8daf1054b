"""A run's results, from what its solver wrote or printed.

A number is accepted only if it is unambiguously the requested value. Otherwise the run fails.
"""

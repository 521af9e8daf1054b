"""A run's results, from what its solver wrote or printed.

A result is a number that plainly stands as that value. Anything else fails the run.
"""

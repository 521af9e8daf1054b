"""Reads an Ax experiment: its search space, its trials, and the columns that a model gets."""

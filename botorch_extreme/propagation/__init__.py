"""Carries the distribution of the inputs through a response, and finds the error of that."""

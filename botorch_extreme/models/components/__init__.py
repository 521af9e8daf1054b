"""Fitted Gaussian processes and their average, which predict in torch."""

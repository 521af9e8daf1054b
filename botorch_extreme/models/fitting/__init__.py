"""Choosing and fitting the surrogate's kernel, warps and hyperparameters, in NumPy."""

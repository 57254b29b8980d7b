"""Fitting again: held-out errors, comparison with simpler models, and stability."""

"""Priors, modes, one file for each fitting method, and `Fit`."""

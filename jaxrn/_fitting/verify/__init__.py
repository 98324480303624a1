"""`Fit.verify`: a fit against the exact likelihood."""

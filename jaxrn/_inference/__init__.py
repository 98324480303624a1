"""Inference: observations, likelihoods, priors and fitting."""

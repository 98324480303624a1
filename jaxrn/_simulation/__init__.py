"""Simulation: one file for each method, and one ensemble driver for them all."""

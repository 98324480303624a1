"""Stepping through time, with events and derivatives; and root finding."""

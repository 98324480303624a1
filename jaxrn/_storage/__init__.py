"""Fits and simulations as versioned NetCDF files."""

"""Measurement noise: one class for each family that an `observe` line can name."""

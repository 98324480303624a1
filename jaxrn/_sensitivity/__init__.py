"""Derivatives of results, Fisher information and design."""

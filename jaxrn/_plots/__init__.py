"""Figures. Imported only when something is drawn."""

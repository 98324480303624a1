"""Long-run behaviour: equilibria, bifurcations, cycles and spectra."""

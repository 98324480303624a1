"""A network's rates, propensities and events, as array code."""

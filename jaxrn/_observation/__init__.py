"""From a table to experiments, which are all that a likelihood reads."""

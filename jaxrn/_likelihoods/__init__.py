"""One class for each likelihood, and the filters behind them."""

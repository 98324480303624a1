"""What is solved: the rate equations, the LNA, the polar ODE and the master equation."""

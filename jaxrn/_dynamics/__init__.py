"""What diffrax solves: the rate equations and the equations built on them."""

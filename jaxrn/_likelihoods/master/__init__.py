"""`likelihood="master"`: the exact law of the counts, in a box that follows the probability."""

"""Make a function of one point fast on a batch, and check that it is the same function."""

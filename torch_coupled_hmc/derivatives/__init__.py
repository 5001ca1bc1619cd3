"""Unbiased gradients of the log evidence and of posterior means, for autograd."""

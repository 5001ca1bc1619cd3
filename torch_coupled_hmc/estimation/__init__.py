"""Run lagged pairs of chains, and turn them into estimates and bounds."""

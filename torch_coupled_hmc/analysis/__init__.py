"""What is asked of a fitted model: predictions, discrete sites, the evidence, ArviZ's groups."""

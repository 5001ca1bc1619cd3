"""Turn a model into a fast batched potential, and map flat vectors to named sites."""

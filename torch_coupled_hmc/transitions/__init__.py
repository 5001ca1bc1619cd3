"""Markov transitions for a batch of chains, some of which are coupled to others."""

"""Hamiltonian dynamics: the metric, the leapfrog integrator and its trajectories."""

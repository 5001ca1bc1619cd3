"""What a kernel needs to stand in for `NUTS` under `pyro.infer.MCMC`."""

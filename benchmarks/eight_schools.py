"""Rubin's (1981) eight schools, non-centred."""

import pyro
import pyro.distributions as dist
import torch

EFFECTS = [28.0, 8.0, -3.0, 7.0, -1.0, 1.0, 18.0, 12.0]
ERRORS = [15.0, 10.0, 16.0, 11.0, 9.0, 11.0, 10.0, 18.0]


def data(device):
    return tuple(torch.tensor([EFFECTS, ERRORS], dtype=torch.float64, device=device))


def model(effects, errors):
    mean = pyro.sample("mean", dist.Normal(0.0, 5.0))
    spread = pyro.sample("spread", dist.HalfCauchy(5.0))
    with pyro.plate("schools", len(effects)):
        offset = pyro.sample("offset", dist.Normal(0.0, 1.0))
        pyro.sample("effects", dist.Normal(mean + spread * offset, errors), obs=effects)

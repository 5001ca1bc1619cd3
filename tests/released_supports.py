"""The runs whose files `walled_v3.npz` and `leaky_v3.npz` were written by commit 21782c5."""

import pyro
import pyro.distributions as dist
import torch

from tests.helpers import sampler
from torch_coupled_hmc import CoupledMultinomialHMC

X = torch.tensor([1.0, 0.0, 1.0, 1.0], dtype=torch.float64)


def shifted(law, by, times=1.0):
    return dist.TransformedDistribution(law, dist.transforms.AffineTransform(by, times))


def walled(x, y=None):
    """That release had this posterior right, though not its potential far out."""
    slope = pyro.sample("slope", shifted(dist.Beta(4.0, 4.0), -1.0, 4.0))
    is_on = pyro.sample("is_on", dist.Bernoulli(0.1))
    pyro.sample("wait", dist.Exponential(0.5), obs=1.7 - slope)
    with pyro.plate("rows", len(x)):
        pyro.sample("y", dist.Normal(is_on * slope * x, 0.2), obs=y)


def leaky():
    """That release gave it mass below 1."""
    x = pyro.sample("x", shifted(dist.Exponential(1.0), 1.0))
    pyro.sample("y", dist.Normal(x, 1.0), obs=torch.tensor(1.0))


def small_sampler(model, **options):
    return sampler(CoupledMultinomialHMC(model), 24, m=16, max_draw_bytes=20_000, **options)

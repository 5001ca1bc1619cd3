"""Small targets with known answers, and short ways to build a run.

It uses only public names, because the replay imports it beside any release.
"""

import math

import pyro
import pyro.distributions as dist
import torch

from torch_coupled_hmc import CoupledMultinomialHMC, CoupledNUTS, UnbiasedMCMC

# The log of a Gamma(2, 1) variable.
SKEWED_MEAN = 1 - 0.5772156649015329
SKEWED_VARIANCE = math.pi**2 / 6 - 1


def skewed(point):
    return (point.exp() - 2 * point).sum()


def exact_skewed(count, dimension=1):
    return dist.Gamma(2.0, 1.0).sample((count, dimension)).log()


def gaussian(point):
    return point.square().sum() / 2


def normal_init(dimension, centre=0.0, scale=1.0):
    return dist.Normal(torch.full((dimension,), centre), scale)


def normal_model(y):
    """For y = (1, 2, 3) the posterior is N(1.5, 0.5^2)."""
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    pyro.deterministic("twice", 2 * mu)
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(mu, 1.0), obs=y)


def fixed(potential_fn=None, kernel=CoupledMultinomialHMC, **options):
    lengths = {"step_size": 0.4} | ({} if kernel is CoupledNUTS else {"num_steps": 5})
    frozen = {"adapt_step_size": False, "adapt_mass_matrix": False, "jit_compile": False}
    return kernel(potential_fn=potential_fn, **lengths | frozen | options)


def sampler(kernel, num_pairs=256, **options):
    return UnbiasedMCMC(kernel, num_pairs, **{"seed": 0, "disable_progbar": True} | options)


def quick(kernel=None, num_pairs=64, **options):
    """A run on a 2-d Gaussian, with no pilot."""
    defaults = {"k": 3, "m": 12, "lag": 2, "init": normal_init(2)}
    return sampler(kernel or fixed(gaussian), num_pairs, **defaults | options)


def z_score(samples, expected):
    """The largest error of the mean of independent rows, in standard errors."""
    return ((samples.mean(0) - expected) / samples.std(0) * len(samples) ** 0.5).abs().max()


def assert_are_standard(scores):
    """Errors over their standard errors, from 32 pairs or more, must have about unit variance."""
    # The mean and the variance of the square of Student's t with 31 degrees of freedom.
    assert ((scores.square().mean(0) - 1.07).abs() < 4 * (2.54 / len(scores)) ** 0.5).all()


def z_between(first, second):
    variance = first.var(0) / len(first) + second.var(0) / len(second)
    return ((first.mean(0) - second.mean(0)) / variance.sqrt()).abs().max()


def standard_model():
    pyro.sample("mu", dist.Normal(0.0, 1.0))


def upper_tail(threshold):
    return math.erfc(threshold / math.sqrt(2)) / 2


def assert_near(estimate, truth, site=None):
    mean, error = (x if site is None else x[site] for x in (estimate.mean, estimate.stderr))
    assert ((mean - torch.as_tensor(truth)).abs() <= 4.5 * error).all(), (mean, error, truth)

"""Funnels and separated modes. Each function returns a model and its exact posterior means."""

import itertools
import math

import pyro
import pyro.distributions as dist
import torch

from tests.helpers import upper_tail

EFFECTS, ERRORS = [28.0, 8, -3, 7, -1, 1, 18, 12], [15.0, 10, 16, 11, 9, 11, 10, 18]


def funnel(family=dist.Normal, size=9):
    def model():
        depth = pyro.sample("depth", dist.Normal(0.0, 3.0))
        with pyro.plate("rows", size):
            pyro.sample("x", family(0.0, (depth / 2).exp()))
        pyro.deterministic("in_neck", (depth < -3).to(depth))

    return model, {"depth": 0.0, "in_neck": upper_tail(1)}


def schools_by_spread():
    """A grid of spreads, the log evidence in each cell, and the mean of the centre there."""
    effects, errors = torch.tensor(EFFECTS), torch.tensor(ERRORS)
    spreads = torch.linspace(-16, 7, 2301).exp()
    covariance = (errors**2 + spreads[:, None] ** 2).diag_embed() + 25
    log_masses = dist.MultivariateNormal(torch.zeros(8), covariance).log_prob(effects)
    log_masses += dist.HalfCauchy(5.0).log_prob(spreads) + (0.01 * spreads).log()
    return spreads, log_masses, 25 * torch.linalg.solve(covariance, effects).sum(1)


def centred_schools():
    def model():
        centre = pyro.sample("centre", dist.Normal(0.0, 5.0))
        spread = pyro.sample("spread", dist.HalfCauchy(5.0))
        with pyro.plate("schools", 8):
            effect = pyro.sample("effect", dist.Normal(centre, spread))
            pyro.sample(
                "seen", dist.Normal(effect, torch.tensor(ERRORS)), obs=torch.tensor(EFFECTS)
            )

    spreads, log_masses, centres = schools_by_spread()
    return model, {
        "spread": log_masses.softmax(0) @ spreads,
        "centre": log_masses.softmax(0) @ centres,
    }


def sparse_regression(is_centred, num_columns=40, seed=0):
    """A horseshoe with a slab. The columns are orthogonal, so the answer is a double integral."""
    generator = torch.Generator().manual_seed(seed)
    noise = torch.randn(num_columns + 10, num_columns + 1, generator=generator)
    lengths = 5 + 10 * torch.rand(num_columns, generator=generator)
    x = torch.linalg.qr(noise[:, 1:]).Q * lengths
    y = x[:, :4] @ torch.tensor([2.0, -1.0, 0.5, 0.3]) + noise[:, 0]

    def slab(scale):
        return 2 * scale / (4 + scale**2).sqrt()

    def model():
        overall = pyro.sample("overall", dist.LogNormal(-3.0, 0.7))
        with pyro.plate("columns", num_columns):
            scale = slab(overall * pyro.sample("local", dist.HalfCauchy(1.0)))
            if is_centred:
                slope = pyro.sample("slope", dist.Normal(0.0, scale))
            else:
                slope = pyro.deterministic("slope", scale * pyro.sample("z", dist.Normal(0.0, 1.0)))
        pyro.sample("y", dist.Normal(x @ slope, 1.0).to_event(1), obs=y)

    log_overalls = torch.linspace(-8, 2, 101, dtype=torch.float64)
    log_locals = torch.linspace(-14, 22, 361, dtype=torch.float64)
    variances = slab((log_overalls[:, None] + log_locals).exp())[..., None] ** 2
    estimates, errors = (x.T @ y / lengths**2).double(), 1 / lengths.double()
    terms = dist.Normal(0.0, (variances + errors**2).sqrt()).log_prob(estimates)
    terms -= log_locals.cosh().log()[:, None]
    masses = (terms.logsumexp(1).sum(1) + dist.Normal(-3.0, 0.7).log_prob(log_overalls)).softmax(0)
    slopes = (terms.softmax(1) * variances / (variances + errors**2)).sum(1) * estimates
    return model, {"slope": masses @ slopes, "overall": masses @ log_overalls.exp()}


def horseshoe():
    seen = torch.tensor([0.0, 0.3, -0.9, 1.8, 3.0, -6.0])

    def model():
        with pyro.plate("rows", len(seen)):
            scale = pyro.sample("scale", dist.HalfCauchy(0.3))
            effect = pyro.sample("effect", dist.Normal(0.0, scale))
            pyro.sample("seen", dist.Normal(effect, 1.0), obs=seen)

    scales = torch.linspace(-20, 15, 3000).exp()[:, None]
    log_masses = dist.Normal(0.0, (1 + scales**2).sqrt()).log_prob(seen)
    log_masses += dist.HalfCauchy(0.3).log_prob(scales) + scales.log()
    return model, {"effect": seen * (log_masses.softmax(0) * scales**2 / (1 + scales**2)).sum(0)}


def varying_slopes():
    def model():
        spreads = pyro.sample("spreads", dist.HalfNormal(torch.ones(2)).to_event(1))
        factor = spreads[:, None] * pyro.sample("factor", dist.LKJCholesky(2, 2.0))
        with pyro.plate("groups", 5):
            pyro.sample("slopes", dist.MultivariateNormal(torch.ones(2), scale_tril=factor))

    return model, {"spreads": math.sqrt(2 / math.pi), "slopes": 1.0}


def modes(weights, centres, scales):
    parts = dist.Normal(centres, torch.tensor(scales)[:, None]).to_event(1)
    law = dist.MixtureSameFamily(dist.Categorical(torch.tensor(weights)), parts)
    return lambda: pyro.sample("x", law), {"x": law.mean}


def two_modes(dimension=5):
    return modes([0.3, 0.7], torch.tensor([[-4.0], [4.0]]).expand(2, dimension), [0.3, 0.6])


def clusters(count):
    """Far enough apart that each row's cluster is certain, which gives the closed forms."""
    centres, sizes = torch.tensor([-8.0, 0, 7, 16])[:count], torch.tensor([8, 20, 12, 15])[:count]
    rows = torch.cat([centre + torch.linspace(-1, 1, size) for centre, size in zip(centres, sizes)])

    def model():
        shares = pyro.sample("shares", dist.Dirichlet(torch.ones(count)))
        with pyro.plate("clusters", count):
            loc = pyro.sample("loc", dist.Normal(0.0, 10.0))
        with pyro.plate("rows", len(rows)):
            label = pyro.sample("label", dist.Categorical(shares))
            pyro.sample("rows_seen", dist.Normal(loc[label], 0.7), obs=rows)
        pyro.deterministic("lowest", torch.stack([loc.min(), (shares * (loc < -4)).sum()]))

    means = centres * sizes / (sizes + 0.49 / 100)
    lowest = torch.stack([means[0], 9 / (sizes.sum() + count)])
    return model, {"loc": means.mean(), "shares": 1 / count, "lowest": lowest}


def skewed_scales(size=12):
    """Their logarithms have long left tails, which are warped."""
    shapes = torch.linspace(0.6, 2, size)

    def model():
        scales = pyro.sample("scales", dist.Gamma(shapes, 1.0).to_event(1))
        pyro.deterministic("logs", scales.log())

    return model, {"scales": shapes, "logs": shapes.digamma()}


def signed_units(count=2):
    """Units that can be exchanged and can change sign, so far apart that closed forms hold."""
    sizes, prior = 4 + 4 * torch.arange(count).double(), dist.Normal(0.0, 10.0)

    def model():
        with pyro.plate("units", count):
            inner = pyro.sample("inner", prior)
            outer = pyro.sample("outer", dist.Normal(inner / 2, 0.5))
        orders = torch.tensor([*itertools.permutations(range(count))])
        fits = dist.Normal(sizes[orders], 0.3).log_prob(inner.abs())
        pyro.factor("fit", fits.sum(1).logsumexp(0) - prior.log_prob(inner).sum())
        pyro.deterministic("product", inner * outer)

    return model, {"inner": 0.0, "outer": 0.0, "product": (sizes.square().mean() + 0.09) / 2}


MODELS = {
    "skewed scales": skewed_scales,
    "signed units": lambda: signed_units(3),
    "funnel": funnel,
    "heavy funnel": lambda: funnel(lambda loc, scale: dist.StudentT(5.0, 2 + loc, scale), 20),
    "Laplace funnel": lambda: funnel(dist.Laplace, 5),
    "centred schools": centred_schools,
    "horseshoe": horseshoe,
    "varying slopes": varying_slopes,
    "two modes": two_modes,
    "two modes in 30 dimensions": lambda: two_modes(30),
    "modes that no coordinate shows": lambda: modes(
        [0.3, 0.7], torch.tensor([[-1.0], [1]]).expand(2, 20), [1.0, 1]
    ),
    "a needle": lambda: modes(
        [0.05, 0.5, 0.45], torch.tensor([[20.0, 0], [0, 0], [-6, 7]]), [0.5, 2, 0.1]
    ),
    "two clusters": lambda: clusters(2),
    "three clusters": lambda: clusters(3),
    "four clusters": lambda: clusters(4),
}

"""Awkward Pyro models with known posterior means.

Each entry of MODELS returns the model, its arguments, and the true mean of each site.
"""

import itertools
import math

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer.reparam import LocScaleReparam
from pyro.nn import PyroModule, PyroSample

MODELS = {}


def known(build):
    MODELS[build.__name__] = build
    return build


def grid_mean(log_density, low, high):
    grid = torch.linspace(low, high, 20_001)
    return log_density(grid).softmax(0) @ grid


def regression():
    """Inputs, outputs, and the mean of (slopes, intercept) under N(0, 1) priors and noise 0.5."""
    time = torch.linspace(-1, 2, 15)
    inputs = torch.stack([time, (3 * time).cos()], 1)
    outputs = 1 - time + 0.5 * (7 * time).sin()
    design = torch.cat([inputs, torch.ones(15, 1)], 1)
    return (
        inputs,
        outputs,
        (4 * design.T @ design + torch.eye(3)).inverse() @ design.T @ outputs * 4,
    )


@known
def dependent_support():
    def model(y):
        ceiling = pyro.sample("ceiling", dist.Gamma(2.0, 0.1))
        level = pyro.sample("level", dist.Uniform(0.0, ceiling))
        pyro.sample("y", dist.Normal(level, 6.0), obs=y)

    # A priori the level and the room above it are independent and exponential.
    level = grid_mean(lambda x: -0.1 * x - (x - 16) ** 2 / 72, 0, 80)
    return model, (torch.tensor(16.0),), {"level": level, "ceiling": level + 10}


@known
def multinomial_counts():
    def model(counts):
        shares = pyro.sample("shares", dist.Dirichlet(torch.full((4,), 1.5)))
        pyro.sample("counts", dist.Multinomial(11, shares), obs=counts)

    counts = torch.tensor([6.0, 0.0, 3.0, 2.0])
    return model, (counts,), {"shares": (counts + 1.5) / 17}


@known
def enumerated_mixture():
    def model(y):
        share = pyro.sample("share", dist.Beta(2.0, 2.0))
        shift = pyro.sample("shift", dist.Normal(2.0, 1.0))
        with pyro.plate("rows", len(y)):
            is_shifted = pyro.sample("is_shifted", dist.Bernoulli(share))
            pyro.sample("y", dist.Normal(is_shifted * shift, 1.0), obs=y)

    y = torch.tensor([0.3, -0.8, 2.9, 1.7, 3.3])
    share = torch.linspace(0, 1, 401)[:, None]
    shift = torch.linspace(-4, 8, 401)
    density = share * (1 - share) * (-((shift - 2) ** 2) / 2).exp()
    for value in y:
        shifted, plain = (-((value - shift) ** 2) / 2).exp(), (-(value**2) / 2).exp()
        density = density * (share * shifted + (1 - share) * plain)
    density /= density.sum()
    return model, (y,), {"share": (density * share).sum(), "shift": (density * shift).sum()}


@known
def hidden_markov_chain():
    moves = torch.tensor([[0.8, 0.2], [0.3, 0.7]])

    def model(y):
        gap, state = pyro.sample("gap", dist.Normal(1.0, 1.0)), 0
        for time in pyro.markov(range(len(y))):
            state = pyro.sample(f"state_{time}", dist.Categorical(moves[state]))
            pyro.sample(f"y_{time}", dist.Normal(gap * state, 1.0), obs=y[time])

    def log_density(gap):
        terms = [
            sum(moves[a, b].log() for a, b in itertools.pairwise((0, *path)))
            - sum((value - gap * state) ** 2 / 2 for value, state in zip(y, path))
            for path in itertools.product((0, 1), repeat=len(y))
        ]
        return torch.stack(terms).logsumexp(0) - (gap - 1) ** 2 / 2

    y = torch.tensor([0.2, 2.1, 1.6])
    return model, (y,), {"gap": grid_mean(log_density, -8, 9)}


@known
def masked_and_scaled():
    def model(y):
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", len(y)), poutine.mask(mask=~y.isnan()), poutine.scale(scale=2.0):
            pyro.sample("y", dist.Normal(mu, 1.0), obs=y.nan_to_num(99.0))
        pyro.sample("again", dist.NanMaskedNormal(mu, 1.0).expand([len(y)]).to_event(1), obs=y)
        pyro.factor("tilt", 0.5 * mu)

    return model, (torch.tensor([1.0, math.nan, 2.0]),), {"mu": torch.tensor(9.5 / 7)}


@known
def imputation_and_literals():
    def model(y):
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        pyro.sample("plain", dist.Normal(mu, 1.0), obs=3.0)
        with pyro.plate("rows", 3):
            law = dist.Normal(torch.tensor([mu, 2 * mu, 0.5]), 1.0)
            pyro.sample("y", law, obs=y, obs_mask=torch.tensor([False, True, True]))

    truth = {"mu": torch.tensor(7 / 6), "y_unobserved": torch.tensor([7 / 6, 7 / 3, 0.5])}
    return model, (torch.tensor([0.0, 2.0, 1.0]),), truth


@known
def python_branch():
    def model(y):
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(3 * x if x > 0 else x / 2, 1.0), obs=y)

    mean = grid_mean(lambda x: -(x**2 + (0.7 - torch.where(x > 0, 3 * x, x / 2)) ** 2) / 2, -9, 9)
    return model, (torch.tensor(0.7),), {"x": mean}


@known
def pyro_module():
    class Line(PyroModule):
        def __init__(self):
            super().__init__()
            self.linear = PyroModule[torch.nn.Linear](2, 1)
            self.linear.weight = PyroSample(dist.Normal(torch.zeros(1, 2), 1.0).to_event(2))
            self.linear.bias = PyroSample(dist.Normal(torch.zeros(1), 1.0).to_event(1))

        def forward(self, inputs, outputs):
            fit = dist.Normal(self.linear(inputs)[:, 0], 0.5)
            pyro.sample("y", fit.to_event(1), obs=outputs)

    *data, mean = regression()
    return Line(), data, {"linear.weight": mean[None, :2], "linear.bias": mean[2:]}


@known
def indexing_and_writes():
    def model(inputs, outputs):
        beta = pyro.sample("beta", dist.Normal(torch.zeros(3), 1.0).to_event(1))
        slopes = torch.zeros(2)
        for column in range(2):
            slopes[column] = beta[column]
        fit = inputs @ slopes
        fit += beta[-1]
        pyro.sample("y", dist.Normal(fit, 0.5).to_event(1), obs=outputs)

    *data, mean = regression()
    return model, data, {"beta": mean}


@known
def grouped_and_reparameterised():
    def model(group, y):
        with pyro.plate("groups", 3):
            effect = pyro.sample("effect", dist.Normal(1.0, 2.0))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(effect[group], 1.0), obs=y)

    data = torch.tensor([0, 2, 2, 0, 0]), torch.tensor([1.0, 2.0, 4.0, 0.0, -2.0])
    mean = (torch.tensor([-1.0, 0.0, 6.0]) + 0.25) / (torch.tensor([3.0, 0.0, 2.0]) + 0.25)
    return poutine.reparam(model, {"effect": LocScaleReparam(0.0)}), data, {"effect": mean}


@known
def gaussian_process():
    x = torch.linspace(0, 3, 7)

    def law(length):
        covariance = (-(((x[:, None] - x) / length[..., None, None]) ** 2) / 2).exp()
        return dist.MultivariateNormal(torch.zeros(7), covariance + 0.1 * torch.eye(7))

    def model(y):
        pyro.sample("y", law(pyro.sample("length", prior)), obs=y)

    prior, y = dist.LogNormal(0.0, 0.4), (2 * x).cos()
    mean = grid_mean(lambda length: prior.log_prob(length) + law(length).log_prob(y), 0.01, 12)
    return model, (y,), {"length": mean}


@known
def constrained_priors():
    def model():
        factor = pyro.sample("factor", dist.LKJCholesky(2, 2.0))
        pyro.deterministic("squared_correlation", factor[1, 0] ** 2)
        pyro.sample("share", dist.Beta(2.0, 5.0))
        parts = dist.Normal(torch.tensor([0.0, 1.0]), 1.0)
        pyro.sample("mixed", dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), parts))

    truth = {"squared_correlation": 0.2, "share": 2 / 7, "mixed": 0.5}
    return model, (), {name: torch.tensor(mean) for name, mean in truth.items()}

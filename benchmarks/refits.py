"""Refits and steps of training, beside a fresh run in the same warm process."""

import statistics
import warnings

import pyro
import pyro.distributions as dist
import torch

from torch_coupled_hmc import CoupledMultinomialHMC, UnbiasedMCMC

from .tools import print_header, print_row, seconds, use_device

SEEDS = range(3)
NUM_REFITS = 20
NUM_TRAINING_STEPS = 200


def positive(name, value):
    return pyro.param(name, torch.tensor(value), constraint=dist.constraints.positive)


def line(x, y):
    slope = pyro.sample("slope", dist.Normal(0.0, positive("scale", 5.0)))
    noise = pyro.sample("noise", dist.HalfNormal(1.0))
    with pyro.plate("rows", len(x)):
        pyro.sample("y", dist.Normal(slope * x, noise), obs=y)


def latent_means(x, y):
    with pyro.plate("rows", len(y)):
        mean = pyro.sample("mean", dist.Normal(0.0, positive("scale", 1.0)))
        pyro.sample("y", dist.Normal(mean, 1.0), obs=y)


def logistic(x, y):
    prior = dist.Normal(0.0, positive("scale", 2.0)).expand([x.shape[1]]).to_event(1)
    beta = pyro.sample("beta", prior)
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Bernoulli(logits=x @ beta), obs=y)


def hierarchy(x, y):
    mu = pyro.sample("mu", dist.Normal(pyro.param("loc", torch.tensor(0.0)), 5.0))
    tau = pyro.sample("tau", dist.HalfNormal(5.0))
    with pyro.plate("groups", len(y)):
        pyro.sample("y", dist.Normal(pyro.sample("effect", dist.Normal(mu, tau)), x), obs=y)


def cases():
    """Yield each model with its name, its covariates, and a source of observations."""
    x = torch.linspace(-2, 2, 100)
    yield "A line, 100 rows", line, x, dist.Normal(2 * x, 0.3)
    yield "20 latent means", latent_means, None, dist.Normal(torch.linspace(-3, 3, 20), 1.0)
    x = torch.randn(200, 5)
    yield "Logistic, 200 by 5", logistic, x, dist.Bernoulli(logits=x @ torch.linspace(-1, 1, 5))
    x = torch.linspace(9, 18, 8)
    yield "Eight groups", hierarchy, x, dist.Normal(torch.linspace(0, 10, 8), x)


def measure(model, x, source, seed, precision):
    """Return the seconds of a fresh run, and three ratios."""
    pyro.clear_param_store()
    kernel = CoupledMultinomialHMC(model)
    sampler = UnbiasedMCMC(kernel, precision=precision, seed=seed, disable_progbar=True)
    y = source.sample()
    results = [sampler.run(x, y)]
    fresh = seconds(lambda: results.append(sampler.run(x, y)))
    result = results[-1]
    times = [seconds(lambda: sampler.refit(result, x, source.sample())) for _ in range(NUM_REFITS)]

    def train():
        parameters = [value for _, value in pyro.get_param_store().named_parameters()]
        optimiser = torch.optim.Adam(parameters, lr=0.02)
        latest = sampler.refit(result, x, y)
        for _ in range(NUM_TRAINING_STEPS):
            optimiser.zero_grad()
            sampler.differentiable_loss(latest, x, y).backward()
            optimiser.step()
            latest = sampler.refit(latest, x, y)

    return fresh, fresh / times[0], fresh / statistics.mean(times[1:]), seconds(train) / fresh


def main(options):
    use_device(options.device)
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    names = "Fresh run, s", "First refit, times as fast", "Later refits", "Training, in fresh runs"
    print_header("Model", "precision", *names)
    for precision in (0.1, None):
        for name, *case in cases():
            columns = zip(*(measure(*case, seed, precision) for seed in SEEDS))
            cells = [f"{statistics.median(x):.3g} ({min(x):.3g} to {max(x):.3g})" for x in columns]
            print_row(name, str(precision), *cells)

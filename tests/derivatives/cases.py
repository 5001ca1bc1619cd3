"""Models of one parameter, each with its exact log evidence and the exact mean of "z"."""

from collections.abc import Callable
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch

Y = 1.3
STANDARD = dist.Normal(0.0, 1.0)


class Case(NamedTuple):
    model: Callable
    log_evidence: Callable
    mean: Callable
    value: float = 0.8

    def exact_gradients(self):
        """Return those of the loss and of the mean."""
        theta = torch.tensor(self.value, requires_grad=True)
        outputs = -self.log_evidence(theta), self.mean(theta)
        return torch.stack([torch.autograd.grad(each, theta)[0] for each in outputs])


def observe(z):
    pyro.sample("y", dist.Normal(z, 1.0), obs=torch.tensor(Y))


def scaled(theta):
    observe(pyro.sample("z", dist.Normal(0.0, theta)))


def scaled_evidence(theta):
    return dist.Normal(0.0, (1 + theta**2).sqrt()).log_prob(torch.tensor(Y))


def scaled_mean(theta):
    return Y * theta**2 / (1 + theta**2)


def bounded(theta):
    observe(pyro.sample("z", dist.Uniform(0.0, theta)))


def bounded_mass(theta):
    return STANDARD.cdf(theta - Y) - STANDARD.cdf(torch.tensor(-Y))


def bounded_mean(theta):
    ends = STANDARD.log_prob(torch.stack([torch.tensor(-Y), theta - Y])).exp()
    return Y + (ends[0] - ends[1]) / bounded_mass(theta)


def shifted(theta):
    """It declares the whole line for its support."""
    shift = dist.transforms.AffineTransform(theta, 1.0)
    observe(pyro.sample("z", dist.TransformedDistribution(dist.Exponential(1.0), shift)))


def shifted_mean(theta):
    gap = Y - 1 - theta
    return Y - 1 + STANDARD.log_prob(gap).exp() / STANDARD.cdf(gap)


def mixture(theta):
    label = pyro.sample("label", dist.Bernoulli(logits=theta))
    observe(pyro.sample("z", dist.Normal(2 * theta * label, 1.0)))


def mixture_terms(theta):
    means = torch.stack([0 * theta, 2 * theta])
    priors = torch.stack([0 * theta, theta]).log_softmax(0)
    return priors + dist.Normal(means, 2**0.5).log_prob(torch.tensor(Y)), (means + Y) / 2


def mixture_mean(theta):
    terms, means = mixture_terms(theta)
    return terms.softmax(0) @ means


def proportions(theta):
    z = pyro.sample("z", dist.Dirichlet(torch.stack([theta, 2 * theta, torch.tensor(2.0)])))
    pyro.factor("counts", 3 * z[0].log())


def proportions_evidence(theta):
    after = (theta + 3).lgamma() - (3 * theta + 5).lgamma()
    return after - theta.lgamma() + (3 * theta + 2).lgamma()


CASES = {
    "scale": Case(scaled, scaled_evidence, scaled_mean, value=1.6),
    "moving support": Case(bounded, lambda t: (bounded_mass(t) / t).log(), bounded_mean),
    "undeclared support": Case(shifted, lambda t: t + STANDARD.cdf(Y - 1 - t).log(), shifted_mean),
    "discrete mixture": Case(mixture, lambda t: mixture_terms(t)[0].logsumexp(0), mixture_mean),
    "simplex": Case(proportions, proportions_evidence, lambda t: (t + 3) / (3 * t + 5)),
}

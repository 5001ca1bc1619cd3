"""Models whose log density is a difference of `lgamma`s, which far out is all rounding error."""

import pyro
import pyro.distributions as dist
import torch

AXIS = torch.linspace(-6, 14, 241, dtype=torch.float64)


def by_quadrature(model, names):
    """The model of the logs of its positive sites, and the mean of the first of those logs."""
    grid = torch.cartesian_prod(*[AXIS] * len(names)).view(-1, len(names))
    values = {name: column.exp()[:, None] for name, column in zip(names, grid.T)}
    trace = pyro.poutine.trace(pyro.condition(model, values)).get_trace()
    sites = [trace.nodes[name] for name in (*names, "y")]
    heights = sum(site["fn"].log_prob(site["value"]).sum(-1) for site in sites) + grid.sum(1)
    return model, heights.softmax(0) @ grid[:, 0]


def counts(law, names, y, prior):
    def model():
        values = [pyro.sample(name, prior) for name in names]
        pyro.deterministic("log", values[0].log())
        with pyro.plate("rows", len(y), dim=-1):
            pyro.sample("y", law(*values), obs=y)

    return by_quadrature(model, names)


def beta_binomial(prior):
    y = dist.BetaBinomial(2.0, 3.0, 20).sample([40])
    return counts(lambda a, b: dist.BetaBinomial(a, b, 20), ["a", "b"], y, prior)


def gamma_poisson(prior):
    y = dist.GammaPoisson(2.0, 0.2).sample([40])
    return counts(dist.GammaPoisson, ["shape", "rate"], y, prior)


def negative_binomial(prior):
    y = dist.GammaPoisson(2.0, 0.2).sample([40])
    return counts(lambda r: dist.NegativeBinomial(r, logits=(10 / r).log()), ["shape"], y, prior)


def student(prior):
    return counts(dist.StudentT, ["df"], dist.StudentT(2.0).sample([40]), prior)


CANCELLING = beta_binomial, gamma_poisson, negative_binomial, student

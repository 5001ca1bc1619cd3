"""Models whose log density is a difference of large terms, which far out is all rounding error."""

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


def kalman_filter(prior, num_steps):
    """Pyro's filter subtracts precisions. The oracle takes all the data as one Gaussian."""
    y = 0.3 * torch.randn(num_steps, 1, generator=torch.Generator().manual_seed(0)).cumsum(0)

    def model():
        drift, error = pyro.sample("drift", prior), pyro.sample("error", prior)
        pyro.deterministic("log", drift.log())
        start, step, seen = (dist.Normal(0 * y[0], sd).to_event(1) for sd in (3.0, drift, error))
        law = dist.GaussianHMM(start, torch.eye(1), step, torch.eye(1), seen, duration=num_steps)
        pyro.sample("y", law, obs=y)

    logs = torch.cartesian_prod(*[torch.linspace(-12, 2, 281, dtype=torch.float64)] * 2)
    times = torch.arange(1, num_steps + 1, dtype=torch.float64)
    walk = times.minimum(times[:, None])
    # In the walk's eigenvectors, the covariance is a diagonal plus the start's rank-one term.
    spectrum, axes = torch.linalg.eigh(walk)
    data, start = y[:, 0].double() @ axes, 3 * axes.sum(0)
    variances = (2 * logs[:, :1]).exp() * spectrum + (2 * logs[:, 1:]).exp()
    law = dist.LowRankMultivariateNormal(0 * data, start[:, None], variances)
    heights = law.log_prob(data) + (prior.log_prob(logs.exp()) + logs).sum(1)
    return model, heights.softmax(0) @ logs[:, 0]


CANCELLING = beta_binomial, gamma_poisson, negative_binomial, student

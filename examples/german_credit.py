"""Unbiased posterior means of a logistic regression with 302 parameters, with nothing to tune."""

import pyro
import pyro.distributions as dist

from torch_coupled_hmc import CoupledMultinomialHMC, UnbiasedMCMC
from torch_coupled_hmc.targets import german_credit


def model(features, labels):
    variance = pyro.sample("variance", dist.Exponential(0.01))
    prior = dist.Normal(0.0, variance.sqrt())
    intercept = pyro.sample("intercept", prior)
    beta = pyro.sample("beta", prior.expand([features.shape[1]]).to_event(1))
    with pyro.plate("applicants", len(features)):
        pyro.sample("bad_credit", dist.Bernoulli(logits=intercept + features @ beta), obs=labels)


if __name__ == "__main__":
    kernel = CoupledMultinomialHMC(model)
    result = UnbiasedMCMC(kernel, num_pairs=128, seed=0).run(*german_credit())
    print(result.summary())

"""Just enough of Pyro's interface over PyMC for these models, since nutpie compiles PyMC's."""

import functools
from types import SimpleNamespace

import numpy as np
import pymc
import pytensor.tensor as pt

_PARAMETERS = {
    "Bernoulli": ["p"],
    "Beta": ["alpha", "beta"],
    "Binomial": ["n"],
    "Exponential": ["lam"],
    "Gamma": ["alpha", "beta"],
    "HalfCauchy": ["beta"],
    "HalfNormal": ["sigma"],
    "Laplace": ["mu", "b"],
    "LogNormal": ["mu", "sigma"],
    "MvNormal": ["mu", "cov"],
    "Normal": ["mu", "sigma"],
    "Poisson": ["mu"],
    "Uniform": ["lower", "upper"],
}


class Law:
    def __init__(self, name, *args, logits=None, **parameters):
        self.kind = getattr(pymc, name)
        self.parameters = dict(zip(_PARAMETERS.get(name, ()), args), **parameters)
        if logits is not None:
            self.parameters["logit_p"] = logits

    def to_event(self, rank):
        return self

    def log_prob(self, value):
        return pymc.logp(self.kind.dist(**self.parameters), value)


class Arrays:
    """PyTensor's functions, but NumPy's for whatever only data go through."""

    __name__ = "pytensor"
    asarray, int64, ones, zeros, eye, clip = (
        staticmethod(getattr(np, name))
        for name in ("asarray", "int64", "ones", "zeros", "eye", "clip")
    )

    def __getattr__(self, name):
        return getattr(pt, name)


PPL = SimpleNamespace(
    sample=lambda name, law, obs=None: law.kind(name, **law.parameters, observed=obs),
    factor=pymc.Potential,
    deterministic=pymc.Deterministic,
    distributions=SimpleNamespace(
        **{name: functools.partial(Law, name) for name in _PARAMETERS},
        MultivariateNormal=functools.partial(Law, "MvNormal"),
        ImproperUniform=lambda flat, _, shape: Law(flat, shape=shape),
        constraints=SimpleNamespace(real_vector="Flat", positive="HalfFlat"),
    ),
)


def build(model, data):
    with pymc.Model() as built:
        model(PPL, Arrays(), data)
    return built

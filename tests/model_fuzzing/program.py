"""A generated model with its data, as source text that can be pasted into a script."""

import contextlib
from dataclasses import dataclass

import torch

IMPORTS = """\
import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.distributions.transforms import AffineTransform, ExpTransform, SigmoidTransform
"""


@contextlib.contextmanager
def default_dtype(dtype):
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


@dataclass(frozen=True)
class Program:
    """`body` defines `model`, and `arguments`: a dict of keyword arguments for each call.

    The model is fitted to `arguments["run"]`. `arguments["tidy"]` is the same data with valid
    values under the mask, which Pyro's validation needs. The other entries are for `predict`.
    """

    body: str
    seed: int = 0
    dtype: torch.dtype = torch.float64
    features: frozenset = frozenset()
    # For each call of predict, the run's latent sites that docs/analysis.md says are drawn afresh.
    new_sites: tuple = ()
    # Imputed sites that feed nothing. They integrate to one, so they need no quadrature.
    leaves: tuple = ()

    @property
    def source(self):
        return f"{IMPORTS}\ntorch.set_default_dtype({self.dtype})\n\n\n{self.body}"

    def load(self):
        """Return the model and its arguments, in the current default dtype."""
        namespace = {}
        exec(IMPORTS + self.body, namespace)
        return namespace["model"], namespace["arguments"]

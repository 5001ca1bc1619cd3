"""Find the site that is to blame when a model's density goes wrong.

Each function returns text for an error message, or "" if it finds nothing to blame.
"""

import contextlib
from collections.abc import Callable

import pyro
import torch
from pyro.poutine import Trace
from torch import Tensor

from ..exceptions import first_line
from ..user_code.guards import bad_parameters
from .log_probs import log_prob_of
from .sites import Site, core_of, density_sites, is_data

# How often the model is run again, in search of a density that changes. Arbitrary.
_NUM_REPEATS = 8


def explain_jitter(potential: Callable[[], Tensor]) -> str:
    """Return sentences on Pyro's own jitter, if the potential depends on that."""
    usual = potential()
    # A factorisation that fails without the jitter depends on it too.
    with pyro.settings.context(cholesky_relative_jitter=0.0), contextlib.suppress(Exception):
        if torch.equal(potential(), usual):
            return ""
    return (
        "Pyro adds a jitter that has no gradient to the matrices of GaussianHMM and its like. In "
        "float32 that can also shift the posterior, under NUTS too. Use float64, or call "
        "pyro.settings.set(cholesky_relative_jitter=0.0)."
    )


def explain_error(trace: Trace) -> str:
    """Return a sentence on the first site whose log density raises, with a remedy if known."""
    for site in density_sites(trace):
        try:
            log_prob_of(site)
        except Exception as error:
            failure = f"The density of site {site['name']!r} fails ({first_line(error)})."
            return failure + _remedy(site)
    return ""


def _remedy(site: Site) -> str:
    """Return advice on a mismatch of shape, device or dtype between a site's value and density."""
    distribution = site["fn"]
    value = site["value"]
    attributes = vars(core_of(distribution)).values()
    parameters = [attribute for attribute in attributes if isinstance(attribute, Tensor)]
    try:
        torch.broadcast_shapes(value.shape, distribution.shape())
    except RuntimeError:
        return (
            f" Its value has shape {tuple(value.shape)}, but its distribution "
            f"{tuple(distribution.shape())}: check its plates and to_event."
        )
    if any(parameter.device != value.device for parameter in parameters if parameter.ndim > 0):
        return f" Its value is on {value.device}, but not all its parameters: move them together."
    if is_data(site) and not value.is_floating_point():
        return f" It observes {value.dtype} data: convert that with .float() or .double()."
    floating = [parameter for parameter in parameters if parameter.is_floating_point()]
    if any(parameter.dtype != value.dtype for parameter in floating):
        return f" Its value is {value.dtype}, but not all its parameters: give them one dtype."
    return ""


def explain_non_finite(trace: Trace, position: Tensor, rank: int) -> str:
    """Return a sentence on the first site whose log density or gradient is not finite.

    The gradient is taken with respect to `position`. Any axes to the left of the last `rank` axes
    hold the values of discrete sites.
    """
    for site in density_sites(trace):
        name = site["name"]
        log_prob = log_prob_of(site)
        while log_prob.ndim > rank:  # one possible value is enough
            log_prob = log_prob.amax(0)
        total = log_prob.sum()
        if total.isnan():
            return (
                f"The log density of site {name!r} is NaN: look for NaN in its inputs, or for "
                "invalid parameters. "
            )
        if total.isinf():
            is_bad = bad_parameters(core_of(site["fn"]))
            if is_bad is not None and is_bad.any():
                return f"A parameter of site {name!r} is out of range: constrain it. "
            return f"The log density of site {name!r} is {total.item()}: check its support. "
        if total.requires_grad:
            (gradient,) = torch.autograd.grad(
                total, position, retain_graph=True, materialize_grads=True
            )
            if not gradient.isfinite().all():
                cause = "look for a root, log or division at zero, or NaN in a masked covariate"
                return f"The gradient of site {name!r} is not finite; {cause}. "
    return ""


def explain_randomness(execute: Callable[[], Trace]) -> str:
    """Return a sentence on the first site whose density changes between calls of `execute`."""
    first = execute()
    for _ in range(_NUM_REPEATS):
        repeat = execute()
        for site in density_sites(first):
            other = repeat.nodes.get(site["name"])
            if other is None or log_prob_of(site).sum() != log_prob_of(other).sum():
                plates = [frame.name for frame in site["cond_indep_stack"]]
                where = f" in plates {plates}" if plates else ""
                return f"The density of site {site['name']!r}{where} changes. "
    return ""

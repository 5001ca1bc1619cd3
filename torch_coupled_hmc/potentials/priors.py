"""Whether a model's prior has mass one, as its evidence assumes."""

import pyro.distributions as dist
import torch
from pyro.poutine.util import site_is_factor

from . import pyro_sites as sites
from .pyro_handlers import Substitute
from .pyro_model import ModelDensity
from .pyro_sites import Site, UnsupportedModel


def check_normalised(model: ModelDensity) -> None:
    """A model of factors alone observes nothing, and its evidence is the mass of what it states."""
    position = model.example.clone().requires_grad_()
    trace = model.run(Substitute(model.transforms, model.free_sites(position), {}), position)
    found = [*sites.density_sites(trace)]
    factors = [sites.log_prob_of(site).sum() for site in found if site_is_factor(site)]
    factors = [factor for factor in factors if factor.requires_grad]
    is_stated = bool(factors) and not any(map(sites.is_data, found))
    for site in found:
        if site["is_observed"] or sites.is_imputed(site) or not (flaw := _flaw(site)):
            continue
        if is_stated and site["value"].requires_grad:
            (slope,) = torch.autograd.grad(
                factors, site["value"], retain_graph=True, allow_unused=True
            )
            if slope is not None and flaw == "masked":
                continue
        raise UnsupportedModel(
            f"The prior of site {site['name']!r} is {flaw}, so the evidence is known only up to an "
            "arbitrary factor. Give it a proper prior with no mask or scale, or compare models "
            "with arviz.loo."
        )


def _flaw(site: Site) -> str:
    if isinstance(sites.core_of(site["fn"]), dist.ImproperUniform):
        return "improper"
    if not all(torch.as_tensor(mask).all() for mask in sites.masks_of(site)):
        return "masked"
    return "scaled" if (torch.as_tensor(site["scale"]) != 1).any() else ""

"""What the sites of a Pyro model are, and which of them cannot be sampled."""

import math
from collections.abc import Iterator
from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions.torch_distribution import ExpandedDistribution, MaskedDistribution
from pyro.distributions.util import scale_and_mask, sum_rightmost
from pyro.poutine import Trace
from pyro.poutine.util import site_is_factor, site_is_subsample
from torch import Tensor
from torch.distributions import Independent, constraints

Site = Any  # Pyro's own type for a message does not let us index it freely


class UnsupportedModel(ValueError):
    """No choice of starting point would help."""


class NothingToMove(UnsupportedModel):
    """The model has no continuous latent site."""


def density_sites(trace: Trace) -> Iterator[Site]:
    for site in trace.nodes.values():
        if site["type"] == "sample" and not site_is_subsample(site):
            yield site


def _layers(distribution: Any) -> list[Any]:
    """A distribution and those inside it that `mask`, `expand` and `to_event` have wrapped."""
    if isinstance(distribution, Independent | MaskedDistribution | ExpandedDistribution):
        return [distribution, *_layers(distribution.base_dist)]
    return [distribution]


def core_of(distribution: Any) -> Any:
    return _layers(distribution)[-1]


def masks_of(site: Site) -> list[Tensor | bool]:
    inner = [layer._mask for layer in _layers(site["fn"]) if isinstance(layer, MaskedDistribution)]
    return inner if site["mask"] is None else [*inner, site["mask"]]


def plates_by_axis(site: Site) -> dict[int, tuple[str, int]]:
    """Names and sizes. A deterministic site calls all its axes an event, unless it was told."""
    rank, event_rank = site["value"].ndim, len(site["fn"].event_shape)
    event_rank *= not (is_derived(site) and event_rank == rank)
    frames = [frame for frame in site["cond_indep_stack"] if frame.vectorized]
    return {rank - event_rank + frame.dim: (frame.name, frame.size) for frame in frames}


def pointwise_log_prob(site: Site) -> Tensor:
    """Without the sums that `to_event` asks for."""
    log_prob, num_summed = core_of(site["fn"]).log_prob(site["value"]), 0

    def widened(factor: Any) -> Any:
        return factor[(..., *[None] * num_summed)] if isinstance(factor, Tensor) else factor

    for layer in reversed(_layers(site["fn"])):
        if isinstance(layer, Independent):
            num_summed += layer.reinterpreted_batch_ndims
        elif isinstance(layer, MaskedDistribution):
            log_prob = scale_and_mask(log_prob, mask=widened(layer._mask))
    return scale_and_mask(log_prob, widened(site["scale"]), widened(site["mask"]))


def log_prob_of(site: Site) -> Tensor:
    if "core_log_prob" in site:  # see supports.holds_shares
        log_prob = _through_layers(site["fn"], site["core_log_prob"])
    else:
        log_prob = site["fn"].log_prob(site["value"], *site["args"], **site["kwargs"])
    if is_data(site) and tensor_bounds(site):
        # Without validation, Pareto and its like give a finite density beyond their bounds.
        log_prob = torch.where(outside_support(site), -math.inf, log_prob)
    if is_imputed(site):
        # Its masked entries feed nothing and would drift for ever; their own law holds them.
        return torch.where(site["mask"], site["scale"] * log_prob, log_prob)
    return scale_and_mask(log_prob, site["scale"], site["mask"])


def _through_layers(distribution: Any, log_prob: Tensor) -> Tensor:
    for layer in reversed(_layers(distribution)):
        if isinstance(layer, Independent):
            log_prob = sum_rightmost(log_prob, layer.reinterpreted_batch_ndims)
        elif isinstance(layer, MaskedDistribution):
            log_prob = scale_and_mask(log_prob, mask=layer._mask)
    return log_prob


def is_derived(site: Site) -> bool:
    """Whether the site is a `pyro.deterministic` one, or a latent that a reparam has replaced."""
    return (
        site["is_observed"]
        and isinstance(core_of(site["fn"]), dist.Delta)
        and (any(getattr(layer, "_mask", None) is False for layer in _layers(site["fn"])))
    )


def is_data(site: Site) -> bool:
    return site["is_observed"] and not (site_is_factor(site) or is_derived(site))


def is_imputed(site: Site) -> bool:
    """Whether it is the continuous latent that ``obs_mask`` makes for the missing data."""
    return (
        site["name"].endswith("_unobserved")
        and isinstance(site["mask"], Tensor)
        and not (site["is_observed"] or site["fn"].has_enumerate_support)
    )


def _support(site: Site) -> Any:
    try:
        support = core_of(site["fn"]).support
    except NotImplementedError:
        return None
    return None if support is None or constraints.is_dependent(support) else support


def tensor_bounds(site: Site) -> list[Tensor]:
    return bounds_of(_support(site))


def bounds_of(support: Any) -> list[Tensor]:
    """Those that are parameters, and so may depend on latents."""
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    bounds = [getattr(support, side, None) for side in ("lower_bound", "upper_bound")]
    return [bound for bound in bounds if isinstance(bound, Tensor)]


def outside_support(site: Site) -> Tensor:
    """For each element of the site's batch, whether unmasked data lies outside the support."""
    layers = _layers(site["fn"])
    support, value = _support(site), site["value"]
    is_waived = layers[-1]._validate_args is False
    if support is None or is_waived or isinstance(layers[-1], _ACCEPT_NAN):
        return torch.zeros((), dtype=torch.bool, device=value.device)
    is_outside = ~support.check(value)
    for layer in reversed(layers):
        if isinstance(layer, MaskedDistribution):
            is_outside = is_outside & layer._mask
        elif isinstance(layer, Independent):
            for _ in range(min(layer.reinterpreted_batch_ndims, is_outside.ndim)):
                is_outside = is_outside.any(-1)
    return is_outside if site["mask"] is None else is_outside & site["mask"]


_ACCEPT_NAN = (dist.NanMaskedNormal, dist.NanMaskedMultivariateNormal)


def check_subsampling(site: Site) -> None:
    subsample = site["fn"]
    if subsample.subsample_size is not None and subsample.subsample_size < subsample.size:
        raise UnsupportedModel(
            f"Plate {site['name']!r} subsamples its data, which makes the potential random. "
            "Remove subsample_size."
        )


def check_data(site: Site, has_discrete_latents: bool) -> None:
    if not isinstance(site["value"], Tensor):
        raise UnsupportedModel(
            f"Site {site['name']!r} observes a {type(site['value']).__name__}. "
            "Convert it with torch.as_tensor."
        )
    if site["value"].requires_grad or not outside_support(site).any():
        return
    if site["value"].isnan().any():
        raise UnsupportedModel(
            f"Site {site['name']!r} observes NaN. Drop those rows, or mask them with "
            "poutine.mask and fill them with nan_to_num."
        )
    if not any(bound.requires_grad or has_discrete_latents for bound in tensor_bounds(site)):
        raise UnsupportedModel(
            f"Site {site['name']!r} observes data outside the support of its "
            f"{type(_layers(site['fn'])[-1]).__name__} distribution, {_support(site)}. Correct "
            "the data or the distribution, or give it validate_args=False if this is meant."
        )

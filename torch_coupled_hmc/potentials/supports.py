"""From unconstrained values to a site's support, where torch's own map is missing or loses mass."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import (
    Beta,
    Dirichlet,
    Transform,
    VonMises,
    biject_to,
    constraints,
    transforms,
)
from torch.nn.functional import logsigmoid, pad

from . import guards
from .log_probs import bounds_of
from .pyro_sites import Site, UnsupportedModel, core_of


class Bijections(NamedTuple):
    """How the latent sites are mapped from the unconstrained space.

    Attributes:
        transforms: The user's own, which lead the other way, as in Pyro.
        maps_real_supports: Whether to use `onto_real_support` where it applies. If not, a chain
            meets a wall at the edge of the real support.
    """

    transforms: Mapping[str, Transform]
    maps_real_supports: bool


def onto_real_support(site: Site) -> Transform | None:
    """A bijection for a `TransformedDistribution` that declares more support than it has.

    None for any other site, and where some transform is no bijection.
    """
    base, chain = core_of(site["fn"]), list[Transform]()
    while _declares_its_last_image(base):
        chain = guards.flat_transforms(base.transforms) + chain
        base = core_of(base.base_dist)
    support = guards.support_of(base)
    if support is None or support.is_discrete or not all(each.bijective for each in chain):
        return None
    images = [support, *(each.codomain for each in chain)]
    if not any(_is_narrower(image, each.domain) for image, each in zip(images, chain)):
        return None
    try:
        return transforms.ComposeTransform([biject_to(support), *chain])
    except NotImplementedError:
        return None


def _declares_its_last_image(law: Any) -> bool:
    plain = torch.distributions.TransformedDistribution
    is_transformed = isinstance(law, plain)
    return is_transformed and type(law).support is plain.support and "support" not in vars(law)


def _is_narrower(image: Any, domain: Any) -> bool:
    """Whether the `image` lacks some of the `domain`, other than an end point."""
    image, domain = guards.innermost(image), guards.innermost(domain)
    if image is domain or image is constraints.real:
        return False
    if bounds_of(image) or bounds_of(domain) or image.event_dim != domain.event_dim:
        return True
    return guards.bounds_on_entries(image) != guards.bounds_on_entries(domain)


def bijection_for(site: Site) -> Transform:
    if is_angular(site["fn"]):
        return Angle()
    support = None
    try:
        support = _without_infinite_ends(_without_mixtures(site["fn"].support), site)
        return biject_to(support)
    except NotImplementedError:
        if getattr(support, "is_discrete", False):
            problem = "is discrete with no finite support to sum over. Bound it (Categorical)"
        elif support is None:
            problem = "declares no support, and so has no bijection. Pass one in transforms"
        else:
            problem = f"has a support, {support}, with no bijection. Pass one in transforms"
        raise UnsupportedModel(
            f"Latent site {site['name']!r} {problem}, or rewrite the model without it."
        ) from None


def _without_mixtures(support: Any) -> Any:
    """A mixture has its components' support, if they share one, but torch gives it no bijection."""
    if isinstance(support, constraints.independent):
        base = _without_mixtures(support.base_constraint)
        if base is not support.base_constraint:
            return constraints.independent(base, support.reinterpreted_batch_ndims)
    elif isinstance(support, constraints.MixtureSameFamilyConstraint) and not bounds_of(support):
        return _without_mixtures(support.base_constraint)
    return support


def _without_infinite_ends(support: Any, site: Site) -> Any:
    """torch would stretch the unit interval by infinity."""
    if isinstance(support, constraints.independent):
        base = _without_infinite_ends(support.base_constraint, site)
        is_kept = base is support.base_constraint
        return (
            support if is_kept else constraints.independent(base, support.reinterpreted_batch_ndims)
        )
    # A Uniform's ends are finite, and asking would make a branch of them.
    is_uniform = isinstance(core_of(site["fn"]), torch.distributions.Uniform | dist.AffineBeta)
    if is_uniform or not isinstance(support, constraints.interval):
        return support
    lower, upper = support.lower_bound, support.upper_bound
    is_open = [bool(torch.as_tensor(end).isinf().all()) for end in (lower, upper)]
    if is_open[1]:
        return constraints.real if is_open[0] else constraints.greater_than(lower)
    return constraints.less_than(upper) if is_open[0] else support


def is_angular(distribution: Any) -> bool:
    core = core_of(distribution)
    if isinstance(core, torch.distributions.MixtureSameFamily):
        return is_angular(core.component_distribution)
    return isinstance(core, VonMises | dist.SineBivariateVonMises | dist.SineSkewed)


class Angle(Transform):
    """The direction of a point in the plane, whose radius is an independent log-normal variable.

    On the whole line a periodic density has no finite mass, and an interval would split any mode
    that lies across its ends. The radius's density stands where the Jacobian would.
    """

    domain, codomain = constraints.real_vector, constraints.real
    _WIDTH = 0.2

    def _call(self, free: Tensor) -> Tensor:
        return torch.atan2(free[..., 1], free[..., 0])

    def _inverse(self, angle: Tensor) -> Tensor:
        return on_unit_circle(angle) * (self._WIDTH * torch.randn_like(angle)).exp()[..., None]

    def log_abs_det_jacobian(self, free: Tensor, angle: Tensor) -> Tensor:
        log_radius = free.square().sum(-1).log() / 2
        constant = math.log(self._WIDTH * math.sqrt(2 * math.pi))
        return -((log_radius / self._WIDTH).square() / 2 + 2 * log_radius + constant)

    def inverse_shape(self, shape: Any) -> torch.Size:
        return torch.Size([*shape, 2])


def on_unit_circle(angle: Tensor) -> Tensor:
    return torch.stack([angle.cos(), angle.sin()], -1)


def is_simplex(bijection: Transform) -> bool:
    while isinstance(bijection, transforms.IndependentTransform):
        bijection = bijection.base_transform
    return isinstance(bijection, transforms.StickBreakingTransform)


def log_shares_at(free: Tensor) -> Tensor:
    """The logarithm of torch's stick-breaking bijection, without its rounding."""
    logits = free - _log_sticks_left(free)
    return pad(logsigmoid(logits), (0, 1)) + pad(logsigmoid(-logits).cumsum(-1), (1, 0))


def free_of_log_shares(log_shares: Tensor) -> Tensor:
    logits = log_shares[..., :-1] - log_shares[..., 1:].flip(-1).logcumsumexp(-1).flip(-1)
    return logits + _log_sticks_left(logits)


def _log_sticks_left(free: Tensor) -> Tensor:
    return torch.arange(free.shape[-1], 0, -1, dtype=free.dtype, device=free.device).log()


def holds_shares(site: Site) -> bool:
    """Whether the site is a Beta or a Dirichlet, which can have much mass closer to the edge than
    a float can be. Its density is then taken from the logs of its shares, which never round away.
    """
    core = core_of(site["fn"])
    return any(
        getattr(type(core), "log_prob", None) is family.log_prob and core.support is family.support
        for family in (Beta, Dirichlet)
    )


def shares_at(site: Site, free: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The value that torch's bijection stands for, its log Jacobian, and its log density."""
    core, limits = core_of(site["fn"]), torch.finfo(free.dtype)
    if isinstance(core, Beta):
        first, second = core.concentration1, core.concentration0
        log_share, log_rest = logsigmoid(free), logsigmoid(-free)
        log_beta = first.lgamma() + second.lgamma() - (first + second).lgamma()
        log_density = (first - 1) * log_share + (second - 1) * log_rest - log_beta
        log_density = guards.without_density(log_density, guards.bad_parameters(core))
        return free.sigmoid().clamp(limits.tiny, 1 - limits.eps), log_share + log_rest, log_density
    log_shares, weights = log_shares_at(free), core.concentration
    log_beta = weights.lgamma().sum(-1) - weights.sum(-1).lgamma()
    log_density = ((weights - 1) * log_shares).sum(-1) - log_beta
    log_density = guards.without_density(log_density, guards.bad_parameters(core))
    return log_shares.exp().clamp(min=limits.tiny), log_shares, log_density

"""Distributions whose value is a location plus a scale times noise of a fixed distribution."""

import math
from typing import Any, NamedTuple

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor
from torch import distributions as torch_dist

from .sites import Site, core_of, masks_of

_KINDS = (
    torch_dist.Normal,
    torch_dist.LogNormal,
    torch_dist.StudentT,
    torch_dist.Cauchy,
    torch_dist.Laplace,
    torch_dist.Gumbel,
    dist.Logistic,
    dist.SoftLaplace,
    torch_dist.MultivariateNormal,
)


class Family(NamedTuple):
    """The distribution of a site's unconstrained value, which is the logarithm for a log-normal.

    Attributes:
        kind: The class in `_KINDS` whose density the site has.
        distribution: The site's distribution, without its wrappers.
        loc: The location.
        scale: The scale. For a multivariate normal, it is the diagonal of the Cholesky factor.
        mixing: The part of that Cholesky factor below the diagonal, or None for any other kind.
    """

    kind: Any
    distribution: Any
    loc: Tensor
    scale: Tensor
    mixing: Tensor | None

    @property
    def has_kink(self) -> bool:
        """Whether the gradient of the log density jumps at the location."""
        return self.kind is torch_dist.Laplace

    @property
    def has_gaussian_noise(self) -> bool:
        """Whether each element's noise is standard normal, and moves that element alone."""
        return self.kind in (torch_dist.Normal, torch_dist.LogNormal)

    def fits(self, value: Tensor) -> bool:
        """Return whether the parameters broadcast to the shape of `value`.

        Parameters that depend on a discrete site do not, as they have an axis for its values.
        """
        return np.broadcast_shapes(self.loc.shape, self.scale.shape, value.shape) == value.shape

    def log_prob(self, noise: Tensor, value: Tensor) -> Tensor:
        """Return the site's log density at the unconstrained `value`, computed from its `noise`.

        The noise is exact even where `value` has rounded to `loc`.
        """
        if self.mixing is not None:
            noise_log_prob = -(noise.square() + math.log(2 * math.pi)) / 2
            return (noise_log_prob - self.scale.log()).sum(-1)
        log_prob = self._noise_distribution(noise).log_prob(noise) - self.scale.log()
        if self.kind is torch_dist.LogNormal:
            return log_prob - value
        return log_prob

    def _noise_distribution(self, like: Tensor) -> Any:
        """Return the univariate distribution of the noise, which has location 0 and scale 1."""
        loc = like.new_zeros(())
        scale = like.new_ones(())
        if self.kind is torch_dist.StudentT:
            return torch_dist.StudentT(self.distribution.df, loc, scale)
        if self.kind is torch_dist.LogNormal:
            return torch_dist.Normal(loc, scale)
        return self.kind(loc, scale)

    def noise_of(self, value: Tensor, diagonal: Tensor, row_weights: Tensor | float = 1) -> Tensor:
        """Return the noise that solves ``(diagonal + row_weights * mixing) noise = value``."""
        if self.mixing is None:
            return value / diagonal
        weights = torch.as_tensor(row_weights, dtype=value.dtype, device=value.device)
        factor = weights[..., None] * self.mixing + diagonal.diag_embed()
        solution = torch.linalg.solve_triangular(factor, value[..., None], upper=False)
        return solution[..., 0]

    def location_given(self, noise: Tensor) -> Tensor:
        """Return the location of each element, given the noise of the elements before it."""
        if self.mixing is None:
            return self.loc
        shift = self.mixing @ noise[..., None]
        return self.loc + shift[..., 0]


def family_of(site: Site) -> Family | None:
    """Return the site's location-scale family.

    The result is None for any other distribution, for a subclass with a density or a support of its
    own, and for a masked site.
    """
    core = core_of(site["fn"])
    kind = _kind_of(core)
    if kind is None or masks_of(site):
        return None
    if kind is not torch_dist.MultivariateNormal:
        return Family(kind=kind, distribution=core, loc=core.loc, scale=core.scale, mixing=None)
    factor = core.scale_tril
    return Family(
        kind=kind,
        distribution=core,
        loc=core.loc,
        scale=factor.diagonal(0, -2, -1),
        mixing=factor.tril(-1),
    )


def _kind_of(distribution: Any) -> Any:
    """Return the class in `_KINDS` whose density and support the distribution has, or None."""
    for kind in _KINDS:
        if not isinstance(distribution, kind):
            continue
        if type(distribution).log_prob is kind.log_prob and distribution.support is kind.support:
            return kind
    return None


def is_normal(site: Site) -> bool:
    family = family_of(site)
    return family is not None and family.kind is torch_dist.Normal


def is_centrable(site: Site) -> bool:
    """Return whether the site's family has a kink, or a scale that depends on a latent.

    The caller must have made the latents require gradients, which is how the dependence shows.
    """
    family = family_of(site)
    if family is None:
        return False
    return family.scale.requires_grad or family.has_kink

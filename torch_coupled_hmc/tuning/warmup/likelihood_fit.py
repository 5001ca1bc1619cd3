"""Approximate the likelihood of each element's effect by a Gaussian, for adaptive centring."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ...potentials.centring import Parents
from ...potentials.layout import Layout
from ...randomness import normal
from .. import thresholds


class NoiseDraws(NamedTuple):
    """Draws ``[n, d]`` of each element's noise, and the potential's gradient with respect to it.

    Attributes:
        is_scaled: ``[d]``, whether the noise is Gaussian, with an effect whose scale varies.
        can_adapt: Whether that scale varies widely.
    """

    noise: Tensor
    slopes: Tensor
    parents: Parents
    is_scaled: Tensor
    can_adapt: Tensor

    @classmethod
    def of(cls, points: Tensor, slopes: Tensor, parents: Parents) -> "NoiseDraws":
        """Return them for the model's own `points`."""
        scale = parents.effect_scale.abs()
        can_adapt = scale.std(0) > thresholds.LEAST_ADAPTED_VARIATION * scale.mean(0)
        return cls(parents.noise_at(points), slopes, parents, (scale != scale[0]).any(0), can_adapt)

    @property
    def effects(self) -> Tensor:
        return self.parents.effect_loc + self.parents.effect_scale * self.noise


class Likelihood(NamedTuple):
    """The negative log likelihood of each effect: its curvature, and its slope at one point.

    Attributes:
        is_entangled: Whether the data see a site's effects only in combination, as with the steps
            of a random walk. They then hold a few combinations tightly, and no single effect.
    """

    curvature: Tensor
    effect: Tensor
    slope: Tensor
    is_entangled: Tensor

    def with_precision(self, fraction: float) -> tuple[Tensor, Tensor]:
        """Return `Centring.precision` and `pull`, for a fraction of the curvature."""
        precision = fraction * self.curvature
        return precision, (precision * self.effect - self.slope).where(precision > 0, 0)


def fit_likelihood(
    draws: NoiseDraws, slopes_at: Callable[[Tensor], Tensor], layout: Layout, generator: Generator
) -> Likelihood:
    """Return the likelihood of each effect, given all others and averaged over the draws.

    `slopes_at` gives the draws' slopes after their noise has changed by its argument. The draws
    alone would not show the curvature, as most elements never have a large scale in them.
    """
    scale = draws.parents.effect_scale
    effects = draws.effects
    # One size for a whole site, or its large effects would drown the response of the small ones.
    sizes = _site_medians(effects.std(0), layout)
    signs = normal(effects, generator).sign()
    nudges = (signs * thresholds.EFFECT_NUDGE * sizes / scale).clamp(-1, 1).nan_to_num(0)
    nudges = nudges.where(draws.is_scaled, 0)

    # The noise's prior adds the noise itself to a slope. The rest is the likelihood's.
    forces = (draws.slopes - draws.noise) / scale
    responses = (slopes_at(nudges) - draws.slopes - nudges) / scale
    curvatures = responses / (scale * nudges)
    weights = (scale * nudges).square().where((forces + curvatures).isfinite(), 0)
    weights = (weights / weights.sum(0)).nan_to_num(0)

    def mean(values: Tensor) -> Tensor:
        return (weights * values).where(weights > 0, 0).sum(0)

    curvature = mean(curvatures)
    squared_errors = mean(weights * (curvatures - curvature).square())
    # A response scatters as much as the other effects' nudges bear on it.
    scatter = mean((curvatures - curvature).square()).sqrt()
    curvature = _pooled(curvature, squared_errors, layout).clamp(min=0)
    entanglement = _site_medians(scatter, layout) / _site_medians(curvature, layout)
    is_entangled = entanglement.nan_to_num(0, 0) > thresholds.ENTANGLEMENT
    return Likelihood(
        curvature.where(draws.can_adapt, 0), mean(effects), mean(forces), is_entangled
    )


def _site_medians(values: Tensor, layout: Layout) -> Tensor:
    """Return, for each element, the median of the values in its site."""
    sites = values.split([len(span) for span in layout.spans])
    return torch.cat([site.median().expand_as(site) for site in sites])


def _pooled(estimates: Tensor, squared_errors: Tensor, layout: Layout) -> Tensor:
    """Return the estimates, each drawn towards its site's mean as far as its error warrants."""
    parts = []
    for span in layout.spans:
        values = estimates[span.start : span.stop]
        errors = squared_errors[span.start : span.stop]
        between = (values.var(correction=0) - errors.mean()).clamp(min=0)
        parts.append(values.lerp(values.mean(), (errors / (errors + between)).nan_to_num(0)))
    return torch.cat(parts)

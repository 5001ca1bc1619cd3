"""Run a Pyro model in the coordinates of a `Centring`."""

import contextlib
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform

from ..compiler import Affine, AffineUses, BatchedFunction
from ..potentials.centring import Centring, Parents
from ..potentials.density import Density
from ..potentials.layout import Point
from ..trees import tensors
from .density import ModelDensity
from .families import Family, family_of
from .handlers import Substitute
from .sites import Site

# Keeps a softening of zero from giving 0 / 0. Arbitrary, but within the range of float32.
_SMALLEST_DIVISOR = 1e-30


class _Finished(BaseException):
    """Ends a model whose remainder is not needed, and may take long.

    It is no `Exception`, so that an `except` in the model does not catch it.
    """


def rescalings_of(density: Density, potential: BatchedFunction) -> AffineUses:
    """Return the effects of the sites that were non-centred by hand, as in ``mu + tau * z``.

    They depend on no site that a centring may change, and so are the same in every chart.
    """
    spans = _spans_of(density)
    noises = {name: spans[name] for name in density.noise_names}
    return AffineUses(potential, noises, barred=[spans[name] for name in density.centrable_names])


def can_take(density: Density, rescalings: AffineUses, centring: Centring) -> bool:
    """Return whether each site that the centring adapts still has an effect to adapt to."""
    if centring.precision is None:
        return True
    known = {*density.centrable_names, *rescalings.names}
    others = [span for name, span in _spans_of(density).items() if name not in known]
    return not any(centring.precision[span.start : span.stop].any() for span in others)


def _spans_of(density: Density) -> dict[str, range]:
    return dict(zip(density.layout.names or (), density.layout.spans))


class _Visit(Substitute):
    """Passes each site in `names` to `visit`. With `stops`, the model ends after the last one."""

    def __init__(
        self,
        model: ModelDensity,
        position: Tensor,
        names: Iterable[str],
        rescalings: dict[str, Affine],
        stops: bool,
    ) -> None:
        super().__init__(model.bijections, model.free_sites(position))
        self._stops = stops
        self._waiting = set(names)
        self._rescalings = rescalings

    def continuous(self, site: Site, bijection: Transform) -> Tensor:
        name = site["name"]
        if name in self._waiting and name in self.unused:
            self._waiting.remove(name)
            family = family_of(site)
            free = self.unused[name]
            if family is not None and family.fits(free):
                self.visit(site, family, free)
            if self._stops and not self._waiting:
                raise _Finished
        return super().continuous(site, bijection)

    def visit(self, site: Any, family: Family, free: Tensor) -> None:
        """Handle a site, whose coordinates in the position are `free`."""
        raise NotImplementedError

    def effect_of(self, name: str, family: Family, free: Tensor) -> tuple[Tensor, Tensor]:
        """Return the site's `Parents.effect_loc` and `Parents.effect_scale`."""
        if name not in self._rescalings:
            return family.loc, family.scale
        shift, factor = (part.reshape(free.shape).to(free) for part in self._rescalings[name])
        return shift + factor * family.loc, factor * family.scale


def _flatten_over(model: ModelDensity, by_site: dict[str, Tensor], default: Tensor) -> Tensor:
    """Return a flat vector with the values in `by_site`, and those of `default` for other sites."""
    parts: Any = model.layout.unflatten(default)
    replaced = {name: value.to(default).expand_as(parts[name]) for name, value in by_site.items()}
    return model.layout.flatten(parts | replaced)


class _ReadParents(_Visit):
    """Notes the `Parents` of each site that a centring may change."""

    def __init__(self, model: ModelDensity, rescalings: AffineUses, position: Tensor) -> None:
        names = [*model.centrable_names, *rescalings.names]
        super().__init__(model, position, names, rescalings(position), stops=True)
        self.parents: dict[str, Parents] = {}

    def visit(self, site: Any, family: Family, free: Tensor) -> None:
        name = site["name"]
        noise = family.noise_of(free - family.loc, family.scale)
        effect_loc = free.new_zeros(())
        effect_scale = free.new_zeros(())
        if family.has_gaussian_noise:
            effect_loc, effect_scale = self.effect_of(name, family, free)
        self.parents[name] = Parents(
            loc=family.location_given(noise),
            log_scale=family.scale.log(),
            has_kink=free.new_tensor(family.has_kink),
            effect_loc=effect_loc,
            effect_scale=effect_scale,
        )


def parents_at(model: Any, rescalings: AffineUses, position: Tensor) -> Tensor:
    """Return the flat `Parents` of a point in the model's own coordinates."""
    reader = _ReadParents(model, rescalings, position)
    with contextlib.suppress(_Finished):
        model.run(reader, position)
    fields = [
        {name: getattr(parents, field) for name, parents in reader.parents.items()}
        for field in Parents._fields
    ]
    flat_fields = [_flatten_over(model, field, torch.zeros_like(position)) for field in fields]
    return torch.cat(flat_fields)


class _Recentre(_Visit):
    """Takes the position to be in partly non-centred coordinates, and gives the model its own.

    Attributes:
        own_values: The value of each changed site in the model's own unconstrained coordinates.
    """

    def __init__(self, density: "CentredDensity", position: Tensor, stops: bool) -> None:
        names = density.site_centrings
        rescalings = {} if density.centring.precision is None else density.rescalings(position)
        super().__init__(density.model, position, names, rescalings, stops)
        self._site_centrings = density.site_centrings
        self.own_values: dict[str, Tensor] = {}

    def visit(self, site: Any, family: Family, free: Tensor) -> None:
        name = site["name"]
        centring = self._site_centrings[name]
        weight = centring.weights.to(free)
        softening = centring.softening.to(free)
        log_scale = family.scale.log()
        offset = free - weight * family.loc
        partial_scale = (weight * log_scale).exp()
        noise = family.noise_of(offset, partial_scale, row_weights=weight)
        log_jacobian = ((1 - weight) * log_scale).expand_as(free)
        if centring.precision is not None:
            mean, precision = centring.conditional_noise(*self.effect_of(name, family, free))
            noise = mean.to(free) + noise / precision.to(free).sqrt()
            log_jacobian = log_jacobian - precision.to(free).log() / 2
        value = family.location_given(noise) + family.scale * noise
        self.unused[name] = value
        self.own_values[name] = value
        self.log_jacobians.append(log_jacobian.sum())
        site["core_log_prob"] = family.log_prob(noise, value)
        if family.has_kink:
            self.log_jacobians.append(_softening_term(noise, softening))


def _softening_term(noise: Tensor, softening: Tensor) -> Tensor:
    """Return a zero whose gradient turns that of a kink into a parabola's, within `softening`."""
    depth = (softening - noise.abs()).clamp(min=0)
    excess = depth.square() / (2 * softening).clamp(min=_SMALLEST_DIVISOR)
    return (excess.detach() - excess).sum()


class CentredDensity(Density):
    """The same posterior as `model`, over the partly non-centred coordinates of `centring`.

    Attributes:
        site_centrings: The part of `centring` for each site that it changes, in the site's shape.
    """

    def __init__(self, model: Any, rescalings: AffineUses, centring: Centring) -> None:
        self.model: ModelDensity = model
        self.rescalings = rescalings
        self.centring = centring
        self.name = model.name
        self.layout = model.layout
        self.placement = model.placement
        self.device = model.device
        self.dtype = model.dtype
        self.constrained_spans = model.constrained_spans
        self.simplex_names = model.simplex_names
        fields = [model.layout.unflatten(field) for field in tensors(centring)]
        self.site_centrings: dict[str, Centring] = {}
        for name in (*model.centrable_names, *rescalings.names):
            of_site = Centring(*(field[name] for field in fields)).simplified()
            if of_site.is_changed.any():
                self.site_centrings[name] = of_site

    def potential(self, position: Tensor) -> Tensor:
        recentre = _Recentre(self, position, stops=False)
        trace = self.model.run(recentre, position)
        return self.model.potential_of(trace, recentre)

    def to_own(self, position: Tensor) -> Tensor:
        recentre = _Recentre(self, position, stops=True)
        with contextlib.suppress(_Finished):
            self.model.run(recentre, position)
        return _flatten_over(self.model, recentre.own_values, default=position)

    def constrain(self, position: Tensor) -> Point:
        return self.model.constrain(self.to_own(position))

    def with_sample(self, position: Tensor) -> tuple[Tensor, Point]:
        recentre = _Recentre(self, position, stops=False)
        trace = self.model.run(recentre, position)
        return self.model.potential_of(trace, recentre), self.model.sample_of(trace, position)

    def from_sample(self, sample: Any) -> Tensor:
        own_position = self.model.from_sample(sample)
        parents = parents_at(self.model, self.rescalings, own_position)
        return self.centring.from_own(own_position, parents).detach()

    @property
    def own(self) -> Density:
        return self.model

    def refresh(self) -> None:
        self.model.refresh()

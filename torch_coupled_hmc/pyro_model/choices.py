"""The finite choices that a model sums over, and its density with some of them held at a value.

A choice is a discrete latent site, or the component of a latent `MixtureSameFamily`. Holding one
keeps only that term of the sum, so the held densities of all its values add up to the model's.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import MixtureSameFamily

from ..compiler import BatchedFunction
from ..potentials.chart import Chart
from ..potentials.density import Density
from ..potentials.potential import Potential
from . import sites
from .density import ModelDensity
from .enumeration import Enumerated
from .handlers import Substitute
from .recentring import CentredDensity

# In place of a value: the element stays summed out.
FREE = -1


class Choice(NamedTuple):
    """One site's choices, of which each row of a plate has its own.

    Attributes:
        shape: The shape of the rows, as they lie in the site's log density.
        family: A key that is equal for the sites of one Markov chain, or of one loop over a plate.
        dependants: The continuous latent sites whose distribution it selects, or whose rows it
            shares.
    """

    name: str
    shape: tuple[int, ...]
    num_values: int
    family: tuple[str, ...]
    dependants: tuple[str, ...]

    @property
    def num_elements(self) -> int:
        return math.prod(self.shape)


def choices_of(density: Density) -> list[Choice]:
    """Return the choices with several values. Only a Pyro model shows any."""
    if not isinstance(density, ModelDensity):
        return []
    with density.placement.user_code(), torch.no_grad():
        substitute = Substitute(density.bijections, density.free_sites(density.example))
        trace = density.run(substitute, density.example)
        latents = {name: trace.nodes[name] for name in density.layout.names or ()}
        # The discrete sites on which each latent site's density depends.
        parents: dict[str, Sequence[str]] = dict.fromkeys(latents, ())
        if density.discrete_names:
            enumerated = Enumerated(trace, density.discrete_names, density.plate_nesting)
            log_probs = density.log_probs(trace)
            parents = {name: enumerated.term(name, log_probs[name]).names for name in latents}
        found = [
            _discrete_choice(trace.nodes[name], latents, parents) for name in density.discrete_names
        ]
        for name, site in latents.items():
            if isinstance(sites.core_of(site["fn"]), MixtureSameFamily) and not parents[name]:
                found.append(_mixture_choice(name, site))
    return [choice for choice in found if choice.num_values > 1 and choice.num_elements]


def _discrete_choice(
    site: sites.Site, latents: dict[str, sites.Site], parents: dict[str, Sequence[str]]
) -> Choice:
    """Return the choice of a discrete site's value."""
    name = site["name"]
    frames = site["cond_indep_stack"]
    plate_sizes = {frame.dim: frame.size for frame in frames if frame.vectorized}
    row_axes = range(site["infer"]["_enumerate_dim"] + 1, 0)
    is_markov = "_markov_scope" in site["infer"]
    loops = tuple(frame.name for frame in frames if not frame.vectorized)
    family: tuple[str, ...]
    if is_markov:
        family = ()
    elif loops:
        family = loops
    else:
        family = (name,)

    def shares_rows_with(latent: sites.Site) -> bool:
        return not is_markov and not set(frames).isdisjoint(latent["cond_indep_stack"])

    dependants = [
        other
        for other, latent in latents.items()
        if name in parents[other] or shares_rows_with(latent)
    ]
    return Choice(
        name=name,
        shape=tuple(plate_sizes.get(axis, 1) for axis in row_axes),
        num_values=len(site["value"]),
        family=family,
        dependants=tuple(dependants),
    )


def _mixture_choice(name: str, site: sites.Site) -> Choice:
    """Return the choice of a latent mixture's component."""
    *shape, num_values = _log_responsibilities(site).shape
    return Choice(
        name=name, shape=tuple(shape), num_values=num_values, family=(name,), dependants=(name,)
    )


def _log_responsibilities(site: sites.Site) -> Tensor:
    """Return the log probability ``[*rows, K]`` that each component of a mixture gave the value."""
    mixture = sites.core_of(site["fn"])
    value = site["value"].unsqueeze(-1 - len(mixture.event_shape))
    terms = mixture.component_distribution.log_prob(value) + mixture.mixture_distribution.logits
    return terms - terms.logsumexp(-1, keepdim=True)


class _HeldModel(ModelDensity):
    """A model whose choices are held at `values`, which has an entry for each of their elements."""

    values: Tensor

    def __init__(self, model: Density, choices: Sequence[Choice]) -> None:
        vars(self).update(vars(model))
        self._choices = choices

    def total(self, trace: Any, log_probs: Any) -> Tensor:
        terms = dict(log_probs)
        mixture_terms: list[Tensor] = []
        parts = self.values.split([choice.num_elements for choice in self._choices])
        for choice, part in zip(self._choices, parts):
            chosen = part.reshape(choice.shape)
            places = torch.arange(choice.num_values, dtype=part.dtype, device=part.device)
            places = places.view(-1, *[1] * chosen.ndim)
            # With slack, because the compiler's checks move each input a little.
            is_held = chosen > FREE + 0.5
            is_other = is_held & ((places - chosen).abs() > 0.5)
            if choice.name in self.discrete_names:
                terms[choice.name] = torch.where(is_other, -math.inf, terms[choice.name])
            else:
                log_fractions = _log_responsibilities(trace.nodes[choice.name]).movedim(-1, 0)
                kept = torch.where(is_other, -math.inf, log_fractions)
                mixture_terms.append(kept.logsumexp(0).sum())
        return sum(mixture_terms, start=super().total(trace, terms))


class HeldPotential(Potential):
    """The potential of a chart, with the elements of some choices held at `values`.

    It serves only to fit proposals and to warn, so it cannot bias a run, and is not audited.

    Args:
        points: Some points of the chart, at which the density is finite.

    Attributes:
        values: ``[E]``, or ``[B, E]`` for each row of a batch. An entry is `FREE`, or a place in
            the support.
    """

    def __init__(self, chart: Chart, choices: Sequence[Choice], points: Tensor) -> None:
        self._whole = chart.potential
        self.density = chart.potential.density
        model = _HeldModel(self.density.own, choices)
        density: Density = model
        if isinstance(self.density, CentredDensity):
            density = CentredDensity(model, self.density.rescalings, self.density.centring)
        num_elements = sum(choice.num_elements for choice in choices)
        self.values = points.new_full([num_elements], FREE)
        sizes = [points.shape[1], len(self.values)]

        def value_and_gradient(point: Tensor) -> tuple[Tensor, Tensor]:
            position, model.values = point.split(sizes)
            value, gradient = density.value_and_gradient(position)
            return value, torch.cat([gradient, torch.zeros_like(model.values)])

        plain = density.plain._replace(
            function=value_and_gradient,
            variant="with discrete sites held",
            shapes=[(), (sum(sizes),)],
        )
        chooser = self._whole.batched.chooser
        self.batched = BatchedFunction(
            plain, self._inputs(points), chooser.limit_for_brief_use(), may_warn=chooser.may_warn
        )

    def __call__(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        self._whole.num_gradients += len(positions)
        value, gradient = self.batched(self._inputs(positions))
        return value, gradient[:, : positions.shape[1]]

    def in_float64(self, positions: Tensor) -> Tensor:
        self._whole.num_gradients += len(positions)
        return self.batched.in_float64(self._inputs(positions))

    def _inputs(self, positions: Tensor) -> Tensor:
        """Return the positions with `values` appended, so that one graph serves all values."""
        return torch.cat([positions, self.values.expand(len(positions), -1)], 1)

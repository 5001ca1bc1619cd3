"""A model, its arguments, and draws of its latent sites."""

import functools
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..compiler import Limit
from ..global_state import collection_paused
from ..potentials.layout import Layout
from ..potentials.placement import Placement
from ..potentials.random_observable import RandomObservable
from ..potentials.recipe import Recipe
from ..problem.densities import density_of
from ..problem.limits import limit_asked_for
from ..pyro_model.density import ModelDensity
from ..pyro_model.forward.conditionals import Conditionals
from ..randomness import Stream, derive_seed, make_generator
from ..results.result import Result, draws_of
from .provenance import model_of

# Arbitrary: the most points at which a function is tried before it is used on all of them.
_NUM_PROBES = 5
# Arbitrary: each point is evaluated once, so for few points compiling takes longer than it saves.
_WORTH_COMPILING = 2**15


class Fitted:
    """A Pyro model with draws of its latent sites, at which functions can be evaluated.

    `points` are flat and constrained, with the `latent_names` among the parts of `layout`.

    Attributes:
        placement: The device and dtype of the points.
        probes: A few of the points.
    """

    def __init__(
        self,
        recipe: Recipe,
        layout: Layout,
        latent_names: Collection[str],
        points: Tensor,
        result: Result | None = None,
    ) -> None:
        if recipe.model is None:
            raise TypeError(
                "This needs a Pyro model, but the kernel has a potential_fn, which has no sites. "
                "Use result.expectation, result.get_samples or result.to_arviz."
            )
        self._recipe = recipe
        self._result = result
        self.layout = layout
        self._latent_names = latent_names
        self._points = points
        self.placement = replace(recipe.placement, device=points.device, dtype=points.dtype)
        self.generator = make_generator(derive_seed(recipe.seed, Stream.ANALYSIS), points.device)
        stride = 1 + len(points) // _NUM_PROBES
        self.probes = points[::stride]

    @classmethod
    def of(cls, recipe: Recipe, result: Result) -> "Fitted":
        """Return the recipe's model with the points that the result kept."""
        kept = draws_of(result)
        if recipe.model is not None and kept.latent_names is None:
            raise ValueError("This result is of a potential_fn, but the sampler has a Pyro model.")
        return cls(
            recipe,
            layout=kept.layout,
            latent_names=kept.latent_names or (),
            points=kept.measure.points,
            result=result,
        )

    @functools.cached_property
    def same_model(self) -> ModelDensity:
        """Return the model with the run's arguments. They are checked if there is a result."""
        if self._result is not None:
            return model_of(self._recipe, self._result)
        density = density_of(self._recipe)
        assert isinstance(density, ModelDensity)
        return density

    def conditionals(self) -> Conditionals:
        """Return the conditional distributions of `same_model`, given its continuous latents."""
        model = self.same_model
        example = self.latents(self.probes[0])
        with self.placement.user_code():
            return Conditionals(model.call, model.discrete_names, example)

    def latents(self, point: Tensor) -> dict[str, Tensor]:
        """Return the value of each latent site at a flat point."""
        values: Any = self.layout.unflatten(point)
        return {name: values[name] for name in self._latent_names}

    def observable(
        self,
        function: Callable[[dict[str, Tensor]], Any],
        name: str,
        placement: Placement | None = None,
    ) -> RandomObservable:
        """Return a function of the latents as a batched function of points, run in `placement`."""
        placement = placement or self.placement
        limit = limit_asked_for(self._recipe.jit_compile)
        if len(self._points) <= _WORTH_COMPILING:
            limit = Limit("traced", "there are too few draws to repay compiling")
        probes = self.probes.to(placement.dtype or self.probes.dtype)

        @collection_paused()
        def at_point(point: Tensor) -> Any:
            return function(self.latents(point))

        observable = RandomObservable(at_point, probes, placement, name, limit)
        observable.audit_at(self._points, self.generator)
        return observable


def shaped(layout: Layout, flat: Tensor, dtype: torch.dtype) -> Any:
    """Return `flat` in `dtype`, split into the sites of `layout`."""
    return layout.unflatten(flat.to(dtype))

"""A model, its arguments, and draws of its latent sites."""

import functools
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

from torch import Tensor

from ..estimation.measure import SignedMeasure
from ..execution.origin import SUMMED_OUT, first_difference
from ..potentials.layout import Layout
from ..potentials.predictive import Forward
from ..potentials.problem import Problem
from ..potentials.pyro_model import ModelCall, ModelDensity
from ..potentials.random_observable import RandomObservable
from ..potentials.recipe import Recipe
from ..randomness import Stream, derive_seed, make_generator
from ..results.result import Result, contents_of, draws_of

_NUM_PROBES = 5


class Fitted:
    """`points` are flat and constrained, with the `latent_names` among the parts of `layout`."""

    def __init__(
        self,
        recipe: Recipe,
        layout: Layout,
        latent_names: Collection[str],
        points: Tensor,
        result: Result | None = None,
    ) -> None:
        self._recipe, self._result = recipe, result
        self.layout, self._latent_names, self._points = layout, latent_names, points
        self.placement = replace(recipe.placement, device=points.device, dtype=points.dtype)
        self.generator = make_generator(derive_seed(recipe.seed, Stream.ANALYSIS), points.device)
        self._probes = points[:: 1 + len(points) // _NUM_PROBES]
        if recipe.model is None:
            raise TypeError(
                "This needs a Pyro model, but the kernel has a potential_fn, which has no sites. "
                "Use result.expectation, result.get_samples or result.to_arviz."
            )
        self._call: ModelCall = self.placement.convert(
            ModelCall(recipe.model, recipe.args, recipe.kwargs)
        )

    @classmethod
    def of(cls, recipe: Recipe, result: Result) -> "Fitted":
        measure, layout, latent_names = draws_of(result)
        if recipe.model is not None and latent_names is None:
            raise ValueError("This result is of a potential_fn, but the sampler has a Pyro model.")
        return cls(recipe, layout, latent_names or (), measure.points, result)

    @property
    def measure(self) -> SignedMeasure:
        assert self._result is not None
        return draws_of(self._result)[0]

    @functools.cached_property
    def _problem(self) -> Problem:
        if self._result is None:
            return Problem(self._recipe)
        return problem_of(self._recipe, self._result)

    def same_model(self) -> ModelDensity:
        """With the arguments of the run, which it checks."""
        density = self._problem.density
        assert isinstance(density, ModelDensity)
        return density

    def forward(self, replicates: bool = False) -> Forward:
        if replicates:
            summed_out = self.same_model().discrete_names
        else:  # a result of an earlier release does not say, and its discrete sites are reported
            summed_out = contents_of(self._result)[2].get(SUMMED_OUT, []) if self._result else []
        with self.placement.user_code():
            return Forward(
                self._call, self.layout, self._latent_names, summed_out, self._probes[0], replicates
            )

    def observable(self, function: Callable[[Tensor], Any], name: str) -> RandomObservable:
        limit = "traced" if self._recipe.jit_compile is False else "compiled"
        observable = RandomObservable(function, self._probes, self.placement, name, limit)
        observable.audit_at(self._points, self.generator)
        return observable

    def named(self, point: Tensor) -> Any:
        return self.layout.unflatten(point)

    def shaped(self, layout: Layout, flat: Tensor) -> Any:
        return layout.unflatten(flat.to(self._points.dtype))


def problem_of(recipe: Recipe, result: Result) -> Problem:
    """It must be the one that the result is of."""
    origin, dtype = contents_of(result)[2], result.meeting_times.dtype
    problem = Problem(recipe, origin.get("limits"))
    if problem.density.dtype != dtype:
        placement = replace(recipe.placement, dtype=dtype)
        problem = Problem(replace(recipe, placement=placement), origin.get("limits"))
    if first_difference(
        {name: origin[name] for name in ("model", "model or data")}, problem, False
    ):
        raise ValueError(
            "This result is of another model, or of other data. Pass the arguments of the run that "
            "made it; only predict takes new ones."
        )
    return problem

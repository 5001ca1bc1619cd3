"""Recover the model and the data of the run that made a result."""

import functools
import warnings
from collections.abc import Collection
from dataclasses import replace

from ..exceptions import SlowPathWarning
from ..execution import arguments
from ..execution.origin import (
    as_in,
    first_difference,
    has_same_data,
    is_plainly_the_same,
)
from ..potentials.placement import Placement
from ..potentials.recipe import Recipe
from ..problem.densities import density_of
from ..problem.problem import Problem
from ..pyro_model.density import ModelCall, ModelDensity
from ..results import origin_keys as keys
from ..results.result import Result, contents_of


def problem_of(recipe: Recipe, result: Result, with_h: bool = False) -> Problem:
    """Return the recipe's problem, or raise `ValueError` if the result is of another problem."""
    origin = contents_of(result).origin
    dtype = result.meeting_times.dtype
    recipe = as_in(origin, recipe)
    problem = Problem(recipe, origin.get(keys.LIMITS))
    if problem.density.dtype != dtype:
        placement = replace(recipe.placement, dtype=dtype)
        problem = Problem(replace(recipe, placement=placement), origin.get(keys.LIMITS))
    if first_difference(origin, problem, False, only=(keys.LAYOUT, keys.POTENTIAL)):
        raise ValueError(
            "This result is of another model, or of other data or parameter values. Pass the "
            "arguments of the run that made it; only predict takes new ones. After a change of "
            "data or parameters, first get a new result from refit."
        )
    if with_h and first_difference(origin, problem, True, only=(keys.H_LAYOUT, keys.H)):
        raise ValueError(
            "This result is the mean of another h, or of h with other parameter values. Use the "
            "sampler that made it, or first get a new result from refit."
        )
    return problem


def model_of(recipe: Recipe, result: Result) -> ModelDensity:
    """Return the density of `problem_of`. It can nearly always be checked without tracing."""
    origin = contents_of(result).origin
    density = density_of(as_in(origin, recipe))
    if not is_plainly_the_same(origin, recipe, density):
        density = problem_of(recipe, result).density
    assert isinstance(density, ModelDensity)
    return density


class Provenance:
    """The run's own model, as far as a result and a call that may be new can supply it."""

    def __init__(self, recipe: Recipe, result: Result) -> None:
        self._recipe = recipe
        self._result = result
        self._origin = contents_of(result).origin

    @functools.cached_property
    def seems_to_have_these_arguments(self) -> bool:
        """Return whether the run had the arguments of this call.

        Only `model` can tell whether the model's closures are the same too.
        """
        if keys.ARGUMENTS not in self._origin:
            return has_same_data(self._origin, self._recipe)
        record = arguments.to_record((self._recipe.args, self._recipe.kwargs))
        return arguments.are_same(self._origin[keys.ARGUMENTS], record)

    @functools.cached_property
    def model(self) -> ModelDensity | None:
        """Return the model with the run's arguments.

        Return None if those arguments are lost, or no longer give the run's density.
        """
        recipe = self._recipe_of_the_run()
        if recipe is None:
            return None
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SlowPathWarning)  # the run has said so
                density = model_of(recipe, self._result)
        except Exception:  # whatever the model makes of arguments that are not the run's
            return None
        run_discrete_names = self._origin.get(keys.DISCRETE_SITES, density.discrete_names)
        if run_discrete_names != density.discrete_names:
            return None
        return density

    @property
    def discrete_names(self) -> Collection[str]:
        """Return the names of the discrete sites that the run summed out."""
        if keys.DISCRETE_SITES in self._origin:
            return self._origin[keys.DISCRETE_SITES]
        # The earliest formats do not say, and their discrete sites then count as new.
        return () if self.model is None else self.model.discrete_names

    def _recipe_of_the_run(self) -> Recipe | None:
        """Return the recipe with the run's arguments, or None if they cannot be restored."""
        if keys.ARGUMENTS not in self._origin:
            return self._recipe if self.seems_to_have_these_arguments else None
        given = (self._recipe.args, self._recipe.kwargs)
        restored = arguments.from_record(self._origin[keys.ARGUMENTS], given)
        if restored is None:
            return None
        args, kwargs = restored
        return replace(self._recipe, args=args, kwargs=kwargs)


class PlacedRun:
    """A `Provenance` as `belonging.TheRun`, with the run's arguments placed like the new ones."""

    def __init__(self, provenance: Provenance, placement: Placement) -> None:
        self._provenance = provenance
        self._placement = placement

    @property
    def discrete_names(self) -> Collection[str]:
        return self._provenance.discrete_names

    @property
    def has_these_arguments(self) -> bool:
        """Return whether this call has the run's arguments, and they give the run's density."""
        return self._provenance.seems_to_have_these_arguments and self.call is not None

    @functools.cached_property
    def call(self) -> ModelCall | None:
        """Return the run's own call of the model, or None if it cannot be recovered."""
        model = self._provenance.model
        return None if model is None else self._placement.convert(model.call)

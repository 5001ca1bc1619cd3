"""A problem whose compiled functions can go on to other data and parameter values."""

import warnings
from collections.abc import Collection, Mapping
from typing import Any

from torch import Tensor

from ..compiler import NOTHING_LIVE, LiveData, Transcript, is_confirmed_by, transcribe, widths_of
from ..potentials.placement import tensors_in
from ..potentials.recipe import Recipe
from ..pyro_model.density import ModelDensity
from .densities import call_of
from .problem import Problem

# Arbitrary. A problem keeps a few times its data alive, and larger data dwarf the time to compile.
_MAX_DATA_BYTES = 2**25
# The fields of a recipe that a problem keeps in some form of its own.
_HELD_FIELDS = ("model", "potential_fn", "h", "transforms", "jit_compile")


class ReusableProblem(Problem):
    """It notes every operation of one call, and is reused only if a later call makes the same.

    Args:
        unsettled: The `changed` sources of a problem that could not be reused. Nothing is assumed
            of their values, nor of any that requires a gradient.
    """

    def __init__(self, recipe: Recipe, unsettled: Collection[int] = ()) -> None:
        self._unsettled = unsettled
        self._steps: list[Any] = []
        super().__init__(recipe)

    @property
    def is_worth_keeping(self) -> bool:
        return bool(self._steps)

    def take_on(self, recipe: Recipe) -> bool:
        """Become the problem of `recipe`, and return whether that worked. If not, drop this one."""
        if not (_are_alike(self.recipe, recipe) and not self.limits.has_branches):
            return False
        self.recipe = recipe
        if isinstance(self.density, ModelDensity):
            self.density.given = call_of(recipe)
        self.density.refresh()
        if self._placed_h is not None:
            self._placed_h.refresh()
        transcript = self._transcript()
        if transcript is None or transcript.steps != self._steps:
            return False
        self._fixed = transcript.fixed
        self.is_reused = True
        for potential in self._potentials:
            potential.num_gradients = 0
        return self.live.update(transcript.sources) and self._gives(transcript.outputs)

    def _gives(self, outputs: Any) -> bool:
        """Return whether the fast paths have the values of the transcribed call."""
        potential, _, items = outputs
        point = self.probes[:1]
        expected = [(self.potential.batched, potential.detach().to(point)[None])]
        if self.h.batched.has_one_graph:  # a random h has another value at each call
            values = dict(items[-1]) if isinstance(items[-1], list) else items[-1]
            expected.append((self.h.batched, self.h.flattened(values, point[0])[None]))
        widths = widths_of(self.probes)
        return all(
            is_confirmed_by(function, function(point)[0], values, point, widths)
            for function, values in expected
        )

    def _live_data(self) -> LiveData:
        if sum(each.nbytes for each in _given_tensors(self.recipe)) > _MAX_DATA_BYTES:
            return NOTHING_LIVE
        transcript = self._transcript()
        if transcript is None:
            return NOTHING_LIVE
        sources = transcript.sources
        if sum(each.numel() * each.element_size() for each in transcript.fixed) > _MAX_DATA_BYTES:
            return NOTHING_LIVE
        self._steps = transcript.steps
        self._fixed = transcript.fixed  # the steps hold their addresses, which must not be reused
        trainable = {place for place, source in enumerate(sources) if source.requires_grad}
        return LiveData(sources, unsettled={*self._unsettled, *trainable})

    def _transcript(self) -> Transcript | None:
        """Return None if the call fails or has no density. A new problem will then say why."""

        def call(position: Tensor) -> Any:
            potential, point, names = self.density.outline(position)
            outputs = [point] if self._placed_h is None else [point, self._placed_h(point)]
            items = [[*each.items()] if isinstance(each, Mapping) else each for each in outputs]
            return potential, names, items

        with self.density.placement.user_code(), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # other calls show the model's own
            try:
                transcript = transcribe(call, self.probes[0].clone().requires_grad_())
            except Exception:
                return None
        return transcript if transcript.outputs[0].isfinite() else None


def _given_tensors(recipe: Recipe) -> list[Tensor]:
    given = tensors_in(recipe.model, recipe.potential_fn, recipe.args, recipe.kwargs)
    return [each for each in given if not each.is_sparse]


def _are_alike(old: Recipe, new: Recipe) -> bool:
    """Return whether the two have the same functions, and would get the same placement."""

    def kinds(recipe: Recipe) -> set[Any]:
        return {(each.dtype, each.device) for each in _given_tensors(recipe)}

    has_same_fields = all(getattr(old, name) is getattr(new, name) for name in _HELD_FIELDS)
    return has_same_fields and old.placement == new.placement and kinds(old) == kinds(new)

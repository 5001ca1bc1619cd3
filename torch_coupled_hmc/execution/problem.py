"""A run's ingredients as the user gave them, and the same made ready to evaluate."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Generator, Tensor

from ..potentials.layout import Point
from ..potentials.observable import Observable
from ..potentials.placement import Placement
from ..potentials.potential import Potential
from ..potentials.starts import Init
from ..potentials.target import Source, prepare_target
from ..randomness import Stream, derive_seed, make_generator
from ..transitions.transition import Algorithm


@dataclass(frozen=True)
class Recipe:
    """All that a worker needs to prepare the problem for itself."""

    source: Source
    algorithm: Algorithm
    jit_compile: bool | None
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    init: Init | None
    initial_params: Point | None
    h: Callable[[Any], Any] | None
    placement: Placement
    seed: int


class Problem:
    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        self.target = prepare_target(
            recipe.source,
            recipe.args,
            recipe.kwargs,
            init=recipe.init,
            initial_params=recipe.initial_params,
            requested=recipe.placement,
            seed=derive_seed(recipe.seed, Stream.SETUP),
        )
        self.potential = Potential(self.target.density, self.target.probes, recipe.jit_compile)

    @property
    def device(self) -> torch.device:
        return self.target.density.device

    def generator(self, stream: Stream, index: int = 0) -> Generator:
        return make_generator(derive_seed(self.recipe.seed, stream, index), self.device)

    def observable(self, function: Callable[[Tensor], Any], name: str) -> Observable:
        """It runs the model too, so it does not repeat what the potential said of a slow path."""
        probes, placement = self.target.probes, self.target.density.placement
        return Observable(function, probes, placement, name, self.potential.batched.may_warn)

    @functools.cached_property
    def constrain(self) -> Observable:
        density = self.target.density
        return self.observable(density.constrain, f"{density.name}'s output")

    @functools.cached_property
    def h(self) -> Observable:
        if self.recipe.h is None:
            return self.constrain
        density = self.target.density
        h = density.placement.convert(self.recipe.h)
        return self.observable(lambda position: h(density.constrain(position.clone())), "h")

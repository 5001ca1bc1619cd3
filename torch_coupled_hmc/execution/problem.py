"""A run's ingredients as the user gave them, and the same made ready to evaluate."""

import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Generator, Tensor

from ..compiler.auditing import Disagreement
from ..compiler.batching import BatchedFunction
from ..compiler.fusing import PIECES
from ..exceptions import SlowPathWarning
from ..global_state import exact_arithmetic
from ..potentials.layout import Point
from ..potentials.observable import Observable
from ..potentials.placement import Placement
from ..potentials.potential import Potential
from ..potentials.starts import Init
from ..potentials.target import Source, prepare_target
from ..randomness import Stream, derive_seed, make_generator
from ..transitions.transition import Algorithm

Outcome = TypeVar("Outcome")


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
    is_one_chain: bool = False


class Problem:
    """`limits` gives the fastest path allowed to each function that has failed an audit."""

    def __init__(self, recipe: Recipe, limits: dict[str, str] | None = None) -> None:
        self.recipe, self.limits = recipe, dict(limits or {})
        with exact_arithmetic(torch.device("cpu")):  # the device is not known yet
            self.target = prepare_target(
                recipe.source,
                recipe.args,
                recipe.kwargs,
                init=recipe.init,
                initial_params=recipe.initial_params,
                requested=recipe.placement,
                seed=derive_seed(recipe.seed, Stream.SETUP),
                is_one_chain=recipe.is_one_chain,
            )
        density, _, probes = self.target
        with exact_arithmetic(density.device):
            self.potential = Potential(
                density, probes, recipe.jit_compile, self._limit(density.name)
            )
        self._functions: list[BatchedFunction] = [self.potential.batched]

    @property
    def device(self) -> torch.device:
        return self.target.density.device

    def generator(self, stream: Stream, index: int = 0) -> Generator:
        return make_generator(derive_seed(self.recipe.seed, stream, index), self.device)

    def observable(self, function: Callable[[Tensor], Any], name: str) -> Observable:
        """It runs the model too, so it does not repeat what the potential said of a slow path."""
        probes, placement = self.target.probes, self.target.density.placement
        may_warn, limit = self.potential.batched.may_warn, self._limit(name)
        observable = Observable(function, probes, placement, name, may_warn, limit)
        self._functions.append(observable.batched)
        return observable

    @property
    def may_fuse(self) -> bool:
        return PIECES not in self.limits

    def impose(self, limits: dict[str, str]) -> None:
        self.limits |= limits
        for function in self._functions:
            if function.plain.name in limits:
                function.limit_to(limits[function.plain.name])

    def until_it_agrees(
        self, work: Callable[[], Outcome], discard: Callable[[], None] | None = None
    ) -> Outcome:
        """Do all of `work` again, on a slower path, whenever a part of it fails an audit.

        The parts that passed go too: they ran on the same path, and only missed the fault.
        """
        while True:
            try:
                return work()
            except Disagreement as found:
                self.impose({found.subject: found.path})
                if discard is not None:
                    discard()
                how = "one point at a time" if found.path == "loop" else "uncompiled"
                warnings.warn(
                    f"{found.subject} gave other values on its fast path than plain calls, at a "
                    f"point that the chains visited, so the work is done again {how}. The answer "
                    "is not affected.",
                    SlowPathWarning,
                    stacklevel=2,
                )

    def _limit(self, name: str) -> str:
        return self.limits.get(name, "compiled")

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

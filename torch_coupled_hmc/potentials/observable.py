"""The batched function whose expectation a run estimates."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import torch
from torch import Generator, Tensor

from ..randomness import draw_seed
from .batching import BatchedFunction
from .fusing import Fuser
from .layout import Layout, Point
from .placement import Placement


class Observable:
    """Maps flat points ``[B, d]`` to the flattened values ``[B, p]`` of `function`."""

    def __init__(
        self,
        function: Callable[[Tensor], Any],
        probes: Tensor,
        placement: Placement,
        name: str,
        may_warn: bool = True,
    ) -> None:
        self._function = function
        self._name = name
        with placement.user_code():
            self.layout = Layout.of(self._evaluate(probes[0].clone()))
        shapes: list[tuple[int, ...]] = [(self.layout.size,)]
        self.batched = BatchedFunction(self._flat, shapes, probes, placement, name, may_warn)
        self.fuse = Fuser(self.batched)

    def __call__(self, points: Tensor, generator: Generator) -> Tensor:
        # Only the loop can run a function that draws random numbers, and needs fresh ones.
        seed = draw_seed(generator) if self.batched.path == "loop" else 0
        return self.batched(points, seed)[0]

    def _evaluate(self, point: Tensor) -> Point:
        with torch.no_grad():
            value = self._function(point)
        if isinstance(value, Mapping) and value:
            return {name: self._as_tensor(part, point) for name, part in value.items()}
        return self._as_tensor(value, point)

    def _as_tensor(self, value: object, like: Tensor) -> Tensor:
        if isinstance(value, Tensor) and not value.is_complex():
            return value.detach().to(like)
        if isinstance(value, Real):
            return like.new_tensor(value)
        raise TypeError(
            f"{self._name} must return a real tensor or a dict of them, but gave a "
            f"{type(value).__name__}. Combine several values with torch.stack, or name them."
        )

    def _flat(self, point: Tensor) -> tuple[Tensor]:
        value = self._evaluate(point)
        if Layout.of(value) != self.layout:
            raise ValueError(
                f"{self._name} must return the same shape at every point, but gave "
                f"{self.layout} and then {Layout.of(value)}."
            )
        return (self.layout.flatten(value),)

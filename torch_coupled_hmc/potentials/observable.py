"""The batched function whose expectation a run estimates."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from ..compiler import NO_LIMIT, BatchedFunction, Limit, PlainFunction
from ..global_state import collection_paused
from ..randomness import draw_seed
from ..user_code.failures import is_numerical_failure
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
        limit: Limit = NO_LIMIT,
        *,
        role: str = "",
        may_warn: bool = True,
    ) -> None:
        self._function = function
        self._name = name
        with placement.user_code():
            self.layout = Layout.of(self._evaluate(probes[0].clone()))
        plain = PlainFunction(
            name=name,
            function=self._flat,
            shapes=[(self.layout.size,)],
            scope=placement.user_code,
            is_failure=is_numerical_failure,
            role=role,
        )
        self.batched = BatchedFunction(plain, probes, limit, may_warn=may_warn)

    def __call__(self, points: Tensor, generator: Generator | None = None) -> Tensor:
        # Only plain calls can run a function that draws random numbers, and needs fresh ones.
        needs_seed = generator is not None and not self.batched.has_one_graph
        seed = draw_seed(generator) if needs_seed else 0
        return self.batched(points, seed)[0]

    def _evaluate(self, point: Tensor) -> Point:
        with torch.no_grad(), collection_paused():
            value = self._function(point)
        if isinstance(value, Mapping) and value:
            return {name: self._as_tensor(part, point) for name, part in value.items()}
        return self._as_tensor(value, point)

    def _as_tensor(self, value: object, like: Tensor) -> Tensor:
        if isinstance(value, Tensor) and not value.is_complex():
            return value.detach().to(like)
        if isinstance(value, Real | np.bool_):
            return like.new_tensor(float(value))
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

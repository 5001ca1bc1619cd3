"""The batched function whose expectation a run estimates."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from ..compiler import NO_LIMIT, NOTHING_LIVE, BatchedFunction, Limit, LiveData, PlainFunction
from ..global_state import collection_paused
from ..randomness import draw_seed
from ..trees import map_tensors
from ..user_code.failures import is_numerical_failure
from .layout import Layout, Point
from .placement import Placement


class Observable:
    """Maps flat points ``[B, d]`` to the flattened values ``[B, p]`` of `function`.

    Attributes:
        is_narrowed: Whether each value varies, and is given in float64 but kept in float32.
    """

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
        live: LiveData = NOTHING_LIVE,
    ) -> None:
        self._function = function
        self._name = name
        with placement.user_code():
            first = self._as_given(probes[0].clone())
            self.layout = Layout.of(first)
            self.is_narrowed = self._narrowed_values(first, probes)
        plain = PlainFunction(
            name=name,
            function=self._flat,
            shapes=[(self.layout.size,)],
            scope=placement.user_code,
            is_failure=is_numerical_failure,
            role=role,
            live=live,
        )
        self.batched = BatchedFunction(plain, probes, limit, may_warn=may_warn)

    def __call__(self, points: Tensor, generator: Generator | None = None) -> Tensor:
        # Only plain calls can run a function that draws random numbers, and needs fresh ones.
        needs_seed = generator is not None and not self.batched.has_one_graph
        seed = draw_seed(generator) if needs_seed else 0
        return self.batched(points, seed)[0]

    def flattened(self, value: Any, point: Tensor) -> Tensor:
        """Return a value that the function gave at a point, as a row of this one's outputs."""
        value = map_tensors(lambda part: part.to(point), self._as_tensors(value, point))
        if Layout.of(value) != self.layout:
            raise ValueError(
                f"{self._name} must return the same shape at every point, but gave "
                f"{self.layout} and then {Layout.of(value)}."
            )
        return self.layout.flatten(value)

    def _narrowed_values(self, first: Point, probes: Tensor) -> Tensor:
        is_wide = map_tensors(lambda x: torch.full_like(x, x.dtype == torch.float64), first)
        is_narrowed = self.layout.flatten(is_wide).bool() & (probes.dtype == torch.float32)
        if is_narrowed.any():
            last = self._as_given(probes[-1].clone())
            if Layout.of(last) == self.layout:  # or else the first call of `_flat` will say so
                is_narrowed &= self.layout.flatten(last) != self.layout.flatten(first)
        return is_narrowed

    def _as_given(self, point: Tensor) -> Point:
        """Return the value as tensors on the point's device, in their own dtypes."""
        with torch.no_grad(), collection_paused():
            return self._as_tensors(self._function(point), point)

    def _as_tensors(self, value: Any, point: Tensor) -> Point:
        return map_tensors(Tensor.detach, as_tensors(value, point, self._name))

    def _flat(self, point: Tensor) -> tuple[Tensor]:
        return (self.flattened(self._as_given(point), point),)


def as_tensors(value: Any, like: Tensor, name: str) -> Point:
    """Return the value of the function `name` as a tensor or a dict of them, on like's device."""
    if isinstance(value, Mapping) and value:
        return {key: _as_tensor(part, like, name) for key, part in value.items()}
    return _as_tensor(value, like, name)


def _as_tensor(value: object, like: Tensor, name: str) -> Tensor:
    if isinstance(value, Tensor) and not value.is_complex():
        return value.to(like.device)
    if isinstance(value, Real | np.bool_):
        return like.new_tensor(float(value))
    raise TypeError(
        f"{name} must return a real tensor or a dict of them, but gave a "
        f"{type(value).__name__}. Combine several values with torch.stack, or name them."
    )

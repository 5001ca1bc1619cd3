"""A target density at one point, whether it came from a Pyro model or from a function."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform

from .layout import Layout, Point
from .placement import Placement


class Density(ABC):
    """Its methods take one flat unconstrained point, and run under `placement.user_code`."""

    name: str
    layout: Layout
    placement: Placement
    device: torch.device
    dtype: torch.dtype

    @abstractmethod
    def potential(self, position: Tensor) -> Tensor:
        """The negative log density."""

    @abstractmethod
    def constrain(self, position: Tensor) -> Point:
        """The point as the user knows it."""

    def to_sample(self, position: Tensor) -> Point:
        """The point as a kernel returns it, for `pyro.infer.MCMC` to undo the given transforms."""
        return self.layout.unflatten(position)

    def from_sample(self, sample: Any) -> Tensor:
        return self.layout.flatten(sample).detach().to(self.dtype)

    def explain_non_finite(self, position: Tensor) -> str:
        """A sentence on why the potential or its gradient is not finite here, if one is known."""
        return ""

    def explain_randomness(self, position: Tensor) -> str:
        """A sentence on why two evaluations differ here, if one is known."""
        return ""

    def value_and_gradient(self, position: Tensor) -> tuple[Tensor, Tensor]:
        position = position.detach().requires_grad_()
        value = self.potential(position)
        gradient = None
        if value.requires_grad:
            (gradient,) = torch.autograd.grad(value, position, allow_unused=True)
        # A constant is a fair answer in places, such as inf outside the support.
        if gradient is None:
            gradient = torch.zeros_like(position)
        return value.detach().to(position), gradient


class FunctionDensity(Density):
    """A user's `potential_fn`. As in Pyro, `transforms` lead to the unconstrained space."""

    name = "potential_fn"

    def __init__(
        self,
        function: Callable[[Any], Tensor],
        layout: Layout,
        transforms: Mapping[str, Transform],
        device: torch.device,
        dtype: torch.dtype,
    ) -> None:
        unknown = set(transforms) - set(layout.names or ())
        if unknown:
            raise ValueError(
                f"transforms names {sorted(unknown)}, which a point of shape {layout} does not "
                "have. Give transforms only for the keys of initial_params."
            )
        self.layout, self.device, self.dtype = layout, device, dtype
        self.placement = Placement(device, dtype)
        self.function = self.placement.convert(function)
        self.transforms = transforms

    def potential(self, position: Tensor) -> Tensor:
        # The copy lets the function write to its argument.
        value = self.function(self.layout.unflatten(position.clone()))
        if not isinstance(value, Tensor):
            raise TypeError(
                f"potential_fn must return a scalar tensor, but returned a {type(value).__name__}"
                ", which has no gradient. Compute it with torch functions, without .item()."
            )
        if value.numel() != 1:
            raise ValueError(
                f"potential_fn must return a scalar, but returned shape {tuple(value.shape)} for "
                f"one point of shape {self.layout}. Sum over the coordinates; the library batches."
            )
        return value.reshape(())

    def constrain(self, position: Tensor) -> Point:
        point = self.layout.unflatten(position)
        if isinstance(point, Tensor):
            return point
        return point | {name: to.inv(point[name]) for name, to in self.transforms.items()}

"""A target density at one point, whether it came from a Pyro model or from a function."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform

from ..compiler import PlainFunction
from ..user_code.failures import is_numerical_failure
from . import roles
from .edges import loses_points
from .layout import Layout, Point
from .placement import PlacedFunction, Placement

_LOOP_CAVEAT = (
    "That adds no bias, but the search for other modes is much thinner, and may miss one. If there "
    "may be several, start chains in each with init."
)


class Density(ABC):
    """A target density over flat unconstrained points.

    Its methods take one point unless they say otherwise, and run under `placement.user_code`.
    """

    name: str
    layout: Layout
    placement: Placement
    device: torch.device
    dtype: torch.dtype
    constrained_spans: Sequence[range] = ()  # known to pass through a bijection, such as exp
    discrete_names: Sequence[str] = ()  # the sites that are summed out
    imputed_names: Sequence[str] = ()  # the continuous sites that obs_mask makes
    narrowed_names: Sequence[str] = ()  # the sites mapped onto less than their declared support
    simplex_names: Sequence[str] = ()  # the sites whose bijection is stick-breaking
    centrable_names: Sequence[str] = ()  # in the order in which they are sampled
    noise_names: Sequence[str] = ()  # the normal sites of fixed scale, which the model may rescale

    @abstractmethod
    def potential(self, position: Tensor) -> Tensor:
        """Return the negative log density."""

    @abstractmethod
    def constrain(self, position: Tensor) -> Point:
        """Return the point as the user knows it, with each site in its support."""

    def sample(self, position: Tensor) -> Point:
        """Return the point as a kernel gives it to `pyro.infer.MCMC`."""
        return self.layout.unflatten(position)

    def with_sample(self, position: Tensor) -> tuple[Tensor, Point]:
        """Return the potential, and the `sample`."""
        return self.potential(position), self.sample(position)

    def outline(self, position: Tensor) -> tuple[Tensor, Point, list[str]]:
        """Return the potential, the constrained point, and the names of any sites on the way."""
        return self.potential(position), self.constrain(position), []

    def from_sample(self, sample: Any) -> Tensor:
        """Return the flat unconstrained point of a sample that `with_sample` gave."""
        return self.layout.flatten(sample).detach().to(self.dtype)

    @abstractmethod
    def refresh(self) -> None:
        """Copy the user's tensors again, if they had to be converted."""

    def lifted(self, points: Point, batch_dims: int) -> Point:
        """Return a user's unconstrained points in the shapes of the layout."""
        return points

    def clamped_sites(self, positions: Tensor) -> list[str]:
        """Return the sites at which a batch of visited points comes too near the support's edge."""
        return []

    def explain_error(self, position: Tensor) -> str:
        """Return a sentence on why the potential raises here, or "" if no cause is known."""
        return ""

    def explain_non_finite(self, position: Tensor) -> str:
        """Return a sentence on why the potential or its gradient is not finite here, or ""."""
        return ""

    def explain_randomness(self, position: Tensor) -> str:
        """Return a sentence on why two evaluations differ here, or "" if no cause is known."""
        return ""

    def explain_cut(self, position: Tensor) -> str:
        """Return sentences on a cause of a wrong gradient that also alters the density, or ""."""
        return ""

    @property
    def own(self) -> "Density":
        """The same target in the coordinates that its user wrote."""
        return self

    def to_own(self, position: Tensor) -> Tensor:
        """Return the position in the unconstrained coordinates of `own`."""
        return position

    @property
    def plain(self) -> PlainFunction:
        """The potential and its gradient, as the compiler takes them."""
        return PlainFunction(
            name=self.name,
            function=self.value_and_gradient,
            shapes=[(), (self.layout.size,)],
            scope=self.placement.user_code,
            is_failure=is_numerical_failure,
            role=roles.POTENTIAL,
            is_potential=True,
            loop_caveat=_LOOP_CAVEAT,
        )

    def value_and_gradient(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """Return the potential and its gradient, both detached."""
        position = position.detach().requires_grad_()
        value = self.potential(position)
        # A constant is a fair answer in places, such as inf outside the support.
        if not value.requires_grad:
            return value.to(position), torch.zeros_like(position)
        (gradient,) = torch.autograd.grad(value, position, materialize_grads=True)
        return value.detach().to(position), gradient


class FunctionDensity(Density):
    """A user's `potential_fn`. As in Pyro, `transforms` lead to the unconstrained space."""

    name = "potential_fn"

    def __init__(
        self,
        function: Callable[[Any], Tensor],
        layout: Layout,
        transforms: Mapping[str, Transform],
        placement: Placement,
    ) -> None:
        unknown = set(transforms) - set(layout.names or ())
        if unknown:
            raise ValueError(
                f"transforms names {sorted(unknown)}, which a point of shape {layout} does not "
                "have. Give transforms only for the keys of initial_params."
            )
        assert placement.device is not None and placement.dtype is not None
        self.layout = layout
        self.device = placement.device
        self.dtype = placement.dtype
        self.placement = placement
        self.transforms = transforms
        self.function = PlacedFunction(function, placement)

    def refresh(self) -> None:
        self.function.refresh()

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
        for name, transform in self.transforms.items():
            point[name] = transform.inv(point[name])
        return point

    def unconstrained(self, points: Any) -> Tensor:
        """Return the positions ``[n, d]`` at which `constrain` gives a batch of points."""
        with torch.no_grad():
            free = {name: transform(points[name]) for name, transform in self.transforms.items()}
        return self.layout.flatten(points | free if free else points, batch_dims=1)

    def clamped_sites(self, positions: Tensor) -> list[str]:
        free: Any = self.layout.unflatten(positions)
        return [
            name
            for name, transform in self.transforms.items()
            if loses_points(transform.inv, free[name])
        ]

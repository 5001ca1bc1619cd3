"""A monotone change of variables for single coordinates, which draws in their long tails.

A coordinate x is sampled as u, with ``x = loc + scale * sinh(power * asinh(u) + skew)`` (Jones and
Pewsey 2009). The skew shortens one tail, and a power above 1 shortens both.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .density import Density
from .layout import Point


class Warp(NamedTuple):
    """The map of each coordinate in `columns`. The others stay as they are."""

    columns: Tensor
    loc: Tensor
    scale: Tensor
    skew: Tensor
    power: Tensor

    def equals(self, other: "Warp | None") -> bool:
        return other is not None and all(map(torch.equal, self, other))

    def forward(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """Return the x of one point u, and the log of the Jacobian."""
        warped = position[self.columns]
        # asinh, sinh and cosh by exp and log, for which every back end has vector code.
        root = (1 + warped.square()).sqrt()
        sign = 1 - 2 * (warped < 0).to(warped)
        rising = (self.power * sign * (sign * warped + root).log() + self.skew).exp()
        falling = 1 / rising
        values = self.loc + self.scale / 2 * (rising - falling)
        slopes = self.scale * self.power / 2 * (rising + falling) / root
        return torch.cat([position, values])[self._sources(len(position))], slopes.log().sum()

    def inverse(self, points: Tensor) -> Tensor:
        """Return the u of points x ``[B, d]``."""
        angles = ((points[:, self.columns] - self.loc) / self.scale).asinh()
        return points.index_copy(1, self.columns, ((angles - self.skew) / self.power).sinh())

    def _sources(self, dimension: int) -> Tensor:
        """Return where each x lies in a point that has the warped values appended."""
        places = torch.arange(dimension + len(self.columns), device=self.columns.device)
        return places[:dimension].index_copy(0, self.columns, places[dimension:])


class WarpedDensity(Density):
    """The same target as `inner`, over the coordinates u of a `Warp`."""

    def __init__(self, inner: Density, warp: Warp) -> None:
        self.inner = inner
        self.warp = warp
        self.name = inner.name
        self.layout = inner.layout
        self.placement = inner.placement
        self.device = inner.device
        self.dtype = inner.dtype

    def potential(self, position: Tensor) -> Tensor:
        unwarped, log_jacobian = self.warp.forward(position)
        return self.inner.potential(unwarped) - log_jacobian

    def to_own(self, position: Tensor) -> Tensor:
        return self.inner.to_own(self.warp.forward(position)[0])

    def constrain(self, position: Tensor) -> Point:
        return self.own.constrain(self.to_own(position))

    def with_sample(self, position: Tensor) -> tuple[Tensor, Point]:
        unwarped, log_jacobian = self.warp.forward(position)
        potential, sample = self.inner.with_sample(unwarped)
        return potential - log_jacobian, sample

    def from_sample(self, sample: Any) -> Tensor:
        return self.warp.inverse(self.inner.from_sample(sample)[None])[0]

    @property
    def own(self) -> Density:
        return self.inner.own

    def refresh(self) -> None:
        self.inner.refresh()

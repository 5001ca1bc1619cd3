"""The coordinates in which chains move. Users only ever see the model's own."""

from typing import NamedTuple

from torch import Generator, Tensor

from ..compiler import BatchedFunction
from .centring import Centring
from .observable import Observable
from .potential import Potential
from .starts import Starts


class Chart(NamedTuple):
    """Without a `centring`, they are the model's own, and there are no maps."""

    potential: Potential
    centring: Centring | None = None
    parents: Observable | None = None
    outward: Observable | None = None

    @property
    def maps(self) -> list[BatchedFunction]:
        """What must be audited beside the potential, at points of this chart."""
        return [] if self.outward is None else [self.outward.batched]

    def to_own(self, points: Tensor) -> Tensor:
        if self.outward is None or not points.numel():
            return points
        return self.outward(points.reshape(-1, points.shape[-1])).view(points.shape)

    def from_own(self, points: Tensor) -> Tensor:
        if self.centring is None or self.parents is None:
            return points
        return self.centring.from_own(points, self.parents(points))

    def starts(self, own: Starts) -> Starts:
        def draw(count: int, generator: Generator) -> Tensor:
            return self.from_own(own(count, generator))

        return draw

"""The coordinates in which chains move. Users only ever see the model's own."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Generator, Tensor

from ..compiler import Auditor, BatchedFunction
from .centring import Centring
from .observable import Observable
from .potential import Potential
from .starts import Starts
from .warp import Warp


class Chart(NamedTuple):
    """A potential, with the maps between its coordinates and the model's own.

    Attributes:
        centring: None if every site is centred as it was written.
        parents: With a centring, the map from the model's own coordinates to the flat `Parents`.
        outward: The map from the chart's coordinates to the model's own, if they differ.
        warp: A further change of single coordinates, after the centring.
    """

    potential: Potential
    centring: Centring | None = None
    parents: Observable | None = None
    outward: Observable | None = None
    warp: Warp | None = None

    def to_own(self, points: Tensor) -> Tensor:
        """Return the chart's points ``[..., d]`` in the model's own coordinates."""
        if self.outward is None or not points.numel():
            return points
        rows = points.reshape(-1, points.shape[-1])
        return self.outward(rows).view(points.shape)

    def from_own(self, points: Tensor) -> Tensor:
        """Return the model's own points ``[B, d]`` in the chart's coordinates."""
        if self.centring is not None and self.parents is not None:
            points = self.centring.from_own(points, self.parents(points))
        return points if self.warp is None else self.warp.inverse(points)

    def starts(self, own: Starts) -> Starts:
        """Return an initial distribution in the chart's coordinates."""

        def draw(count: int, generator: Generator) -> Tensor:
            return self.from_own(own(count, generator))

        return draw

    def new_auditor(
        self, observed: Sequence[BatchedFunction] = (), is_brief: bool = False
    ) -> Auditor:
        """Return an auditor for chains in this chart. `observed` take the model's own points."""
        return Auditor(
            self.potential.batched,
            count_gradients=lambda: self.potential.num_gradients,
            maps=[] if self.outward is None else [self.outward.batched],
            observed=observed,
            to_observed=self.to_own,
            is_brief=is_brief,
        )

"""Compile h together with its sums over trajectories, so that its values are never stored."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import torch
from torch import Tensor

from ..compiler.compiling import TensorFunction
from ..compiler.fusing import Fused
from ..potentials.observable import Observable
from ..transitions.records import WeightedPoints
from .estimator import weighted_sums

TrajectorySums = Callable[[WeightedPoints, Tensor], Iterator[Sequence[Tensor]]]


def fused_sums(h: Observable, num_points: int) -> Fused | None:
    """`_sums_over` for this h, if it is compiled and can be fused."""

    def examples(points: Tensor) -> list[Tensor]:
        num_rows = len(points)
        index = torch.arange(num_points * (num_rows + 1), device=points.device)
        index = index.view(num_points, -1)
        # Part of a larger batch, so that the code takes any slice of the rows without a copy.
        positions = points[index % num_rows][:, :num_rows]
        weights = (index[:, :num_rows] % 5).to(points.dtype)
        weights[0] = 1
        return [weights.new_ones(num_rows, h.layout.size, dtype=torch.float64), positions, weights]

    return h.fuse(_sums_over, num_points, examples)


def in_blocks(fused: Fused, num_points: int) -> TrajectorySums:
    """From trajectories and centres to the `weighted_sums` of h, a block of rows at a time."""
    size = max(1, fused.max_points // num_points)

    def sums(visited: WeightedPoints, centres: Tensor) -> Iterator[Sequence[Tensor]]:
        blocks: Iterable[Sequence[Tensor]] = [(centres, *visited)]
        if centres.shape[0] > size:
            blocks = zip(centres.split(size), *(part.split(size, 1) for part in visited))
        for centres, positions, weights in blocks:
            yield fused.call(centres, positions, weights.contiguous())

    return sums


def _sums_over(
    h: TensorFunction, num_points: int, centres: Tensor, positions: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    values, weights = h(positions.flatten(0, 1))[0], weights.double()
    return weighted_sums(centres, values.unflatten(0, (num_points, -1)), weights / weights.sum(0))

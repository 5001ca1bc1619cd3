"""Compile h together with its sums over trajectories, so that its values are never stored."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import torch
from torch import Tensor

from ..potentials.compiling import TensorFunction
from ..potentials.observable import Observable
from ..transitions.records import WeightedPoints
from .estimator import weighted_sums

TrajectorySums = Callable[[WeightedPoints, Tensor], Iterator[Sequence[Tensor]]]


def fused_sums(h: Observable, num_points: int, probes: Tensor) -> TrajectorySums | None:
    """From trajectories and centres to the `weighted_sums` of h, a block of rows at a time."""

    def examples(num_rows: int) -> list[Tensor]:
        index = torch.arange(num_points * (num_rows + 1), device=probes.device)
        index = index.view(num_points, -1)
        # Part of a larger batch, so that the code takes any slice of the rows without a copy.
        positions = probes[index % len(probes)][:, :num_rows]
        weights = (index[:, :num_rows] % 5).to(probes.dtype)
        weights[0] = 1
        return [weights.new_ones(num_rows, h.layout.size, dtype=torch.float64), positions, weights]

    fused = h.fuse(_sums_over, num_points, examples)
    if fused is None:
        return None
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

"""Remember, in bounded memory, the points at which a function has been used."""

import math

import torch
from torch import Tensor

from ...medians import median
from .comparison import widths_of

# All are arbitrary. Batches are looked at many at a time, because a look reads from the device.
_WAITING_ELEMENTS = 2**18
_WAITING_BATCHES = 64
_BATCH_ROWS = 2**14
# Copying a point for every new record would rival a cheap gradient.
_COPIED_ELEMENTS = 2**15
_MIN_ROWS = 16
_MAX_EXTREMES = 256
_SAMPLE_ROWS = 4096
_SAMPLE_ELEMENTS = 2**20
# An odd stride does not keep coming back to the same rows.
_THINNING = 3
# A reduction over narrow rows is slow, so up to this many are laid side by side.
_ROWS_SIDE_BY_SIDE = 64


class Witness:
    """Keeps the points at which the height and each coordinate were extreme, and an even sample."""

    def __init__(self) -> None:
        self._waiting: list[tuple[Tensor, Tensor]] = []
        self._num_waiting_elements = 0
        self._of_heights = _Records(-1), _Records(1)
        self._of_coordinates = _Records(-1), _Records(1)
        self._sample: list[Tensor] = []
        self._stride = 1
        self._phase = 0

    @classmethod
    def of(cls, points: Tensor) -> "Witness":
        """Return one that has seen these points, which have no heights."""
        witness = cls()
        for part in points.split(_BATCH_ROWS):
            witness.see(part, part[:, 0])
        return witness

    def see(self, points: Tensor, heights: Tensor) -> None:
        """Note a batch. The tensors are held, and must not be written to."""
        self._waiting.append((points, heights))
        self._num_waiting_elements += points.numel()
        if self._num_waiting_elements > _WAITING_ELEMENTS or len(self._waiting) == _WAITING_BATCHES:
            self._look()

    @property
    def is_empty(self) -> bool:
        return not (self._waiting or self._sample)

    def sample(self) -> Tensor:
        """Return points that are spread evenly over all that it saw."""
        self._look()
        return torch.cat(self._sample)

    def extremes(self) -> Tensor:
        """Return the lowest and the highest point, and then the others from the farthest out."""
        sample = self.sample()
        of_heights = torch.cat([records.points for records in self._of_heights])
        others = torch.cat([records.points for records in self._of_coordinates]).unique(dim=0)
        distances = ((others - median(sample)) / widths_of(sample)).abs().amax(1)
        return torch.cat([of_heights, others[distances.argsort(descending=True)]])

    def _look(self) -> None:
        if not self._waiting:
            return
        points, heights = self._waiting[0]
        if len(self._waiting) > 1:
            points = torch.cat([batch[0] for batch in self._waiting])
            heights = torch.cat([batch[1] for batch in self._waiting])
        self._waiting = []
        self._num_waiting_elements = 0
        for records in self._of_heights:
            records.update(heights[:, None], points)
        for records in self._of_coordinates:
            records.update(points, points)
        self._add_to_sample(points)

    def _add_to_sample(self, points: Tensor) -> None:
        self._sample.append(points[self._phase :: self._stride].clone())
        self._phase = (self._phase - len(points)) % self._stride
        capacity = max(_MIN_ROWS, min(_SAMPLE_ROWS, _SAMPLE_ELEMENTS // points.shape[1]))
        while sum(map(len, self._sample)) > capacity:
            self._sample = [torch.cat(self._sample)[::_THINNING].clone()]
            self._stride *= _THINNING


class _Records:
    """The `points` at which each column of a table was least (`sign` -1) or greatest (1).

    In a high dimension, columns share a place, and the latest record takes it.
    """

    points: Tensor

    def __init__(self, sign: int) -> None:
        self._sign = sign
        self._values: Tensor | None = None

    def update(self, table: Tensor, points: Tensor) -> None:
        sign = self._sign
        wide = table.reshape(-1, math.gcd(len(table), _ROWS_SIDE_BY_SIDE), table.shape[1])
        bounds = wide.amax(0).amax(0) if sign > 0 else wide.amin(0).amin(0)
        if self._values is None:
            self._values = bounds - sign * math.inf
            self.points = points[:1].repeat(min(len(bounds), _MAX_EXTREMES), 1)
        columns = (sign * bounds > sign * self._values).nonzero()[:, 0]
        most = min(_MAX_EXTREMES, max(_MIN_ROWS, _COPIED_ELEMENTS // points.shape[1]))
        if len(columns) > most:
            gains = sign * (bounds - self._values)
            columns = columns[gains[columns].topk(most).indices]
        if len(columns):
            self._values[columns] = bounds[columns]
            rows = (sign * table.T[columns]).argmax(1)
            self.points[columns % _MAX_EXTREMES] = points[rows]

"""The map between flat vectors and named sites."""

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np
import torch
from torch import Tensor

Point = Tensor | dict[str, Tensor]


def is_point(value: object) -> bool:
    """Return whether the value is a tensor, or a mapping to tensors that is not empty."""
    if isinstance(value, Mapping):
        return bool(value) and all(isinstance(part, Tensor) for part in value.values())
    return isinstance(value, Tensor)


def checked_point(name: str, value: Any) -> Point:
    """Return the argument called `name` as a point, or raise `TypeError`."""
    if not is_point(value):
        raise TypeError(f"{name} must be a tensor or a dict of tensors, but is {value!r}.")
    return dict(value) if isinstance(value, Mapping) else value


def storable_name(name: object) -> object:
    """Return what stands for a name in a file. A user's dict may have any object as a key."""
    if isinstance(name, Enum):
        return storable_name(name.value)
    if isinstance(name, np.str_ | np.integer):
        return name.item()
    return name if type(name) in (str, int, bool) else repr(name)


def _as_tuples(value: Any) -> Any:
    return tuple(_as_tuples(item) for item in value) if isinstance(value, list) else value


def _sorted(names: Iterable[Any]) -> list[Any]:
    try:
        return sorted(names)
    except TypeError:  # as with strings beside numbers
        return sorted(names, key=repr)


@dataclass(frozen=True)
class Layout:
    """The names and shapes of a point's parts. `names` is None for a bare tensor."""

    names: tuple[str, ...] | None
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, point: Point, batch_dims: int = 0, sort: bool = False) -> "Layout":
        """Return the layout of a point, leaving out its first `batch_dims` dimensions."""
        if isinstance(point, Tensor):
            return cls(None, (tuple(point.shape[batch_dims:]),))
        names = tuple(_sorted(point) if sort else point)
        return cls(names, tuple(tuple(point[name].shape[batch_dims:]) for name in names))

    @classmethod
    def from_lists(cls, names: list[str] | None, shapes: list[list[int]]) -> "Layout":
        """Return the layout of a result file, in which each tuple has become a list."""
        return cls(
            names=_as_tuples(names),
            shapes=_as_tuples(shapes),
        )

    def to_record(self) -> list[Any]:
        """Return its names and shapes as lists, which come back from a file unchanged."""
        names = None if self.names is None else [storable_name(name) for name in self.names]
        return [names, [list(shape) for shape in self.shapes]]

    @property
    def sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self.shapes]

    @property
    def size(self) -> int:
        return sum(self.sizes)

    @property
    def spans(self) -> list[range]:
        """The coordinates of each part."""
        ends = itertools.accumulate(self.sizes)
        return [range(end - size, end) for size, end in zip(self.sizes, ends)]

    def flatten(self, point: Point, batch_dims: int = 0) -> Tensor:
        """Return the point's parts joined in one last dimension, after `batch_dims` others."""
        parts = [point] if isinstance(point, Tensor) else [point[name] for name in self.names or ()]
        pieces = [
            part.reshape(*part.shape[:batch_dims], size) for part, size in zip(parts, self.sizes)
        ]
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces, -1)

    def unflatten(self, flat: Tensor) -> Point:
        """Return the point whose parts lie in the last dimension. Earlier dimensions are kept."""
        pieces = flat.split(self.sizes, -1) if len(self.shapes) > 1 else [flat]
        batch_shape = flat.shape[:-1]
        parts = [piece.reshape((*batch_shape, *shape)) for piece, shape in zip(pieces, self.shapes)]
        return parts[0] if self.names is None else dict(zip(self.names, parts))

    def label(self, index: int) -> str:
        """Return the name of one coordinate of the flat vector, as in ``beta[2,0]``."""
        for name, shape, span in zip(self.names or ["x"], self.shapes, self.spans):
            if index in span:
                place = np.unravel_index(index - span.start, shape)
                return f"{name}[{','.join(map(str, place))}]" if shape else str(name)
        raise IndexError("The coordinate lies past the end of the point.")

    def index(self, label: str | None) -> int:
        """Return the coordinate that has this label. None stands for the only coordinate."""
        if label is None and self.size == 1:
            return 0
        for index in range(self.size):
            if self.label(index).replace(" ", "") == str(label).replace(" ", ""):
                return index
        raise ValueError(
            f"{label!r} is not one coordinate of {self}. Name one as in {self.label(0)!r}."
        )

    def __str__(self) -> str:
        return str(self.shapes[0] if self.names is None else dict(zip(self.names, self.shapes)))

"""The random numbers of a step, drawn beforehand in a few tables with a row for each chain."""

import math
from collections.abc import Sequence

import torch
from torch import Generator, Tensor

from ..randomness import Draw, numpy_source


class Draws:
    """Several draws, of which all of one kind are made at once, as the columns of a table."""

    def __init__(self, draws: Sequence[Draw]) -> None:
        widths: dict[Draw, int] = {}
        self._places = []
        for draw in draws:
            kind = draw._replace(row_shape=())
            start = widths.get(kind, 0)
            widths[kind] = start + math.prod(draw.row_shape)
            self._places.append((draw, list(widths).index(kind), slice(start, widths[kind])))
        self.tables = [kind._replace(row_shape=(width,)) for kind, width in widths.items()]

    def make(self, num_rows: int, generator: Generator) -> list[Tensor]:
        """Return the tables."""
        return [table.make(num_rows, generator) for table in self.tables]

    def read(self, tables: Sequence[Tensor]) -> list[Tensor]:
        """Return the numbers of each draw, in its own shape and dtype."""
        return [
            tables[number][:, columns].reshape(-1, *draw.row_shape).to(draw.dtype)
            for draw, number, columns in self._places
        ]


class CpuDraws(Draws):
    """`Draws` in float64, whose tables are quick to make because they hold no normal numbers.

    `read` makes those from uniform ones (Box and Muller 1958), in the threads of compiled code.
    """

    def __init__(self, draws: Sequence[Draw]) -> None:
        self._wanted = draws
        super().__init__([_uniforms_for(draw) for draw in draws])

    def make(self, num_rows: int, generator: Generator) -> list[Tensor]:
        source = numpy_source(generator)
        return [
            torch.from_numpy(source.random((num_rows, *table.row_shape)))
            if table.distribution == "uniform"
            else table.make(num_rows, generator)
            for table in self.tables
        ]

    def read(self, tables: Sequence[Tensor]) -> list[Tensor]:
        return [
            _normals_from(numbers, draw.row_shape) if draw.distribution == "normal" else numbers
            for draw, numbers in zip(self._wanted, super().read(tables))
        ]


def _uniforms_for(draw: Draw) -> Draw:
    if draw.distribution != "normal":
        return draw
    return Draw("uniform", (2, math.ceil(math.prod(draw.row_shape) / 2)), draw.dtype)


def _normals_from(uniforms: Tensor, row_shape: tuple[int, ...]) -> Tensor:
    radius = (-2 * (1 - uniforms[:, 0]).log()).sqrt()
    angle = 2 * math.pi * uniforms[:, 1]
    normals = torch.cat([radius * angle.cos(), radius * angle.sin()], 1)
    return normals[:, : math.prod(row_shape)].reshape(-1, *row_shape)

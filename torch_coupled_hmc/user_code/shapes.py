"""Broadcast shapes without SymPy.

`torch.broadcast_shapes` imports it, which takes longer than a small model's pilot. Multivariate
distributions and most transforms call that function.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

_TORCH_BROADCAST_SHAPES = torch.broadcast_shapes


@contextmanager
def quick_broadcast_shapes() -> Iterator[None]:
    """Replace `torch.broadcast_shapes` until the block ends. Hold the lock on global state."""
    original = torch.broadcast_shapes
    if original is _TORCH_BROADCAST_SHAPES:
        torch.broadcast_shapes = broadcast_shapes
    try:
        yield
    finally:
        torch.broadcast_shapes = original


def broadcast_shapes(*shapes: Any) -> torch.Size:
    """Return what torch would. Anything unusual is left to torch, and so is each error."""
    common: list[int] = []
    for shape in shapes:
        if not isinstance(shape, tuple | list):
            return _TORCH_BROADCAST_SHAPES(*shapes)
        common = [1] * (len(shape) - len(common)) + common
        for axis, size in enumerate(shape, start=-len(shape)):
            if type(size) is not int or size < 0 or (size != 1 and common[axis] not in (1, size)):
                return _TORCH_BROADCAST_SHAPES(*shapes)
            if size != 1:
                common[axis] = size
    return torch.Size(common)

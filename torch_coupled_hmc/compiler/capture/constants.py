"""What a function feeds its operations from outside: data, literals, and whatever has leaked."""

import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...global_state import collection_paused
from ..graph import among_arguments
from ..internals import DispatchMode, unwatched
from ..large_values import TensorNotes


class Constants(NamedTuple):
    """Each operation of one call, and a checksum of each operand that no earlier one made."""

    operations: list[object]
    checksums: list[object]

    def contradicts(self, other: "Constants") -> bool:
        """Return whether the same steps got other constants. A cache may fairly change steps."""
        for operation, other_operation, checksums, other_checksums in zip(
            self.operations, other.operations, self.checksums, other.checksums
        ):
            if operation != other_operation:
                return False
            if checksums != other_checksums:
                return True
        return False


class Snapshot(NamedTuple):
    """A function's constants at one point."""

    point: Tensor
    constants: Constants


def constants_of(function: Callable[[Tensor], object], point: Tensor) -> Constants:
    """Call the function at the point, and return what its operations took from outside."""
    point = point.clone()
    with collection_paused(), _Collector(point) as collector:
        function(point)
    return collector.constants


class _Collector(DispatchMode):
    def __init__(self, point: Tensor) -> None:
        super().__init__()
        self.constants = Constants([], [])
        self._seen: TensorNotes[None] = TensorNotes()
        self._seen[point] = None

    def dispatch(self, func: Any, args: Any, kwargs: Any) -> Any:
        self.constants.operations.append(func)
        operands = among_arguments(object, args, kwargs)
        self.constants.checksums.append([self._checksum(operand) for operand in operands])
        result = func(*args, **kwargs)
        for tensor in among_arguments(Tensor, [result], {}):
            self._seen[tensor] = None
        return result

    def _checksum(self, operand: object) -> object:
        if operand in self._seen:
            return None
        if isinstance(operand, (bool, int, float, complex)):
            return repr(operand)
        if not isinstance(operand, Tensor):
            return None
        self._seen[operand] = None
        with unwatched():
            return zlib.crc32(bytes_of(operand))


def bytes_of(tensor: Tensor) -> memoryview:
    """Return a copy of the tensor's values in row-major order, whatever its layout and device."""
    flat = tensor.detach().to_dense().cpu().flatten().clone(memory_format=torch.contiguous_format)
    return flat.view(torch.uint8).numpy().data

"""Write down one call of a function, to tell later whether only its data have changed."""

import zlib
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...global_state import collection_paused
from ..graph import among_arguments
from ..internals import DispatchMode, aten, traits_of, unwatched
from ..large_values import TensorNotes
from ..live import can_be_live, view_of
from .constants import bytes_of

# A recording turns their masks into positions, which are then constants of the graph.
_MASKED = (aten.index, aten.index_put, aten.index_put_, aten.masked_select)
_MASK_DTYPES = (torch.bool, torch.uint8)


class Transcript(NamedTuple):
    """Two calls with equal `steps` differ only in the values of their `sources`.

    Attributes:
        steps: Each operation, with its Python numbers and the places that its tensors came from.
        sources: The tensors that it took from outside, and that can be live.
        fixed: The other tensors from outside, whose checksums are among the steps.
        outputs: What the function returned.
    """

    steps: list[Hashable]
    sources: list[Tensor]
    fixed: list[Tensor]
    outputs: Any = None


def transcribe(function: Callable[[Tensor], Any], point: Tensor) -> Transcript:
    """Call the function, which may return tensors and plain values in lists and tuples."""
    with collection_paused(), _Scribe(point) as scribe:
        outputs = function(point)
    scribe.transcript.steps.append(scribe.described(outputs))
    return scribe.transcript._replace(outputs=outputs)


class _Scribe(DispatchMode):
    def __init__(self, point: Tensor) -> None:
        super().__init__()
        self.transcript = Transcript([], [], [])
        self._numbers: TensorNotes[int] = TensorNotes()
        self._count = 0
        self._source_places: dict[Hashable, int] = {}
        self._number(point)

    def dispatch(self, func: Any, args: Any, kwargs: Any) -> Any:
        steps = self.transcript.steps
        if func is aten.lift_fresh.default:  # a literal, of which a graph has its own copy
            steps.append(_contents_of(args[0]))
        else:
            steps.append((func, self.described(args), self.described([*kwargs.items()])))
        result = func(*args, **kwargs)
        results = among_arguments(Tensor, [result], {})
        if getattr(func, "overloadpacket", None) in _MASKED:
            operands = among_arguments(Tensor, args, kwargs)
            steps += [_contents_of(each) for each in operands if each.dtype in _MASK_DTYPES]
        elif traits_of(func).reads_values:  # which a recording does outside the graph
            steps += map(_contents_of, results)
        for tensor in results:
            self._number(tensor)
        return result

    def described(self, argument: Any) -> Hashable:
        """Return what stands for an argument in a step. It notes any tensor from outside."""
        if isinstance(argument, list | tuple):
            return tuple([self.described(item) for item in argument])
        if not isinstance(argument, Tensor):
            return repr(argument)
        if argument in self._numbers:
            return self._numbers[argument]
        self._number(argument)
        with unwatched():
            return self._from_outside(argument)

    def _from_outside(self, tensor: Tensor) -> Hashable:
        view = view_of(tensor)
        if not can_be_live(tensor):
            # A graph reads it where it lies, so an equal tensor elsewhere would not do.
            self.transcript.fixed.append(tensor.detach())
            return view if tensor.numel() else None, _contents_of(tensor)
        if view not in self._source_places:
            self._source_places[view] = len(self.transcript.sources)
            self.transcript.sources.append(tensor)
        return self._source_places[view], tensor.shape, tensor.dtype, tensor.device

    def _number(self, tensor: Tensor) -> None:
        self._numbers[tensor] = self._count
        self._count += 1


def _contents_of(tensor: Tensor) -> Hashable:
    with unwatched():
        return tensor.shape, tensor.dtype, zlib.crc32(bytes_of(tensor))

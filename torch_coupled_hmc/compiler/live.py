"""Let the constants of a compiled function take new values, without compiling it again.

A *live* tensor is a private copy of one that the function takes from outside, or is computed from
such copies. Graphs and programs read live tensors where they lie, so writing to them updates every
path at once. A pass that looks at the values of one must say what it relied on, through `assume`.
"""

import functools
from collections.abc import Callable, Collection, Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..trees import tensors

# Arbitrary. Live tensors stay in memory, and larger data dwarf the time to compile.
_MAX_LIVE_BYTES = 2**19


def can_be_live(tensor: Tensor) -> bool:
    """Return whether a tensor is small, and has its own memory for each element."""
    if tensor.layout is not torch.strided or not 0 < tensor.nbytes < _MAX_LIVE_BYTES:
        return False
    return all(stride or size == 1 for size, stride in zip(tensor.shape, tensor.stride()))


def view_of(tensor: Tensor) -> Hashable:
    """Return a key that is equal for two tensors that show the same memory in the same way."""
    if tensor.layout is not torch.strided:
        return id(tensor)
    return _memory_of(tensor), tensor.storage_offset(), tensor.shape, tensor.stride(), tensor.dtype


def _memory_of(tensor: Tensor) -> int | None:
    has_memory = tensor.layout is torch.strided and tensor.numel() > 0
    return tensor.untyped_storage().data_ptr() if has_memory else None


class _Step(NamedTuple):
    """A call on live tensors, and the tensors that hold its results."""

    call: Callable[[], Any]
    value: Any
    own_results: list[tuple[int, Tensor]]  # by their places among the results; none is a view


class LiveData:
    """The live tensors of some functions, and what their compiled forms assume of them.

    Args:
        sources: The tensors that the functions take from outside. Each must pass `can_be_live`.
        unsettled: The places of the sources of which nothing may be assumed.

    Attributes:
        changed: The places of the sources that are unsettled, or have been given new values.
    """

    def __init__(self, sources: Sequence[Tensor] = (), unsettled: Collection[int] = ()) -> None:
        self._copies = [source.detach().clone() for source in sources]
        self._is_unsettled = {
            _memory_of(copy): place in unsettled for place, copy in enumerate(self._copies)
        }
        self.changed = set(unsettled)
        self._recognised: set[int | None] = set()
        self._steps: dict[Hashable, _Step] = {}
        self._assumptions: dict[Hashable, Callable[[], Any]] = {}
        self._stand_in_for(sources)

    def __bool__(self) -> bool:
        return bool(self._copies)

    def __contains__(self, value: object) -> bool:
        return bool(self) and isinstance(value, Tensor) and _memory_of(value) in self._is_unsettled

    def adopted(self, constant: Tensor) -> Tensor:
        """Return the live copy of a source. Any other constant is returned as it is."""
        place = self._places.get(view_of(constant)) if self else None
        return constant if place is None else self._copies[place]

    def recognise(self, taken: Sequence[Tensor]) -> None:
        """Note the tensors that a recorded call took from outside."""
        if self:
            self._recognised.update(self._places.get(view_of(tensor)) for tensor in taken)

    def call(self, op: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Return ``op(*args, **kwargs)``, which is live if an operand is. `op` must not write."""
        operands = tensors((args, kwargs)) if self else []
        live = [operand for operand in operands if operand in self]
        if not live:
            return op(*args, **kwargs)
        key = op, _key_of([args, *kwargs.items()])
        if key in self._steps:
            return self._steps[key].value
        value = op(*args, **kwargs)
        known = {None, *map(_memory_of, operands)}
        own = [
            (at, part) for at, part in enumerate(tensors(value)) if _memory_of(part) not in known
        ]
        if not all(can_be_live(part) for _, part in own):
            self.pin(live)
        elif own:
            self._steps[key] = _Step(functools.partial(op, *args, **kwargs), value, own)
            is_unsettled = any(map(self._may_be_anything, live))
            self._is_unsettled.update({_memory_of(part): is_unsettled for _, part in own})
        return value

    def allows(self, predicate: Callable[..., Any], *args: Any) -> bool:
        """Return whether ``predicate(*args)`` holds, and may be assumed to go on holding."""
        return not any(map(self._may_be_anything, args)) and bool(predicate(*args))

    def assume(self, predicate: Callable[..., Any], *args: Any) -> bool:
        """Return what `allows` does. After a yes, `update` refuses values that break it."""
        if not self.allows(predicate, *args):
            return False
        if any(argument in self for argument in args):
            self._assumptions[predicate, _key_of(args)] = functools.partial(predicate, *args)
        return True

    def assume_uniform(self, tensor: Tensor) -> bool:
        """Return whether all elements are equal, and may be assumed to stay so."""
        is_broadcast = all(
            size == 1 or not step for size, step in zip(tensor.shape, tensor.stride())
        )
        return is_broadcast or self.assume(_is_uniform, tensor)

    def pin(self, values: Any) -> None:
        """Make `update` refuse any change to the live tensors in a tree, whose values were used."""
        for tensor in tensors(values):
            if tensor in self and view_of(tensor) not in self._assumptions:
                is_unchanged = functools.partial(torch.equal, tensor, tensor.clone())
                self._assumptions[view_of(tensor)] = is_unchanged

    @torch.no_grad()
    def update(self, sources: Sequence[Tensor]) -> bool:
        """Take the values of new sources, and return whether the compiled forms still hold.

        After a no, neither they nor this object may be used again.
        """
        pairs = enumerate(zip(self._copies, sources, strict=True))
        changed = {place for place, (copy, source) in pairs if not torch.equal(copy, source)}
        self.changed |= changed
        self._stand_in_for(sources)
        if not changed:
            return True
        # A source that each call makes anew, out of our sight, is a plain constant in a graph.
        if not changed <= self._recognised:
            return False
        for place in changed:
            self._copies[place].copy_(sources[place])
        for step in self._steps.values():
            results = tensors(step.call())
            for place, held in step.own_results:
                held.copy_(results[place])
        return all(holds() for holds in self._assumptions.values())

    def _stand_in_for(self, sources: Sequence[Tensor]) -> None:
        # Keeping them alive keeps their addresses from being reused.
        self._sources = [source.detach() for source in sources]
        self._places = {view_of(source): place for place, source in enumerate(sources)}

    def _may_be_anything(self, value: object) -> bool:
        return isinstance(value, Tensor) and value in self and self._is_unsettled[_memory_of(value)]


def _is_uniform(tensor: Tensor) -> bool:
    return bool((tensor == tensor[(slice(1),) * tensor.ndim]).all())


def _key_of(argument: Any) -> Hashable:
    if isinstance(argument, list | tuple):
        return tuple([_key_of(item) for item in argument])
    return view_of(argument) if isinstance(argument, Tensor) else repr(argument)


NOTHING_LIVE = LiveData()

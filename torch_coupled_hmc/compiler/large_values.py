"""Let go of large tensors, so that recording a model takes about the memory of calling it.

A graph's nodes hold their values. With a million rows, all of them together would be dozens of
times the size of the data.
"""

import weakref
from collections.abc import Callable, Iterable
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from ..trees import map_tensors, tensors
from .graph import Node
from .internals import is_view, unwatched, without_function_modes

Note = TypeVar("Note")

# Arbitrary. A hundred tensors under this size do not matter.
_LARGE_BYTES = 2**19


@without_function_modes
def is_large(tensor: Tensor) -> bool:
    """Return whether the tensor keeps much memory alive."""
    has_storage = tensor.layout is torch.strided and tensor.numel() > 0
    return has_storage and tensor.untyped_storage().nbytes() >= _LARGE_BYTES


def forget(node: Node) -> None:
    """Replace each large tensor in a call's value by a stand-in, which repeats one element."""
    if _has_large_value(node):
        with unwatched():
            node.value = map_tensors(_stand_in, node.value)
        node.is_forgotten = True


def exact_value(node: Node) -> Any:
    """Return the node's value, computed again if it was forgotten. No call may write in place."""
    if not node.is_forgotten:
        return node.value
    known: dict[Node, Any] = {}
    waiting = [node]
    while waiting:
        last = waiting[-1]
        missing = [each for each in last.operands if each.is_forgotten and each not in known]
        if missing:
            waiting.append(missing[0])
        else:
            args, kwargs = last.arguments(lambda each: known.get(each, each.value))
            known[waiting.pop()] = last.target(*args, **kwargs)
    return known[node]


class Forgetter:
    """Forgets the large values of a graph that is being built, once no later call reads them."""

    def __init__(self) -> None:
        self._holders: list[Node] = []

    def note(self, node: Node) -> None:
        """Note a call that has just been given its exact value."""
        if _has_large_value(node):
            self._holders.append(node)

    def keep_only(self, needed: Iterable[Any]) -> None:
        if self._holders:
            kept = {each for each in needed if isinstance(each, Node)}
            for node in set(self._holders) - kept:
                forget(node)
            self._holders = [node for node in self._holders if node in kept]


class TensorNotes(Generic[Note]):
    """A note for each of some tensors, which are known by their identity.

    It keeps a small tensor alive, so that its id is never reused. A large one may die, and its note
    then goes too.
    """

    def __init__(self) -> None:
        self._entries: dict[int, tuple[object, Note]] = {}

    def __contains__(self, tensor: object) -> bool:
        return id(tensor) in self._entries

    def __getitem__(self, tensor: Tensor) -> Note:
        return self._entries[id(tensor)][1]

    def __setitem__(self, tensor: Tensor, note: Note) -> None:
        holder: object = tensor
        if is_large(tensor):
            holder = weakref.ref(tensor, self._remover(id(tensor)))
        self._entries[id(tensor)] = holder, note

    def _remover(self, key: int) -> Callable[[object], None]:
        owner = weakref.ref(self)  # a cycle would keep all the tensors until the next collection

        def remove(_: object) -> None:
            notes = owner()
            if notes is not None:
                del notes._entries[key]

        return remove


def _has_large_value(node: Node) -> bool:
    value = node.value
    return is_large(value) if isinstance(value, Tensor) else any(map(is_large, tensors(value)))


@without_function_modes
def _stand_in(tensor: Tensor) -> Tensor:
    """Return a tensor of the same shape, dtype and device, which is a view if `tensor` is."""
    if not is_large(tensor):
        return tensor
    element = tensor.detach()[(slice(1),) * tensor.ndim].clone()
    repeated = element.expand(tensor.shape)
    return repeated if is_view(tensor) else repeated.detach()

"""Run a batched graph in float64, whatever dtypes it was recorded in."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor

from .graph import map_arguments
from .internals import DispatchMode
from .large_values import is_large
from .passes.listing import Function, Listing
from .passes.vectorising import is_mapped

Widen = Callable[[Tensor], Tensor]


def widened_function(listing: Listing, widen: Widen) -> Function:
    """Return the listing's function, with `widen` applied to each float32 operand.

    A large constant is widened only once, together with its transpose.
    """
    known: dict[Hashable, Tensor] = {}

    def widen_if_large(constant: Tensor) -> Tensor:
        if constant.dtype is not torch.float32 or not is_large(constant):
            return constant
        if constant.ndim == 2 and not constant.is_contiguous() and constant.T.is_contiguous():
            return widen_if_large(constant.T).T
        key = constant.data_ptr(), constant.shape, constant.stride()
        if key not in known:
            known[key] = widen(constant)
        return known[key]

    function = listing.function(functools.partial(_widened, widen), widen_if_large)
    known.clear()  # the closure above refers to itself, and so lives until the next collection
    return function


def _widened(widen: Widen, op: Function) -> Function:
    """Return a form of one of the batched graph's operators that takes no float32."""

    def call(*args: Any, **kwargs: Any) -> Any:
        if kwargs or not all(map(_is_wide, args)):
            return _call_widened(widen, op, args, kwargs)
        return op(*args)

    def call_watched(*args: Any, **kwargs: Any) -> Any:
        with _Widened(widen):
            return op(*args, **kwargs)

    # A dispatch mode is slow, but nothing else reaches the operations within a mapped one.
    return call_watched if is_mapped(op) else call


def _is_wide(argument: object) -> bool:
    """Return whether it is quick to see that an argument needs no widening."""
    if type(argument) is Tensor:
        return argument.dtype is not torch.float32
    return type(argument) in (int, float)


class _Widened(DispatchMode):
    def __init__(self, widen: Widen) -> None:
        super().__init__()
        self._widen = widen

    def dispatch(self, func: Any, args: Any, kwargs: Any) -> Any:
        return _call_widened(self._widen, func, args, kwargs)


def _call_widened(widen: Widen, op: Any, args: Any, kwargs: Any) -> Any:
    def widened(leaf: Tensor | torch.dtype) -> Tensor | torch.dtype:
        if isinstance(leaf, Tensor):
            return widen(leaf) if leaf.dtype is torch.float32 else leaf
        return torch.float64 if leaf is torch.float32 else leaf

    args, kwargs = map_arguments((Tensor, torch.dtype), widened, args, kwargs)
    return op(*args, **kwargs)

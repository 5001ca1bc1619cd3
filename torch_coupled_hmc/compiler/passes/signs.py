"""Know which nodes cannot be negative, so that a check on the sign of a rate or a scale is free."""

import math
import operator
from typing import Any

import torch
from torch import Tensor

from ..graph import Node
from ..internals import aten
from ..live import LiveData

# Operations whose result is nonnegative: always, if the first operand is, or if all operands are.
_ALWAYS = (aten.abs, aten.exp, aten.sigmoid, aten.softplus, aten._softmax)
_IF_FIRST_OPERAND_IS = (
    aten.cat,
    aten.cumsum,
    aten.expand,
    aten.gather,
    aten.index,
    aten.index_select,
    aten.permute,
    aten.reciprocal,
    aten.reshape,
    aten.select,
    aten.slice,
    aten.sqrt,
    aten.squeeze,
    aten.stack,
    aten.sum,
    aten.t,
    aten.transpose,
    aten.unbind,
    aten.unsqueeze,
)
_IF_ALL_OPERANDS_ARE = (aten.add, aten.mul, aten.div, aten.clamp, aten.mv, aten.mm)


class Signs:
    """Follows a graph as it is built.

    A value is nonnegative on some *grounds*, which are the live tensors that must stay so. The
    grounds of a value that may be negative are None.
    """

    def __init__(self, live: LiveData) -> None:
        self._live = live
        self._grounds: dict[Node, frozenset[Tensor] | None] = {}

    def assume_nonnegative(self, argument: Any) -> bool:
        """Return whether it is known that no element of `argument` is negative at any point.

        -0.0 counts as negative, since 1 / -0.0 is.
        """
        grounds = self._grounds_of(argument)
        if grounds is None:
            return False
        return all(self._live.assume(_has_no_sign, tensor) for tensor in grounds)

    def note(self, node: Node) -> None:
        """Work out whether a new node is nonnegative. Integers can overflow, so are left out."""
        packet: Any = getattr(node.target, "overloadpacket", None)
        if isinstance(node.value, Tensor) and not node.value.is_floating_point():
            return
        if packet in _IF_FIRST_OPERAND_IS or node.target is operator.getitem:
            self._grounds[node] = self._grounds_of(node.args[0])
        elif packet in _IF_ALL_OPERANDS_ARE and not node.kwargs:
            self._grounds[node] = self._grounds_of(node.args)
        elif packet in _ALWAYS:
            self._grounds[node] = frozenset()

    def _grounds_of(self, argument: Any) -> frozenset[Tensor] | None:
        if isinstance(argument, list | tuple):
            grounds: frozenset[Tensor] = frozenset()
            for item in argument:
                of_item = self._grounds_of(item)
                if of_item is None:
                    return None
                grounds |= of_item
            return grounds
        if isinstance(argument, Node):
            if not argument.is_constant:
                return self._grounds.get(argument)
            argument = argument.value
        if not self._live.allows(_has_no_sign, argument):
            return None
        return frozenset([argument] if argument in self._live else [])


def _has_no_sign(constant: Any) -> bool:
    if constant is None:
        return True
    if isinstance(constant, int | float):
        return math.copysign(1, constant) > 0
    constant = torch.as_tensor(constant)
    return not (constant.is_complex() or constant.signbit().any())

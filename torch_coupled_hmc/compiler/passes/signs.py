"""Know which nodes cannot be negative, so that a check on the sign of a rate or a scale is free."""

import math
import operator
from typing import Any

import torch

from ..graph import Node
from ..internals import aten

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
    """Follows a graph as it is built."""

    def __init__(self) -> None:
        self._is_nonnegative: dict[Node, bool] = {}

    def is_nonnegative(self, argument: Any) -> bool:
        """Return whether it is known that no element of `argument` is negative at any point.

        -0.0 counts as negative, since 1 / -0.0 is.
        """
        if isinstance(argument, list | tuple):
            return all(self.is_nonnegative(item) for item in argument)
        if isinstance(argument, Node):
            if not argument.is_constant:
                return self._is_nonnegative.get(argument, False)
            argument = argument.value
        if argument is None:
            return True
        if isinstance(argument, int | float):
            return math.copysign(1, argument) > 0
        argument = torch.as_tensor(argument)
        return not (argument.is_complex() or argument.signbit().any())

    def note(self, node: Node) -> None:
        """Work out whether a new node is nonnegative. Integers can overflow, so are left out."""
        packet: Any = getattr(node.target, "overloadpacket", None)
        if isinstance(node.value, torch.Tensor) and not node.value.is_floating_point():
            return
        if packet in _IF_FIRST_OPERAND_IS or node.target is operator.getitem:
            self._is_nonnegative[node] = self.is_nonnegative(node.args[0])
        elif packet in _IF_ALL_OPERANDS_ARE and not node.kwargs:
            self._is_nonnegative[node] = self.is_nonnegative(node.args)
        else:
            self._is_nonnegative[node] = packet in _ALWAYS

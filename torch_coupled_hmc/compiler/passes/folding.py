"""Simplify a recorded graph: do the data-only work once, and drop steps that do nothing."""

import operator
from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor

from ..capture.recording import Unrepeatable, Untraceable
from ..capture.watching import storage_of
from ..graph import Graph, Node, among_arguments, map_arguments
from ..internals import aten, traits_of
from ..large_values import Forgetter, exact_value
from ..live import NOTHING_LIVE, LiveData
from .signs import Signs

_COPIES = (aten.detach.default, aten.alias.default, aten.clone.default)
_RESHAPES = (aten.view.default, aten._unsafe_view.default)
# These do nothing if their result has the shape and dtype of their first operand.
_IDLE_IF_SHAPE_IS_KEPT = (
    *_COPIES,
    *_RESHAPES,
    aten.reshape.default,
    aten.expand.default,
    aten.slice.Tensor,
    aten.sum.default,
    aten.sum.dim_IntList,
)
_NEUTRAL_OPERAND = {
    aten.add.Tensor: 0,
    aten.sub.Tensor: 0,
    aten.mul.Tensor: 1,
    aten.mul.Scalar: 1,
    aten.div.Tensor: 1,
    aten.pow.Tensor_Scalar: 1,
}
_COMMUTATIVE = (aten.add.Tensor, aten.mul.Tensor)
_SCALINGS = (aten.mul.Tensor, aten.mul.Scalar, aten.div.Tensor, aten.div.Scalar, aten.neg.default)
# These use only the shape of their operand, so their result is a constant.
SHAPE_ONLY = (
    aten.ones_like.default,
    aten.zeros_like.default,
    aten.full_like.default,
    aten.new_zeros.default,
    aten.new_ones.default,
    aten.new_full.default,
)
_UNINITIALISED = (
    aten.empty.memory_format,
    aten.empty_like.default,
    aten.empty_strided.default,
    aten.new_empty.default,
    aten.new_empty_strided.default,
)
# Arbitrary. A product with fewer columns takes too little time for its order to matter.
_WIDE_OUTER_PRODUCT = 16
_INDEX_DTYPES = (torch.int32, torch.int64)
_VALUE = operator.attrgetter("value")


def fold(recorded: Graph, point: Tensor, live: LiveData = NOTHING_LIVE) -> Graph:
    """Return a simpler graph for the same function, or raise `Untraceable`."""
    folder = _Folder(live)
    values: dict[Node, Any] = {recorded.inputs[0]: folder.graph.add_input(point)}
    for node, finished in recorded.with_last_uses():
        if node.is_constant:
            values[node] = live.adopted(node.value.detach())
            folder.outer_storage.add(storage_of(values[node]))
        else:
            args, kwargs = node.arguments(values.__getitem__)
            values[node] = folder.call(node.target, *args, **kwargs)
        for operand in finished:
            del values[operand]
        folder.forgetter.keep_only(values.values())
    return folder.finish(recorded.map_outputs(values.__getitem__))


def _operand(argument: Any) -> Any:
    """Return the variable or constant that an argument in the new graph stands for."""
    return argument.value if isinstance(argument, Node) and argument.is_constant else argument


def _is_variable(value: object) -> bool:
    return isinstance(value, Node)


def _key_of(argument: Any) -> Hashable:
    """Return a key that tells 1 from 1.0 and 0.0 from -0.0, and is equal for two NaN."""
    kind = type(argument)
    if kind in (Node, int):
        return argument
    if kind in (list, tuple):
        return tuple([_key_of(item) for item in argument])
    return repr(argument)


class _Folder:
    """Builds the new graph. Only what depends on the point gets a node; the rest is computed now.

    Such a node is called a variable. A constant stays a plain value until a new node reads it.

    Attributes:
        outer_storage: The memory of the tensors that existed before the recorded call.
    """

    def __init__(self, live: LiveData) -> None:
        self.graph = Graph(live)
        self._live = live
        self.outer_storage: set[int] = set()
        self.forgetter = Forgetter()
        self._signs = Signs(live)
        self._constants: dict[int, Node] = {}  # by the tensor's id
        self._emitted: dict[Hashable, Node] = {}  # by a key that a repeat of the work shares
        self._data_products: dict[Node, list[Node]] = {}  # by the vector

    def call(self, op: Any, *args: Any, **kwargs: Any) -> Any:
        """Apply `op`, and return a variable if the result varies or else the plain value."""
        varies = bool(among_arguments(Node, args, kwargs))
        self._check_traceable(op, args, varies)
        if op in _RESHAPES:
            op = aten.reshape.default
        if traits_of(op).writes:
            self._live.pin(args)
        elif not (varies or op in SHAPE_ONLY or op in _UNINITIALISED):
            return self._live.call(op, *args, **kwargs)
        plain_args, plain_kwargs = map_arguments(Node, exact_value, args, kwargs)
        value = op(*plain_args, **plain_kwargs)
        if op in _UNINITIALISED:
            return value.zero_()
        if op in SHAPE_ONLY or not varies:
            return value
        if op is aten.lt.Scalar and args[1] <= 0 and self._signs.assume_nonnegative(args[0]):
            return torch.zeros_like(value)
        # Each rewrite returns None where it does not apply, and the first that applies is taken.
        rewritten = (
            _unchanged_operand(op, args, kwargs, value, self._live)
            or self._before_expansion(op, args, kwargs, value)
            or self._as_square(op, args)
            or self._as_matrix_product(op, args)
            or self._as_known_product(op, args)
            or self._before_outer_product(op, args)
        )
        if rewritten is not None and _can_stand_for(rewritten, value):
            return rewritten
        return self._emit(op, args, kwargs, value)

    def _check_traceable(self, op: Any, args: Any, varies: bool) -> None:
        traits = traits_of(op)
        if traits.is_random:
            raise Unrepeatable("draws random numbers")
        if traits.writes and (varies or storage_of(args[0]) in self.outer_storage):
            raise Untraceable("writes to a tensor that outlives the call")

    def _as_square(self, op: Any, args: Any) -> Node | None:
        """Rewrite ``x ** 2`` as ``x * x``."""
        if op is aten.pow.Tensor_Scalar and args[1] == 2:
            return self.call(aten.mul.Tensor, args[0], args[0])
        return None

    def _as_known_product(self, op: Any, args: Any) -> Node | None:
        """Reuse an earlier product of the same data matrix and the same vector, up to a factor.

        If P is symmetric, the gradient of x^T P x repeats the product P x in this way.
        """
        if op is not aten.mv.default or _is_variable(args[0]):
            return None
        matrix, vector = args
        for earlier in self._data_products.get(vector, ()):
            if self._live.assume(torch.equal, earlier.args[0].value, matrix):
                return earlier
        scaling = _as_scaling(vector)
        if scaling is None:
            return None
        unscaled, factors = scaling
        product = self._as_known_product(op, (matrix, unscaled))
        if product is None:
            return None
        return self.call(vector.target, product, *factors)

    def _before_outer_product(self, op: Any, args: Any) -> Node | None:
        """Rewrite A (u v^T) as (A u) v^T, which is quadratic in the size and not cubic.

        The gradient of ``cholesky(K) @ z`` begins with such a product.
        """
        if op is not aten.mm.default or not _is_variable(args[1]):
            return None
        matrix, outer = args
        if outer.target is not aten.mul.Tensor or not all(isinstance(x, Node) for x in outer.args):
            return None
        column, row = outer.args
        height, width = outer.value.shape
        is_outer = column.value.shape == (height, 1) and row.value.numel() == width
        if not (is_outer and width >= _WIDE_OUTER_PRODUCT and row.value.shape[-1] == width):
            return None
        if column.value.dtype != outer.value.dtype:
            return None
        return self.call(aten.mul.Tensor, self.call(op, matrix, _operand(column)), _operand(row))

    def _before_expansion(self, op: Any, args: Any, kwargs: Any, value: Any) -> Node | None:
        """Apply an elementwise operation before its operands are broadcast, instead of after.

        Distributions broadcast their parameters first. This takes the log of a scale only once.
        """
        is_pointwise = traits_of(op).is_pointwise and isinstance(value, Tensor)
        if not is_pointwise or op.overloadpacket is aten.masked_fill:
            return None
        compact_args = [self._unexpanded(arg) for arg in args]
        if all(compact is arg for compact, arg in zip(compact_args, args)):
            return None
        compact_result = self.call(op, *compact_args, **kwargs)
        return self.call(aten.expand.default, compact_result, list(value.shape))

    def _unexpanded(self, operand: Any) -> Any:
        """Return `operand` as it was before broadcasting, or itself if it was not broadcast.

        The result has the same number of dimensions, so that type promotion stays as it was.
        """
        if _is_variable(operand) and operand.target is aten.expand.default:
            source = _operand(operand.args[0])
            padding = [1] * (operand.value.ndim - source.value.ndim)
            return self.call(aten.reshape.default, source, [*padding, *source.value.shape])
        has_several = isinstance(operand, Tensor) and operand.numel() > 1
        if has_several and self._live.assume_uniform(operand):
            return self._live.call(torch.clone, operand[(slice(1),) * operand.ndim])
        return operand

    def _as_matrix_product(self, op: Any, args: Any) -> Node | None:
        """Rewrite a linear map by a data matrix as `mv`, or vmap would copy it for each row."""
        if op not in (aten.mm.default, aten.bmm.default):
            return None
        (left, right), _ = map_arguments(Node, _VALUE, args, {})
        shape = (*left.shape[:-1], right.shape[-1])
        if not _is_variable(args[0]) and right.numel() == left.shape[-1]:
            matrix = self._live.call(torch.reshape, left, left.shape[-2:])
            return self._times_vector(matrix, args[1], shape)
        if not _is_variable(args[1]) and left.numel() == right.shape[-2]:
            matrix = self._live.call(torch.reshape, right, right.shape[-2:]).T
            return self._times_vector(matrix, args[0], shape)
        return None

    def _times_vector(self, matrix: Tensor, vector: Node, shape: Any) -> Node:
        flat_vector = self.call(aten.reshape.default, vector, [-1])
        product = self.call(aten.mv.default, matrix, flat_vector)
        return self.call(aten.reshape.default, product, list(shape))

    def _emit(self, op: Any, args: Any, kwargs: Any, value: Any) -> Node:
        """Return the variable for this call, adding a node unless an equal call has one."""
        if not traits_of(op).is_pointwise:  # later passes build an index into their tables
            constants = among_arguments(Tensor, args, kwargs)
            self._live.pin([each for each in constants if each.dtype in _INDEX_DTYPES])
        args, kwargs = map_arguments(Tensor, self._node_of, args, kwargs)
        key = op, _key_of(args), _key_of([*kwargs.items()])
        node = self._emitted.get(key)
        if node is None:
            node = self.graph.add_call(value, op, args, kwargs)
            self._emitted[key] = node
            self.forgetter.note(node)
            self._signs.note(node)
            if op is aten.mv.default and args[0].is_constant:
                self._data_products.setdefault(args[1], []).append(node)
        elif node.is_forgotten:
            node.value = value
            node.is_forgotten = False
            self.forgetter.note(node)
        return node

    def _node_of(self, constant: Tensor) -> Node:
        """Return the one node that a constant tensor has in the new graph."""
        if id(constant) not in self._constants:
            self._constants[id(constant)] = self.graph.add_constant(constant)
        return self._constants[id(constant)]

    def finish(self, outputs: Any) -> Graph:
        """End the graph with `outputs`, drop the nodes that they do not need, and return it."""
        nodes, _ = map_arguments(Tensor, self._node_of, outputs, {})
        self.graph.outputs = tuple(nodes)
        self.graph.drop_dead_nodes()
        return self.graph


def _can_stand_for(operand: Any, value: Tensor) -> bool:
    """Return whether `operand` is a variable with the shape and the dtype of `value`."""
    if not _is_variable(operand) or not isinstance(operand.value, Tensor):
        return False
    return operand.value.shape == value.shape and operand.value.dtype == value.dtype


def _as_scaling(vector: Node) -> tuple[Node, list[Any]] | None:
    """Return the variable that `vector` is a constant multiple of, and the scaling's factors.

    A negation has no factors, and any other scaling has one. Return None if it is no multiple.
    """
    if vector.target not in _SCALINGS or vector.kwargs:
        return None
    operands = [_operand(arg) for arg in vector.args]
    if vector.target in _COMMUTATIVE and not _is_variable(operands[0]):
        operands.reverse()
    unscaled = operands[0]
    factors = operands[1:]
    for factor in factors:
        if _is_variable(factor) or torch.as_tensor(factor).numel() != 1:
            return None
    if not _is_variable(unscaled) or unscaled.value.shape != vector.value.shape:
        return None
    return unscaled, factors


def _unchanged_operand(op: Any, args: Any, kwargs: Any, value: Any, live: LiveData) -> Node | None:
    """Return the operand that `op` gives back unchanged, or None if there is no such operand."""
    if op in _IDLE_IF_SHAPE_IS_KEPT and _can_stand_for(args[0], value):
        return args[0]
    if op is aten.where.self and not _is_variable(args[0]):
        condition, if_true, if_false = args
        if _can_stand_for(if_true, value) and live.assume(_is_constant_equal_to, condition, 1):
            return if_true
        if _can_stand_for(if_false, value) and live.assume(_is_constant_equal_to, condition, 0):
            return if_false
    if op is aten.bitwise_or.Tensor:
        left, right = args
        for operand, other in [(left, right), (right, left)]:
            if _can_stand_for(operand, value) and live.assume(_is_constant_equal_to, other, 0):
                return operand
    if op in _NEUTRAL_OPERAND and len(args) == 2 and not kwargs:
        left, right = args
        orders = [(left, right)]
        if op in _COMMUTATIVE:
            orders.append((right, left))
        neutral = _NEUTRAL_OPERAND[op]
        for operand, other in orders:
            if _can_stand_for(operand, value) and live.assume(
                _is_constant_equal_to, other, neutral
            ):
                return operand
    return None


def _is_constant_equal_to(operand: Any, number: int) -> bool:
    """Return whether `operand` is a constant whose elements all equal `number`."""
    if _is_variable(operand):
        return False
    if isinstance(operand, Tensor):
        return bool((operand == number).all())
    return operand == number

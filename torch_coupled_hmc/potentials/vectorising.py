"""Turn a graph of one point into a graph of any number of rows.

Any operation can be left to `torch.vmap`. The common ones are rewritten directly, because vmap
costs more per call than they do, and for some of them ties a compiled graph to one batch size.
"""

import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, fx
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map, tree_unflatten

from .recording import aten

_BROADCASTING = {
    aten._to_copy,
    aten.binary_cross_entropy_with_logits,
    aten.linalg_cholesky_ex,
    aten.linalg_solve_triangular,
    aten.log_sigmoid_forward,
    aten.masked_fill,
    aten.constant_pad_nd,
    aten.softplus_backward,
    aten.tril,
    aten.triu,
}
_ALONG_DIMENSIONS = {
    aten._log_softmax,
    aten._log_softmax_backward_data,
    aten._softmax,
    aten._softmax_backward_data,
    aten.amax,
    aten.cat,
    aten.cumprod,
    aten.cumsum,
    aten.diagonal,
    aten.diagonal_backward,
    aten.diagonal_scatter,
    aten.flip,
    aten.gather,
    aten.logsumexp,
    aten.max,
    aten.mean,
    aten.scatter,
    aten.scatter_add,
    aten.select,
    aten.select_backward,
    aten.select_scatter,
    aten.slice,
    aten.slice_backward,
    aten.slice_scatter,
    aten.split_with_sizes,
    aten.squeeze,
    aten.stack,
    aten.sum,
    aten.transpose,
    aten.unbind,
    aten.unsqueeze,
}
_DIMENSION_NAMES = ("dim", "dims", "dim0", "dim1", "dim2")
# The same operations, at half the cost of a call.
_QUICKER_CALLS = {
    getattr(aten, name): getattr(torch, name)
    for name in ("add", "div", "exp", "log", "log1p", "mul", "neg", "sigmoid", "sub", "where")
}


def vectorise(single: fx.GraphModule) -> fx.GraphModule:
    """`single` holds each node's value at one point in ``node.meta["value"]``."""
    builder = _Builder()
    for node in single.graph.nodes:
        builder.translate(node)
    builder.graph.eliminate_dead_code()
    return fx.GraphModule(single, builder.graph)


def _value(node: Any) -> Any:
    return node.meta["value"]


def _varies(node: object) -> bool:
    return isinstance(node, fx.Node) and node.op != "get_attr"


class _Builder:
    def __init__(self) -> None:
        self.graph = fx.Graph()
        self.new: dict[fx.Node, fx.Node] = {}

    def emit(self, op: Callable[..., Any], *args: Any, **kwargs: Any) -> fx.Node:
        return self.graph.call_function(op, args, kwargs)

    def translate(self, node: fx.Node) -> None:
        if node.op == "call_function":
            self.new[node] = self._directly(node) or self._by_vmap(node)
        elif node.op == "output":
            outputs = fx.map_arg(node.args[0], self._batched)
            self.graph.output(fx.map_arg(outputs, lambda x: self.emit(Tensor.contiguous, x)))
        else:
            self.new[node] = self.graph.node_copy(node)
            if node.op == "placeholder":
                self.rows = self.graph.call_method("size", (self.new[node], 0))

    def _batched(self, node: fx.Node) -> fx.Node:
        if _varies(node):
            return self.new[node]
        return self.emit(aten.expand.default, self.new[node], [self.rows, *_value(node).shape])

    def _reshaped(self, node: fx.Node, shape: Any) -> fx.Node:
        return self.emit(torch.reshape, self.new[node], [self.rows, *shape])

    def _aligned(self, node: fx.Node, rank: int) -> fx.Node:
        missing = rank - _value(node).ndim
        if missing <= 0 or not _varies(node):
            return self.new[node]
        return self._reshaped(node, [1] * missing + [*_value(node).shape])

    def _directly(self, node: fx.Node) -> fx.Node | None:
        op: Any = node.target
        first: Any = node.args[0]
        result = _value(node)
        if op is operator.getitem:
            return self.emit(op, self.new[first], node.args[1])
        packet = op.overloadpacket
        if op in (aten.reshape.default, aten.squeeze.default, aten.squeeze.dim):
            return self._reshaped(first, result.shape)
        if op is aten.expand.default:
            return self.emit(op, self._aligned(first, result.ndim), [self.rows, *result.shape])
        if op is aten.sum.default and not node.kwargs:
            return self.emit(torch.sum, self.new[first], list(range(1, _value(first).ndim + 1)))
        if op is aten.permute.default:
            order: Any = node.args[1]
            return self.emit(op, self.new[first], [0, *(1 + d % result.ndim for d in order)])
        if op is aten.t.default and result.ndim == 2:
            return self.emit(aten.transpose.int, self.new[first], 1, 2)
        if op in (aten.mm.default, aten.bmm.default):
            return self.emit(torch.matmul, *fx.map_arg(node.args, self.new.__getitem__))
        if op is aten.mv.default and not _varies(first):
            matrix, vector = fx.map_arg(node.args, self.new.__getitem__)
            return self.emit(aten.linear.default, vector, matrix)
        if op in (aten.index.Tensor, aten.index_put.default):
            return self._by_fixed_index(node)
        if torch.Tag.pointwise in op.tags or packet in _BROADCASTING:
            return self._by_broadcasting(node)
        return self._along_dimensions(node) if packet in _ALONG_DIMENSIONS else None

    def _by_broadcasting(self, node: fx.Node) -> fx.Node | None:
        operands = [_value(operand) for operand in node.all_input_nodes]
        shape = tree_leaves(_value(node))[0].shape
        # A scalar does not take part in type promotion, but a batch of them would.
        has_mixed_types = len({x.dtype for x in operands} - {torch.bool}) > 1
        if has_mixed_types or max(x.ndim for x in operands) != len(shape):
            return None
        op: Any = node.target
        args, kwargs = fx.map_arg((node.args, node.kwargs), lambda x: self._aligned(x, len(shape)))
        if op is aten.masked_fill.Tensor:
            return self.emit(torch.where, args[1], args[2], args[0])
        if op is aten.binary_cross_entropy_with_logits.default:
            batch = [self.rows, *shape]
            args = (*(self.emit(aten.expand.default, x, batch) for x in args[:2]), *args[2:])
        return self.emit(_QUICKER_CALLS.get(op.overloadpacket, op), *args, **kwargs)

    def _along_dimensions(self, node: fx.Node) -> fx.Node | None:
        op: Any = node.target
        schema = op._schema.arguments
        given: dict[str, Any]
        given = dict(zip((argument.name for argument in schema), node.args)) | dict(node.kwargs)
        given = {a.name: given.get(a.name, a.default_value) for a in schema}
        dimensions = [given[name] for name in _DIMENSION_NAMES if name in given]
        adds_dimension = op.overloadpacket in (aten.stack, aten.unsqueeze, aten.select_backward)
        source = _value(node.all_input_nodes[0])
        if not dimensions or dimensions[0] in (None, []) or not (source.ndim or adds_dimension):
            return None
        given = dict(fx.map_arg(given, self._batched))
        for name in given.keys() & _DIMENSION_NAMES:
            given[name] = fx.node.map_aggregate(given[name], lambda d: d + (d >= 0))  # type: ignore
        if "input_sizes" in given:
            given["input_sizes"] = [self.rows, *given["input_sizes"]]
        args = [given.pop(argument.name) for argument in schema if not argument.kwarg_only]
        return self.emit(op, *args, **given)

    def _by_fixed_index(self, node: fx.Node) -> fx.Node | None:
        """``effects[group]`` and its gradient, which general indexing runs several times slower."""
        source, indices, *rest = arguments = list[Any](node.args)
        index = indices[0]
        if len(indices) > 1 or _varies(index) or _value(index).ndim != 1:
            return None
        if _value(index).dtype != torch.long or (_value(index) < 0).any():
            return None
        if not rest:
            return self.emit(torch.index_select, self.new[source], 1, self.new[index])
        shape = (len(_value(index)), *_value(source).shape[1:])
        if arguments[3:] != [True] or _value(rest[0]).shape != shape:
            return None
        target, addend = self._batched(source), self._batched(rest[0])
        return self.emit(torch.index_add, target, 1, self.new[index], addend)

    def _by_vmap(self, node: fx.Node) -> fx.Node:
        op: Any = node.target
        leaves, structure = tree_flatten((list(node.args), dict(node.kwargs)))
        places = [i for i, leaf in enumerate(leaves) if isinstance(leaf, fx.Node)]

        def call(*tensors: Tensor) -> Any:
            filled = dict(enumerate(leaves)) | dict(zip(places, tensors))
            args, kwargs = tree_unflatten(filled.values(), structure)
            # vmap cannot return the None that stands for a gradient not asked for.
            return tree_map(lambda out: tensors[0] if out is None else out, op(*args, **kwargs))

        mapped = torch.vmap(call, tuple(0 if _varies(leaves[i]) else None for i in places))
        return self.emit(mapped, *(self.new[leaves[i]] for i in places))

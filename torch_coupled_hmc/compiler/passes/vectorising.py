"""Turn a graph of one point into a graph of any number of rows.

Any operation can be left to `torch.vmap`. The common ones are rewritten directly, because vmap
costs more per call than they do, and for some of them ties a compiled graph to one batch size.
Each translation is tried on a small batch, and kept only if its shapes and dtypes are right.
"""

import functools
import operator
from collections.abc import Callable, Iterator
from types import FunctionType
from typing import Any

import torch
from torch import Tensor

from ...trees import leaves, map_leaves, map_tensors, tensors
from ..graph import Graph, Node, map_arguments
from ..internals import (
    arguments_by_name,
    aten,
    decomposition_of,
    split_arguments,
    traits_of,
    vmap_never_loops,
)
from ..large_values import Forgetter, exact_value
from .summing import summing_tables

# Like pointwise operations, these take a leading dimension of rows as they are.
_BROADCASTING = {
    aten._to_copy,
    aten.linalg_cholesky_ex,
    aten.linalg_solve_triangular,
    aten.log_sigmoid_forward,
    aten.masked_fill,
    aten.constant_pad_nd,
    aten.softplus_backward,
    aten.tril,
    aten.triu,
}
# The gradients of indexing, each with the name of its terms.
_SCATTERED_SUMS = {
    aten.index_add.default: "source",
    aten.index_put.default: "values",
    aten.scatter_add.default: "src",
}
# These take a leading dimension of rows once their `dim` arguments are shifted past it.
_ALONG_DIMENSIONS = {
    aten._log_softmax,
    aten._log_softmax_backward_data,
    aten._softmax,
    aten._softmax_backward_data,
    aten.all,
    aten.amax,
    aten.any,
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
    aten.movedim,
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
_ADDS_A_DIMENSION = (aten.stack, aten.unsqueeze, aten.select_backward)
# The smallest batch that does not broadcast.
_TRIAL_ROWS = 2
_DIMENSION_NAMES = ("dim", "dims", "dim0", "dim1", "dim2", "source", "destination")
# The same operations, at half the cost of a call.
_QUICKER_CALLS = {
    getattr(aten, name): getattr(torch, name)
    for name in ("add", "div", "exp", "log", "log1p", "mul", "neg", "sigmoid", "sub", "where")
}


def vectorise(single: Graph) -> Graph:
    """Return a graph that computes `single` for each row of a batch of points."""
    builder = _Builder(single.inputs)
    with vmap_never_loops():
        for node, finished in single.with_last_uses():
            builder.translate(node, finished)
        return builder.finish(single.outputs)


def is_mapped(op: Callable[..., Any]) -> bool:
    """Return whether an operator of a batched graph maps another operation over the rows."""
    return isinstance(op, FunctionType)  # torch's own are not written in Python


def _varies(node: object) -> bool:
    return isinstance(node, Node) and not node.is_constant


class _Builder:
    """Builds the batched graph, node by node. Constants keep their shapes; the rest gain rows.

    A method that translates a node returns the new node, or None if it does not apply. A new node
    holds its value on the trial batch.

    Attributes:
        translated: The new node for each node of the graph of one point.
        num_rows: The new node that holds the size of the batch.
    """

    def __init__(self, inputs: list[Node]) -> None:
        self.graph = Graph()
        self._forgetter = Forgetter()
        self.translated = {
            node: self.graph.add_input(torch.stack([exact_value(node)] * _TRIAL_ROWS))
            for node in inputs
        }
        self.num_rows = self.emit(Tensor.size, self.graph.inputs[0], 0)

    def emit(self, op: Callable[..., Any], *args: Any, **kwargs: Any) -> Node:
        """Run `op` on the trial batch, and return a new node for it unless that raises."""
        trial_args, trial_kwargs = map_arguments(Node, exact_value, args, kwargs)
        node = self.graph.add_call(op(*trial_args, **trial_kwargs), op, args, kwargs)
        self._forgetter.note(node)
        return node

    def translate(self, node: Node, finished: list[Node]) -> None:
        """Add the batched form of `node`, and drop the translations of the `finished` operands."""
        if node.is_constant:
            self.translated[node] = self.graph.add_constant(node.value)
        else:
            self.translated[node] = self._first_that_fits(node)
        for operand in finished:
            del self.translated[operand]
        self._forgetter.keep_only(self.translated.values())

    def finish(self, outputs: tuple[Node, ...]) -> Graph:
        """End the graph with the translations of `outputs`, and return it."""
        batched = [self._batched(output) for output in outputs]
        self.graph.outputs = tuple(self.emit(Tensor.contiguous, output) for output in batched)
        self.graph.drop_dead_nodes()
        return self.graph

    def _first_that_fits(self, node: Node) -> Node:
        """Return the first translation that passes its trial, or else a loop over the rows."""
        for translation in self._translations(node):
            try:
                candidate = translation()
            except (RuntimeError, IndexError, TypeError, ValueError, AssertionError):
                continue
            if candidate is not None and _fits(candidate.value, node.value):
                return candidate
        return self._mapped(node, node.target, _row_by_row)

    def _translations(self, node: Node) -> Iterator[Callable[[], Node | None]]:
        """Yield the ways to translate `node`, from the fastest to the slowest."""
        if node.target in _SCATTERED_SUMS and _sorts_to_scatter(node.value.device):
            yield lambda: self._by_tables(node)
        yield lambda: self._directly(node)
        yield lambda: self._mapped(node, node.target, torch.vmap)
        decomposition = decomposition_of(node.target)
        if decomposition is not None:
            yield lambda: self._mapped(node, decomposition, torch.vmap)

    def _batched(self, node: Node) -> Node:
        """Return the translation of `node` with a dimension of rows, even if it is a constant."""
        if _varies(node):
            return self.translated[node]
        shape = [self.num_rows, *node.value.shape]
        return self.emit(aten.expand.default, self.translated[node], shape)

    def _reshaped(self, node: Node, shape: Any) -> Node:
        """Return the translation of `node`, with each row reshaped to `shape`."""
        return self.emit(torch.reshape, self.translated[node], [self.num_rows, *shape])

    def _aligned(self, node: Node, ndim: int) -> Node:
        """Return the translation of `node`, ready to broadcast with rows of `ndim` dimensions."""
        num_missing = ndim - node.value.ndim
        if num_missing <= 0 or not _varies(node):
            return self.translated[node]
        padding = [1] * num_missing
        return self._reshaped(node, [*padding, *node.value.shape])

    def _directly(self, node: Node) -> Node | None:
        """Translate `node` without vmap."""
        op = node.target
        first = node.args[0]
        result = node.value
        if op is operator.getitem:
            return self.emit(op, self.translated[first], node.args[1])
        packet = op.overloadpacket
        if op in (aten.reshape.default, aten.squeeze.default, aten.squeeze.dim):
            return self._reshaped(first, result.shape)
        if op is aten.expand.default:
            return self.emit(op, self._aligned(first, result.ndim), [self.num_rows, *result.shape])
        if op is aten.sum.default and not node.kwargs:
            return self._sum_of_each_row(first, result.dtype)
        if op in (aten.any.default, aten.all.default):
            return self.emit(packet.dim, self._reshaped(first, [first.value.numel()]), 1)
        if op is aten.to.device:
            return self.emit(op, self.translated[first], *node.args[1:], **node.kwargs)
        if op is aten.permute.default:
            order = node.args[1]
            shifted_order = [1 + dim % result.ndim for dim in order]
            return self.emit(op, self.translated[first], [0, *shifted_order])
        if op is aten.t.default and result.ndim == 2:
            return self.emit(aten.transpose.int, self.translated[first], 1, 2)
        if op in (aten.mm.default, aten.bmm.default):
            left, right = (self.translated[operand] for operand in node.args)
            return self.emit(torch.matmul, left, right)
        if op is aten.mv.default and not _varies(first):
            matrix, vector = (self.translated[operand] for operand in node.args)
            return self.emit(aten.linear.default, vector, matrix)
        if op is aten.linalg_solve_triangular.default and not _varies(first):
            return self._by_one_solve(node)
        if op in (aten.index.Tensor, aten.index_put.default):
            return self._by_fixed_index(node)
        if traits_of(op).is_pointwise or packet in _BROADCASTING:
            return self._by_broadcasting(node)
        if packet in _ALONG_DIMENSIONS:
            return self._along_dimensions(node)
        return None

    def _sum_of_each_row(self, terms: Node, dtype: torch.dtype) -> Node:
        dims = list(range(1, terms.value.ndim + 1))
        if not dims:  # to `sum`, no dimensions would mean all of them, the rows too
            return self.emit(Tensor.to, self.translated[terms], dtype)
        return self.emit(torch.sum, self.translated[terms], dims)

    def _by_broadcasting(self, node: Node) -> Node | None:
        """Translate an operation that broadcasts over leading dimensions."""
        operands = [operand.value for operand in node.operands]
        first_result = leaves(node.value)[0]
        ndim = len(first_result.shape)
        # A scalar does not take part in type promotion, but a batch of scalars would.
        dtypes = {operand.dtype for operand in operands} - {torch.bool}
        if len(dtypes) > 1 or max(operand.ndim for operand in operands) != ndim:
            return None
        op = node.target
        args, kwargs = node.arguments(lambda operand: self._aligned(operand, ndim))
        if op is aten.masked_fill.Tensor:
            source, mask, filler = args
            return self.emit(torch.where, mask, filler, source)
        return self.emit(_QUICKER_CALLS.get(op.overloadpacket, op), *args, **kwargs)

    def _along_dimensions(self, node: Node) -> Node | None:
        """Translate an operation by shifting the dimensions that it names past the rows."""
        op = node.target
        given = arguments_by_name(op, node.args, node.kwargs)
        dim_names = [name for name in _DIMENSION_NAMES if name in given]
        if not dim_names or given[dim_names[0]] in (None, []):
            return None  # the operation would run along the rows too
        source = node.operands[0].value
        if source.ndim == 0 and op.overloadpacket not in _ADDS_A_DIMENSION:
            return None
        _, given = map_arguments(Node, self._batched, (), given)
        for name in dim_names:
            given[name] = map_leaves(_shifted_past_rows, given[name])
        if "input_sizes" in given:
            given["input_sizes"] = [self.num_rows, *given["input_sizes"]]
        args, kwargs = split_arguments(op, given)
        return self.emit(op, *args, **kwargs)

    def _by_fixed_index(self, node: Node) -> Node | None:
        """Translate ``effects[group]`` or its gradient, several times faster than by indexing."""
        given = arguments_by_name(node.target, node.args, node.kwargs)
        source = given["self"]
        index = given["indices"][0]
        if len(given["indices"]) > 1 or _varies(index) or index.value.ndim == 0:
            return None
        if index.value.dtype != torch.long or (index.value < 0).any():
            return None
        is_flat = index.value.ndim == 1
        flat_index = self.translated[index]
        if not is_flat:
            flat_index = self.emit(torch.flatten, flat_index)
        entry_shape = source.value.shape[1:]
        selected_shape = (*index.value.shape, *entry_shape)
        if node.target is aten.index.Tensor:
            selected = self.emit(torch.index_select, self.translated[source], 1, flat_index)
            if is_flat:
                return selected
            return self.emit(torch.reshape, selected, [self.num_rows, *selected_shape])
        if not given["accumulate"] or given["values"].value.shape != selected_shape:
            return None
        target = self._batched(source)
        addend = self._batched(given["values"])
        if not is_flat:
            addend = self.emit(torch.flatten, addend, 1, index.value.ndim)
        return self.emit(torch.index_add, target, 1, flat_index, addend)

    def _by_tables(self, node: Node) -> Node | None:
        """Translate a scattered sum whose index is data, as `summing_tables` describes."""
        given = arguments_by_name(node.target, node.args, node.kwargs)
        terms = given[_SCATTERED_SUMS[node.target]]
        targets = _targets_of(node, given)
        if targets is None or targets.shape != terms.value.shape or not targets.numel():
            return None
        sums = self.emit(torch.reshape, self._batched(terms), [self.num_rows, targets.numel()])
        for table in summing_tables(targets.flatten().cpu().numpy(), node.value.numel()):
            index = self.graph.add_constant(torch.from_numpy(table.ravel()).to(targets.device))
            padded = self.emit(aten.constant_pad_nd.default, sums, [0, 1])
            looked_up = self.emit(torch.index_select, padded, 1, index)
            by_sum = self.emit(torch.reshape, looked_up, [self.num_rows, *table.shape])
            sums = self.emit(torch.sum, by_sum, [2])
        sums = self.emit(torch.reshape, sums, [self.num_rows, *node.value.shape])
        return self.emit(torch.add, self.translated[given["self"]], sums)

    def _by_one_solve(self, node: Node) -> Node | None:
        """Translate a triangular solve by a data matrix into one solve for all rows.

        Multiplying by the inverse would be quicker still, but inaccurate.
        """
        matrix, right = node.args
        size = matrix.value.shape[-1]
        if matrix.value.numel() != size**2 or not node.kwargs.get("left", True):
            return self._by_broadcasting(node)
        # A X = B is solved as X^T A^T = B^T, with the columns of every B stacked as rows.
        square = self.emit(torch.reshape, self.translated[matrix], [size, size])
        matrix_transposed = self.emit(torch.t, square)
        right_transposed = self.emit(torch.transpose, self.translated[right], -1, -2)
        stacked = self.emit(torch.reshape, right_transposed, [-1, size])
        options = {**node.kwargs, "upper": not node.kwargs["upper"], "left": False}
        solved = self.emit(torch.linalg.solve_triangular, matrix_transposed, stacked, **options)
        shape = node.value.shape
        solved = self.emit(torch.reshape, solved, [self.num_rows, *shape[:-2], shape[-1], size])
        return self.emit(torch.transpose, solved, -1, -2)

    def _mapped(self, node: Node, op: Any, mapper: Callable[..., Any]) -> Node:
        """Translate `node` by mapping `op` over the rows. `mapper` is called like `torch.vmap`."""
        operands = list(dict.fromkeys(node.operands))

        def call(*values: Tensor) -> Any:
            value_of = dict(zip(operands, values))
            args, kwargs = node.arguments(value_of.__getitem__)
            results = op(*args, **kwargs)
            # vmap cannot return the None that stands for a gradient not asked for.
            return map_leaves(lambda result: values[0] if result is None else result, results)

        in_dims = tuple(0 if _varies(operand) else None for operand in operands)
        new_operands = [self.translated[operand] for operand in operands]
        return self.emit(mapper(call, in_dims), *new_operands)


def _sorts_to_scatter(device: torch.device) -> bool:
    return device.type != "cpu"


def _targets_of(node: Node, given: dict[str, Any]) -> Tensor | None:
    """Return the element to which each term of a scattered sum is added, if data decide that."""
    indices = given["indices"] if "indices" in given else [given["index"]]
    if (
        any(map(_varies, indices))
        or not given.get("accumulate", True)
        or given.get("alpha", 1) != 1
    ):
        return None
    values = [None if index is None else exact_value(index) for index in indices]
    places = torch.arange(node.value.numel(), device=node.value.device).view(node.value.shape)
    if node.target is aten.index_put.default:
        return aten.index(places, values)
    select = aten.gather if node.target is aten.scatter_add.default else aten.index_select
    return select(places, given["dim"], values[0])


def _shifted_past_rows(dim: Any) -> int:
    """Return the place of a dimension once rows come first. A negative one needs no shift."""
    return dim + 1 if dim >= 0 else dim


def _fits(trial_results: Any, single_results: Any) -> bool:
    """Return whether each result on the trial batch is a stack of such results of one point."""
    for batch, single in zip(leaves(trial_results), leaves(single_results)):
        if not isinstance(single, Tensor):
            continue
        if batch.shape != (_TRIAL_ROWS, *single.shape) or batch.dtype != single.dtype:
            return False
    return True


def _row_by_row(call: Callable[..., Any], in_dims: tuple[int | None, ...]) -> Callable[..., Any]:
    """Return a loop of `call` over the rows, for an operation that vmap has no rule for.

    Only that operation loops, and not the whole function.
    """

    @functools.wraps(call)
    def looped(*values: Tensor) -> Any:
        num_rows = len(values[in_dims.index(0)])
        results = []
        for row in range(num_rows):
            operands = [value if dim is None else value[row] for value, dim in zip(values, in_dims)]
            results.append(call(*operands))
        tensors_by_row = [tensors(result) for result in results]
        stacks = (torch.stack(rows) for rows in zip(*tensors_by_row))
        # The stacks are nested as the results of one row are.
        return map_tensors(lambda _: next(stacks), results[0])

    return looped

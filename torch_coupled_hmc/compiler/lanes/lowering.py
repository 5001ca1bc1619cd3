"""Turn a graph of one point into calls of the kernels.

An operation that only moves elements about costs nothing: torch runs it on their addresses.
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...trees import leaves, map_leaves, tensors
from ..capture.graphs import opaque, pure_graph_of
from ..graph import Graph, Node, among_arguments, map_arguments
from ..internals import arguments_by_name, aten, call_by_name, decomposition_of
from ..large_values import exact_value
from ..live import LiveData
from ..passes.folding import SHAPE_ONLY
from .assembly import Assembly, Unsupported, num_distinct, numbered
from .factoring import Affine, Factoring, Operand
from .formulas import BITWISE, BY_COMPARISON, FORMULAS


def _operators(names: str) -> dict[Any, str]:
    """Return a map from each of the named `aten` operators to its name."""
    return {getattr(aten, name): name for name in names.split()}


# Each has a kernel of the same name in kernels.cpp, which takes the operator's arguments in order.
_ELEMENTWISE = _operators(
    "abs add asinh atan2 cos cosh digamma div eq erf erfc exp expm1 floor le lgamma log log1p lt "
    "maximum minimum mul ne neg pow sin sinh sqrt sub tan tanh trunc where"
)
# These only move, copy or drop elements, or pad with a constant.
_MOVES = _operators(
    "_unsafe_view alias cat clone constant_pad_nd detach diag_embed diagonal diagonal_backward "
    "diagonal_scatter expand flip gather index index_put index_select lift_fresh permute repeat "
    "reshape roll scatter select select_backward select_scatter slice slice_backward slice_scatter "
    "split split_with_sizes squeeze stack t take transpose tril triu unbind unfold unsqueeze view"
)
_INDEX_ARGUMENTS = ("index", "indices")
# An arbitrary limit on formulas within formulas, which stops one that leads back to itself.
_MAX_FORMULA_DEPTH = 8
# A matrix product with fewer terms or rows is taken term by term, for a whole batch of matrices at
# once. The exact values are arbitrary.
_MIN_PRODUCT_TERMS = 256
_MIN_PRODUCT_ROWS = 4
# A divisor that serves this many elements is inverted once, since a division takes as long as
# sixteen products. The exact value is arbitrary.
_MIN_DIVISOR_USES = 8
# An arbitrary limit on the candidates of all elements of one pick, each of which takes four bytes.
_MAX_PICKED = 2**24
# Arbitrary: the operations that one call may bring in, which take some ten milliseconds to lower.
_MAX_INLINED_OPERATIONS = 100


@dataclass(frozen=True, eq=False)
class Slots:
    """A tensor that depends on the point: where it is held, and its value at the recorded one."""

    addresses: Tensor
    value: Tensor
    form: Affine | None = None


def lower(graph: Graph, callees: Sequence[Graph | None] = ()) -> tuple[Assembly, list[Slots]]:
    """Return the steps that compute `graph`, and where its outputs are.

    `callees` has the graph of each program that it calls, if that may be inlined. Raise
    `Unsupported` if lanes cannot run it.
    """
    values = [node.value for node in graph.inputs]
    live = next((each.live for each in callees if each is not None and each.live), graph.live)
    lowering = _Lowering(_num_elements(values), live, callees)
    inputs = _split_like(lowering.assembly.point, values)
    outputs = leaves(lowering.run(graph, inputs))
    results = [Slots(lowering.addresses_of(output), _value(output)) for output in outputs]
    return lowering.assembly, results


def lower_streaming(graph: Graph) -> tuple[Assembly, list[Slots]]:
    """Like `lower`, with steps that read the inputs and write the outputs, and their addresses.

    Long inputs and outputs then need not be stored whole, but no program can call this one.
    """
    lowering = _Lowering(0, graph.live)
    assembly = lowering.assembly
    inputs = [
        Slots(assembly.read(array, node.value.numel()).view(node.value.shape), node.value)
        for array, node in enumerate(graph.inputs)
    ]
    outputs = enumerate(leaves(lowering.run(graph, inputs)), len(inputs))
    return assembly, [
        Slots(assembly.write(array, lowering.addresses_of(output)), _value(output))
        for array, output in outputs
    ]


def _num_elements(values: Sequence[Tensor]) -> int:
    return sum(value.numel() for value in values)


def _split_like(addresses: Tensor, values: Sequence[Tensor]) -> list[Slots]:
    """Return a flat run of addresses cut into one part for each of `values`, in its shape."""
    parts = addresses.split([value.numel() for value in values])
    return [Slots(part.view(value.shape), value) for part, value in zip(parts, values)]


def _value(operand: Any) -> Any:
    return operand.value if isinstance(operand, Slots) else operand


def _form(operand: Any) -> Affine | None:
    return operand.form if isinstance(operand, Slots) else None


class _Lowering:
    """Adds the steps for a graph's operations to `assembly`.

    An operand is either `Slots` or a constant. A rule takes `given`, the operator's arguments by
    name, and `value`, its result at the recorded point. It returns the addresses of the result, in
    any shape that has the elements in the right order.
    """

    def __init__(
        self, dimension: int, live: LiveData, callees: Sequence[Graph | None] = ()
    ) -> None:
        self._live = live
        self._callees = callees
        self.assembly = Assembly(dimension, live)
        self._factoring = Factoring(self.assembly)
        self._formula_depth = 0
        self._rules: dict[Any, Callable[..., Any]] = {
            aten._to_copy: self._convert,
            aten.addcmul: self._add_product,
            aten.amax: lambda given, _: self._reduce("amax", given),
            aten.bmm: self._multiply,
            aten.cumsum: self._cumsum,
            aten.index_add: self._index_add,
            aten.linalg_cholesky_ex: self._cholesky,
            aten.linalg_solve_triangular: self._solve,
            aten.mm: self._multiply,
            aten.scatter_add: self._scatter_add,
            aten.sum: self._sum,
        }

    def run(self, graph: Graph, inputs: Iterable[Any]) -> Any:
        """Lower each node of `graph`, and return its outputs as `Slots` or constants."""
        known: dict[Node, Any] = dict(zip(graph.inputs, inputs))
        for node, finished in graph.with_last_uses():
            args, kwargs = node.arguments(known.__getitem__)
            for operand in finished:
                del known[operand]
            value = node.value
            if node.target is operator.getitem:
                results, position = args
                known[node] = results[position]
            elif node.target is opaque:
                known[node] = self._call_program(value, *args, **kwargs)
            elif among_arguments(Slots, args, kwargs):
                known[node] = self._call(node.target, args, kwargs, value)
            elif any(operand in self._live for operand in among_arguments(Tensor, args, kwargs)):
                known[node] = self._live.call(node.target, *args, **kwargs)
            else:
                known[node] = exact_value(node)
        return graph.map_outputs(known.__getitem__)

    def addresses_of(self, operand: Any) -> Tensor:
        """Return the addresses that hold `operand`, loading it first if it is a constant."""
        if isinstance(operand, Slots):
            return operand.addresses
        return self.assembly.constant(operand)

    def _call_program(
        self, values: Sequence[Tensor], callee: int, inputs: Sequence[Any], num_steps: int = 1
    ) -> list[Slots]:
        """Lower an `opaque` node, as one call for each row of its inputs."""
        num_rows = len(_value(inputs[0]))
        rows = torch.cat([self.addresses_of(part).reshape(num_rows, -1) for part in inputs], 1)
        sizes = [value.numel() // (num_steps * num_rows) for value in values]
        graph = self._callees[callee]
        if graph is not None and num_rows * len(graph.calls) <= _MAX_INLINED_OPERATIONS:
            results = [self._inline(graph, row)[None] for row in rows]
        else:
            results = [self.assembly.call(callee, row, sum(sizes), num_steps) for row in rows]
        parts = torch.stack(results, 1).split(sizes, 2)
        return [Slots(part.reshape(value.shape), value) for part, value in zip(parts, values)]

    def _inline(self, graph: Graph, row: Tensor) -> Tensor:
        """Lower a callee's own operations, which saves copies and lets them share loops."""
        inputs = _split_like(row, [node.value for node in graph.inputs])
        outputs = leaves(self.run(graph, inputs))
        return torch.cat([self.addresses_of(output).flatten() for output in outputs])

    def _call(self, op: Any, args: Any, kwargs: Any, value: Any) -> Any:
        """Lower one operation, and return `Slots` for its result, or a list of them."""
        results = tensors(value)
        for result in results:
            if result.is_complex() or result.layout != torch.strided or not result.is_cpu:
                raise Unsupported(f"{op} gives a tensor that is complex, sparse or not on the CPU")
        all_addresses = leaves(self._addresses_of_call(op, args, kwargs, value))
        slots = [
            Slots(addresses.reshape(result.shape), result)
            for addresses, result in zip(all_addresses, results, strict=True)
        ]
        if not isinstance(value, Tensor):
            return slots
        is_plain = op.overloadpacket in _ELEMENTWISE and not kwargs and value.is_floating_point()
        return self._factored(op, args, slots[0]) if is_plain else slots[0]

    def _factored(self, op: Any, args: Any, result: Slots) -> Slots:
        """Return an elementwise result with its affine form, and computed from that if possible."""
        kernel = _ELEMENTWISE[op.overloadpacket]
        if not self._factoring.may_have_form(kernel, len(args), result.value.numel()):
            return result
        operands = [Operand(self.addresses_of(arg), _form(arg)) for arg in args]
        form = self._factoring.form_of(kernel, operands, result.value.numel())
        if form is None:
            return result
        addresses = result.addresses
        is_rescaled = any(
            each.form is not None and each.form.base is form.base for each in operands
        )
        if is_rescaled and form.offset is None:
            addresses = self.assembly.elementwise("mul", form.base, form.factor)
        return Slots(addresses.expand(result.value.shape), result.value, form)

    def _addresses_of_call(self, op: Any, args: Any, kwargs: Any, value: Any) -> Any:
        """Lower one operation in the first way that applies, and return its results' addresses."""
        packet = op.overloadpacket
        given = arguments_by_name(op, args, kwargs)
        self._live.pin([given.get(name) for name in _INDEX_ARGUMENTS])
        if _is_a_pick(op, given, value):
            return self._pick(op, given, value)
        formula = _formula_for(op, given, value)
        if op in SHAPE_ONLY:
            return self.addresses_of(value)
        if formula is not None:
            return self._by_formula(op, formula, args, kwargs)
        if packet in _ELEMENTWISE:
            return self._elementwise(op, given, value)
        if packet is aten.index_put and given["accumulate"]:
            return self._index_accumulate(given)
        if packet in _MOVES:
            return self._move(op, given)
        if packet in self._rules:
            return self._rules[packet](given, value)
        decomposition = decomposition_of(op) or _composition_of(op)
        return self._by_formula(op, decomposition, args, kwargs)

    def _by_formula(self, op: Any, formula: Any, args: Any, kwargs: Any) -> list[Tensor]:
        """Record `formula` on the operation's arguments, and lower the graph that results."""
        if self._formula_depth == _MAX_FORMULA_DEPTH:
            raise Unsupported(
                f"{op} has no kernel, and {_MAX_FORMULA_DEPTH} nested formulas did not lead to one"
            )
        inputs = among_arguments(Slots, args, kwargs)

        def apply(*values: Tensor) -> Any:
            remaining = iter(values)
            plain_args, plain_kwargs = map_arguments(Slots, lambda _: next(remaining), args, kwargs)
            return formula(*plain_args, **plain_kwargs)

        graph = pure_graph_of(apply, [slots.value.detach() for slots in inputs])
        self._formula_depth += 1
        outputs = self.run(graph, inputs)
        self._formula_depth -= 1
        return [self.addresses_of(output) for output in leaves(outputs) if output is not None]

    def _elementwise(self, op: Any, given: dict[str, Any], value: Tensor) -> Tensor:
        kernel = _ELEMENTWISE[op.overloadpacket]
        apply = self.assembly.elementwise
        alpha = given.pop("alpha", 1)
        rounding_mode = given.pop("rounding_mode", None)
        if rounding_mode:
            raise Unsupported(f"{op} has no kernel for rounding_mode={rounding_mode!r}")
        operands = [self.addresses_of(operand) for operand in given.values()]
        if alpha != 1:
            operands[1] = apply("mul", operands[1], self.addresses_of(alpha))
        if kernel == "div" and num_distinct(operands[1]) * _MIN_DIVISOR_USES <= value.numel():
            kernel = "mul"
            operands[1] = apply("div", self.addresses_of(1), operands[1])
        result = apply(kernel, *operands)
        if kernel == "add" and value.dtype == torch.bool:  # True + True must be 1, and not 2
            return apply("ne", result, self.addresses_of(0))
        return result

    def _add_product(self, given: dict[str, Any], value: Tensor) -> Tensor:
        """Lower `addcmul`, which is ``self + value * tensor1 * tensor2``."""
        base = self.addresses_of(given["self"])
        first = self.addresses_of(given["tensor1"])
        second = self.addresses_of(given["tensor2"])
        factor = self.addresses_of(given["value"])
        if num_distinct(second) < num_distinct(first):  # the smaller one is cheaper to scale
            first, second = second, first
        if given["value"] != 1:
            first = self.assembly.elementwise("mul", first, factor)
        return self.assembly.elementwise("fma", base, first, second)

    def _move(self, op: Any, given: dict[str, Any]) -> Any:
        """Lower an operation that only moves elements, by running it on their addresses."""
        if op is aten.constant_pad_nd.default:
            filler = int(self.addresses_of(given["value"]))
            return op(given["self"].addresses, given["pad"], filler)
        for name in ("value", "reduce", "dtype"):
            if name in given:
                raise Unsupported(f"{op} has no kernel for its `{name}` argument")

        def to_addresses(leaf: Any) -> Any:
            return self.addresses_of(leaf) if isinstance(leaf, Slots | Tensor) else leaf

        arguments = dict(given)
        for name, argument in given.items():
            if name not in _INDEX_ARGUMENTS:
                arguments[name] = map_leaves(to_addresses, argument)
        if op in (aten.view.default, aten._unsafe_view.default):
            # The addresses may have other strides than the values, which `view` would refuse.
            return arguments["self"].reshape(arguments["size"])
        return call_by_name(op, arguments)

    def _pick(self, op: Any, given: dict[str, Any], value: Tensor) -> Tensor:
        """Lower a `gather` or an `index_select` whose index depends on the point."""
        dim = given["dim"] % value.ndim
        index = given["index"].addresses
        if op is aten.index_select.default:
            index = index.reshape(-1, *[1] * (value.ndim - 1 - dim))
        lines = given["self"].addresses.unsqueeze(-1).transpose(dim, -1)
        used_part = tuple(slice(size) for size in value.shape)  # a gather's source may be larger
        candidates = lines[used_part].expand(*value.shape, -1)
        return self.assembly.pick(candidates, index.expand(value.shape))

    def _convert(self, given: dict[str, Any], value: Tensor) -> Tensor:
        """Lower a change of dtype. Slots always hold float64, so it can only round the values."""
        source = given["self"]
        if value.dtype == torch.bool:
            return self.assembly.elementwise("ne", source.addresses, self.addresses_of(0))
        if source.value.is_floating_point() and not value.is_floating_point():
            return self.assembly.elementwise("trunc", source.addresses)
        if value.dtype not in (torch.float32, torch.float64, torch.int32, torch.int64):
            raise Unsupported(f"{aten._to_copy} has no kernel for a conversion to {value.dtype}")
        if source.value.dtype == torch.float64 and value.dtype == torch.float32:
            return self.assembly.elementwise("narrow", source.addresses)
        return source.addresses

    def _reduce(self, kernel: str, given: dict[str, Any]) -> Tensor:
        axes = given.get("dim") or ()
        return self.assembly.reduce_along(kernel, given["self"].addresses, axes)

    def _sum(self, given: dict[str, Any], value: Tensor) -> Tensor:
        terms = given["self"]
        total = None
        if terms.form is not None:
            total = self._factoring.sum_along(terms.form, terms.value.shape, given.get("dim") or ())
        return self._reduce("sum", given) if total is None else total

    def _cumsum(self, given: dict[str, Any], value: Tensor) -> Tensor:
        terms = torch.atleast_1d(given["self"].addresses).movedim(given["dim"], -1)
        return self.assembly.cumsum(terms).movedim(-1, given["dim"])

    def _accumulate(self, base: Any, terms: Tensor, pick: Callable[[Tensor], Tensor]) -> Tensor:
        """Return `base` with each of `terms` added to one of its elements.

        `pick` takes, from a tensor shaped like `base`, the element that each term is added to.
        """
        base = self.addresses_of(base)
        targets = pick(numbered(base.shape))
        sums = self.assembly.reduce("sum", terms, targets, base.numel())
        if not base.any():  # address 0 holds zero, so there is nothing to add to
            return sums
        return self.assembly.elementwise("add", base, sums.view(base.shape))

    def _index_accumulate(self, given: dict[str, Any]) -> Tensor:
        terms = self.addresses_of(given["values"])
        indices = given["indices"]
        return self._accumulate(given["self"], terms, lambda base: aten.index(base, indices))

    def _index_add(self, given: dict[str, Any], value: Tensor) -> Tensor:
        terms = self.addresses_of(given["source"])
        dim = given["dim"]
        index = given["index"]
        if given["alpha"] != 1:
            terms = self.assembly.elementwise("mul", terms, self.addresses_of(given["alpha"]))
        return self._accumulate(given["self"], terms, lambda base: base.index_select(dim, index))

    def _scatter_add(self, given: dict[str, Any], value: Tensor) -> Tensor:
        dim = given["dim"]
        index = given["index"]
        used_part = tuple(slice(size) for size in index.shape)  # the source may be larger
        terms = self.addresses_of(given["src"])[used_part]
        return self._accumulate(given["self"], terms, lambda base: base.gather(dim, index))

    def _multiply(self, given: dict[str, Any], value: Tensor) -> Tensor:
        """Lower `mm` or `bmm`."""
        left = given["self"]
        right = given["mat2"]
        if isinstance(right, Slots):
            return self._product(left, right.addresses, value.shape)
        # The kernel takes data only on the left, so compute the transposed product.
        return self._product(right.mT, left.addresses.mT, value.mT.shape).mT

    def _product(self, left: Any, right: Tensor, shape: torch.Size) -> Tensor:
        """Return the product of `left`, which is `Slots` or data, and the addresses `right`."""
        rows, inner = _value(left).shape[-2:]
        columns = right.shape[-1]
        left_is_data = not isinstance(left, Slots)
        # The kernel reads data where they lie, while terms need an address for each entry.
        has_few_rows = (max(rows, inner) if left_is_data else rows) < _MIN_PRODUCT_ROWS
        if has_few_rows or rows * inner * columns < _MIN_PRODUCT_TERMS:
            left = self.addresses_of(left)
            terms = self.assembly.elementwise("mul", left[..., None], right.unsqueeze(-3))
            return self.assembly.reduce_along("sum", terms, [-2]).squeeze(-2)
        if not left_is_data:
            left = left.addresses
        products = [
            self.assembly.product(left_matrix, right_matrix, left_is_data)
            for left_matrix, right_matrix in _matrices(left, right)
        ]
        return torch.stack(products).view(shape)

    def _cholesky(self, given: dict[str, Any], value: Any) -> tuple[Tensor, Tensor]:
        matrices = given["self"].addresses
        if given["upper"]:
            matrices = matrices.mT
        results = [self.assembly.cholesky(matrix) for (matrix,) in _matrices(matrices)]
        factors, failures = zip(*results)
        stacked_factors = torch.stack(factors)
        if given["upper"]:
            stacked_factors = stacked_factors.mT
        return stacked_factors, torch.stack(failures)

    def _solve(self, given: dict[str, Any], value: Tensor) -> Tensor:
        """Lower a triangular solve.

        Transposing and reversing turn every case into a lower triangle on the left.
        """
        matrix = self.addresses_of(given["self"])
        right = self.addresses_of(given["B"])
        is_upper = given["upper"]
        if given["unitriangular"]:
            is_off_diagonal = ~torch.eye(matrix.shape[-1], dtype=torch.bool)
            matrix = matrix.where(is_off_diagonal, self.addresses_of(1))
        if not given["left"]:
            matrix = matrix.mT
            right = right.mT
            is_upper = not is_upper
        if is_upper:
            matrix = matrix.flip(-1, -2)
            right = right.flip(-2)
        solutions = [
            self.assembly.solve(triangle, right_side)
            for triangle, right_side in _matrices(matrix, right)
        ]
        solved = torch.stack(solutions)
        if is_upper:
            solved = solved.flip(-2)
        if not given["left"]:
            solved = solved.mT
        return solved


def _is_a_pick(op: Any, given: dict[str, Any], value: Any) -> bool:
    """Return whether the point decides which of its own values `op` takes.

    A gather of one element from each line is left to `BY_COMPARISON`, which uses whole vectors.
    """
    if op not in (aten.gather.default, aten.index_select.default):
        return False
    if not (isinstance(given["self"], Slots) and isinstance(given["index"], Slots)):
        return False
    if not (value.ndim and value.numel() and given["self"].value.ndim == value.ndim):
        return False
    takes_several = op is aten.index_select.default or value.shape[given["dim"]] > 1
    return takes_several and value.numel() * given["self"].value.shape[given["dim"]] <= _MAX_PICKED


def _formula_for(op: Any, given: dict[str, Any], value: Any) -> Callable[..., Any] | None:
    """Return the formula from `formulas` for this call of `op`, or None if there is none."""
    packet = op.overloadpacket
    if among_arguments(Slots, map(given.get, _INDEX_ARGUMENTS), {}):
        if op not in BY_COMPARISON:
            raise Unsupported(f"an index of {op} depends on the point")
        return BY_COMPARISON[op]
    if packet in BITWISE and value.dtype == torch.bool:
        return BITWISE[packet]
    return FORMULAS.get(op) or FORMULAS.get(packet)


def _composition_of(op: Any) -> Callable[..., Any]:
    """Return a function that runs the operators of which torch composes `op`.

    The function raises `Unsupported` if `op` is not composed of others.
    """

    def decompose(*args: Any, **kwargs: Any) -> Any:
        result = op.decompose(*args, **kwargs)
        if result is NotImplemented:
            raise Unsupported(f"{op} has no kernel and no formula")
        return result

    return decompose


def _matrices(*batches: Tensor) -> Iterable[tuple[Tensor, ...]]:
    """Broadcast batches of matrices, and return their matrices in tuples of one from each batch."""
    batch_shapes = [batch.shape[:-2] for batch in batches]
    common_shape = np.broadcast_shapes(*batch_shapes)  # torch's would import SymPy
    flat_batches = [
        batch.expand(*common_shape, -1, -1).reshape(-1, *batch.shape[-2:]) for batch in batches
    ]
    return zip(*flat_batches)

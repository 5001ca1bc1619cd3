"""Collect calls of the kernels. A tensor is known by the addresses of the slots that hold it."""

import bisect
import hashlib
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..live import NOTHING_LIVE, LiveData, view_of
from . import matrices

# Data with more elements than this are read where they lie, and not copied. The value is arbitrary.
_MAX_COPIED = 2**16
# Half the memory of torch's usual integers, which counts in a model with millions of rows.
_ADDRESS_DTYPE = torch.int32
# An arbitrary limit on the elements of all results, which keeps addresses well within an int32.
_MAX_ADDRESSES = 2**27
# Up to this many addresses are looked up one by one, and more by NumPy. The value is arbitrary.
_MAX_SINGLE_LOOKUPS = 64
# The kernels whose tables hold addresses.
READ_BY_TABLE = ("gather", "pick")


class Unsupported(Exception):
    """The kernels cannot run this graph, or would be slow at it.

    The message completes "... does not run in lanes, because ...".
    """


class Operand(NamedTuple):
    """Evenly spaced slots within the result of one step."""

    source: "Step"
    offset: int
    stride: int


@dataclass(eq=False)
class Step:
    """One call of a kernel.

    Attributes:
        kernel: The kernel's name in kernels.cpp, or "point" for the program's inputs.
        count: How many elements the kernel goes through, or how many rows of a matrix.
        size: How many slots the result fills.
        address: The address of the first of those slots.
        operands: The kernel's inputs, of which there are at most three.
        table: The addresses that a gather or a pick reads, or a reduction's targets.
        data: The numbers that it loads or multiplies by: contiguous, in float32 or float64.
        inner: The columns of a product's matrix as it is held, the length of each cumulative sum,
            the number of results of a reduction or of one step of a call, a pick's candidates for
            each element, or the array that is read or written.
        columns: The number of columns in the result of a product or a solve, or a call's steps.
        callee: The number of the program that a call runs.
        sources: All the steps whose results this step reads.
    """

    kernel: str
    count: int
    size: int
    address: int
    operands: Sequence[Operand] = ()
    table: Any = None
    data: Tensor | None = None
    inner: int = 0
    columns: int = 0
    callee: int = 0
    sources: list["Step"] = field(default_factory=list)

    @property
    def borrows_data(self) -> bool:
        """Whether its `data` may be the user's own tensor."""
        return self.data is not None and self.data.numel() > _MAX_COPIED


class Assembly:
    """The steps of a program so far. The methods add steps, and take and return addresses.

    An address is a number for one element of one step's result. Address 0 holds zero, so that an
    operation which pads a tensor of addresses with zeros also pads its values with zeros.

    Attributes:
        steps: The steps, each after all that it reads.
        addresses: The first address of each step, in rising order.
        point: The addresses of the program's inputs.
        point_step: The step that stands for those inputs.
        has_float32_products: Whether some product is not in float64.
    """

    def __init__(self, dimension: int, live: LiveData = NOTHING_LIVE) -> None:
        self._live = live
        self.steps: list[Step] = []
        self.addresses: list[int] = []
        self._known: dict[Hashable, Step] = {}
        self._data: dict[Hashable, Tensor] = {}
        self._held_matrices: dict[Hashable, tuple[Tensor, Tensor]] = {}
        self.has_float32_products = False
        self._next_address = 0
        self.constant(0)
        self.point = self._emit("point", count=dimension, size=dimension)
        self.point_step = self.steps[-1]

    def constant(self, value: Tensor | float) -> Tensor:
        """Return addresses that hold `value`. If all its elements are equal, one slot serves."""
        if not isinstance(value, Tensor):
            value = torch.tensor(value, dtype=torch.float64, device="cpu")
        if not value.numel():
            return torch.empty(value.shape, dtype=_ADDRESS_DTYPE, device="cpu")
        data = self._live.call(_in_floats, value)
        flat = data.numpy().ravel()
        if value in self._live:
            is_one_number = self._live.assume_uniform(value)
        else:  # NumPy is quicker
            is_one_number = (flat == flat[0]).all()
        if len(flat) == 1 or is_one_number:
            loaded = self._emit("load", count=1, size=1, data=self._shared(data.view(-1)[:1]))
            return loaded[0].expand(value.shape)
        loaded = self._emit("load", count=len(flat), size=len(flat), data=self._shared(data))
        return loaded.view(value.shape)

    def elementwise(self, kernel: str, *operands: Tensor) -> Tensor:
        """Return the result of an elementwise kernel on `operands`, which are broadcast.

        Along a dimension in which every operand only repeats, the result is computed once.
        """
        operands = torch.broadcast_tensors(*operands)
        shape = operands[0].shape
        if not math.prod(shape):
            return operands[0]
        distinct_part = []
        for dim in range(len(shape)):
            is_repeated = all(operand.stride(dim) == 0 for operand in operands)
            distinct_part.append(slice(1) if is_repeated else slice(None))
        parts = [operand[tuple(distinct_part)] for operand in operands]
        count = parts[0].numel()
        inputs = [self._operand(part) for part in parts]
        result = self._emit(kernel, count=count, size=count, operands=inputs)
        return result.view(parts[0].shape).expand(shape)

    def reduce(self, kernel: str, terms: Tensor, targets: Tensor, size: int) -> Tensor:
        """Return `size` sums or maxima. Each term goes into the one that `targets` gives for it."""
        terms, targets = torch.broadcast_tensors(terms, targets)
        if not terms.numel():
            return terms.new_zeros(size)
        operands = [self._operand(terms)]
        if kernel == "sum" and size == 1:
            return self._emit("total", count=terms.numel(), size=1, operands=operands, inner=1)
        table = targets.to(_ADDRESS_DTYPE).numpy().ravel()
        return self._emit(
            kernel, count=len(table), size=size, operands=operands, table=table, inner=size
        )

    def reduce_along(self, kernel: str, terms: Tensor, axes: Sequence[int]) -> Tensor:
        """Return the sums or maxima along `axes`, which are kept with length one.

        An empty `axes` means all axes.
        """
        if not axes:
            axes = range(terms.ndim)
        axes = [axis % max(1, terms.ndim) for axis in axes]
        shape = [1 if axis in axes else size for axis, size in enumerate(terms.shape)]
        size = math.prod(shape)
        if size == terms.numel():
            return terms
        return self.reduce(kernel, terms, numbered(shape), size).view(shape)

    def cumsum(self, terms: Tensor) -> Tensor:
        """Return the cumulative sums along the last axis."""
        count = terms.numel()
        operands = [self._contiguous(terms)]
        sums = self._emit(
            "cumsum", count=count, size=count, operands=operands, inner=terms.shape[-1]
        )
        return sums.view(terms.shape)

    def product(self, left: Tensor, right: Tensor, left_is_data: bool) -> Tensor:
        """Return the product of two matrices.

        With `left_is_data`, `left` holds numbers and not addresses.
        """
        rows, inner = left.shape
        columns = right.shape[1]
        _refuse_if(matrices.is_wide_product(rows, inner, columns, left_is_data), "a product")
        if left_is_data:
            return self._data_product(left, right).view(rows, columns)
        operands = [self._contiguous(right), self._contiguous(left)]
        sizes: dict[str, Any] = {
            "count": rows,
            "size": rows * columns,
            "inner": inner,
            "columns": columns,
        }
        return self._emit("product", operands=operands, **sizes).view(rows, columns)

    def _data_product(self, left: Tensor, right: Tensor) -> Tensor:
        is_transposed = matrices.is_held_transposed(left)
        held = self._held(left.T if is_transposed else left)
        in_float32 = matrices.is_multiplied_in_float32(held)
        self.has_float32_products |= in_float32
        num_right_rows, columns = right.shape
        operand = self._contiguous(right)
        if in_float32 and not is_transposed:
            size = math.ceil(num_right_rows / 2) * columns
            pairs = self._emit(
                "pair_rows", count=num_right_rows, size=size, operands=[operand], columns=columns
            )
            operand = self._contiguous(pairs)
        return self._emit(
            "transposed_data_product" if is_transposed else "data_product",
            count=len(held),
            size=len(left) * columns,
            operands=[operand],
            data=held,
            inner=held.shape[1],
            columns=columns,
        )

    def _held(self, matrix: Tensor) -> Tensor:
        """Return the one tensor that the kernels read for this matrix and its other views."""
        key = matrix.data_ptr(), matrix.shape, matrix.stride(), matrix.dtype
        if key not in self._held_matrices:
            held = self._live.call(_in_floats, matrix)
            if held.numel() <= _MAX_COPIED:
                held = self._shared(held)
            # Keeping the matrix alive keeps its address from being reused.
            self._held_matrices[key] = matrix, held
        return self._held_matrices[key][1]

    def _shared(self, data: Tensor) -> Tensor:
        """Return the same tensor for all that are equal to `data`. A small one is a copy."""
        if data in self._live:  # which must be read where it lies, and is equal only to itself
            return self._data.setdefault(view_of(data), data)
        key = _key_of(data.numpy()), data.dtype, data.shape
        if key not in self._data:
            self._data[key] = data if data.numel() > _MAX_COPIED else data.clone()
        return self._data[key]

    def cholesky(self, matrix: Tensor) -> tuple[Tensor, Tensor]:
        """Return the lower Cholesky factor, and a scalar that is 1 where factorising failed."""
        _refuse_if(matrices.is_large(matrix.shape), "a Cholesky factorisation")
        operands = [self._contiguous(matrix)]
        result = self._emit(
            "cholesky", count=len(matrix), size=matrix.numel() + 1, operands=operands
        )
        factor = result[:-1].view(matrix.shape).tril()
        return factor, result[-1]

    def solve(self, lower: Tensor, right: Tensor) -> Tensor:
        """Return the X for which ``lower @ X == right``, where `lower` is lower triangular."""
        _refuse_if(matrices.is_large(lower.shape), "a triangular solve")
        operands = [self._contiguous(lower), self._contiguous(right)]
        rows, columns = right.shape
        solution = self._emit(
            "solve", count=rows, size=rows * columns, operands=operands, columns=columns
        )
        return solution.view(right.shape)

    def call(self, callee: int, inputs: Tensor, size: int, num_steps: int) -> Tensor:
        """Return ``[num_steps, size]``: the first outputs of each step of another program."""
        results = self._emit(
            "call",
            count=inputs.numel(),
            size=num_steps * size,
            operands=[self._contiguous(inputs)],
            inner=size,
            columns=num_steps,
            callee=callee,
        )
        return results.view(num_steps, size)

    def pick(self, candidates: Tensor, index: Tensor) -> Tensor:
        """Return the one of `candidates` ``[..., n]`` that `index` ``[...]`` names, or else NaN."""
        count = index.numel()
        return self._emit(
            "pick",
            count=count,
            size=count,
            operands=[self._operand(index)],
            table=candidates.numpy().ravel(),
            inner=candidates.shape[-1],
        )

    def read(self, array: int, size: int) -> Tensor:
        """Return the numbers of one of the program's arrays, which are read a tile at a time."""
        if not size:
            return self.point[:0]
        return self._emit("read", count=size, size=size, inner=array)

    def write(self, array: int, addresses: Tensor) -> Tensor:
        """Write one of the program's arrays a tile at a time, and return the step's own address."""
        if not addresses.numel():
            return addresses
        operands = [self._operand(addresses)]
        return self._emit("write", count=addresses.numel(), size=1, operands=operands, inner=array)

    def steps_at(self, addresses: Any) -> list[Step]:
        """Return the steps whose results include any of `addresses`, each once and in order."""
        if len(addresses) > _MAX_SINGLE_LOOKUPS:
            numbers = np.searchsorted(self.addresses, np.unique(addresses), "right") - 1
            distinct_numbers = np.unique(numbers).tolist()
        else:  # as in a long loop, where making an array of all steps would take too long
            distinct_numbers = sorted({self._step_number(each) for each in addresses.tolist()})
        return [self.steps[number] for number in distinct_numbers]

    def _step_number(self, address: int) -> int:
        return bisect.bisect(self.addresses, address) - 1

    def _operand(self, addresses: Tensor, needs_unit_stride: bool = False) -> Operand:
        """Return `addresses` as an operand, after gathering them if they are not evenly spaced."""
        flat = addresses.numpy().ravel()
        first = int(flat[0])
        last = int(flat[-1])
        stride = int(flat[1]) - first if len(flat) > 1 else 1
        source = self.steps[self._step_number(first)]
        is_within_source = 0 <= last - source.address < source.size
        is_evenly_spaced = len(flat) <= 2 or (flat[1:] - flat[:-1] == stride).all()
        if is_within_source and is_evenly_spaced and (stride == 1 or not needs_unit_stride):
            return Operand(source, first - source.address, stride)
        gathered = self._emit("gather", count=len(flat), size=len(flat), table=flat)
        return self._operand(gathered)

    def _contiguous(self, addresses: Tensor) -> Operand:
        return self._operand(addresses, needs_unit_stride=True)

    def _emit(
        self,
        kernel: str,
        *,
        count: int,
        size: int,
        operands: Sequence[Operand] = (),
        table: Any = None,
        data: Tensor | None = None,
        inner: int = 0,
        columns: int = 0,
        callee: int = 0,
    ) -> Tensor:
        """Return the addresses of a step's result, adding the step unless an equal one exists."""
        table_key = None if table is None else _key_of(table)
        key = (kernel, count, size, tuple(operands), table_key, id(data), inner, columns, callee)
        if key not in self._known:
            sources = [operand.source for operand in operands]
            if kernel in READ_BY_TABLE:
                sources += self.steps_at(table)
            step = Step(
                kernel=kernel,
                count=count,
                size=size,
                address=self._next_address,
                operands=operands,
                table=table,
                data=data,
                inner=inner,
                columns=columns,
                callee=callee,
                sources=sources,
            )
            self._known[key] = step
            self._next_address += size
            self.steps.append(step)
            self.addresses.append(step.address)
            if self._next_address > _MAX_ADDRESSES:
                raise Unsupported(
                    f"its intermediate values exceed the limit of {_MAX_ADDRESSES:,} elements "
                    f"at a call of the {kernel} kernel"
                )
        address = self._known[key].address
        return torch.arange(address, address + size, dtype=_ADDRESS_DTYPE, device="cpu")


def numbered(shape: Sequence[int]) -> Tensor:
    """Return a tensor of this shape that counts its own elements: 0, 1, 2 and so on."""
    return torch.arange(math.prod(shape), dtype=_ADDRESS_DTYPE, device="cpu").view(tuple(shape))


def num_distinct(addresses: Tensor) -> int:
    """Return an upper bound on the number of distinct addresses, judging by what is broadcast."""
    sizes = [size for size, stride in zip(addresses.shape, addresses.stride()) if stride != 0]
    return math.prod(sizes)


def _in_floats(tensor: Tensor) -> Tensor:
    """Return the tensor as the kernels read it, without a copy if it is so already."""
    if tensor.dtype not in (torch.float32, torch.float64):
        tensor = tensor.double()
    return tensor.detach().cpu().resolve_neg().contiguous()


def _key_of(array: Any) -> bytes:
    """Return a key that is equal for equal contents, and short however large they are."""
    if array.size <= _MAX_COPIED:
        return array.tobytes()
    return hashlib.sha256(np.ascontiguousarray(array).data).digest()


def _refuse_if(is_large: bool, operation: str) -> None:
    if is_large:
        raise Unsupported(f"{operation} of large matrices is faster by BLAS")

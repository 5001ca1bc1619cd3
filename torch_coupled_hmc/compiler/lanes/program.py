"""A graph, ready to run in lanes."""

import contextlib
import ctypes
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...global_state import collection_paused
from ..graph import Graph
from .assembly import Unsupported
from .library import library
from .lowering import lower
from .scheduling import Schedule, schedule

LANES = 8  # as in kernels.cpp
# An arbitrary limit on each thread's memory. At 64 bytes a slot, it is 512 MiB.
_MAX_SLOTS = 2**23
# Less work than this, counted in slots, is over before a second thread would have begun. The exact
# value is arbitrary.
_WORK_FOR_A_THREAD = 10_000
# The overhead of calling a kernel, and the work of one term in a matrix product, in the same unit.
# Both are arbitrary.
_WORK_IN_A_CALL = 10
_WORK_IN_A_TERM = 0.5


class LaneProgram:
    """Runs the graph of one row on many rows. It computes in float64, whatever the rows' dtype.

    The constructor raises `Unsupported` if lanes cannot run the graph.

    Args:
        callee: What the graph's `opaque` nodes stand for.
        num_carried: How many of the last outputs become the first inputs of the next step.

    Attributes:
        address: Where the `Program` that kernels.cpp reads lies in memory.
        num_slots: The slots that one thread needs, including those of the callee.
        work: A measure of the time that one step takes.
    """

    @collection_paused()
    def __init__(
        self, graph: Graph, callee: "LaneProgram | None" = None, num_carried: int = 0
    ) -> None:
        has_other_default = torch.get_default_device().type != "cpu"
        with torch.device("cpu") if has_other_default else contextlib.nullcontext():
            assembly, results = lower(graph)
        kernels = library()
        if kernels is None:
            raise Unsupported("the kernels are not installed, and no C++ compiler could build them")
        output_addresses = np.concatenate([result.addresses.numpy().ravel() for result in results])
        kernel_names = kernels.kernel_names().decode().split()
        scheduled = schedule(assembly, output_addresses, kernel_names)

        self.num_slots: int = scheduled.num_slots
        if callee is not None:
            self.num_slots += callee.num_slots
        if self.num_slots > _MAX_SLOTS:
            raise Unsupported(
                f"it needs memory for {self.num_slots:,} numbers in each row, "
                f"and the limit is {_MAX_SLOTS:,}"
            )

        inputs = [node.value for node in graph.inputs]
        outputs = [result.value for result in results[: len(results) - num_carried]]
        self._num_inputs = len(inputs)
        self._sizes = [tensor.numel() for tensor in inputs + outputs]
        self._output_shapes = [output.shape for output in outputs]
        self._output_dtypes = [output.dtype for output in outputs]
        self._run = kernels.run
        self._pointer_array = ctypes.c_void_p * len(self._sizes)
        self.address: int = self._pack(scheduled, callee, num_carried)

        self.work: float = _work_of(scheduled) + sum(self._sizes)
        if callee is not None:
            self.work += callee.work

    def _pack(self, scheduled: Schedule, callee: "LaneProgram | None", num_carried: int) -> int:
        """Lay out a `Program` as kernels.cpp declares it, and return its address."""
        sizes = np.array(self._sizes, np.int32)
        fields = {
            "instructions": scheduled.instructions.ctypes.data,
            "loops": scheduled.loops.ctypes.data,
            "tables": scheduled.tables.ctypes.data,
            "data": scheduled.data.ctypes.data,
            "sizes": sizes.ctypes.data,
            "callee": 0 if callee is None else callee.address,
            "num_loops": len(scheduled.loops),
            "num_inputs": self._num_inputs,
            "num_outputs": len(self._output_shapes),
            "num_carried": sum(self._sizes[:num_carried]),  # in elements
            "num_slots": self.num_slots,
            "num_own_slots": scheduled.num_slots,
        }
        record = np.array(list(fields.values()), np.uint64)
        # The kernels get only pointers, so everything that is pointed to must be kept alive.
        self._kept_alive = (record, scheduled, sizes, callee)
        return record.ctypes.data

    def __call__(self, points: Tensor) -> tuple[Tensor, ...]:
        """Return the outputs for each row of `points`, in the dtypes that the graph gives them."""
        num_rows = points.shape[0]
        outputs = [points.new_empty((num_rows, *shape)) for shape in self._output_shapes]
        self.run([points], outputs, 1)
        converted = [
            output if output.dtype is dtype else output.to(dtype)
            for output, dtype in zip(outputs, self._output_dtypes)
        ]
        return tuple(converted)

    def in_float64(self, points: Tensor) -> tuple[Tensor, ...]:
        """Return the outputs of one step as a calling program gets them: not yet rounded."""
        points = points.double()
        outputs = [points.new_empty((points.shape[0], *shape)) for shape in self._output_shapes]
        self.run([points], outputs, 1)
        return tuple(
            output if dtype.is_floating_point else output.to(dtype)
            for output, dtype in zip(outputs, self._output_dtypes)
        )

    def run(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor | None], num_steps: int
    ) -> None:
        """Run `num_steps` steps, and fill the `outputs` that are not None.

        Each output holds the rows of every step in turn. All tensors must have the same dtype.
        """
        num_rows = inputs[0].shape[0]
        dtype = inputs[0].dtype
        arrays = [*map(Tensor.contiguous, inputs), *outputs]
        for position, (array, row_size) in enumerate(zip(arrays, self._sizes, strict=True)):
            array_rows = num_rows if position < self._num_inputs else num_rows * num_steps
            # The kernels check nothing, and would write past the end.
            fits = array is None or (
                array.numel() == array_rows * row_size
                and array.dtype is dtype
                and array.is_cpu
                and array.is_contiguous()
            )
            if not fits or dtype not in (torch.float32, torch.float64):
                raise ValueError(f"Array {position} is not as the program expects it.")
        num_blocks = (num_rows + LANES - 1) // LANES
        worthwhile_threads = int(num_blocks * num_steps * self.work // _WORK_FOR_A_THREAD)
        num_threads = max(1, min(torch.get_num_threads(), num_blocks, worthwhile_threads))
        # torch aligns this memory as a slot needs.
        memory = inputs[0].new_empty(num_threads * self.num_slots * LANES, dtype=torch.float64)
        addresses = [None if array is None else array.data_ptr() for array in arrays]
        pointers = self._pointer_array(*addresses)
        are_floats = dtype is torch.float32
        self._run(
            self.address, pointers, are_floats, num_rows, num_steps, memory.data_ptr(), num_threads
        )


def _work_of(scheduled: Schedule) -> float:
    """Return the work of one pass through the instructions, counted in slots."""
    count = scheduled.field("count").astype(float)
    num_terms = scheduled.field("inner").astype(float) * scheduled.field("columns")
    work = _WORK_IN_A_CALL + count * (1 + num_terms * _WORK_IN_A_TERM)
    return float(work.sum())

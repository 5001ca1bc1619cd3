"""A graph, ready to run in lanes."""

import contextlib
import ctypes
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...global_state import collection_paused
from ..graph import Graph
from ..scratch import scratch_bytes
from . import threads
from .assembly import Unsupported
from .library import kernels
from .lowering import lower, lower_streaming
from .scheduling import Schedule, schedule

LANES = 8  # as in slots.h
_SLOT_BYTES = 8 * LANES
# An arbitrary limit on each thread's memory. It is 512 MiB.
_MAX_SLOTS = 2**23
# The overhead of calling a kernel, and the work of one term in a matrix product, counted in slots.
# Both are arbitrary.
_WORK_IN_A_CALL = 10
_WORK_IN_A_TERM = 0.5
# Python hears Ctrl-C only between rounds. So much work takes a thread 5 to 100 milliseconds.
_WORK_IN_A_ROUND = 10_000_000
# Arbitrary. With several claims each, fast cores can take rows from slow ones.
_CLAIMS_PER_WORKER = 8
# Arbitrary. A program with more work gains little by inlining, and has large tables to copy.
_MAX_INLINED_WORK = 2**15


class _Job(ctypes.Structure):
    """As kernels.cpp declares it."""

    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("program", "arrays", "memory")),
        *((name, ctypes.c_int64) for name in ("is_float32", "num_rows", "num_steps")),
        *((name, ctypes.c_int64) for name in ("num_workers", "rows_per_claim", "steps_per_round")),
        *((name, ctypes.c_int64) for name in ("next_worker", "next_row", "num_finished")),
        ("is_resumed", ctypes.c_int64),
    )


class LaneProgram:
    """Runs the graph of one row on many rows, in float64 but for wide products of float32.

    The constructor raises `Unsupported` if lanes cannot run the graph.

    Args:
        callees: What the graph's `opaque` nodes stand for, by their numbers.
        num_carried: How many of the last outputs become the first inputs of the next step.
        num_renewed: How many of the last inputs hold the rows of every step in turn.
        streams: Whether to move long inputs and outputs a tile at a time. It is then for one step.

    Attributes:
        address: Where the `Program` that kernels.cpp reads lies in memory.
        num_slots: The slots that one thread needs, including those of the callees.
        work: A measure of the time that one step takes.
        output_shapes: Those of the graph's outputs, without the carried ones.
        has_float32_products: Whether some of its arithmetic is not in float64.
    """

    @collection_paused()
    def __init__(
        self,
        graph: Graph,
        callees: Sequence["LaneProgram"] = (),
        num_carried: int = 0,
        num_renewed: int = 0,
        streams: bool = False,
    ) -> None:
        native = kernels()
        has_other_default = torch.get_default_device().type != "cpu"
        with torch.device("cpu") if has_other_default else contextlib.nullcontext():
            small_graphs = [callee._small_graph for callee in callees]
            assembly, results = lower_streaming(graph) if streams else lower(graph, small_graphs)
        addresses = [result.addresses.numpy().ravel() for result in results]
        carried = addresses[len(results) - num_carried :]
        scheduled = schedule(assembly, np.concatenate(addresses), carried, native.names)

        borrowed_slots = max((callee.num_slots for callee in callees), default=0)
        self.num_slots: int = scheduled.num_slots + borrowed_slots
        if self.num_slots > _MAX_SLOTS:
            raise Unsupported(
                f"it needs memory for {self.num_slots:,} numbers in each row, "
                f"and the limit is {_MAX_SLOTS:,}"
            )

        inputs = [node.value for node in graph.inputs]
        outputs = [result.value for result in results[: len(results) - num_carried]]
        self._num_inputs = len(inputs)
        self._first_renewed = len(inputs) - num_renewed
        self._sizes = [tensor.numel() for tensor in inputs + outputs]
        self.output_shapes = [output.shape for output in outputs]
        self._output_dtypes = [output.dtype for output in outputs]
        self._work_function = native.library.work
        self._pointer_array = ctypes.c_void_p * len(self._sizes)
        self._callees = callees
        self._data = np.array(
            [(each.data_ptr(), each.dtype is torch.float32) for each in scheduled.data], np.uint64
        )
        self._borrowed = [(at, scheduled.data[at]) for at in scheduled.borrowed]
        self.address: int = self._pack(scheduled, num_carried, streams)
        self.has_float32_products: bool = assembly.has_float32_products

        is_call = scheduled.field("kernel") == native.names.index("call")
        self.work: float = _work_of(scheduled, is_call, callees) + sum(self._sizes)
        self._steps_per_round = max(1, int(_WORK_IN_A_ROUND / self.work))
        is_small = self.work <= _MAX_INLINED_WORK and not callees
        self._small_graph: Graph | None = graph if is_small else None

    @property
    def bytes_per_thread(self) -> int:
        """The scratch memory that each thread takes."""
        return (1 + self.num_slots) * _SLOT_BYTES

    def _pack(self, scheduled: Schedule, num_carried: int, streams: bool) -> int:
        """Lay out a `Program` as kernels.cpp declares it, and return its address."""
        sizes = np.array(self._sizes, np.int32)
        callees = np.array([callee.address for callee in self._callees], np.uint64)
        fields = {
            "instructions": scheduled.instructions.ctypes.data,
            "loops": scheduled.loops.ctypes.data,
            "tables": scheduled.tables.ctypes.data,
            "data": self._data.ctypes.data,
            "sizes": sizes.ctypes.data,
            "callees": callees.ctypes.data,
            "num_loops": len(scheduled.loops),
            "num_inputs": 0 if streams else self._num_inputs,
            "num_outputs": 0 if streams else len(self.output_shapes),
            "first_carried": sum(self._sizes[self._num_inputs :]),
            "num_carried": sum(self._sizes[:num_carried]),  # in elements
            "first_renewed": self._first_renewed,
            "num_slots": self.num_slots,
            "num_own_slots": scheduled.num_slots,
        }
        record = np.array(list(fields.values()), np.uint64)
        # The kernels get only pointers, so everything that is pointed to must be kept alive.
        self._kept_alive = (record, scheduled, sizes, callees)
        return record.ctypes.data

    def __call__(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        """Return the outputs for each row of inputs, in the dtypes that the graph gives them."""
        converted = [
            output if output.dtype is dtype else output.to(dtype)
            for output, dtype in zip(self._one_step(inputs), self._output_dtypes)
        ]
        return tuple(converted)

    def steps(self, inputs: Sequence[Tensor], num_steps: int) -> list[Tensor]:
        """Return the outputs of a graph that was recorded on a batch of one row.

        Each holds the rows of every step in turn, in the dtype of the inputs.
        """
        first = inputs[0]
        num_rows = num_steps * first.shape[0]
        outputs = [first.new_empty((num_rows, *shape[1:])) for shape in self.output_shapes]
        self.run(inputs, outputs, num_steps)
        return outputs

    def unrounded(self, points: Tensor) -> tuple[Tensor, ...]:
        """Return the outputs of one step as a calling program gets them: in float64."""
        return tuple(
            output if dtype.is_floating_point else output.to(dtype)
            for output, dtype in zip(self._one_step([points.double()]), self._output_dtypes)
        )

    def _one_step(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        first = inputs[0]
        num_rows = first.shape[0]
        outputs = [first.new_empty((num_rows, *shape)) for shape in self.output_shapes]
        self.run(inputs, outputs, 1)
        return outputs

    def run(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor | None], num_steps: int
    ) -> None:
        """Run `num_steps` steps, and fill the `outputs` that are not None.

        Each output holds the rows of every step in turn. All tensors must have the same dtype.
        """
        num_rows = inputs[0].shape[0]
        arrays = [*map(Tensor.contiguous, inputs), *outputs]
        self._check(arrays, num_rows, num_steps)
        if not (num_rows and num_steps):
            return
        self._follow_data()
        num_blocks = (num_rows + LANES - 1) // LANES
        num_workers = self._num_workers(num_blocks, num_steps)
        # torch aligns this memory as a slot needs.
        memory = inputs[0].new_empty(num_workers * self.bytes_per_thread, dtype=torch.uint8)
        addresses = [None if array is None else array.data_ptr() for array in arrays]
        pointers = self._pointer_array(*addresses)
        job = _Job(
            self.address,
            ctypes.addressof(pointers),
            memory.data_ptr(),
            inputs[0].dtype is torch.float32,
            num_rows,
            num_steps,
            num_workers,
            LANES * max(1, num_blocks // (num_workers * _CLAIMS_PER_WORKER)),
            self._steps_per_round,
        )
        while True:
            threads.call_in_threads(self._work_function, ctypes.addressof(job), num_workers)
            if job.num_finished == num_workers:
                return
            job.next_worker = 0
            job.num_finished = 0
            job.is_resumed = True

    def _check(self, arrays: Sequence[Tensor | None], num_rows: int, num_steps: int) -> None:
        """The kernels check nothing, and would write past the end."""
        assert arrays[0] is not None
        dtype = arrays[0].dtype
        for position, (array, row_size) in enumerate(zip(arrays, self._sizes, strict=True)):
            array_rows = num_rows if position < self._first_renewed else num_rows * num_steps
            fits = array is None or (
                array.numel() == array_rows * row_size
                and array.dtype is dtype
                and array.is_cpu
                and array.is_contiguous()
            )
            if not fits or dtype not in (torch.float32, torch.float64):
                raise ValueError(f"Array {position} is not as the program expects it.")

    def _follow_data(self) -> None:
        """Find the user's tensors again. Sending one to another process moves its memory."""
        for place, tensor in self._borrowed:
            self._data[place, 0] = tensor.data_ptr()
        for callee in self._callees:
            callee._follow_data()

    def _num_workers(self, num_blocks: int, num_steps: int) -> int:
        worthwhile = threads.num_worthwhile(num_blocks * num_steps * self.work)
        if worthwhile <= 1:
            return 1
        affordable = scratch_bytes() // self.bytes_per_thread
        return max(1, min(torch.get_num_threads(), num_blocks, worthwhile, affordable))


def _work_of(scheduled: Schedule, is_call: np.ndarray, callees: Sequence[LaneProgram]) -> float:
    """Return the work of one pass through the instructions, counted in slots."""
    count = scheduled.field("count").astype(float)
    columns = scheduled.field("columns")
    num_terms = scheduled.field("inner").astype(float) * columns * ~is_call
    work = _WORK_IN_A_CALL + count * (1 + num_terms * _WORK_IN_A_TERM)
    calls = zip(scheduled.field("table")[is_call], columns[is_call])
    return float(work.sum() + sum(callees[number].work * num_steps for number, num_steps in calls))

"""A graph, ready to run in lanes."""

import ctypes

import numpy as np
import torch
from torch import Tensor, fx

from .assembly import Unsupported
from .library import library
from .lowering import lower
from .scheduling import schedule

LANES = 8
_MAX_SLOTS = 2**21
# Less work than this, counted in slots, is over before a second thread would have begun.
_WORK_FOR_A_THREAD = 10_000
_WORK_IN_A_STEP = 10


class LaneProgram:
    """Maps points ``[B, d]`` to the graph's outputs. It computes in float64, whatever they are.

    Raises `Unsupported` if it cannot be made.
    """

    def __init__(self, graph: fx.Graph, point: Tensor) -> None:
        assembly, outputs = lower(graph, point)
        if (kernels := library()) is None:
            raise Unsupported("there is no C++ compiler")
        addresses = np.concatenate([output.addresses.numpy().ravel() for output in outputs])
        *arrays, num_slots = schedule(assembly, addresses, kernels.kernel_names().decode().split())
        if num_slots > _MAX_SLOTS:
            raise Unsupported("it needs too much memory")
        sizes = np.array([output.value.numel() for output in outputs], np.int32)
        self._arrays = [*arrays, sizes]
        counts = len(arrays[1]), len(outputs), num_slots, len(point)
        self._program = np.array([*(x.ctypes.data for x in self._arrays), *counts], np.uint64)
        self._address, self._run = self._program.ctypes.data, kernels.run
        self._kinds = [(output.value.shape, output.value.dtype) for output in outputs]
        self._pointers = ctypes.c_void_p * len(outputs)
        self._num_slots, self._dimension = num_slots, len(point)
        counts, inner, columns = (arrays[0].reshape(-1, 17)[:, n].astype(float) for n in (1, 3, 4))
        self.work = float((_WORK_IN_A_STEP + counts * (1 + inner * columns / 2)).sum()) + len(point)

    def __call__(self, points: Tensor) -> tuple[Tensor, ...]:
        count, dimension = points.shape
        if dimension != self._dimension or not points.is_cpu:
            raise ValueError(f"Expected points of dimension {self._dimension} on the CPU.")
        points = points.double().contiguous()
        outputs = [points.new_empty((count, *shape)) for shape, _ in self._kinds]
        num_blocks = -(-count // LANES)
        worthwhile = int(num_blocks * self.work // _WORK_FOR_A_THREAD)
        num_threads = max(1, min(torch.get_num_threads(), num_blocks, worthwhile))
        memory = points.new_empty(num_threads * self._num_slots * LANES)  # aligned, as a slot needs
        pointers = self._pointers(*[output.data_ptr() for output in outputs])
        self._run(self._address, points.data_ptr(), count, pointers, memory.data_ptr(), num_threads)
        return tuple(
            [x if x.dtype is kind[1] else x.to(kind[1]) for x, kind in zip(outputs, self._kinds)]
        )

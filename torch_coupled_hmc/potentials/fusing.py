"""Compile a batched function together with the arithmetic around it."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

from torch import Tensor

from .batching import BatchedFunction, agree
from .compiling import TensorFunction, compile_for_any_rows, example_rows
from .placement import GLOBAL_STATE_LOCK

Examples = Callable[[int], list[Tensor]]


class Fused(NamedTuple):
    call: TensorFunction
    max_points: int  # the most points that the function inside should be given at once


class Fuser:
    def __init__(self, function: BatchedFunction) -> None:
        self._function = function
        self._fused: dict[Hashable, Fused | None] = {}

    def __call__(self, key: Hashable, step: TensorFunction, examples: Examples) -> Fused | None:
        """``step(function, *tensors)``, compiled and checked, if the function itself is compiled.

        `examples` makes the tensors, for a number of rows. The code is reused for the same `key`.
        """
        with GLOBAL_STATE_LOCK:
            if key not in self._fused:
                self._fused[key] = _compile_around(self._function, step, examples)
            return self._fused[key]


def _compile_around(
    function: BatchedFunction, step: TensorFunction, examples: Examples
) -> Fused | None:
    if function.path != "compiled" or function.traces[0].is_conditional:
        return None
    trace, apart = function.traces[0], functools.partial(step, function)
    try:
        given, twins = examples(7), examples(7)
        rows = example_rows(*(size for tensor in given for size in tensor.shape))
        whole = functools.partial(step, trace.evaluate)
        # Sums over a trajectory read a cache line at a time only if they are vectorised.
        longest_loop = trace.widest if all(tensor.ndim < 3 for tensor in given) else math.inf
        compiled = compile_for_any_rows(whole, examples(rows), longest_loop)
        outcomes = zip([*compiled(*given), *given], [*apart(*twins), *twins])
        tolerance = trace.precision ** (1 / 3)
        if not all(agree(fast.double(), plain.double(), tolerance) for fast, plain in outcomes):
            return None
    except Exception:  # the two still run apart
        return None

    def call(*tensors: Tensor) -> Sequence[Tensor]:
        try:
            return compiled(*tensors)
        except (RuntimeError, IndexError):  # one bad row, which the function can isolate
            return apart(*tensors)

    return Fused(call, trace.chunk_rows)

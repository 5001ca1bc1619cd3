"""Compile a batched function together with the arithmetic around it."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

from torch import Tensor

from .batching import BatchedFunction, agree
from .compiling import Program, TensorFunction, compile_for_any_rows, example_rows
from .placement import GLOBAL_STATE_LOCK, tensors_in

Examples = Callable[[int], list[Tensor]]


class Fused(NamedTuple):
    call: TensorFunction
    max_points: int  # the most points that the function inside should be given at once


class Fuser:
    def __init__(self, function: BatchedFunction) -> None:
        self._function = function
        self._fused: dict[Hashable, Fused | None] = {}

    def __call__(self, step: TensorFunction, option: Hashable, examples: Examples) -> Fused | None:
        """``step(function, option, *tensors)``, compiled and checked, if the function is compiled.

        `option` is a number, or a named tuple of tensors. `examples` makes the other tensors, for a
        number of rows.
        """
        with GLOBAL_STATE_LOCK:
            if (step, option) not in self._fused:
                self._fused[step, option] = _compile_around(self._function, step, option, examples)
            return self._fused[step, option]


def _compile_around(
    function: BatchedFunction, step: TensorFunction, option: Hashable, examples: Examples
) -> Fused | None:
    if function.path != "compiled" or function.traces[0].is_conditional:
        return None
    trace, apart = function.traces[0], functools.partial(step, function, option)
    parameters = tensors_in(option)
    whole = Program(
        functools.partial(step, trace.evaluate, option),
        (trace.program.source, step, type(option) if parameters else option),
        [*trace.program.data, *parameters],
    )
    try:
        given, twins = examples(7), examples(7)
        rows = example_rows(*(size for tensor in given for size in tensor.shape))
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

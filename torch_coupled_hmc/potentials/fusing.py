"""Compile a batched function together with the arithmetic around it."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from .batching import BatchedFunction, agree
from .compiling import TensorFunction, compile_for_any_rows

Step = Callable[..., tuple[Tensor, ...]]


def compile_around(
    function: BatchedFunction, step: Step, examples: Callable[[int], list[Tensor]]
) -> TensorFunction | None:
    """``step(function, *tensors)``, compiled and checked; None if the two are best kept apart."""
    if function.path != "compiled" or function.traces[0].is_conditional:
        return None
    trace, apart = function.traces[0], functools.partial(step, function)
    try:
        whole = functools.partial(step, trace.evaluate)
        compiled = compile_for_any_rows(whole, examples(trace.example_rows))
        given, twins = examples(7), examples(7)
        outcomes = zip([*compiled(*given), *given], [*apart(*twins), *twins])
        tolerance = trace.precision ** (1 / 3)
        if not all(agree(fast.double(), plain.double(), tolerance) for fast, plain in outcomes):
            return None
    except Exception:  # the function still runs compiled on its own
        return None

    def fused(*tensors: Tensor) -> tuple[Tensor, ...]:
        num_rows = tensors[0].shape[0]
        if num_rows > trace.chunk_rows:
            count = math.ceil(num_rows / trace.chunk_rows)
            chunks = map(fused, *(tensor.tensor_split(count) for tensor in tensors))
            return tuple(torch.cat(parts) for parts in zip(*chunks))
        try:
            return (compiled if num_rows > 1 else apart)(*tensors)
        except (RuntimeError, IndexError):  # one bad row, which the function can isolate
            return apart(*tensors)

    return fused

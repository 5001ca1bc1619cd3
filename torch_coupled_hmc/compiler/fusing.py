"""Compile a batched function together with the arithmetic around it."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

from torch import Tensor

from ..global_state import GLOBAL_STATE_LOCK
from ..trees import tensors
from .auditing import Disagreement
from .batching import BatchedFunction
from .comparison import share_off
from .compiling import Program, TensorFunction, compile_for_any_rows, example_rows

Examples = Callable[[Tensor], list[Tensor]]
# The subject of a `Disagreement` about compiled code that holds more than a user's function.
PIECES = "The work between gradients"


class Fused(NamedTuple):
    call: TensorFunction
    max_points: int  # the most points that the function inside should be given at once
    audit: Callable[[Tensor], None]  # raises `Disagreement` if it is wrong at these points


class Fuser:
    def __init__(self, function: BatchedFunction) -> None:
        self._function = function
        self._fused: dict[Hashable, Fused | None] = {}

    def __call__(self, step: TensorFunction, option: Hashable, examples: Examples) -> Fused | None:
        """``step(function, option, *tensors)``, compiled and checked, if the function is compiled.

        `option` is a number, or a named tuple of tensors. `examples` makes the other tensors, with
        a row for each of the points that it is given.
        """
        with GLOBAL_STATE_LOCK:
            if self._function.path != "compiled" or self._function.traces[0].is_conditional:
                return None
            if (step, option) not in self._fused:
                self._fused[step, option] = _compile_around(self._function, step, option, examples)
            return self._fused[step, option]


def _compile_around(
    function: BatchedFunction, step: TensorFunction, option: Hashable, examples: Examples
) -> Fused | None:
    trace, apart = function.traces[0], functools.partial(step, function, option)
    parameters, probes = tensors(option), function.probes
    whole = Program(
        functools.partial(step, trace.evaluate, option),
        (trace.program.source, step, type(option) if parameters else option),
        [*trace.program.data, *parameters],
    )

    def call(*tensors: Tensor) -> Sequence[Tensor]:
        try:
            return compiled(*tensors)
        except (RuntimeError, IndexError):  # one bad row, which the function can isolate
            return apart(*tensors)

    def outcome(run: TensorFunction, points: Tensor) -> list[Tensor]:
        """What it returns, and what it leaves in those of its arguments that have plain rows."""
        given = examples(points)
        parts = [*run(*given), *(part for part in given if part.ndim < 3)]
        return [part.to(points.dtype) for part in parts]

    def audit(points: Tensor) -> None:
        found = outcome(call, points)
        if share_off(found, lambda factor: outcome(apart, factor * points), trace.precision):
            raise Disagreement(PIECES, "traced")

    try:
        given = examples(probes)
        rows = example_rows(*(size for tensor in given for size in tensor.shape))
        # Sums over a trajectory read a cache line at a time only if they are vectorised.
        longest_loop = trace.widest if all(tensor.ndim < 3 for tensor in given) else math.inf
        given = examples(probes.repeat(math.ceil(rows / len(probes)), 1)[:rows])
        compiled = compile_for_any_rows(whole, given, longest_loop)
        audit(probes)
    except Exception:  # the two still run apart
        return None
    return Fused(call, trace.chunk_rows, audit)

"""A step that Inductor compiles along with the graphs of several batched functions."""

import functools
from collections.abc import Callable, Sequence

from torch import Tensor

from ..audit.verdicts import TOLERATED_FRACTION, check_step
from ..branches import BranchedFunction
from ..inductor.compiling import TensorProgram, compile_for_any_rows, example_rows
from .code import cycled

# Arbitrary: so many that rounding may tip a random choice in one of them.
_AUDITED_ROWS = 67


class Piece:
    """``program.function(functions, *tensors)``, compiled for any number of rows.

    Each of the `functions` must have one graph. `examples` gives tensors with a row for each of
    some points, and must give the same ones at each call.
    """

    def __init__(
        self,
        program: TensorProgram,
        functions: Sequence[BranchedFunction],
        examples: Callable[[Tensor], list[Tensor]],
    ) -> None:
        self._examples = examples
        self._epsilon = max(function.epsilon for function in functions)
        self._uncompiled = functools.partial(program.function, functions)
        traces = [function.branches[0].trace for function in functions]
        whole = TensorProgram(
            functools.partial(program.function, [trace.evaluate for trace in traces]),
            source=(program.source, *(trace.program.source for trace in traces)),
            data=[*program.data, *(datum for trace in traces for datum in trace.program.data)],
        )
        probes = functions[0].probes
        num_rows = example_rows(*(size for part in examples(probes[:1]) for size in part.shape))
        widest = max(trace.widest for trace in traces)
        self._run = compile_for_any_rows(whole, examples(cycled(probes, num_rows)), widest)

    def __call__(self, *tensors: Tensor) -> Sequence[Tensor]:
        try:
            return self._run(*map(Tensor.contiguous, tensors))
        except (RuntimeError, IndexError):  # one bad row, which the functions can isolate
            return self._uncompiled(*tensors)

    def audit(self, points: Tensor) -> None:
        """Raise `Disagreement` if it is wrong from these points."""
        given = self._examples(cycled(points, _AUDITED_ROWS))

        def uncompiled(factor: float) -> list[Tensor]:
            nudged = [part * factor if part.is_floating_point() else part for part in given]
            return [part.double() for part in self._uncompiled(*nudged)]

        found = [part.double() for part in self(*given)]
        check_step(found, uncompiled, self._epsilon, TOLERATED_FRACTION)

"""Repeat, in lanes, a step that itself runs a `Scan` and calls batched functions."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..audit.verdicts import TOLERATED_FRACTION, check_step
from ..branches import BranchedFunction
from ..capture.graphs import graph_around
from ..lanes.program import LaneProgram
from .scan import Scan

Call = Callable[..., Sequence[Tensor]]
# Arbitrary: enough to carry a state and to renew the inputs, in two blocks of lanes.
_AUDITED_STEPS = 2
_AUDITED_ROWS = 16


class OuterScan:
    """``step(scan, functions, *inputs)`` gives outputs, and the next values of the first inputs.

    All tensors are in float64. The step calls ``scan(*inputs, num_steps=...)`` for the first
    `num_scanned` outputs of the inner scan. The `functions` must be in lanes, and get each point
    as their own dtype would store it.

    Args:
        examples: Gives the inputs for so many steps from some points, the same at each call.
        num_renewed: How many of the last inputs hold the rows of every step in turn.
    """

    def __init__(
        self,
        step: Callable[..., Any],
        scan: Scan,
        num_scanned: int,
        functions: Sequence[BranchedFunction],
        examples: Callable[[Tensor, int], list[Tensor]],
        num_renewed: int,
    ) -> None:
        self._step = step
        self._examples = examples
        self._num_renewed = num_renewed
        self._dtype = functions[0].probes.dtype
        self._epsilon = max(function.epsilon for function in functions)
        self._traces = [function.branches[0].trace for function in functions]
        callees = [_lanes_of(function) for function in functions]

        def scanned(*inputs: Tensor, num_steps: int) -> list[Tensor]:
            return scan.program.steps(inputs, num_steps)[:num_scanned]

        self._calls: list[Call] = [scanned, *(callee.unrounded for callee in callees)]
        graph = graph_around(self._calls, self._step_by, examples(functions[0].probes[:1], 1))
        self._num_carried = len(graph.outputs[1])
        self._program = LaneProgram(graph, [scan.program, *callees], self._num_carried, num_renewed)

    def __call__(self, inputs: Sequence[Tensor], num_steps: int) -> list[Tensor]:
        """Return the outputs, each with the rows of every step in turn."""
        return self._program.steps(inputs, num_steps)

    def audit(self, points: Tensor) -> None:
        """Raise `Disagreement` if it is wrong from these points."""
        points = points[:_AUDITED_ROWS]
        inputs = self._examples(points, _AUDITED_STEPS)

        def step_by_step(factor: float) -> list[Tensor]:
            # Whole numbers may be indices, which must stay whole.
            nudged = [part.where(part == part.round(), part * factor) for part in inputs]
            return self._step_by_step(nudged, _AUDITED_STEPS)

        check_step(self(inputs, _AUDITED_STEPS), step_by_step, self._epsilon, TOLERATED_FRACTION)

    def _step_by(self, calls: Sequence[Call], *inputs: Tensor) -> Any:
        """Take the step, with these ways to call the programs of the scan and the functions."""
        scan, *programs = calls

        def evaluate(number: int, points: Tensor) -> tuple[Tensor, ...]:
            outputs = programs[number](points.to(self._dtype))
            return self._traces[number].outputs_from(tuple(outputs))

        functions = [functools.partial(evaluate, number) for number in range(len(programs))]
        return self._step(scan, functions, *inputs)

    def _step_by_step(self, inputs: list[Tensor], num_steps: int) -> list[Tensor]:
        """Return the outputs of steps that Python takes."""
        first_renewed = len(inputs) - self._num_renewed
        held = inputs[:first_renewed]
        steps = []
        for renewed in zip(*[part.chunk(num_steps) for part in inputs[first_renewed:]]):
            outputs, carried = self._step_by(self._calls, *held, *renewed)
            held[: self._num_carried] = carried
            steps.append(outputs)
        return [torch.cat(parts).double() for parts in zip(*steps)]


def _lanes_of(function: BranchedFunction) -> LaneProgram:
    program = function.branches[0].lanes
    assert program is not None
    return program

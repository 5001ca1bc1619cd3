"""Repeat a step around a batched function many times in lanes, without coming back to Python."""

import copy
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from ...trees import map_tensors
from ..audit.verdicts import TOLERATED_FRACTION, check_step
from ..branches import BranchedFunction
from ..capture.graphs import graph_around
from ..lanes.program import LaneProgram

Examples = Callable[[Tensor], list[Tensor]]
# Arbitrary: enough for most rows to turn round, in two blocks of lanes.
_AUDITED_STEPS = 3
_AUDITED_ROWS = 16


class Scan:
    """``step(function, option, *inputs)`` gives outputs, and the next values of the first inputs.

    `fusing.scan` makes it. `examples` gives inputs from which the function is called near some
    points. Rows come first.
    """

    def __init__(
        self,
        step: Callable[..., Any],
        function: BranchedFunction,
        option: Hashable,
        examples: Examples,
    ) -> None:
        self._function = function
        self._examples = examples
        self._step = step
        self._option = option
        branch = function.branches[0]
        assert branch.lanes is not None
        self._trace = branch.trace
        self._callee = branch.lanes

        def caller(calls: Sequence[Callable[..., Any]], *inputs: Tensor) -> Any:
            def at_stored_points(points: Tensor) -> tuple[Tensor, ...]:
                # Lanes hold more digits than float32, which the stored point will not have.
                return branch.trace.outputs_from(calls[0](points.double().to(points.dtype)))

            return step(at_stored_points, option, *inputs)

        graph = graph_around([self._callee], caller, examples(function.probes[:1]))
        self.program = LaneProgram(graph, [self._callee], num_carried=len(graph.outputs[1]))

    def audited_on(self, examples: Examples) -> "Scan":
        """Return a copy that shares the program, and takes other examples for its audits."""
        twin = copy.copy(self)
        twin._examples = examples
        return twin

    @property
    def is_current(self) -> bool:
        """Whether the function still runs as the program that this calls."""
        branches = self._function.branches
        return bool(branches) and branches[0].lanes is self._callee

    def __call__(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor | None], num_steps: int
    ) -> None:
        """Fill the `outputs` that are given. Each must be contiguous, with the steps first."""
        self.program.run(inputs, outputs, num_steps)

    def audit(self, points: Tensor) -> None:
        """Raise `Disagreement` if it is wrong from these points."""
        points = points[:_AUDITED_ROWS]

        places = torch.arange(points.numel(), device=points.device).view(points.shape)
        unevenness = places.to(points).square().cos()

        @functools.cache
        def step_by_step(factor: float) -> list[Tensor]:
            # A common factor would leave the difference of two close coordinates as it is.
            inputs = self._examples(points + (factor - 1) * unevenness * points)
            # Nudged runs measure rounding, which must include that of a metric's float32 products.
            is_narrow = factor != 1 and self.program.has_float32_products
            return self._step_by_step(inputs, torch.float32 if is_narrow else torch.float64)

        found = [torch.empty_like(part) for part in step_by_step(1)]
        self(self._examples(points), found, _AUDITED_STEPS)
        check_step(found, step_by_step, self._function.epsilon, TOLERATED_FRACTION)

    def _step_by_step(self, inputs: list[Tensor], arithmetic: torch.dtype) -> list[Tensor]:
        """Return the outputs of a few steps in Python. In float64 they round only where lanes do.

        In float32, a point that differs in its last digit can have quite another gradient.
        """
        dtype = inputs[0].dtype

        def at_stored_points(points: Tensor) -> tuple[Tensor, ...]:
            outputs = self._trace.outputs_from(self._callee.unrounded(points.to(dtype)))
            return tuple(output.to(arithmetic) for output in outputs)

        option = map_tensors(lambda part: part.to(arithmetic), self._option)
        inputs = [part.to(arithmetic) for part in inputs]
        steps = []
        for _ in range(_AUDITED_STEPS):
            outputs, carried = self._step(at_stored_points, option, *inputs)
            inputs[: len(carried)] = carried
            steps.append(outputs)
        return [torch.cat(parts).to(dtype) for parts in zip(*steps)]

"""A step that Inductor compiles in one piece with the batched function that it calls."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

from torch import Tensor

from ...exceptions import first_line
from ...global_state import GLOBAL_STATE_LOCK
from ...trees import tensors
from ..branches import BranchedFunction
from ..inductor.compiling import TensorProgram
from .code import Arguments, StepCode, flatten, names_by_tensor, rebuild

_FEWEST_POINTS = 3


class FusedStep:
    """``step(function, option, ...)``, compiled at its first call. `fusing.fuse` makes it.

    Attributes:
        max_points: The most points that the function should be given at once.
        code: None until the first call, and if compiling failed.
    """

    def __init__(
        self,
        label: str,
        step: Callable[..., Any],
        function: BranchedFunction,
        option: Hashable,
        points_name: str,
    ) -> None:
        self._label = label
        self._refusals = function.refusals
        self._trace = function.branches[0].trace
        self._points_name = points_name
        self._unfused = functools.partial(step, function, option)
        # An option's tensors are data, so that the code serves other values of them too.
        parameters = tensors(option)
        inner = self._trace.program
        self._program = TensorProgram(
            functools.partial(step, self._trace.evaluate, option),
            source=(inner.source, step, type(option) if parameters else option),
            data=[*inner.data, *parameters],
        )
        self._has_tried = False
        # Its blocks must not have one row, which torch treats as a special size.
        self.max_points = max(_FEWEST_POINTS, self._trace.chunk_rows)
        self.code: StepCode | None = None

    def __call__(self, *arguments: Any) -> Any:
        if not self._has_tried:
            self._compile(arguments)
        if self.code is None:
            return self._unfused(*arguments)
        try:
            return self.code(flatten(arguments))
        except (RuntimeError, IndexError):  # one bad row, which the function can isolate
            return self._unfused(*arguments)

    def audit(self, points: Tensor) -> None:
        """Raise `Disagreement` if it is wrong with these points in its arguments."""
        if self.code is None:
            return
        points = points[: self.max_points]
        arguments = self.code.resized(self.code.template, len(points))
        parts = [
            points.expand_as(part) if name == self._points_name else part
            for part, name in zip(flatten(arguments), names_by_tensor(self._unfused, arguments))
        ]
        arguments = rebuild(arguments, iter(parts))
        self.code.audit(self._unfused, arguments, self._trace.epsilon)

    def _compile(self, arguments: Arguments) -> None:
        with GLOBAL_STATE_LOCK:
            if self._has_tried:  # by another thread
                return
            try:
                self.code = StepCode(self._program, arguments, self._trace.widest)
            except Exception as error:  # the two can still run apart
                self._refusals.add(self._label, f"compiling failed ({first_line(error)})")
            self._has_tried = True

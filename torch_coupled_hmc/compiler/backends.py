"""The back ends, each of which turns a trace into code with the same outputs."""

from abc import ABC, abstractmethod
from typing import ClassVar

from torch import Tensor

from .inductor.compiling import compile_for_any_rows, example_rows
from .lanes.assembly import Unsupported
from .lanes.library import kernels
from .lanes.program import LaneProgram
from .staged import StagedProgram, is_for_blas
from .trace import Trace, with_python_warnings


class Code(ABC):
    """A compiled trace. A subclass is made from a trace and one point, and raises if it cannot be.

    Attributes:
        backend: The name that the log gives its back end.
        lanes: Its program, if it runs in lanes. Other lane programs can call that.
    """

    backend: ClassVar[str]
    lanes: LaneProgram | None = None

    @abstractmethod
    def __init__(self, trace: Trace, point: Tensor) -> None: ...

    @abstractmethod
    def __call__(self, points: Tensor) -> tuple[Tensor, ...]:
        """Return what the trace would."""


class LanesCode(Code):
    """It is made in milliseconds."""

    backend = "lanes"
    lanes: LaneProgram

    def __init__(self, trace: Trace, point: Tensor) -> None:
        _check_is_on_cpu(point)
        self._trace = trace
        self.lanes = with_python_warnings(lambda: LaneProgram(trace.row_graph))

    def __call__(self, points: Tensor) -> tuple[Tensor, ...]:
        return self._trace.outputs_from(self.lanes(points))


class StagedCode(Code):
    """Lanes and BLAS take turns. It is made in milliseconds, for a graph with large matrices."""

    backend = "lanes with BLAS"

    def __init__(self, trace: Trace, point: Tensor) -> None:
        _check_is_on_cpu(point)
        kernels()  # so that their absence is told, whichever stages they would get
        self._trace = trace
        self._program = with_python_warnings(lambda: StagedProgram(trace.row_graph))
        if not self._program.programs:
            raise Unsupported("nearly all of its work is for BLAS, which the traced path uses too")

    def __call__(self, points: Tensor) -> tuple[Tensor, ...]:
        return self._trace.in_chunks(self._evaluate, points)

    def _evaluate(self, points: Tensor) -> tuple[Tensor, ...]:
        return self._trace.outputs_from(self._program(points))


class InductorCode(Code):
    """It takes some twenty seconds to make, and serves any graph on any device."""

    backend = "Inductor"

    def __init__(self, trace: Trace, point: Tensor) -> None:
        self._trace = trace
        examples = point.repeat(example_rows(len(point)), 1)
        self._function = compile_for_any_rows(trace.program, [examples], trace.widest)

    def __call__(self, points: Tensor) -> tuple[Tensor, ...]:
        return self._trace.in_chunks(self._evaluate, points)

    def _evaluate(self, points: Tensor) -> tuple[Tensor, ...]:
        if len(points) == 1:  # which torch treats as a special size
            return tuple(output[:1] for output in self._function(points.repeat(2, 1)))
        return tuple(self._function(points))


def quick_backend_for(trace: Trace) -> type[Code]:
    """Return the back end that is worth trying at once."""
    return StagedCode if any(map(is_for_blas, trace.row_graph.calls)) else LanesCode


def _check_is_on_cpu(point: Tensor) -> None:
    if not point.is_cpu:
        raise Unsupported("it is not on the CPU")

"""Evaluate a function of one point on a batch, by the fastest path that agrees with a loop."""

import math
import warnings

import torch
from pyro.ops.integrator import _EXCEPTION_HANDLERS
from torch import Tensor

from ..exceptions import SlowPathWarning
from .placement import Placement
from .recording import PointFunction, Untraceable
from .trace import Trace

_MAX_BRANCHES = 8


def is_numerical_failure(error: Exception) -> bool:
    """Whether an error means only that the point has no density."""
    return (
        isinstance(error, torch.linalg.LinAlgError | OverflowError)
        or (isinstance(error, ValueError) and str(error).startswith(_VALIDATION_MESSAGES))
        or any(handler(error) for handler in _EXCEPTION_HANDLERS.values())
    )


_VALIDATION_MESSAGES = ("Expected parameter", "Expected value argument", "math domain error")


def evaluate_rows(
    function: PointFunction, points: Tensor, shapes: list[tuple[int, ...]]
) -> tuple[Tensor, ...]:
    """The plain path: call `function` on each point, with NaN for those where it fails."""
    outputs = tuple(points.new_full((len(points), *shape), math.nan) for shape in shapes)
    for row in points.isfinite().all(1).nonzero().flatten().tolist():
        try:
            values = function(points[row].clone())
        except Exception as error:
            if not is_numerical_failure(error):
                raise
        else:
            for output, value in zip(outputs, values):
                output[row] = value
    return outputs


class BatchedFunction:
    """Maps points ``[B, d]`` to a tuple of tensors ``[B, *shape]``, one for each of `shapes`.

    Args:
        probes: Points at which the function is finite, to trace it and to check the traces.
        name: What to call the function in the one warning that a slower path gives.
    """

    def __init__(
        self,
        function: PointFunction,
        shapes: list[tuple[int, ...]],
        probes: Tensor,
        placement: Placement,
        name: str,
        may_warn: bool = True,
    ) -> None:
        self._function = function
        self._shapes = shapes
        self._probes = probes
        self._placement = placement
        self._name = name
        self._may_trace = self._may_compile = True
        self.may_warn = may_warn
        self.traces: list[Trace] = []
        self._add_trace(probes)
        if self.traces and self.traces[0].is_conditional:
            self(probes)

    @property
    def path(self) -> str:
        if not self.traces:
            return "loop"
        return "compiled" if self.traces[0].compiled else "traced"

    @property
    def elements_per_row(self) -> float:
        """A measure of the cost of one more row."""
        return sum(trace.elements_per_row for trace in self.traces) if self.traces else math.inf

    def signature(self) -> tuple[str, Tensor]:
        """Text and numbers that tell this function from another: graph, data and some values."""
        constants = [tensor for trace in self.traces[:1] for tensor in trace.constants]
        parts = [*self._loop(self._probes), *constants]
        numbers = [_checksum(part) for part in parts]
        return "".join(trace.code for trace in self.traces[:1]), torch.stack(numbers).to(
            parts[0].dtype
        )

    def __call__(self, points: Tensor, seed: int = 0) -> tuple[Tensor, ...]:
        if not self.traces:
            return self._loop(points, seed)
        if self.traces[0].is_conditional:
            return self._by_branch(points, seed)
        return self._run(self.traces[0], points)

    def compile(self) -> None:
        """Compile the trace, if there is one. Failing that, say why and carry on without."""
        if not (self.traces and self._may_compile):
            return
        self._may_compile = False
        trace = self.traces[0]
        try:
            trace.compile(self._probes[0])
            self._check(trace, self._probes)
        except Exception as error:
            trace.compiled = None
            remedy = "Install g++ or another, or pass" if "C++" in str(error) else "To skip, pass"
            self._warn(
                f"runs uncompiled, because torch.compile failed ({first_line(error)}). "
                f"{remedy} jit_compile=False"
            )

    def _loop(self, points: Tensor, seed: int = 0) -> tuple[Tensor, ...]:
        with self._placement.user_code(seed):
            return evaluate_rows(self._function, points, self._shapes)

    def _run(self, trace: Trace, points: Tensor) -> tuple[Tensor, ...]:
        try:
            return trace(points)
        except (RuntimeError, IndexError) as error:
            if isinstance(error, torch.OutOfMemoryError):
                raise
        # A few operations raise for the whole batch when one row is bad. Isolate that row.
        if len(points) > 1:
            halves = [self._run(trace, half) for half in points.tensor_split(2)]
            return tuple(torch.cat(parts) for parts in zip(*halves))
        is_answered = [points.new_ones(1, dtype=torch.bool)] * trace.is_conditional
        return (*self._loop(points), *is_answered)

    def _by_branch(self, points: Tensor, seed: int) -> tuple[Tensor, ...]:
        outputs = tuple(points.new_full((len(points), *shape), math.nan) for shape in self._shapes)
        waiting = points.isfinite().all(1)
        tried = 0
        while waiting.any() and (tried < len(self.traces) or self._add_trace(points[waiting])):
            # Every branch sees the whole batch, so rounding does not depend on their order.
            *values, applies = self._run(self.traces[tried], points)
            for output, value in zip(outputs, values):
                output[waiting & applies] = value[waiting & applies]
            waiting &= ~applies
            tried += 1
        if waiting.any():
            for output, value in zip(outputs, self._loop(points[waiting], seed)):
                output[waiting] = value
        return outputs

    def _add_trace(self, points: Tensor) -> bool:
        """Trace the branch that the first point takes, and report whether that worked."""
        if not self._may_trace:
            return False
        try:
            if len(self.traces) == _MAX_BRANCHES:
                raise Untraceable("branches on latent values in too many ways (use torch.where)")
            with self._placement.user_code(), warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the loop has shown the function's own already
                trace = Trace(self._function, points[0])
            self._check(trace, torch.cat([points[:1], self._probes]))
        except Exception as error:
            if self.traces and is_numerical_failure(error):
                return False
            self._may_trace = False
            is_explained = isinstance(error, Untraceable)
            reason = error if is_explained else f"cannot be batched ({first_line(error)})"
            self._warn(f"is evaluated one point at a time, which is slow, because it {reason}")
            return False
        if self.traces:
            self._warn(
                "branches in Python on a latent value, so each branch is evaluated for the whole "
                "batch, which is slower than torch.where would be"
            )
        self.traces.append(trace)
        return True

    def _check(self, trace: Trace, points: Tensor) -> None:
        expected = self._loop(points)
        tolerance = trace.precision ** (1 / 3)
        for rows in (len(points), 2, 1):
            found = trace(points[:rows])
            applies = found[-1] if trace.is_conditional else slice(None)
            for fast, plain in zip(found, expected):
                if not agree(fast[applies], plain[:rows][applies], tolerance):
                    raise Untraceable("gives other values when traced than when called")

    def _warn(self, complaint: str) -> None:
        if self.may_warn:
            self.may_warn = False
            message = f"{self._name} {complaint}. The answer is not affected."
            warnings.warn(message, SlowPathWarning, stacklevel=2)


def _checksum(tensor: Tensor) -> Tensor:
    """Positive weights that differ by place and by sign, so that nothing cancels."""
    total = torch.zeros((), dtype=torch.float64, device="cpu")
    for part in tensor.to_dense().flatten().split(2**20):
        values = part.cpu().double().nan_to_num(0, 0, 0)
        weights = 2 + torch.arange(len(values), dtype=values.dtype, device="cpu").sin()
        total += (values.abs() * (weights + values.sign() / 2)).sum()
    return total


def agree(fast: Tensor, plain: Tensor, tolerance: float) -> bool:
    if fast.shape != plain.shape:
        return False
    size = plain.nan_to_num(0, 0, 0).abs()
    # An entry near zero may be a difference of terms as large as its neighbours.
    scale = size.amax(1, keepdim=True) if plain.ndim > 1 else size + 1
    is_close = (fast - plain).abs() <= tolerance * scale
    return bool((is_close | ~(fast.isfinite() | plain.isfinite())).all())


def first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:200]}"

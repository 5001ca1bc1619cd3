"""Compile the arithmetic between gradients, which on a cheap model takes longer than they do."""

import functools
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from ..exceptions import SlowPathWarning, first_line
from .auditing import Disagreement
from .comparison import share_off
from .compiling import Program, TensorFunction, compile_for_any_rows, example_rows
from .fusing import PIECES

Function = TypeVar("Function", bound=TensorFunction)
_CALLS: ContextVar[Counter[object] | None] = ContextVar("calls_of_stages", default=None)
_AUDITED_CALLS = {8**power for power in range(12)}
# Rounding may tip a random choice, and so change a whole row.
_TOLERATED_SHARE = 0.02
_MAX_VARIANTS = 32


@contextmanager
def compiling_stages(compiles: bool) -> Iterator[None]:
    """Within this, and in this thread, each `stage` is compiled, and checked now and then."""
    token = _CALLS.set(Counter() if compiles else None)
    try:
        yield
    finally:
        _CALLS.reset(token)


def stage(*row_dimensions: int) -> Callable[[Function], Function]:
    """Mark a pure function of tensors that treats each row alone, and draws no random numbers.

    `row_dimensions` says where each argument has its rows; the first must have them in front.
    A stage knows nothing of the model, so its code serves every model of the same sizes.
    """

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def call(*tensors: Tensor) -> Sequence[Tensor]:
            calls = _CALLS.get()
            if calls is None:
                return function(*tensors)
            signature = [(tensor.shape, tensor.dtype) for tensor in tensors]
            # Code for several threads would hang a forked worker.
            place = tensors[0].device, torch.get_num_threads()
            compiled = find(*place, *signature)
            calls[function] += 1
            if calls[function] in _AUDITED_CALLS:
                _audit(compiled, function, tensors)
            return compiled(*map(Tensor.contiguous, tensors))

        @functools.lru_cache(4)
        def find(device: torch.device, num_threads: int, *signature: Any) -> TensorFunction:
            kinds = tuple(
                (dtype, shape[:rows], shape[rows + 1 :])
                for (shape, dtype), rows in zip(signature, row_dimensions)
            )
            return _compiled(function, kinds, device, num_threads)

        return cast(Function, call)

    return decorate


def _audit(compiled: TensorFunction, function: TensorFunction, tensors: Sequence[Tensor]) -> None:
    def outcome(run: TensorFunction, factor: float) -> list[Tensor]:
        given = [x * factor if x.is_floating_point() else x.clone() for x in tensors]
        given = [part.contiguous() for part in given]
        parts = [*run(*given), *(part for part in given if part.ndim < 3)]
        return [part.double() for part in parts]

    precision = max(torch.finfo(x.dtype).eps for x in tensors if x.is_floating_point())
    found = outcome(compiled, 1)
    if share_off(found, functools.partial(outcome, function), precision) > _TOLERATED_SHARE:
        raise Disagreement(PIECES, "traced")


@functools.lru_cache(_MAX_VARIANTS)
def _compiled(
    function: TensorFunction, kinds: tuple[Any, ...], device: torch.device, num_threads: int
) -> TensorFunction:
    rows = example_rows(*(size for _, before, after in kinds for size in (*before, *after)))
    examples = [
        torch.zeros(*before, rows, *after, dtype=dtype, device=device)
        for dtype, before, after in kinds
    ]
    longest_loop = max(examples, key=torch.numel).shape[-1]
    try:
        return compile_for_any_rows(Program(function, function), examples, longest_loop)
    except Exception as error:
        warnings.warn(
            "Part of each step runs uncompiled, because torch.compile failed "
            f"({first_line(error)}). The answer is not affected.",
            SlowPathWarning,
            stacklevel=2,
        )
        return function

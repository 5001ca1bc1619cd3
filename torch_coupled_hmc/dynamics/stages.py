"""Compile the arithmetic between gradients, which on a cheap model takes longer than they do."""

import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from ..exceptions import SlowPathWarning
from ..potentials.batching import first_line
from ..potentials.compiling import Program, TensorFunction, compile_for_any_rows, example_rows

Function = TypeVar("Function", bound=TensorFunction)
_COMPILES = ContextVar("compiles_stages", default=False)
_MAX_VARIANTS = 32


@contextmanager
def compiling_stages(compiles: bool) -> Iterator[None]:
    """Within this, and in this thread, each `stage` is compiled when it is first called."""
    token = _COMPILES.set(compiles)
    try:
        yield
    finally:
        _COMPILES.reset(token)


def stage(*row_dimensions: int) -> Callable[[Function], Function]:
    """Mark a pure function of tensors that treats each row alone, and draws no random numbers.

    `row_dimensions` says where each argument has its rows; the first must have them in front.
    A stage knows nothing of the model, so its code serves every model of the same sizes.
    """

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def call(*tensors: Tensor) -> Sequence[Tensor]:
            if not _COMPILES.get():
                return function(*tensors)
            signature = [(tensor.shape, tensor.dtype) for tensor in tensors]
            # Code for several threads would hang a forked worker.
            place = tensors[0].device, torch.get_num_threads()
            return find(*place, *signature)(*map(Tensor.contiguous, tensors))

        @functools.lru_cache(4)
        def find(device: torch.device, num_threads: int, *signature: Any) -> TensorFunction:
            kinds = tuple(
                (dtype, shape[:rows], shape[rows + 1 :])
                for (shape, dtype), rows in zip(signature, row_dimensions)
            )
            return _compiled(function, kinds, device, num_threads)

        return cast(Function, call)

    return decorate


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

"""Compile a function of tensors once, for every batch size."""

import logging
import types
import warnings
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from ...global_state import GLOBAL_STATE_LOCK
from .direct import Code, FixedBatchSize, compile_directly

TensorFunction = Callable[..., Sequence[Tensor]]

# Shorter rows are mostly the ragged end of a vector loop, which is slower than scalar code. The
# exact value is arbitrary.
_MIN_VECTOR_LOOP = 16
# An arbitrary batch size, which few tensors have as another of their sizes.
_EXAMPLE_ROWS = 251
# An arbitrary limit on the programs whose code is remembered.
_MAX_KNOWN = 64


def example_rows(*sizes: int) -> int:
    """Return the batch size that the compiler tunes for.

    It differs from all of `sizes`, so that the compiler cannot mistake one for the other.
    """
    rows = _EXAMPLE_ROWS
    while rows in sizes:
        rows += 1
    return rows


class TensorProgram(NamedTuple):
    """A function of tensors. Two with equal `source` differ only in the values of their `data`."""

    function: TensorFunction
    source: Hashable
    data: Sequence[Tensor] = ()


# Compiled code, with the positions in a program's data of the code's constants. It is remembered
# because tracing a small model again would take longer than its run.
_KNOWN: OrderedDict[Hashable, tuple[Code, list[int]]] = OrderedDict()


def compile_for_any_rows(
    program: TensorProgram, examples: Sequence[Tensor], longest_loop: float
) -> TensorFunction:
    """Return a compiled form of the program's function, for any batch size.

    Args:
        examples: Arguments for the function, which are overwritten. Later arguments must be laid
            out like them. Only the length of the first may change, along with every size that
            equals that length.
        longest_loop: The length of the longest of the function's innermost loops.
    """
    is_scalar = longest_loop < _MIN_VECTOR_LOOP
    with GLOBAL_STATE_LOCK:
        code, constants = _code_for(program, examples, is_scalar)

    def call(*tensors: Tensor) -> Sequence[Tensor]:
        if code.suits(tensors[0].shape[0]):
            try:
                return code.run([*tensors, *constants])
            except Exception:  # the function raises it again, unless the compiler is to blame
                pass
        return program.function(*tensors)

    return call


def _code_for(
    program: TensorProgram, examples: Sequence[Tensor], is_scalar: bool
) -> tuple[Code, list[Tensor]]:
    """Return remembered or newly compiled code, and the constants that it takes."""
    key = _cache_key(program, examples)
    if key in _KNOWN:
        code, positions = _KNOWN[key]
        return code, [program.data[position] for position in positions]
    options = {"compile_threads": 1}
    if is_scalar:
        options["cpp.simdlen"] = 1
    with _quietly(), torch.no_grad():
        try:
            code, constants = compile_directly(program.function, examples, options)
            code.run([*examples, *constants])
        except FixedBatchSize:
            raise
        except Exception:
            return _compile_publicly(program.function, examples, options), []
    # The code can serve another program only if all its constants come from the program's data.
    data_ids = [id(tensor) for tensor in program.data]
    if all(id(constant) in data_ids for constant in constants):
        positions = [data_ids.index(id(constant)) for constant in constants]
        _KNOWN[key] = (code, positions)
        if len(_KNOWN) > _MAX_KNOWN:
            _KNOWN.popitem(last=False)
    return code, constants


def _cache_key(program: TensorProgram, examples: Sequence[Tensor]) -> Hashable:
    """Return a key that is equal for two programs if the same code serves both."""
    kinds = tuple(_kind_of(tensor) for tensor in [*examples, *program.data])
    # These tell which entries of the data are one and the same tensor.
    data_ids = [id(tensor) for tensor in program.data]
    first_positions = tuple(data_ids.index(data_id) for data_id in data_ids)
    return (
        program.source,
        kinds,
        first_positions,
        torch.get_default_dtype(),
        torch.are_deterministic_algorithms_enabled(),
        torch.get_num_threads(),  # code for several threads would hang a forked worker
    )


def _kind_of(tensor: Tensor) -> Hashable:
    """Return all that compiled code assumes of a tensor."""
    layout = tensor.stride() if tensor.layout == torch.strided else tensor.layout
    return tensor.shape, layout, tensor.dtype, tensor.device


def _compile_publicly(
    function: TensorFunction, examples: Sequence[Tensor], options: dict[str, Any]
) -> Code:
    """Return code from `torch.compile`, which is slower to call but needs nothing private."""

    def call(*tensors: Tensor) -> Sequence[Tensor]:
        return function(*tensors)

    # torch.compile keeps only a few versions for each code object, so each function gets its own.
    own_code = call.__code__.replace()
    own_call = types.FunctionType(own_code, globals(), closure=call.__closure__)
    compiled = torch.compile(own_call, fullgraph=True, dynamic=True, options=options)
    compiled = torch.no_grad()(compiled)
    compiled(*examples)
    return Code(run=lambda tensors: compiled(*tensors), suits=lambda num_rows: num_rows > 1)


@contextmanager
def _quietly() -> Iterator[None]:
    """Silence torch's notes on its internals, and restore the validation that Dynamo turns off."""
    disabled_level = logging.root.manager.disable
    was_validating = Distribution._validate_args
    logging.disable(max(disabled_level, logging.ERROR))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(disabled_level)
        Distribution._validate_args = was_validating

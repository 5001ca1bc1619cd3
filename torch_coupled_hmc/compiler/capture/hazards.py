"""Make the operations that raise for some values safe to run on a batch.

One row with such a value would fail the whole batch, abort compiled code, or trip an assertion on
a GPU. So the value is replaced by a harmless one, and the row is marked as failed.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..internals import arguments_by_name, aten, split_arguments, traits_of

_LISTED_INDICES = (aten.index, aten.index_put, aten.index_put_)
_FLAT_INDICES = (aten.take, aten.put, aten.put_)
_COUNT_FROM_THE_END = (aten.index_fill, aten.index_fill_)
_EMBEDDINGS = (aten.embedding, aten.embedding_dense_backward)
_CLASS_LOSSES = (
    aten.nll_loss_forward,
    aten.nll_loss_backward,
    aten.nll_loss2d_forward,
    aten.nll_loss2d_backward,
)
_DIVISIONS = (aten.floor_divide, aten.remainder, aten.fmod, aten.div)
_ITERATIVE = (aten._linalg_eigh, aten._linalg_svd, aten.linalg_eig, aten.linalg_matrix_exp)
# The operations that `guard` knows: these, and any that has all of the parameters below.
_GUARDED = (
    *_LISTED_INDICES,
    *_FLAT_INDICES,
    *_EMBEDDINGS,
    *_CLASS_LOSSES,
    *_DIVISIONS,
    *_ITERATIVE,
    aten.binary_cross_entropy,
)
_INDEX_ALONG_A_DIMENSION = {"self", "dim", "index"}
_NOT_A_PROBABILITY = "should be between 0 and 1"
_BAD_OPERAND_PHRASES = ("out of bounds", "out of range", "ZeroDivisionError", _NOT_A_PROBABILITY)


class Guarded(NamedTuple):
    """A call whose arguments were made safe.

    Attributes:
        args: Positional arguments with which the operation cannot fail.
        kwargs: The keyword arguments that go with `args`.
        fails: Whether the original arguments would have made the operation fail.
        error: An error like the one that torch would have raised.
    """

    args: list[Any]
    kwargs: dict[str, Any]
    fails: Tensor
    error: Exception


def is_bad_operand(error: Exception) -> bool:
    """Return whether `error` is how torch reports an operand that `guard` would have replaced."""
    if not isinstance(error, IndexError | RuntimeError):
        return False
    return any(phrase in str(error) for phrase in _BAD_OPERAND_PHRASES)


def guard(op: Any, args: Any, kwargs: Any, varies: Callable[[Any], bool]) -> Guarded | None:
    """Return safe arguments for `op`, or None if no operand that `varies` could make it fail."""
    if not _may_need_a_guard(op):
        return None
    given = arguments_by_name(op, args, kwargs)
    replacer = _Replacer(varies)
    error = _guard_indices(op.overloadpacket, given, replacer)
    if error is None:
        error = _guard_values(op.overloadpacket, given, replacer)
    if error is None or not replacer.failures:
        return None
    safe_args, safe_kwargs = split_arguments(op, given)
    fails = torch.stack(replacer.failures).any()
    return Guarded(args=safe_args, kwargs=safe_kwargs, fails=fails, error=error)


@functools.cache
def _may_need_a_guard(op: Any) -> bool:
    takes_an_index = traits_of(op).defaults.keys() >= _INDEX_ALONG_A_DIMENSION
    return takes_an_index or getattr(op, "overloadpacket", None) in _GUARDED


class _Replacer:
    """Replaces the operands that depend on the point, and notes in `failures` if any changed."""

    def __init__(self, varies: Callable[[Any], bool]) -> None:
        self.failures: list[Tensor] = []
        self._varies = varies

    def replace(self, operand: Any, make_safe: Callable[[Tensor], Tensor]) -> Any:
        """Return ``make_safe(operand)``, or the operand itself if it is constant."""
        if not (isinstance(operand, Tensor) and self._varies(operand)):
            return operand
        safe = make_safe(operand)
        self.failures.append((safe != operand).any())
        return safe

    def clamp(self, index: Any, lowest: int, highest: int) -> Any:
        """Return `index` within the two bounds, or unchanged if it is constant."""
        return self.replace(index, lambda varying: varying.clamp(lowest, highest))

    def wrap(self, index: Any, size: int) -> Any:
        """Return a safe form of an index that may count from the end."""
        safe = self.clamp(index, -size, size - 1)
        if safe is index:
            return index
        # Under vmap, a negative index can reach into the row before.
        return safe % size


def _guard_indices(packet: Any, given: dict[str, Any], replacer: _Replacer) -> Exception | None:
    """Bring the indices in `given` within bounds, and return the error for a bad index.

    Return None if the operation takes no indices.
    """
    message = "index is out of bounds"
    if packet in _LISTED_INDICES:
        given["indices"] = [
            replacer.clamp(index, -size, size - 1)
            for index, size in zip(given["indices"], given["self"].shape)
        ]
        return IndexError(message)
    if packet in _FLAT_INDICES:
        given["index"] = replacer.wrap(given["index"], given["self"].numel())
        return IndexError(message)
    if given.keys() >= _INDEX_ALONG_A_DIMENSION:
        shape = given["self"].shape or [1]  # a scalar is indexed like a vector of length one
        size = shape[given["dim"]]
        if packet in _COUNT_FROM_THE_END:
            given["index"] = replacer.wrap(given["index"], size)
            return IndexError(message)
        given["index"] = replacer.clamp(given["index"], 0, size - 1)
        return IndexError(message) if packet is aten.index_select else RuntimeError(message)
    if packet in _EMBEDDINGS:
        size = given.get("num_weights") or len(given["weight"])
        given["indices"] = replacer.clamp(given["indices"], 0, size - 1)
        return IndexError(message)
    if packet in _CLASS_LOSSES:
        ignored = given["ignore_index"]
        class_dim = 1 if given["self"].ndim > 1 else 0
        num_classes = given["self"].shape[class_dim]
        given["target"] = replacer.replace(
            given["target"],
            lambda target: target.where(target == ignored, target.clamp(0, num_classes - 1)),
        )
        return IndexError(message)
    return None


def _guard_values(packet: Any, given: dict[str, Any], replacer: _Replacer) -> Exception | None:
    """Make the divisor, probability or matrix in `given` valid, and return the error for a bad one.

    Return None if the operation takes any value.
    """
    if _is_integer_division(packet, given):
        given["other"] = replacer.replace(given["other"], lambda divisor: divisor + (divisor == 0))
        return RuntimeError("ZeroDivisionError")
    if packet is aten.binary_cross_entropy:
        given["self"] = replacer.replace(
            given["self"], lambda probability: probability.nan_to_num().clamp(0, 1)
        )
        return RuntimeError(f"all elements of input {_NOT_A_PROBABILITY}")
    if packet in _ITERATIVE:
        name = next(iter(given))  # the matrix comes first, under various names
        given[name] = replacer.replace(given[name], lambda matrix: matrix.nan_to_num(0, 0, 0))
        return torch.linalg.LinAlgError("the matrix is not finite")
    return None


def _is_integer_division(packet: Any, given: dict[str, Any]) -> bool:
    if packet not in _DIVISIONS:
        return False
    if packet is aten.div and not given.get("rounding_mode"):
        return False  # true division gives floats, even of integers
    return not torch.result_type(given["self"], given["other"]).is_floating_point

"""Watch a function run, and note each place where Python comes to depend on the point."""

import sys
import weakref
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ...trees import map_tensors, tensors
from ..graph import among_arguments
from ..internals import DispatchMode, arguments_by_name, aten, traits_of, unwatched
from ..large_values import TensorNotes, is_large
from .hazards import guard, is_bad_operand

_LINALG_CHECK = aten._linalg_check_errors.default
_INDEX_PUTS = (aten.index_put.default, aten.index_put_.default)
# The methods that hand a tensor's values to Python. The conversions are among them, because a
# legacy constructor such as torch.Tensor([x]) uses them with the dispatcher off.
_EXPORTS = {
    # Conversions to Python numbers and lists
    "__bool__",
    "__complex__",
    "__float__",
    "__index__",
    "__int__",
    "item",
    "tolist",
    # Conversions for other libraries, and for pickle
    "__array__",
    "__dlpack__",
    "__reduce_ex__",
    "numpy",
    # Python callbacks on each element
    "apply_",
    "map_",
    "map2_",
    # Raw memory
    "data_ptr",
    "storage",
    "untyped_storage",
}
# The module in which distributions validate their arguments.
_VALIDATING_MODULE = torch.distributions.Distribution.__module__


class Hazard(NamedTuple):
    """An operation that raises at some points."""

    fails: Tensor
    stack: tuple[object, ...]  # the call stack, which decides whether the error is caught


def storage_of(tensor: Tensor) -> int:
    """Return a number that identifies the tensor's memory, and that its views have too."""
    if tensor.layout == torch.strided and tensor.numel() > 0:
        return tensor.untyped_storage().data_ptr()
    return id(tensor)


def _is_mask(index: Tensor | None) -> bool:
    return index is not None and index.dtype in (torch.bool, torch.uint8)


class OperationWatcher(DispatchMode):
    """Takes out of the graph every operation whose effect depends on a tensor's value.

    Args:
        hazard_to_fail: The number of a hazard that is to fail, whatever its values.

    Attributes:
        reads: Tensors whose values Python has seen.
        hazards: The operations so far that could have raised at another point.
        escaped: Whether a value of the point came back from outside torch's operations.
        forced_error: The error that was raised for `hazard_to_fail`.
        operand_ids: The id of each tensor that an operation took, in order.
        taken: The small tensors that operations took from outside.
        num_literals: How many tensors were built from Python data.
    """

    def __init__(self, point: Tensor, hazard_to_fail: int | None = None) -> None:
        super().__init__()
        self.reads: list[Tensor] = []
        self.hazards: list[Hazard] = []
        self.escaped = False
        self.forced_error: Exception | None = None
        self.operand_ids: list[int] = []
        self.taken: list[Tensor] = []
        self.num_literals = 0
        self._hazard_to_fail = hazard_to_fail
        self._unrecorded_reads: list[Tensor] = []
        self._seen: TensorNotes[None] = TensorNotes()
        # Each memory that varies. A large one may be freed and reused, and so has a weak reference.
        self._varying_storage: dict[int, weakref.ref[Any] | None] = {}
        self._note_tensors(point, varies=True)

    def varies(self, tensor: Tensor) -> bool:
        """Return whether `tensor` depends on the point, or on a random draw."""
        key = storage_of(tensor)
        if key not in self._varying_storage:
            return False
        storage = self._varying_storage[key]
        return storage is None or storage() is not None

    def note_reads(self, values: Any) -> None:
        """Note that Python has seen the tensors in `values`, which may be nested."""
        self._unrecorded_reads += [tensor for tensor in tensors(values) if self.varies(tensor)]

    def record_reads(self) -> None:
        """Copy the noted reads into the graph, and add the copies to `reads`.

        `note_reads` cannot do this, since torch's constructors read with the tracer switched off.
        """
        unrecorded = self._unrecorded_reads
        self._unrecorded_reads = []
        self.reads += [tensor.detach().clone() for tensor in unrecorded]

    def note_hazard(self, fails: Tensor, error: Exception) -> bool:
        """Add a hazard, and return whether it fails at this point.

        Raise `error` instead if this is the hazard that is to fail.
        """
        if len(self.hazards) == self._hazard_to_fail:
            self._hazard_to_fail = None
            self.forced_error = error
            raise error
        frame = sys._getframe(1)
        stack = []
        while frame.f_back is not None:
            stack.append((frame.f_code, frame.f_lasti))
            frame = frame.f_back
        self._note_tensors(fails, varies=True)
        self.hazards.append(Hazard(fails, tuple(stack)))
        with unwatched():
            return bool(fails)

    def dispatch(self, func: Any, args: Any, kwargs: Any) -> Any:
        if self._unrecorded_reads:
            self.record_reads()
        operands = among_arguments(Tensor, args, kwargs)
        self.operand_ids += [id(operand) for operand in operands]
        if func is aten.lift_fresh.default:
            self.num_literals += 1
        varying = [operand for operand in operands if self.varies(operand)]
        if any(operand not in self._seen for operand in varying):
            self.escaped = True  # the memory varies, but no operation made this tensor
        self.taken += [each for each in operands if not (each in self._seen or is_large(each))]
        self._note_tensors(operands, varies=False)
        varies = bool(varying) or traits_of(func).is_random
        num_hazards_before = len(self.hazards)
        try:
            result = self._run(func, args, kwargs, varies)
        except Exception as error:
            is_explained = len(self.hazards) > num_hazards_before or error is self.forced_error
            if is_bad_operand(error):
                operands = [operand for operand in operands if not operand.is_floating_point()]
            if not (is_explained or _fails_for_any_values(func, args, kwargs)):
                self.note_reads(operands)  # the caller may catch the error, and learn of the values
            raise
        self._note_tensors(result, varies)
        return result

    def _note_tensors(self, values: Any, varies: bool) -> None:
        for tensor in among_arguments(Tensor, [values], {}):
            self._seen[tensor] = None
            if varies:
                storage = weakref.ref(tensor.untyped_storage()) if is_large(tensor) else None
                self._varying_storage[storage_of(tensor)] = storage

    def _run(self, func: Any, args: Any, kwargs: Any, varies: bool) -> Any:
        """Run one operation in a form that a graph can hold, and return its result."""
        if func is _LINALG_CHECK:
            return self._check_factorisation(args, kwargs, varies)
        if func is aten.cholesky.default:
            return self._cholesky(args, kwargs, varies)
        if func in (aten.equal.default, aten.allclose.default) and varies:
            return self._compare(func, args, kwargs)
        if func is aten.masked_select.default:
            source, mask = torch.broadcast_tensors(*args)
            func = aten.index.Tensor
            args = (source.reshape(-1), [mask.reshape(-1)])
        if func in _INDEX_PUTS:
            given = arguments_by_name(func, args, kwargs)
            if _fills_a_mask(given):
                return _fill_mask(given, in_place=func is aten.index_put_.default)
        if func is aten.index.Tensor or func in _INDEX_PUTS:
            source, indices, *rest = args
            args = (source, self._masks_to_positions(indices), *rest)
        elif traits_of(func).reads_values:
            return self._read(func, *args, **kwargs)
        return self._run_guarded(func, args, kwargs, varies)

    def _run_guarded(self, func: Any, args: Any, kwargs: Any, varies: bool) -> Any:
        """Run an operation, with safe operands and a hazard if some point could make it fail."""
        guarded = guard(func, args, kwargs, self.varies) if varies else None
        if guarded is None:
            return func(*args, **kwargs)
        if self.note_hazard(guarded.fails, guarded.error):
            with unwatched():
                func(*args, **kwargs)  # raises torch's own error
        return func(*guarded.args, **guarded.kwargs)

    def _check_factorisation(self, args: Any, kwargs: Any, varies: bool) -> Any:
        """Run torch's check of a factorisation outside the graph, which gets a hazard instead."""
        if varies:
            status = args[0]
            self.note_hazard(status.any(), torch.linalg.LinAlgError("factorisation failed"))
        with unwatched():
            return _LINALG_CHECK(*args, **kwargs)

    def _cholesky(self, args: Any, kwargs: Any, varies: bool) -> Tensor:
        """Factorise and check in two steps, since `aten.cholesky` checks out of our sight."""
        given = arguments_by_name(aten.cholesky.default, args, kwargs)
        factor, status = torch.linalg.cholesky_ex(given["self"], upper=given["upper"])
        self._check_factorisation((status, "cholesky"), {"is_matrix": status.ndim == 0}, varies)
        return factor

    def _compare(self, func: Any, args: Any, kwargs: Any) -> bool:
        """Run `equal` or `allclose` so that Python reads only the answer, and not the operands."""
        if func is aten.allclose.default:
            matches = torch.isclose(*args, **kwargs)
        elif args[0].shape == args[1].shape:
            matches = torch.eq(*args, **kwargs)
        else:
            return False
        return self._read(bool, matches.all(), varies=True)

    def _read(self, func: Any, *args: Any, varies: bool = False, **kwargs: Any) -> Any:
        """Call `func` outside the graph, and note its positional arguments as reads."""
        self._note_tensors(args, varies)
        self.note_reads(args)
        with unwatched():
            return func(*args, **kwargs)

    def _masks_to_positions(self, indices: list[Tensor | None]) -> list[Tensor | None]:
        """Replace masks by the positions they select, which have a fixed shape."""
        positions: list[Tensor | None] = []
        for index in indices:
            if _is_mask(index):
                positions += self._read(aten.nonzero.default, index).unbind(1)
            else:
                positions.append(index)
        return positions


def _fills_a_mask(given: dict[str, Any]) -> bool:
    """Return whether these arguments of `index_put` mean ``target[mask] = scalar``."""
    indices = given["indices"]
    has_one_mask = len(indices) == 1 and _is_mask(indices[0])
    return has_one_mask and given["values"].ndim == 0 and not given["accumulate"]


def _fill_mask(given: dict[str, Any], in_place: bool) -> Tensor:
    """Compute ``target[mask] = scalar`` by `where`, which does not read the mask."""
    target = given["self"]
    mask = given["indices"][0]
    trailing_ones = (1,) * (target.ndim - mask.ndim)
    mask = mask.reshape(mask.shape + trailing_ones)
    filled = torch.where(mask, given["values"].to(target.dtype), target)
    return target.copy_(filled) if in_place else filled


def _fails_for_any_values(func: Any, args: Any, kwargs: Any) -> bool:
    """Return whether the call fails on tensors that have only shapes and dtypes."""
    with unwatched():
        try:
            args, kwargs = map_tensors(lambda tensor: tensor.to("meta"), (args, kwargs))
            func(*args, **kwargs)
        except Exception as error:
            return not isinstance(error, NotImplementedError)
    return False


class ExportWatcher(TorchFunctionMode):
    """Notes the values that leave torch without going through the dispatcher.

    It ignores the calls that this module and `large_values` make. So the helpers of both watchers
    must stay there, or their looks at a tensor's storage would count as reads.
    """

    def __init__(self, operations: OperationWatcher) -> None:
        super().__init__()
        self._operations = operations

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        operations = self._operations
        name = getattr(func, "__name__", "")
        caller = sys._getframe(1).f_globals.get("__name__")
        if caller in (__name__, TensorNotes.__module__):
            return func(*args, **kwargs)
        if name == "__deepcopy__":
            tensor, memo = args
            return _deep_copy(tensor, memo)
        if name == "__format__" and args[0].is_floating_point():
            # The text is for a message. A number parsed back from it would show in a transcript.
            with unwatched():
                return func(*args, **kwargs)
        if name == "__bool__" and caller == _VALIDATING_MODULE and operations.varies(args[0]):
            is_valid = args[0]
            fails = operations.note_hazard(~is_valid, ValueError("Expected value argument"))
            return not fails
        if name in _EXPORTS:
            operations.note_reads(args)
        elif name == "__set__" and func.__self__ is Tensor.data:
            operations.note_reads(args[1])
        return self._call_and_note_literals(func, args, kwargs)

    def _call_and_note_literals(self, func: Any, args: Any, kwargs: Any) -> Any:
        """Call `func`, and note as reads any tensors that it copied out of a list or tuple."""
        operations = self._operations
        num_operands_before = len(operations.operand_ids)
        num_literals_before = operations.num_literals
        result = func(*args, **kwargs)
        if operations.num_literals > num_literals_before and func is not torch.autograd.grad:
            # The call built a tensor from Python data, among which may have been other tensors.
            arguments = [*args, *kwargs.values()]
            sequences = [argument for argument in arguments if isinstance(argument, list | tuple)]
            used_ids = set(operations.operand_ids[num_operands_before:])
            copied = [tensor for tensor in tensors(sequences) if id(tensor) not in used_ids]
            operations.note_reads(copied)
        return result


def _deep_copy(tensor: Tensor, memo: dict[int, Any]) -> Tensor:
    """Return a copy made by operations. torch would copy the storage, which no graph can hold."""
    copy = tensor.detach().clone().requires_grad_(tensor.requires_grad)
    memo[id(tensor)] = copy
    vars(copy).update(vars(tensor))
    return copy

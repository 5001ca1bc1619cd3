"""Record a function of one point as a graph of torch operations, and what that graph assumes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, fx
from torch.fx.experimental.proxy_tensor import make_fx
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

aten = torch.ops.aten
PointFunction = Callable[[Tensor], tuple[Tensor, ...]]


class Untraceable(Exception):
    """The function has no faithful graph. The message completes "... because it"."""


class Recording(NamedTuple):
    """A graph without mutation, returning the outputs, the failures and the reads in turn.

    A failure is the status of a factorisation. A read is a tensor whose value Python looked at:
    the graph holds only for points that give the same reads.
    """

    graph: fx.GraphModule
    num_outputs: int
    num_failures: int


def record(function: PointFunction, point: Tensor) -> Recording:
    counts: list[int] = []

    def watched(point: Tensor) -> tuple[Tensor, ...]:
        operations = _OperationWatcher()
        with _ExportWatcher(operations.reads), operations:
            outputs = function(point)
        counts.extend([len(outputs), len(operations.failures)])
        return (*outputs, *operations.failures, *operations.reads)

    graph = make_fx(watched)(point.clone())
    graph = make_fx(_without_mutation(graph), decomposition_table=_BATCHABLE_FORMS)(point.clone())
    graph.graph.eliminate_dead_code(lambda node: node.op in ("placeholder", "output"))
    return Recording(graph, *counts)


def _without_mutation(graph: fx.GraphModule) -> PointFunction:
    """Constants are passed as inputs, since only what derives from those may be written to."""
    nodes = graph.graph.find_nodes(op="get_attr", sort=False)
    constants = {node.target: getattr(graph, node.target) for node in nodes}

    def run(point: Tensor, constants: dict[str, Tensor]) -> tuple[Tensor, ...]:
        known = {node: constants[node.target] for node in nodes}
        return fx.Interpreter(graph).run(point, initial_env=known)

    return lambda point: torch.func.functionalize(run, remove="mutations")(point, constants)


def _tensors(tree: object) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


def _is_mask(index: Tensor | None) -> bool:
    return index is not None and index.dtype == torch.bool


class _OperationWatcher(TorchDispatchMode):
    """Takes out of the graph every operation whose effect depends on a tensor's value."""

    def __init__(self) -> None:
        super().__init__()
        self.reads: list[Tensor] = []
        self.failures: list[Tensor] = []

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is aten._linalg_check_errors.default:
            with _disable_current_modes():
                func(*args, **kwargs)
            self.failures.append(args[0])
            return None
        if func is aten.index.Tensor:
            return func(args[0], self._positions(args[1]))
        if func in (aten.index_put.default, aten.index_put_.default):
            return self._put(func, *args, **kwargs)
        if torch.Tag.data_dependent_output in func.tags or func in _SHAPED_BY_VALUES:
            return self._read(func, *args, **kwargs)
        return func(*args, **kwargs)

    def _read(self, func: Any, *args: Any, **kwargs: Any) -> Any:
        self.reads += [tensor.clone() for tensor in _tensors(args)]
        with _disable_current_modes():
            return func(*args, **kwargs)

    def _positions(self, indices: list[Tensor | None]) -> list[Tensor | None]:
        """Replace masks by the positions they select, which have a fixed shape."""
        positions: list[Tensor | None] = []
        for index in indices:
            if _is_mask(index):
                positions += self._read(aten.nonzero.default, index).unbind(1)
            else:
                positions.append(index)
        return positions

    def _put(
        self, func: Any, target: Tensor, indices: Any, values: Tensor, accumulate: bool = False
    ) -> Tensor:
        if len(indices) > 1 or not _is_mask(indices[0]) or values.ndim > 0 or accumulate:
            return func(target, self._positions(indices), values, accumulate)
        mask = indices[0].reshape(indices[0].shape + (1,) * (target.ndim - indices[0].ndim))
        filled = torch.where(mask, values, target)
        return target.copy_(filled) if func is aten.index_put_.default else filled


_SHAPED_BY_VALUES = (aten.nonzero.default, aten._unique2.default, aten.bincount.default)


class _ExportWatcher(TorchFunctionMode):
    """Notes the ways out of torch that pass by the dispatcher."""

    def __init__(self, reads: list[Tensor]) -> None:
        super().__init__()
        self.reads = reads

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in (Tensor.tolist, Tensor.numpy, Tensor.__array__, Tensor.__dlpack__):
            self.reads.append(args[0].detach().clone())
        elif func in (torch.tensor, torch.as_tensor, Tensor.new_tensor):
            lists = [arg for arg in args if isinstance(arg, list | tuple)]
            entries = _tensors(lists)
            # See DifferentiableLiterals, which turns the others into operations.
            if func is Tensor.new_tensor or not any(x.is_floating_point() for x in entries):
                self.reads += [tensor.detach().clone() for tensor in entries]
        return func(*args, **(kwargs or {}))


def _strided_positions(base: Tensor, size: Any, stride: Any, offset: int | None) -> Tensor:
    """Where the elements of an ``as_strided`` view lie in ``base.flatten()``."""
    with _disable_current_modes():
        capacity = base.untyped_storage().nbytes() // base.element_size()
        lookup = torch.zeros(capacity, dtype=torch.long, device=base.device)
        own = lookup.as_strided(base.shape, base.stride(), base.storage_offset())
        own.copy_(torch.arange(base.numel(), device=base.device).view(base.shape))
        start = base.storage_offset() if offset is None else offset
        return lookup.as_strided(size, stride, start).clone()


def _as_strided(base: Tensor, size: Any, stride: Any, offset: int | None = None) -> Tensor:
    return base.reshape(-1)[_strided_positions(base, size, stride, offset)]


def _as_strided_scatter(
    base: Tensor, source: Tensor, size: Any, stride: Any, offset: int | None = None
) -> Tensor:
    positions = _strided_positions(base, size, stride, offset).reshape(-1)
    return base.reshape(-1).scatter(0, positions, source.reshape(-1)).reshape(base.shape)


def _copy(target: Tensor, source: Tensor, non_blocking: bool = False) -> Tensor:
    return source.to(target).expand(target.shape).clone(memory_format=torch.contiguous_format)


def _log_sigmoid_backward(gradient: Tensor, logits: Tensor, buffer: Tensor) -> Tensor:
    return gradient * torch.sigmoid(-logits)


# These neither broadcast nor have a sound vmap rule. Most are left behind by in-place writes.
_BATCHABLE_FORMS: dict[Any, Callable[..., Any]] = {
    aten.as_strided.default: _as_strided,
    aten.as_strided_scatter.default: _as_strided_scatter,
    aten.copy.default: _copy,
    aten.log_sigmoid_backward.default: _log_sigmoid_backward,
}

"""Find the tensors that a function takes from outside and that require a gradient.

They may be arguments, parameters or closures. Each call then gets stand-ins for them, so that our
own backward passes neither run the user's hooks nor free the user's graph.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..potentials.placement import Placement
from ..trees import map_leaves, tensors


class Replacing(TorchFunctionMode):
    """Gives each of torch's functions a stand-in in place of each of the `originals`."""

    def __init__(self, originals: Sequence[Tensor], stand_ins: Sequence[Tensor]) -> None:
        super().__init__()
        self._stand_ins = dict(zip(map(id, originals), stand_ins))

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args = [self._replaced(argument) for argument in args]
        return func(*args, **self._replaced(kwargs or {}))

    def _replaced(self, argument: Any) -> Any:
        if type(argument) in (list, tuple, dict):
            return map_leaves(self._replaced, argument)
        return self._stand_ins.get(id(argument), argument)


class _Watching(Replacing):
    """Also notes what requires a gradient.

    Attributes:
        taken: The operands that require one, and that no call here has made, by their ids.
        calls: The name of each function that was called.
        num_elements: The numbers in all the results that require one.
    """

    def __init__(self, originals: Sequence[Tensor], stand_ins: Sequence[Tensor]) -> None:
        super().__init__(originals, stand_ins)
        self.taken: dict[int, Tensor] = {}
        self.calls: list[str] = []
        self.num_elements = 0
        self._made: dict[int, Tensor] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for operand in tensors((args, kwargs)):
            if operand.requires_grad and id(operand) not in self._made:
                self.taken[id(operand)] = operand
        self.calls.append(getattr(func, "__name__", ""))
        result = super().__torch_function__(func, types, args, kwargs)
        for tensor in tensors(result):
            if tensor.requires_grad and id(tensor) not in self.taken:
                self._made[id(tensor)] = tensor
                self.num_elements += tensor.numel()
        return result


class Inputs:
    """The inputs of a function of one point, from calls at two `points`.

    Attributes:
        tensors: Those found so far.
        values: The function's values at the two points.
        elements_per_row: About the numbers that a backward pass keeps for each point.
        structure: Equal for two functions that make the same calls on inputs of the same shapes.
    """

    def __init__(
        self, function: Callable[[Tensor], Tensor], points: Tensor, placement: Placement
    ) -> None:
        with placement.user_code():
            with _Watching([], []) as first:
                first_value = function(points[0].clone())
            # Only what the second call takes too comes from outside.
            candidates = first.taken | _leaves_behind(first_value)
            originals = list(candidates.values())
            point = points[1].clone().requires_grad_()
            with _Watching(originals, [each.detach() for each in originals]) as second:
                second_value = function(point)
        self._taken_directly = _leaves_behind(second_value)
        taken_again = second.taken | self._taken_directly
        self.tensors = [tensor for key, tensor in candidates.items() if key in taken_again]
        self.values = torch.stack([first_value, second_value]).detach()
        self.elements_per_row = max(1, second.num_elements)
        self.structure = hash((*first.calls, *(each.shape for each in self.tensors)))
        self._seen_last: dict[int, Tensor] = {}

    def takes_stand_ins(self, tensor: Tensor) -> bool:
        """Return whether a stand-in gets all of this input's gradient. See `gradients_of`."""
        leaves = {id(tensor), *_leaves_behind(tensor)}
        return not leaves & self._taken_directly.keys()

    def notice(self, value: Tensor, stand_ins: Iterable[Tensor]) -> None:
        """Add the leaves that reach this value and an earlier one, as from another branch."""
        known = {*map(id, self.tensors), *map(id, stand_ins)}
        for key, leaf in _leaves_behind(value).items():
            if key in self._seen_last and key not in known:
                self.tensors.append(leaf)
            elif key not in known:
                self._seen_last[key] = leaf


def gradients_of(
    value: Tensor, originals: Sequence[Tensor], stand_ins: Sequence[Tensor]
) -> list[Tensor | None]:
    """Return the gradient for each original, which is None if nothing leads to it.

    TorchScript and a custom autograd function take the original itself, and not its stand-in.
    """
    if not (originals and value.requires_grad):
        return [None] * len(originals)
    direct = [each if each.is_leaf else stand_in for each, stand_in in zip(originals, stand_ins)]
    found = torch.autograd.grad(value, [*stand_ins, *direct], allow_unused=True, retain_graph=True)
    gradients = []
    for original, first, second in zip(originals, found, found[len(originals) :]):
        parts = [part for part in (first, second if original.is_leaf else None) if part is not None]
        gradients.append(sum(parts[1:], start=parts[0]) if parts else None)
    return gradients


def _leaves_behind(value: Tensor) -> dict[int, Tensor]:
    """Return the tensors whose `grad` a backward pass from `value` would fill, by their ids."""
    leaves = {}
    seen = set()
    waiting: list[Any] = [value.grad_fn]
    while waiting:
        node = waiting.pop()
        if node is None or node in seen:
            continue
        seen.add(node)
        if hasattr(node, "variable"):
            leaves[id(node.variable)] = node.variable
        waiting += [earlier for earlier, _ in node.next_functions]
    return leaves

"""Compile a step, whose arguments are tensors and flat records of them, for any batch size."""

import inspect
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ...trees import tensors
from ..audit.verdicts import check_step
from ..inductor.compiling import TensorProgram, compile_for_any_rows, example_rows

Arguments = Sequence[Any]
# Arbitrary: the rows that are kept as an example, and the most that an audit compares.
_TEMPLATE_ROWS = 7
_MAX_AUDITED_ROWS = 67


def flatten(arguments: Arguments) -> list[Tensor]:
    """Return `trees.tensors` for one level only, which is quick enough for every small step."""
    flat: list[Tensor] = []
    for argument in arguments:
        if isinstance(argument, tuple):
            flat += argument
        elif argument is not None:
            flat.append(argument)
    return flat


def rebuild(template: Any, parts: Iterator[Tensor]) -> Any:
    """Return a tuple like `template`, with the next of `parts` in place of each tensor."""
    if not isinstance(template, tuple):
        return None if template is None else next(parts)
    make = getattr(template, "_make", tuple)
    return make([rebuild(each, parts) for each in template])


def cycled(tensor: Tensor, count: int) -> Tensor:
    """Return a contiguous copy with `count` rows, which repeat those of `tensor` in turn."""
    return tensor[torch.arange(count, device=tensor.device) % len(tensor)].contiguous()


def names_by_tensor(function: Callable[..., Any], arguments: Arguments) -> list[str]:
    """Return the parameter that each of ``flatten(arguments)`` belongs to."""
    names = inspect.signature(function).parameters
    return [name for name, argument in zip(names, arguments) for _ in flatten([argument])]


class StepCode:
    """A step, compiled by Inductor for arguments like these. It is called with them flattened.

    Args:
        program: The step's source and data. Its function may take records.
        longest_loop: As `compile_for_any_rows` takes it.

    Attributes:
        template: A few rows of the arguments.
    """

    def __init__(self, program: TensorProgram, arguments: Arguments, longest_loop: float) -> None:
        template = self.resized(arguments, _TEMPLATE_ROWS)
        self.template = template
        self._outcome = program.function(*self.resized(template, _TEMPLATE_ROWS))

        def on_flat_tensors(*parts: Tensor) -> list[Tensor]:
            return tensors(program.function(*rebuild(template, iter(parts))))

        num_rows = example_rows(*(size for part in flatten(template) for size in part.shape))
        examples = flatten(self.resized(template, num_rows))
        flat_program = program._replace(function=on_flat_tensors)
        self._run = compile_for_any_rows(flat_program, examples, longest_loop)

    def __call__(self, flat: Iterable[Tensor]) -> Any:
        return rebuild(self._outcome, iter(self._run(*flat)))

    def resized(self, arguments: Arguments, count: int) -> Arguments:
        """Return contiguous copies of the arguments, with `count` rows."""
        parts = [cycled(tensor, count) for tensor in flatten(arguments)]
        return rebuild(tuple(arguments), iter(parts))

    def audit(self, step: Callable[..., Any], arguments: Arguments, epsilon: float) -> None:
        """Raise `Disagreement` if the uncompiled `step` returns or writes other values."""
        num_rows = min(len(flatten(arguments)[0]), _MAX_AUDITED_ROWS)

        def outcome(run: Callable[..., Any], factor: float) -> list[Tensor]:
            given = self.resized(arguments, num_rows)
            for part in filter(torch.is_floating_point, flatten(given)):
                part.mul_(factor)
            returned = tensors(run(*given))
            return [part.double() for part in returned + flatten(given)]

        found = outcome(lambda *given: self(flatten(given)), 1)
        check_step(found, lambda factor: outcome(step, factor), epsilon, tolerated=0)

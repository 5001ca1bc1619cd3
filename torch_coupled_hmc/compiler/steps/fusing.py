"""The way to compile a step in one piece with a function, by either back end, through one cache.

Whether to do so is the caller's decision. Where it cannot be done, the reason is kept among the
function's refusals.
"""

import warnings
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

from torch import Tensor

from ...exceptions import SlowPathWarning, first_line
from ...global_state import GLOBAL_STATE_LOCK
from ..backends import Code
from ..branches import BranchedFunction
from ..lanes.assembly import Unsupported
from .fused import FusedStep
from .scan import Examples, Scan

Made = TypeVar("Made", FusedStep, Scan)
Outer = TypeVar("Outer")


def fuse(
    label: str,
    step: Callable[..., Any],
    function: BranchedFunction,
    option: Hashable,
    points_name: str,
) -> FusedStep | None:
    """Return ``step(function, option, ...)`` as Inductor's code, or None if it cannot be.

    Args:
        label: What the log calls it.
        option: A number, or a record of tensors that is the same for all rows.
        points_name: The parameter that holds the points at or near which `function` is called.
    """
    return _cached(
        label,
        step,
        function,
        option,
        lambda: FusedStep(label, step, function, option, points_name),
    )


def scan(
    label: str,
    step: Callable[..., Any],
    function: BranchedFunction,
    option: Hashable,
    examples: Examples,
) -> Scan | None:
    """Return a `Scan` of a function that is in lanes, or None if the step cannot go there too."""
    made = _cached(label, step, function, option, lambda: Scan(step, function, option, examples))
    return None if made is None else made.audited_on(examples)


def attempt(label: str, function: BranchedFunction, make: Callable[[], Outer]) -> Outer | None:
    """Return ``make()``, or else None, with the reason among the function's refusals."""
    try:
        made = make()
    except Unsupported as error:
        function.refusals.add(label, str(error))
        return None
    except Exception as error:  # the parts can still run apart
        function.refusals.add(label, f"compiling failed ({first_line(error)})")
        warnings.warn(
            f"Part of each step runs uncompiled, because compiling failed ({first_line(error)}). "
            "The answer is not affected.",
            SlowPathWarning,
            stacklevel=2,
        )
        return None
    function.refusals.withdraw(label)
    return made


def attempt_once(
    label: str, function: BranchedFunction, option: Hashable, make: Callable[[], Outer]
) -> Outer | None:
    """Return what `attempt` does, or did for the same `option` and the same code of `function`."""
    code = function.branches[0].code
    with GLOBAL_STATE_LOCK:
        entry = function.fused_steps.get(label)
        if entry is None or entry.code is not code or not _is_same(entry.option, option):
            entry = _Entry(option, code, attempt(label, function, make))
            function.fused_steps[label] = entry
        return entry.made


class _Entry(NamedTuple):
    option: Hashable
    code: Code | None
    made: Any


def _cached(
    label: str,
    step: Callable[..., Any],
    function: BranchedFunction,
    option: Hashable,
    make: Callable[[], Made],
) -> Made | None:
    """Return what was last made of this step, if the option and the function's code still hold."""
    branch = function.sole_branch
    if function.path != "compiled":
        function.refusals.add(label, "it is not compiled")
        return None
    if branch is None or branch.code is None:
        function.refusals.add(label, "it branches in Python")
        return None
    if branch.is_staged:
        function.refusals.add(label, "its large matrices go to BLAS")
        return None
    with GLOBAL_STATE_LOCK:
        entry = function.fused_steps.get(step)
        if entry is None or entry.code is not branch.code or not _is_same(entry.option, option):
            try:
                entry = _Entry(option, branch.code, make())
                function.refusals.withdraw(label)
            except Unsupported as error:
                entry = _Entry(option, branch.code, None)
                function.refusals.add(label, str(error))
            function.fused_steps[step] = entry
        return entry.made


def _is_same(first: Hashable, second: Hashable) -> bool:
    """A tensor is known by its identity, since comparing its values would read the device."""
    if isinstance(first, tuple) and isinstance(second, tuple):
        is_alike = type(first) is type(second) and len(first) == len(second)
        return is_alike and all(map(_is_same, first, second))
    return first is second or (not isinstance(first, Tensor) and first == second)

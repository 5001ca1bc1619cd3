"""The limits on a problem's fast paths, and the retries that follow a failed audit."""

import warnings
from collections.abc import Callable, Mapping
from typing import TypeVar

from ..compiler import FUSED_STEPS, NO_LIMIT, BatchedFunction, Disagreement, Limit
from ..exceptions import SlowPathWarning

Outcome = TypeVar("Outcome")

FAILED_AUDIT = "a faster path failed an audit"


def limit_asked_for(jit_compile: bool | None) -> Limit:
    """Return the limit that the user has set."""
    return Limit("traced", "jit_compile is False") if jit_compile is False else NO_LIMIT


class PathLimits:
    """Holds each function of a problem to the fastest path that has not failed an audit.

    Attributes:
        by_role: That path, for each of the `roles` that has failed one. Files and workers get it.
    """

    def __init__(self, jit_compile: bool | None, by_role: Mapping[str, str]) -> None:
        self._asked_for = limit_asked_for(jit_compile)
        self.by_role = dict(by_role)
        self._functions: list[BatchedFunction] = []

    @property
    def may_fuse(self) -> bool:
        return FUSED_STEPS not in self.by_role

    @property
    def has_branches(self) -> bool:
        """Whether some function is traced, and branches in Python on the point."""
        return any(each.path != "loop" and not each.has_one_graph for each in self._functions)

    def limit_for(self, role: str) -> Limit:
        """Return the limit with which a new function in this role must be made."""
        if role in self.by_role:
            return Limit(self.by_role[role], FAILED_AUDIT)
        return self._asked_for

    def govern(self, function: BatchedFunction) -> None:
        """Apply all later limits to this function."""
        self._functions.append(function)

    def impose(self, by_role: Mapping[str, str]) -> None:
        """Add these limits, and apply them at once."""
        self.by_role.update(by_role)
        for function in self._functions:
            if function.plain.role in by_role:
                function.chooser.limit_to(self.limit_for(function.plain.role))

    def until_it_agrees(
        self, work: Callable[[], Outcome], discard: Callable[[], None] | None = None
    ) -> Outcome:
        """Return ``work()``, done again on a slower path whenever a part of it fails an audit.

        The parts that passed go too, by `discard`: they ran on the same path, and only missed the
        fault.
        """
        while True:
            try:
                return work()
            except Disagreement as found:
                self.impose({found.role: found.path})
                if discard is not None:
                    discard()
                how = "one point at a time" if found.path == "loop" else "uncompiled"
                warnings.warn(
                    f"{found.name} gave other values on its fast path than plain calls, at a point "
                    f"that the chains visited, so the work is done again {how}. "
                    f"{found.consequence}",
                    SlowPathWarning,
                    stacklevel=2,
                )

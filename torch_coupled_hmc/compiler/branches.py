"""A function's traced branches. The choice of path writes them; audits and costs read them."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..allocator import large_blocks_returned
from .backends import Code, StagedCode
from .capture.constants import Snapshot
from .lanes.program import LaneProgram
from .paths import Refusals
from .plain import PlainFunction
from .trace import Trace


@dataclass
class Branch:
    """The trace of one way through a function, with its code if it has been compiled."""

    trace: Trace
    code: Code | None = None

    @property
    def lanes(self) -> LaneProgram | None:
        return None if self.code is None else self.code.lanes

    @property
    def is_staged(self) -> bool:
        """Whether lanes and BLAS take turns at it, so that no step can be compiled around it."""
        return isinstance(self.code, StagedCode)


class BranchedFunction(ABC):
    """What the parts of the compiler know of a `BatchedFunction`.

    Attributes:
        probes: Points at which the function is finite, to trace it and to check the traces.
        branches: In the order in which they were met. There are none on the loop path.
        epsilon: The machine epsilon of the narrowest dtype that it is known to use.
        snapshot: The constants that the first branch was traced with.
        fused_steps: The cache of `steps.fusing`.
    """

    def __init__(self, plain: PlainFunction, probes: Tensor) -> None:
        self.plain = plain
        self.refusals = Refusals(f"{plain.name} {plain.variant}".strip())
        self.forget_traces(probes)

    def forget_traces(self, probes: Tensor) -> None:
        """Drop all that was learnt by tracing, and take new probes."""
        self.probes = probes
        self.branches: list[Branch] = []
        self.epsilon = torch.finfo(probes.dtype).eps
        self.snapshot: Snapshot | None = None
        self.fused_steps: dict[Hashable, Any] = {}

    @abstractmethod
    def __call__(self, points: Tensor, seed: int = 0) -> tuple[Tensor, ...]:
        """Return the outputs at points ``[B, d]``, by the fastest path."""

    @property
    def path(self) -> str:
        """``"loop"``, ``"traced"`` or ``"compiled"``, as its first branch runs."""
        if not self.branches:
            return "loop"
        return "traced" if self.branches[0].code is None else "compiled"

    @property
    def is_in_lanes(self) -> bool:
        return bool(self.branches) and self.branches[0].lanes is not None

    @property
    def sole_branch(self) -> Branch | None:
        """The branch that every point takes, if there is one."""
        if self.branches and not self.branches[0].trace.is_conditional:
            return self.branches[0]
        return None

    @property
    def has_one_graph(self) -> bool:
        return self.sole_branch is not None

    @property
    def is_narrower_than_float64(self) -> bool:
        return self.epsilon > torch.finfo(torch.float64).eps

    def run(self, branch: Branch, points: Tensor, compiled: bool = True) -> tuple[Tensor, ...]:
        """Return a branch's outputs, from its code if it has any and `compiled` allows that."""
        try:
            if compiled:
                return (branch.code or branch.trace)(points)
            with large_blocks_returned():  # only checks ask for this
                return branch.trace(points)
        except (RuntimeError, IndexError) as error:
            if isinstance(error, torch.OutOfMemoryError):
                raise
        # A few operations raise for the whole batch when one row is bad. Isolate that row.
        if len(points) > 1:
            halves = [self.run(branch, half, compiled) for half in points.tensor_split(2)]
            return tuple(torch.cat(parts) for parts in zip(*halves))
        outputs = self.plain(points)
        if branch.trace.is_conditional:
            return (*outputs, points.new_ones(1, dtype=torch.bool))
        return outputs


def are_finite(outputs: tuple[Tensor, ...]) -> Tensor:
    """Return whether each row is finite in all outputs."""
    return torch.column_stack(outputs).isfinite().all(1)

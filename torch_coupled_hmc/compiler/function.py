"""Evaluate a function of one point on a batch, by the path that has been chosen for it."""

import contextlib
import warnings

from torch import Tensor

from .branches import BranchedFunction, are_finite
from .choice import PathChooser
from .paths import NO_LIMIT, Limit
from .plain import PlainFunction

# Arbitrary. The first points are often far out, and take branches that later ones do not.
_CALLS_BEFORE_A_COMPLAINT = 1000
_TOLERATED_BRANCHES_PER_CALL = 1.5


class BatchedFunction(BranchedFunction):
    """`plain`, made fast. The other arguments are those of its `chooser`.

    Attributes:
        chooser: Decides the path, now and as work is announced.
        refusals: Why it does not take each faster path.
    """

    def __init__(
        self,
        plain: PlainFunction,
        probes: Tensor,
        limit: Limit = NO_LIMIT,
        *,
        is_eager: bool = False,
        may_warn: bool = True,
        at_probes: tuple[Tensor, ...] | None = None,
    ) -> None:
        super().__init__(plain, probes)
        self._num_calls = 0
        self._num_branches_run = 0
        self.chooser = PathChooser(self, limit, is_eager, may_warn)
        self.chooser.trace_at(probes, at_probes)

    def __call__(self, points: Tensor, seed: int = 0) -> tuple[Tensor, ...]:
        if not self.branches:
            return self.plain(points, seed)
        if self.branches[0].trace.is_conditional:
            return self._by_branch(points, seed)
        return self.run(self.branches[0], points)

    def in_float64(self, points: Tensor) -> Tensor:
        """Return the first output, with as little rounding as there can be."""
        branch = self.sole_branch
        if branch is not None and self.is_narrower_than_float64:
            if branch.lanes is not None and not branch.lanes.has_float32_products:
                return branch.trace.outputs_from(branch.lanes.unrounded(points))[0]
            with contextlib.suppress(RuntimeError):
                return branch.trace.value_in_float64(points)
        return self(points)[0].double()

    def at_far_points(self, points: Tensor) -> Tensor:
        """Return the first output, NaN where it raises: no chain need ever come to these points.

        A graph runs in float64, so that an underflow far out is not taken for an event.
        """
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if self.plain.is_potential and self._has_lanes_in_float64:  # many times as quick
                return self.in_float64(points.double()).double()
            if self.sole_branch is not None:
                with contextlib.suppress(RuntimeError, IndexError):
                    return self.sole_branch.trace.value_in_float64(points).double()
            return self.plain.forgiving()(points.to(self.probes))[0].double()

    @property
    def _has_lanes_in_float64(self) -> bool:
        lanes = None if self.sole_branch is None else self.sole_branch.lanes
        return lanes is not None and not lanes.has_float32_products

    def _by_branch(self, points: Tensor, seed: int) -> tuple[Tensor, ...]:
        outputs = self.plain.blank(points)
        is_waiting = points.isfinite().all(1)
        num_tried = 0
        while is_waiting.any():
            if num_tried == len(self.branches):
                # Rows that have no value, as a diverged one may not, are not worth a trace.
                values = self.plain(points[is_waiting], seed)
                if not self.chooser.add_branch(points[is_waiting][are_finite(values)]):
                    for output, value in zip(outputs, values):
                        output[is_waiting] = value
                    break
            # Every branch sees the whole batch, so rounding does not depend on their order.
            *found, applies = self.run(self.branches[num_tried], points)
            is_answered = is_waiting & applies
            for output, value in zip(outputs, found):
                output[is_answered] = value[is_answered]
            is_waiting &= ~applies
            num_tried += 1
        self._count_branches(num_tried)
        return outputs

    def _count_branches(self, count: int) -> None:
        self._num_calls += 1
        self._num_branches_run += count
        is_wasteful = self._num_branches_run > _TOLERATED_BRANCHES_PER_CALL * self._num_calls
        if is_wasteful and self._num_calls > _CALLS_BEFORE_A_COMPLAINT:
            self.chooser.warn(
                "branches in Python on a latent value, so each branch is evaluated for the whole "
                "batch, which is slower than torch.where would be"
            )

"""Check every fast path again at points where it has really been used."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, Protocol
from weakref import WeakSet

import torch
from torch import Tensor

from ...medians import median
from .. import cost
from ..branches import BranchedFunction
from .verdicts import Disagreement, branch_differs
from .witness import Witness

# Of the time that the gradients take, for the potential; and as much again for the others. With
# it, `python -m benchmarks checks` finds a few percent of a run in checks.
_FRACTION_OF_TIME = 0.008
# The rest are arbitrary. Long work is checked on the way, at growing intervals, so that little of
# it is done in vain.
_FIRST_CHECK_SECONDS = 2.0
_INTERVAL_GROWTH = 4
# For a function that is evaluated only once at each point.
_LEAST_SECONDS_BEFORE_USE = 0.03
_FRACTION_OF_TIME_BEFORE_USE = 0.05
# The points of one audit.
_MIN_EXTREMES = 6
_EXTREMES_PER_ORDINARY_POINT = 8
_MAX_ORDINARY_POINTS = 32
_POINTS_SORTED_BY_BRANCH = 512
_NUM_WALL_POINTS = 2
_WALL_DISTANCE = 1.25  # from the median, as a multiple of an extreme's


class AuditedStep(Protocol):
    """A step that is compiled in one piece with a function."""

    def audit(self, points: Tensor) -> None:
        """Raise `Disagreement` if it is wrong from these points."""


# The programs of the steps that have passed an audit. A brief audit leaves those out.
_PASSED: WeakSet[object] = WeakSet()


def _program_of(step: AuditedStep) -> object:
    return getattr(step, "program", step)  # each run has its own copy of a `Scan`


class Auditor:
    """Follows a batch of chains. Its methods may raise `Disagreement`.

    Args:
        count_gradients: Returns how many rows the `potential` has been given so far.
        maps: Other functions of the chains' points.
        observed: Functions of what `to_observed` makes of those points.
        is_brief: Whether all have passed a full audit, and have only taken new values since.
            The caller has then compared the potential and the observed functions at one point.

    Attributes:
        steps: The fused steps that the chains take.
        is_in_burn_in: Whether the points now seen are kept apart from the later ones, whose
            extremes those of a far start would hide.
    """

    def __init__(
        self,
        potential: BranchedFunction,
        count_gradients: Callable[[], int],
        maps: Sequence[BranchedFunction],
        observed: Sequence[BranchedFunction],
        to_observed: Callable[[Tensor], Tensor],
        is_brief: bool = False,
    ) -> None:
        self._potential = potential
        self._is_brief = is_brief
        self._count_gradients = count_gradients
        self._maps = maps
        self._observed = observed
        self._to_observed = to_observed
        self.steps: Sequence[AuditedStep] = ()
        self.is_in_burn_in = False
        self._burn_in = Witness()
        self.after_burn_in = Witness()
        self._num_gradients = count_gradients()
        self._num_rows = 1
        self._unchecked_seconds = 0.0
        self._interval = _FIRST_CHECK_SECONDS

    def see(self, position: Tensor, potential: Tensor) -> None:
        """Note the chains' state, and check if enough work has gone unchecked."""
        witness = self._burn_in if self.is_in_burn_in else self.after_burn_in
        witness.see(position, potential)
        count = self._count_gradients() - self._num_gradients
        num_rows = position.shape[0]
        self._num_gradients += count
        self._num_rows = max(self._num_rows, num_rows)
        self._unchecked_seconds += cost.seconds_of_work(self._potential, count / num_rows, count)
        if self._unchecked_seconds > self._interval:
            self._interval *= _INTERVAL_GROWTH
            self.check()

    def watching(self, step: Callable[..., Any]) -> Callable[..., Any]:
        """Return `step`, which gives a state and its info, with each state seen."""

        def watched(*arguments: Any) -> Any:
            state, info = step(*arguments)
            self.see(state.position, state.potential)
            return state, info

        return watched

    def check(self, *also_observed: BranchedFunction) -> None:
        """Audit every function and step, at the points seen so far."""
        witnesses = [each for each in (self.after_burn_in, self._burn_in) if not each.is_empty]
        seconds = _FRACTION_OF_TIME * self._unchecked_seconds / max(1, len(witnesses))
        self._unchecked_seconds = 0.0
        steps = [
            step for step in self.steps if not (self._is_brief and _program_of(step) in _PASSED)
        ]
        may_skip = self._is_brief and self._potential.branches and not (steps or self._maps)
        if may_skip and seconds < cost.seconds_per_plain_call(self._potential):
            return
        observed = [*self._observed, *also_observed]
        audit = functools.partial(_audit, num_rows=self._num_rows, is_brief=self._is_brief)
        for witness in witnesses:
            extremes = witness.extremes()
            sample = witness.sample()
            audit(self._potential, extremes, sample, seconds)
            for function in self._maps:
                audit(function, extremes, sample, 0)
            if observed:
                far = self._to_observed(extremes)
                usual = self._to_observed(sample)
                for function in observed:
                    audit(function, far, usual, seconds / len(observed))
            for step in steps:
                step.audit(extremes)
                _PASSED.add(_program_of(step))


def agrees_among(function: BranchedFunction, points: Tensor) -> bool:
    """Return whether the fast path passes an audit at the extremes and a sample of these points."""
    witness = Witness.of(points)
    extremes = witness.extremes()
    sample = witness.sample()
    seconds_of_use = cost.seconds_of_work(function, 1, len(points))
    seconds = max(_LEAST_SECONDS_BEFORE_USE, _FRACTION_OF_TIME_BEFORE_USE * seconds_of_use)
    function(torch.cat([extremes, sample]))  # which traces any branch that they take
    try:
        _audit(function, extremes, sample, seconds, 1)
    except Disagreement:
        return False
    return True


def _audit(
    function: BranchedFunction,
    extremes: Tensor,
    sample: Tensor,
    seconds: float,
    num_rows: int,
    is_brief: bool = False,
) -> None:
    """Raise `Disagreement`, or return after about `seconds` of plain calls.

    `num_rows` is the size of the batches, on which compiled code may depend.
    """
    if not function.branches:
        return
    plain = function.plain
    fewest = 0 if is_brief else _MIN_EXTREMES
    count = max(fewest, int(seconds / cost.seconds_per_plain_call(function)))
    num_ordinary = min(_MAX_ORDINARY_POINTS, 1 + count // _EXTREMES_PER_ORDINARY_POINT)
    of_branches = _from_each_branch(function, extremes, sample)
    points = torch.cat([extremes[:count], _evenly(sample, num_ordinary), *of_branches])
    expected = plain(points)
    if plain.is_potential and not is_brief:
        with contextlib.suppress(Exception):  # no caller has been there, so an error is no verdict
            beyond = _walls(function, extremes, sample)
            expected = tuple(torch.cat(parts) for parts in zip(expected, plain(beyond)))
            points = torch.cat([points, beyond])

    def is_wrong(compiled: bool) -> bool:
        return any(
            branch_differs(function, branch, points, expected, compiled, num_rows)
            for branch in function.branches
        )

    if is_wrong(compiled=True):
        path = "loop" if is_wrong(compiled=False) else "traced"
        raise Disagreement(plain.role, plain.name, path, plain.consequence_of(path))


def _evenly(points: Tensor, count: int) -> Tensor:
    return points[:: max(1, len(points) // count)][:count]


def _from_each_branch(function: BranchedFunction, extremes: Tensor, sample: Tensor) -> list[Tensor]:
    """Return the two most extreme points that take each branch, and an ordinary one."""
    if len(function.branches) == 1:
        return []
    points = torch.cat([extremes, _evenly(sample, _POINTS_SORTED_BY_BRANCH)])
    taken = [points[function.run(branch, points)[-1]] for branch in function.branches]
    return [torch.cat([rows[:2], rows[2:][-1:]]) for rows in taken]


def _walls(function: BranchedFunction, extremes: Tensor, sample: Tensor) -> Tensor:
    """Return the highest points just past the extremes: callers would keep off a false wall."""
    beyond = torch.lerp(median(sample), extremes, _WALL_DISTANCE)
    heights = function.run(function.branches[0], beyond)[0].nan_to_num(torch.inf, torch.inf)
    return beyond[heights.argsort(descending=True)[:_NUM_WALL_POINTS]]

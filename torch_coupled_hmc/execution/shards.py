"""Run shards of pairs, under audit."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

from torch import Tensor

from .. import fusion
from ..compiler import BatchedFunction, rounding_sd
from ..estimation.averaging import Averager, Averaging
from ..estimation.collection import NUM_ENDS, Estimates, collect
from ..estimation.pairs import LaggedPairs, Moment
from ..fusion import Fusion
from ..potentials.observable import Observable
from ..potentials.rounding import doubts_about_rounding
from ..problem.problem import Problem
from ..randomness import Stream
from ..transitions.transition import Algorithm
from ..tuning.settings import Settings
from ..tuning.short_runs import starter

# Arbitrary. Measuring the rounding in a few shards is enough.
_SHARDS_PER_ROUNDING_CHECK = 8


class Shard(NamedTuple):
    number: int
    size: int


class Task(NamedTuple):
    """What every shard of a run does. Without `averaging`, pairs stop when they meet.

    Attributes:
        max_scratch_bytes: The caller's limit, which a worker does not inherit.
        kept_by_shard: How many of each shard's first pairs keep their draws.
        checks_rounding: False if that has been done for nearly the same posterior.
    """

    algorithm: Algorithm
    settings: Settings
    lag: int
    max_steps: int
    fusion: Fusion
    max_scratch_bytes: int
    averaging: Averaging | None = None
    kept_by_shard: Mapping[int, int] = {}
    checks_rounding: bool = True

    @property
    def horizon(self) -> int:
        return 0 if self.averaging is None else self.averaging.run_length.m

    @property
    def has_far_starts(self) -> bool:
        """Whether it averages chains that start from `init`, and not from the pilot's draws."""
        return self.averaging is not None and self.settings.starts is None


class Runner:
    """Runs shards in turn. None may be kept or given out until `check` has passed after it."""

    def __init__(self, problem: Problem, task: Task) -> None:
        self._problem = problem
        self._task = task
        settings = task.settings
        chart = settings.chart_of(problem)
        self._potential = chart.potential.with_new_count()
        self._chart = chart._replace(potential=self._potential)
        self._transition = settings.transition(task.algorithm, self._potential, task.fusion)
        observed = [each.batched for each in self._observables()]
        self._auditor = self._chart.new_auditor(observed, is_brief=problem.is_reused)
        keeps_trajectories = task.averaging is not None and task.averaging.keeps_trajectories
        self._step, self._auditor.steps = fusion.step_at(
            task.fusion, self._transition, self._maps_to_h(), keeps_trajectories
        )

    def check(self) -> None:
        """Audit all that has run so far. It may raise `Disagreement`."""
        self._auditor.check()

    def run(self, shard: Shard, report: Callable[[int, int], None] | None = None) -> Estimates:
        """Return the shard's estimates. `report` is told the time and the number of pairs met."""
        task = self._task
        auditor = self._auditor
        before = self._potential.num_gradients
        burn_in = (task.settings.k or 0) if task.has_far_starts else 0
        auditor.is_in_burn_in = burn_in > 0
        pairs = self._pairs(shard)
        modes = self._mode_averager(shard)
        ends = None

        def after(moment: Moment) -> None:
            nonlocal ends
            if modes is not None:
                modes.add(moment)
            if task.has_far_starts and moment.time == task.horizon:
                count = min(moment.pairing.num_free, NUM_ENDS)
                ends = self._chart.to_own(moment.position[:count].clone())
            auditor.is_in_burn_in = moment.time + 1 < burn_in
            if report is not None:
                report(moment.time, pairs.num_met)

        estimates = collect(pairs, self._averager(shard), after, self._chart.to_own)
        return estimates._replace(
            doubts=self._doubts(shard),
            num_gradients=self._potential.num_gradients - before,
            mode_masses=None if modes is None else modes.sums.replicates,
            ends=ends,
        )

    def _pairs(self, shard: Shard) -> LaggedPairs:
        task = self._task
        dynamics = self._transition.dynamics
        return LaggedPairs(
            self._auditor.watching(self._step),
            starter(self._problem, task.settings, self._chart, dynamics, self._auditor),
            shard.size,
            self._problem.generator(Stream.SHARD, shard.number),
            lag=task.lag,
            horizon=task.horizon,
            max_steps=task.max_steps,
        )

    def _observables(self) -> list[Observable]:
        """Return h, and then the constrained point if that is kept beside it."""
        problem = self._problem
        averaging = self._task.averaging
        if averaging is None:
            return []
        if problem.recipe.h is not None and averaging.draw_bytes_per_pair:
            return [problem.h, problem.constrain]
        return [problem.h]

    def _maps_to_h(self) -> list[BatchedFunction]:
        """Return the functions that lead from a position to h, if trajectories are averaged."""
        averaging = self._task.averaging
        if averaging is None or not averaging.uses_trajectory:
            return []
        return [each.batched for each in (self._chart.outward, self._problem.h) if each is not None]

    def _averager(self, shard: Shard) -> Averager | None:
        task = self._task
        if task.averaging is None:
            return None
        generator = self._problem.generator(Stream.OBSERVABLE, shard.number)

        def observe(function: Observable, points: Tensor) -> Tensor:
            return function(self._chart.to_own(points), generator)

        h, *others = [functools.partial(observe, function) for function in self._observables()]
        return Averager(
            task.averaging,
            shard.size,
            h,
            constrain=others[0] if others else None,
            num_kept=task.kept_by_shard.get(shard.number, 0),
        )

    def _mode_averager(self, shard: Shard) -> Averager | None:
        averaging = self._task.averaging
        jump = self._task.settings.jump
        if averaging is None or jump is None or jump.num_modes == 1:
            return None
        return Averager(Averaging(averaging.run_length), shard.size, jump.membership)

    def _doubts(self, shard: Shard) -> list[str]:
        witness = self._auditor.after_burn_in
        is_checked = self._task.checks_rounding and shard.number % _SHARDS_PER_ROUNDING_CHECK == 0
        if self._task.averaging is None or not is_checked or witness.is_empty:
            return []
        sample = witness.sample()
        sd = rounding_sd(self._potential.batched, sample)
        return doubts_about_rounding(self._chart, sample, sd)

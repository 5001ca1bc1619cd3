"""One shard of pairs, under audit."""

import functools
from collections.abc import Callable
from typing import NamedTuple

from ..compiler import Fused, compiling_stages, fuse
from ..estimation.averaging import Averager, Averaging, trajectory_sums
from ..estimation.collection import Estimates, collect
from ..estimation.pairs import LaggedPairs, Moment
from ..global_state import GLOBAL_STATE_LOCK
from ..potentials.auditor import Auditor
from ..potentials.observable import Observable
from ..potentials.precision import doubts_about_precision
from ..potentials.problem import Problem
from ..potentials.starts import PoolStarts
from ..randomness import Stream
from ..transitions.transition import Algorithm
from ..tuning.pilot import starter
from ..tuning.settings import Settings
from .planning import fuses_steps


class Shard(NamedTuple):
    number: int
    size: int


class Task(NamedTuple):
    """What every shard of a run does. Without `averaging`, pairs stop when they meet."""

    algorithm: Algorithm
    settings: Settings
    averaging: Averaging | None
    lag: int
    max_steps: int
    compiles_stages: bool = False

    @property
    def horizon(self) -> int:
        return 0 if self.averaging is None else self.averaging.window.m


def run_shard(
    problem: Problem, task: Task, shard: Shard, report: Callable[[int, int], None] | None = None
) -> Estimates:
    """`report` is told the time and the number of pairs met. It may raise `Disagreement`."""
    potential, settings = problem.potential.with_new_count(), task.settings
    fuses = fuses_steps(problem, task.algorithm.move)
    transition, sums = (
        settings.transition(task.algorithm, potential, fuses),
        _fused_sums(problem, task),
    )
    observed = [each.batched for each in _observables(problem, task)]
    auditor = Auditor(potential, observed, [x for x in (transition.dynamics.fused, sums) if x])
    starts = problem.starts if settings.starts is None else PoolStarts(settings.starts)
    pairs = LaggedPairs(
        auditor.watching(transition),
        starter(transition, starts, auditor),
        shard.size,
        problem.generator(Stream.SHARD, shard.number),
        lag=task.lag,
        horizon=task.horizon,
        max_steps=task.max_steps,
    )

    def after(moment: Moment) -> None:
        if settings.starts is None and moment.time == settings.k and 0 < moment.time < task.horizon:
            auditor.start_afresh()
        if report is not None:
            report(moment.time, pairs.num_met)

    with compiling_stages(task.compiles_stages):
        estimates = collect(pairs, _averager(problem, task, shard, sums), after)
    auditor.check()
    doubts = doubts_about_precision(potential, auditor.witness.sample()) if task.averaging else []
    return estimates._replace(num_gradients=potential.num_gradients, doubts=doubts)


def _observables(problem: Problem, task: Task) -> list[Observable]:
    """h, and then the constrained point if that is kept beside it."""
    if task.averaging is None:
        return []
    keeps_points = problem.recipe.h is not None and task.averaging.draw_bytes_per_pair
    return [problem.h, problem.constrain] if keeps_points else [problem.h]


def _fused_sums(problem: Problem, task: Task) -> Fused | None:
    if task.averaging is None or not task.compiles_stages:
        return None
    with GLOBAL_STATE_LOCK:  # or another thread would go ahead uncompiled
        problem.h.batched.compile()
    if not task.averaging.uses_trajectory:
        return None
    num_points = task.settings.num_steps + 1
    return fuse(trajectory_sums, problem.h.batched, num_points, "positions", positions=1, weights=1)


def _averager(problem: Problem, task: Task, shard: Shard, sums: Fused | None) -> Averager | None:
    if task.averaging is None:
        return None
    generator = problem.generator(Stream.OBSERVABLE, shard.number)
    h, *rest = (functools.partial(f, generator=generator) for f in _observables(problem, task))
    return Averager(task.averaging, shard.size, h, rest[0] if rest else None, sums)

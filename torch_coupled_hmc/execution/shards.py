"""One shard of pairs, under audit."""

import functools
from collections.abc import Callable
from typing import NamedTuple

from ..compiler.fusing import Fused
from ..compiler.stages import compiling_stages
from ..dynamics.fusion import fused_advance
from ..estimation.collection import Estimates, collect
from ..estimation.collector import Averaging, Collector
from ..estimation.fusion import fused_sums, in_blocks
from ..estimation.pairs import LaggedPairs, Moment
from ..global_state import GLOBAL_STATE_LOCK
from ..potentials.auditor import Auditor
from ..potentials.doubts import doubts_about_precision
from ..potentials.observable import Observable
from ..potentials.starts import PoolStarts
from ..randomness import Stream
from ..tuning.pilot import starter
from ..tuning.settings import Settings
from .planning import fuses_steps
from .problem import Problem


class Shard(NamedTuple):
    number: int
    size: int


class Task(NamedTuple):
    """What every shard of a run does. Without `averaging`, pairs stop when they meet."""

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
    advance = fused_advance(potential, settings.metric) if fuses_steps(problem) else None
    sums = _fused_sums(problem, task)
    observed = [each.batched for each in _observables(problem, task)]
    auditor = Auditor(potential, observed, [piece for piece in (advance, sums) if piece])
    transition = settings.transition(problem.recipe.algorithm, potential, advance)
    starts = problem.target.starts if settings.starts is None else PoolStarts(settings.starts)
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
        estimates = collect(pairs, _collector(problem, task, shard, sums), after)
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
    num_points = task.settings.num_steps + 1
    return fused_sums(problem.h, num_points) if task.averaging.uses_trajectory else None


def _collector(problem: Problem, task: Task, shard: Shard, sums: Fused | None) -> Collector | None:
    if task.averaging is None:
        return None
    generator = problem.generator(Stream.OBSERVABLE, shard.number)
    h, *rest = (functools.partial(f, generator=generator) for f in _observables(problem, task))
    blocks = sums and in_blocks(sums, task.settings.num_steps + 1)
    return Collector(task.averaging, shard.size, h, rest[0] if rest else None, blocks or None)

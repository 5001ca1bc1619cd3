"""One shard of pairs, run here or in a worker."""

import functools
import os
import pickle
import uuid
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch

from ..dynamics.fusion import fused_advance
from ..dynamics.stages import compiling_stages
from ..estimation.collection import Estimates, collect
from ..estimation.collector import Averaging, Collector
from ..estimation.fusion import fused_sums
from ..estimation.pairs import LaggedPairs
from ..potentials.placement import GLOBAL_STATE_LOCK
from ..potentials.starts import PoolStarts
from ..randomness import Stream
from ..results import storage
from ..tuning.pilot import starter
from ..tuning.settings import Settings
from .planning import fuses_steps
from .problem import Problem, Recipe

_IMPORTING_PROCESS = os.getpid()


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
    """`report` is told the time and the number of pairs met."""
    potential = problem.potential.with_new_count()
    settings, algorithm, fused = task.settings, problem.recipe.algorithm, None
    if fuses_steps(problem):
        fused = fused_advance(potential, settings.metric, problem.target.probes)
    transition = settings.transition(algorithm, potential, fused)
    starts = problem.target.starts if settings.starts is None else PoolStarts(settings.starts)
    pairs = LaggedPairs(
        transition,
        starter(transition, starts),
        shard.size,
        problem.generator(Stream.SHARD, shard.number),
        lag=task.lag,
        horizon=task.horizon,
        max_steps=task.max_steps,
    )
    collector = _collector(problem, task, shard)
    with compiling_stages(task.compiles_stages):
        estimates = collect(
            pairs, collector, lambda now: report and report(now.time, pairs.num_met)
        )
    return estimates._replace(num_gradients=potential.num_gradients)


def _collector(problem: Problem, task: Task, shard: Shard) -> Collector | None:
    averaging, fused = task.averaging, None
    if averaging is None:
        return None
    if task.compiles_stages:
        with GLOBAL_STATE_LOCK:  # or another thread would go ahead uncompiled
            problem.h.batched.compile()
        if averaging.uses_trajectory:
            fused = fused_sums(problem.h, task.settings.num_steps + 1, problem.target.probes)
    generator = problem.generator(Stream.OBSERVABLE, shard.number)
    h, constrain = functools.partial(problem.h, generator=generator), None
    if problem.recipe.h is not None and averaging.draw_bytes_per_pair:
        constrain = functools.partial(problem.constrain, generator=generator)
    return Collector(averaging, shard.size, h, constrain, fused)


def avoid_inherited_threads() -> None:
    """A forked process inherits OpenMP's books but not its threads, and would wait for ever."""
    if os.getpid() != _IMPORTING_PROCESS:
        torch.set_num_threads(1)


class Job:
    """Runs shards in an executor's workers, each of which prepares the problem once."""

    def __init__(self, problem: Problem, task: Task) -> None:
        self._ready: tuple[Problem, Task] | None = problem, task
        self._token = uuid.uuid4().hex
        self._packed = b""

    def __getstate__(self) -> dict[str, Any]:
        if self._ready is not None and not self._packed:
            problem, task = self._ready
            # Compiled code rounds differently, so workers must take the path that we took.
            recipe = replace(problem.recipe, jit_compile=problem.potential.path == "compiled")
            self._packed = _dumps((recipe, task, torch.get_default_dtype()))
        return vars(self) | {"_ready": None}

    def __call__(self, number: int, size: int) -> bytes:
        problem, task = self._ready or self._prepared()
        return storage.to_bytes(run_shard(problem, task, Shard(number, size)).to_record(), "shard")

    def _prepared(self) -> tuple[Problem, Task]:
        avoid_inherited_threads()
        with GLOBAL_STATE_LOCK:
            if self._token not in _PREPARED:
                _PREPARED[self._token] = _prepare(*pickle.loads(self._packed))
                if len(_PREPARED) > _MAX_PREPARED:
                    _PREPARED.popitem(last=False)
            return _PREPARED[self._token]


_PREPARED: OrderedDict[str, tuple[Problem, Task]] = OrderedDict()
_MAX_PREPARED = 2


def _prepare(recipe: Recipe, task: Task, default_dtype: torch.dtype) -> tuple[Problem, Task]:
    """A model's literals take the default dtype, which a worker does not inherit."""
    own_dtype = torch.get_default_dtype()
    torch.set_default_dtype(default_dtype)
    try:
        return Problem(recipe), task
    finally:
        torch.set_default_dtype(own_dtype)


def _dumps(value: object) -> bytes:
    """cloudpickle, which comes with Dask, can also send lambdas and a notebook's functions."""
    try:
        from cloudpickle import dumps
    except ImportError:
        return pickle.dumps(value)
    return dumps(value)

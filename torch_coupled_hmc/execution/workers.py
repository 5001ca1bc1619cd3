"""Take a problem to another process, and see that it arrives as the same problem."""

import pickle
import uuid
from collections import OrderedDict
from dataclasses import replace
from typing import Any, NamedTuple

import cloudpickle
import pyro
import torch

from ..compiler import scratch_limited_to
from ..global_state import GLOBAL_STATE_LOCK, exact_arithmetic, survive_forks
from ..potentials.recipe import Recipe
from ..problem.problem import Problem
from ..results import origin_keys, storage
from .origin import first_difference, origin_of
from .shards import Runner, Shard, Task

# For each job's token, its problem and task, or else the reason why they cannot be prepared.
_PREPARED: OrderedDict[str, tuple[Problem, Task] | str] = OrderedDict()
# Arbitrary. A worker keeps only its latest jobs, since each holds a model's data.
_MAX_PREPARED = 2


class _Parcel(NamedTuple):
    """All that a worker needs to rebuild a problem, and to check it against the caller's."""

    recipe: Recipe
    limits: dict[str, str]
    task: Task
    is_compiled: bool  # paths round differently, so a worker must take the caller's
    default_dtype: torch.dtype  # that of a model's literals, which a worker does not inherit
    origin: dict[str, Any]


class Job:
    """Runs shards in an executor's workers, each of which prepares the problem once."""

    def __init__(self, problem: Problem, task: Task) -> None:
        self._ready: tuple[Problem, Task] | None = problem, task
        self._token = uuid.uuid4().hex
        self._packed = b""

    def __getstate__(self) -> dict[str, Any]:
        with GLOBAL_STATE_LOCK:
            if self._ready is not None and not self._packed:
                problem, task = self._ready
                self._packed = cloudpickle.dumps(_pack(problem, task))
        return vars(self) | {"_ready": None}

    def __call__(self, number: int, size: int) -> bytes:
        """Run the shard of this number and size, and return its estimates as bytes."""
        problem, task = self._ready or self._prepared()
        with exact_arithmetic(problem.device), scratch_limited_to(task.max_scratch_bytes):
            runner = Runner(problem, task)
            estimates = runner.run(Shard(number, size))
            runner.check()
        return storage.to_bytes(estimates.to_record(), "shard")

    def _prepared(self) -> tuple[Problem, Task]:
        """Return the problem and the task, which are unpacked only once in each process."""
        survive_forks()
        with GLOBAL_STATE_LOCK:
            if self._token not in _PREPARED:
                _PREPARED[self._token] = _unpack(pickle.loads(self._packed))
                if len(_PREPARED) > _MAX_PREPARED:
                    _PREPARED.popitem(last=False)
            prepared = _PREPARED[self._token]
        if isinstance(prepared, str):
            raise ValueError(prepared)
        return prepared


def _pack(problem: Problem, task: Task) -> _Parcel:
    placement = replace(problem.recipe.placement, parameters=pyro.get_param_store().get_state())
    recipe = replace(problem.recipe, placement=placement)
    is_compiled = task.settings.chart_of(problem).potential.path == "compiled"
    averages = task.averaging is not None
    origin = origin_of(problem, averages, task.settings.starts)
    return _Parcel(
        recipe=recipe,
        limits=problem.limits.by_role,
        task=task,
        is_compiled=is_compiled,
        default_dtype=torch.get_default_dtype(),
        origin=origin,
    )


def _unpack(parcel: _Parcel) -> tuple[Problem, Task] | str:
    """Return the problem and the task, or a message if the problem differs from the caller's."""
    own_dtype = torch.get_default_dtype()
    averages = parcel.task.averaging is not None
    torch.set_default_dtype(parcel.default_dtype)
    try:
        problem = Problem(parcel.recipe, parcel.limits)
        with exact_arithmetic(problem.device):
            potential = parcel.task.settings.chart_of(problem).potential
            if parcel.is_compiled:
                potential.batched.chooser.compile()
            difference = first_difference(parcel.origin, problem, averages)
    finally:
        torch.set_default_dtype(own_dtype)
    if difference is not None:
        return (
            f"A worker's {origin_keys.in_words(difference)} differs from the caller's, as when a "
            "global was set after its module was imported. Pass such values to run."
        )
    return problem, parcel.task

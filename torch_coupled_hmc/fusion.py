"""Decide how much of a transition is compiled along with the model, and build those pieces.

Every run, pilot and drop-in chain asks here, so that all obey a failed audit.
"""

import functools
from collections.abc import Sequence
from contextlib import AbstractContextManager
from enum import IntEnum

import torch
from torch import Tensor

from .compiler import FusedStep, compiling, cost, fuse, scan
from .dynamics.leapfrog import (
    advance,
    advance_counting,
    advance_two_stages,
    advance_two_stages_counting,
)
from .dynamics.metric import Metric
from .dynamics.trajectory import Dynamics, FusedLeapfrog
from .estimation.averaging import Averaging, trajectory_sums
from .global_state import GLOBAL_STATE_LOCK
from .potentials.chart import Chart
from .potentials.potential import Potential
from .problem.limits import FAILED_AUDIT
from .problem.problem import Problem
from .transitions.move import HamiltonianMove

# Code for a GPU may index with 32 bits.
_MAX_ELEMENTS = 2**31
# Arbitrary: audits start from extreme points, where the tuned step size may be unstable.
_LONGEST_EXAMPLE_STEP = 0.01
_FUSED_LEAPFROG = "fused leapfrog steps"
_COMPILED_TRANSITION = "a compiled transition"


class Fusion(IntEnum):
    """Each level includes those before it."""

    NONE = 0
    IN_LANES = 1  # a whole trajectory in one call, which takes milliseconds to prepare
    LEAPFROG = 2  # each leapfrog step by Inductor, if that has compiled the potential
    TRANSITION = 3  # also the choice of a point, the meeting move and the sums of h, by Inductor


def may_fuse(problem: Problem, move: HamiltonianMove) -> bool:
    """Return whether this move's leapfrog steps may be compiled along with the potential."""
    refusals = problem.potential.batched.refusals
    if not problem.limits.may_fuse:
        refusals.add(_FUSED_LEAPFROG, FAILED_AUDIT)
        return False
    if not move.capabilities.stores_trajectory:
        refusals.add(_FUSED_LEAPFROG, "this kernel takes its steps one at a time")
        return False
    return True


def for_short_run(problem: Problem, move: HamiltonianMove) -> Fusion:
    """Return the level for a pilot or a single chain, which cannot repay Inductor's time."""
    return Fusion.IN_LANES if may_fuse(problem, move) else Fusion.NONE


def for_run(problem: Problem, move: HamiltonianMove) -> Fusion:
    """Return the level for shards that only wait for their pairs to meet."""
    return Fusion.LEAPFROG if may_fuse(problem, move) else Fusion.NONE


def for_averaging(
    problem: Problem,
    move: HamiltonianMove,
    potential: Potential,
    num_steps: int,
    horizon: int,
    shard_sizes: Sequence[int],
) -> Fusion:
    """Return the level for shards that average up to `horizon`, with `num_steps` at a time."""
    level = for_run(problem, move)
    if not (level and move.capabilities.has_fixed_shapes and potential.path == "compiled"):
        return level
    elements = (num_steps + 1) * problem.dimension
    if 2 * max(shard_sizes) * elements >= _MAX_ELEMENTS:
        return level
    if problem.recipe.jit_compile:  # however short the run
        pays = not cost.dwarfs_a_transition(potential.batched)
    else:
        pays = cost.compiling_transitions_pays(
            horizon, len(shard_sizes), elements * sum(shard_sizes)
        )
    if not pays:
        potential.batched.refusals.add(_COMPILED_TRANSITION, "that would not repay compiling")
        return level
    has_compiler = problem.potential.batched.chooser.check_for_a_compiler(_COMPILED_TRANSITION)
    return Fusion.TRANSITION if has_compiler else level


def dynamics_at(
    level: Fusion, potential: Potential, metric: Metric, step_size: float, num_stages: int
) -> Dynamics:
    """Return dynamics that are fused as far as the level and the potential allow."""
    batched = potential.batched
    fused = None
    if level and potential.mended_columns:
        batched.refusals.add(_FUSED_LEAPFROG, "finite differences mend its gradient")
    elif level >= Fusion.IN_LANES and batched.is_in_lanes:
        examples = functools.partial(_short_steps_from, min(step_size / 4, _LONGEST_EXAMPLE_STEP))
        counting = advance_two_stages_counting if num_stages == 2 else advance_counting
        in_lanes = scan(_FUSED_LEAPFROG, counting, batched, metric, examples)
        fused = FusedLeapfrog(potential, scan=in_lanes)
    elif level >= Fusion.LEAPFROG:
        step = advance_two_stages if num_stages == 2 else advance
        fused = FusedLeapfrog(
            potential, step=fuse(_FUSED_LEAPFROG, step, batched, metric, "position")
        )
    return Dynamics(potential, metric, fused, num_stages)


def sums_at(
    level: Fusion, problem: Problem, chart: Chart, averaging: Averaging, num_steps: int
) -> FusedStep | None:
    """Compile h if the level asks for that, and return `trajectory_sums` fused with it, if any."""
    if level < Fusion.TRANSITION or chart.outward is not None:
        return None
    h = problem.h.batched
    with GLOBAL_STATE_LOCK:  # or another thread would go ahead uncompiled
        h.chooser.compile()
    if not averaging.uses_trajectory:
        return None
    return fuse(
        "fused sums", trajectory_sums, h, num_steps + 1, "positions", positions=1, weights=1
    )


def scope_at(level: Fusion) -> AbstractContextManager[None]:
    """Return the scope in which transitions are taken at this level."""
    return compiling(level == Fusion.TRANSITION)


def _short_steps_from(shortest: float, points: Tensor) -> list[Tensor]:
    """Return arguments of `advance_counting`, with which the rows turn at different times.

    Their steps are up to four times the `shortest`. Unstable ones would amplify rounding errors.
    """
    places = torch.arange(points.numel(), device=points.device).view(points.shape).to(points)
    steps_to_turn = torch.arange(len(points), device=points.device)[:, None].to(points) % 4
    step_sizes = shortest * (1 + steps_to_turn)
    return [points, places.sin(), steps_to_turn, step_sizes, points, places.cos()]

"""Decide how much of a transition is compiled along with the model, and build those pieces.

Every run, pilot and drop-in chain asks here, so that all obey a failed audit.
"""

import functools
from collections.abc import Sequence
from enum import IntEnum

import torch
from torch import Tensor

from ..compiler import AuditedStep, BatchedFunction, attempt, attempt_once, cost, fuse, scan
from ..dynamics.leapfrog import (
    advance,
    advance_counting,
    advance_two_stages,
    advance_two_stages_counting,
)
from ..dynamics.metric import Metric
from ..dynamics.trajectory import Dynamics, FusedLeapfrog
from ..estimation.pairs import Step
from ..potentials.potential import Potential
from ..problem.limits import FAILED_AUDIT
from ..problem.problem import Problem
from ..transitions.move import HamiltonianMove
from ..transitions.transition import Transition
from .by_inductor import TransitionByInductor
from .in_lanes import TransitionInLanes
from .pure import is_pure_alone

# Code for a GPU may index with 32 bits.
_MAX_ELEMENTS = 2**31
# Arbitrary: the numbers in a trajectory, for which each thread of lanes takes about 100 MiB.
_MAX_ELEMENTS_IN_LANES = 2**18
# Arbitrary: one row's predicted time. Lanes do not hear Ctrl-C within a whole transition, and so
# slow a one would gain nothing.
_MAX_SECONDS_IN_LANES = 2e-3
# Arbitrary: audits start from extreme points, where the tuned step size may be unstable.
_LONGEST_EXAMPLE_STEP = 0.01
_FUSED_LEAPFROG = "fused leapfrog steps"
_WHOLE = "whole transitions"


class Fusion(IntEnum):
    """Each level includes those before it."""

    NONE = 0
    IN_LANES = 1  # a whole trajectory in one call, which takes milliseconds to prepare
    LEAPFROG = 2  # each leapfrog step by Inductor, if that has compiled the potential
    TRANSITION = 3  # also the momentum, the choice of a point, the meeting move and the mean of h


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


def for_many_steps(
    problem: Problem,
    move: HamiltonianMove,
    potential: Potential,
    num_steps: int,
    num_transitions: int,
    batch_sizes: Sequence[int],
) -> Fusion:
    """Return the level for batches that take so many transitions, of `num_steps` each."""
    level = for_run(problem, move)
    batched = potential.batched
    if not (level and move.capabilities.has_fixed_shapes and potential.path == "compiled"):
        return level
    elements = (num_steps + 1) * problem.dimension
    most = _MAX_ELEMENTS_IN_LANES if batched.is_in_lanes else _MAX_ELEMENTS / (2 * max(batch_sizes))
    if elements >= most:
        batched.refusals.add(_WHOLE, "its trajectories are too large")
        return level
    if batched.is_in_lanes and num_steps * cost.seconds_per_row(batched) > _MAX_SECONDS_IN_LANES:
        batched.refusals.add(_WHOLE, "its gradients take nearly all of the time")
        return level
    if problem.recipe.jit_compile:  # however short the run
        is_slow_to_make = problem.device.type == "cpu" and not batched.is_in_lanes
        pays = not (is_slow_to_make and cost.dwarfs_a_transition(batched))
    else:
        num_calls = num_transitions * len(batch_sizes)
        pays = cost.compiling_transitions_pays(batched, num_calls, max(batch_sizes), elements)
    if not pays:
        batched.refusals.add(_WHOLE, "that would not repay compiling")
        return level
    if batched.is_in_lanes or problem.potential.batched.chooser.check_for_a_compiler(_WHOLE):
        return Fusion.TRANSITION
    return level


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


def step_at(
    level: Fusion,
    transition: Transition,
    maps: Sequence[BatchedFunction] = (),
    keeps_trajectories: bool = False,
) -> tuple[Step, list[AuditedStep]]:
    """Return the way to take a transition that was made at this level, and what to audit of it.

    `maps`, applied in turn, give an h that the caller averages over trajectories.
    """
    whole = _whole(transition, maps, keeps_trajectories) if level == Fusion.TRANSITION else None
    leapfrog_steps = transition.dynamics.fused_steps
    if whole is None:
        return transition, [*leapfrog_steps]
    return whole, [*leapfrog_steps, *whole.compiled_steps]


def _whole(
    transition: Transition, maps: Sequence[BatchedFunction], keeps_trajectories: bool
) -> TransitionInLanes | TransitionByInductor | None:
    """Return the whole transition compiled, or else None with the reason among the refusals."""
    fused = transition.dynamics.fused
    if fused is None or not transition.dynamics.fused_steps:
        return None  # whatever refused those has given the reason
    batched = fused.potential.batched
    has_graphs = all(function.has_one_graph for function in maps)
    if transition.jump is not None:
        reason = "its chains jump between modes"
    elif not is_pure_alone(transition.algorithm):
        reason = "the meeting move is your own"
    elif fused.scan is None:
        averaged = maps if has_graphs and not keeps_trajectories else ()
        return attempt(_WHOLE, batched, lambda: TransitionByInductor(transition, averaged))
    elif keeps_trajectories:
        reason = "the run is small enough to keep its trajectories"
    elif not (has_graphs and all(function.is_in_lanes for function in maps)):
        reason = "h is not in lanes, or branches in Python"
    else:
        # The leapfrog steps' program stands for the dynamics, which each run makes anew.
        choices = [value for name, value in vars(transition).items() if name != "dynamics"]
        option = fused.scan.program, *choices, *maps
        made = attempt_once(_WHOLE, batched, option, lambda: TransitionInLanes(transition, maps))
        return None if made is None else made.standing_in_for(transition)
    batched.refusals.add(_WHOLE, reason)
    return None


def _short_steps_from(shortest: float, points: Tensor) -> list[Tensor]:
    """Return arguments of `advance_counting`, with which the rows turn at different times.

    Their steps are up to four times the `shortest`. Unstable ones would amplify rounding errors.
    """
    places = torch.arange(points.numel(), device=points.device).view(points.shape).to(points)
    steps_to_turn = torch.arange(len(points), device=points.device)[:, None].to(points) % 4
    step_sizes = shortest * (1 + steps_to_turn)
    return [points, places.sin(), steps_to_turn, step_sizes, points, places.cos()]

"""A transition as a function of tensors alone: the state, and random numbers drawn beforehand.

It is the ordinary `Transition` that runs, with stand-ins for its dynamics and its generator.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Generator, Tensor

from ..couplings.indices import COST_FREE
from ..dynamics.leapfrog import Evaluate, State
from ..dynamics.trajectory import Dynamics, Launch, Trajectory
from ..estimation.estimator import averages_over
from ..randomness import Draw, Rehearsal, make_generator
from ..transitions.meeting import MEETINGS
from ..transitions.momentum import MOMENTA
from ..transitions.records import Info, Pairing
from ..transitions.transition import Algorithm, Transition

Integrate = Callable[[Launch], Trajectory]


def is_pure_alone(algorithm: Algorithm) -> bool:
    """Return whether steps with no followers can be made pure.

    A user's rule may keep a state or draw in its own way, and so must be called at every step.
    """
    is_ours = type(algorithm.meeting) in MEETINGS.values()
    return is_ours and algorithm.move.capabilities.has_fixed_shapes


def is_pure_when_coupled(algorithm: Algorithm) -> bool:
    """Return whether the rules for followers can be made pure too."""
    coupling = getattr(algorithm.move, "coupling", None)
    return type(coupling) in COST_FREE and type(algorithm.momentum) in MOMENTA.values()


def take_step(
    transition: Transition,
    functions: Sequence[Evaluate],
    integrate: Integrate,
    state: State,
    pairing: Pairing,
    points_at_once: int | None = None,
) -> tuple[State, Info]:
    """Take a step in which `integrate` takes the leapfrog steps.

    The first of the `functions` is the potential. If there are more, they give h when they are
    applied in turn, and the info has its averages. They sum `points_at_once`, or else all.
    """
    potential, *maps = functions
    dynamics = _Delegating(potential, transition.dynamics, integrate)
    state, info = replace(transition, dynamics=dynamics)(state, pairing)
    if not maps:
        return state, info

    def h(points: Tensor) -> Tensor:
        for function in maps:
            points = function(points)[0]
        return points

    assert info.visited is not None
    averages = averages_over(
        info.visited, state.position, h, points_at_once or transition.num_steps
    )
    return state, info._replace(averages=averages)


def draws_of(transition: Transition, point: Tensor, pairing: Pairing) -> list[Draw]:
    """Return the draws that a step makes, from a rehearsal on a batch of one `point`."""
    rehearsal = Rehearsal(example_generator(point.device))

    def potential(points: Tensor) -> tuple[Tensor, Tensor]:
        return points[:, 0], points

    def stand_still(launch: Launch) -> Trajectory:
        num_points = transition.num_steps + 1
        return Trajectory(*(part.expand(num_points, *part.shape) for part in launch.first_point))

    state = State(point, *potential(point))
    take_step(transition, [potential], stand_still, state, pairing._replace(generator=rehearsal))
    return rehearsal.draws


def example_generator(device: torch.device) -> Generator:
    """Return a source for examples and audits, which must not draw from a run's own streams."""
    return make_generator(0, device)


class _Delegating(Dynamics):
    """Dynamics like others, but with this potential and this way to take the leapfrog steps."""

    def __init__(self, potential: Evaluate, like: Dynamics, integrate: Integrate) -> None:
        super().__init__(potential, like.metric, num_stages=like.num_stages)
        self._integrate = integrate

    def integrate(
        self, launch: Launch, num_steps: int, velocities: Tensor | None = None
    ) -> Trajectory:
        assert velocities is None
        return self._integrate(launch)

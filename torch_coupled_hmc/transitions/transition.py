"""One step of the Markov kernel: jump between modes, move along a trajectory, try to meet."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..dynamics.leapfrog import State
from ..dynamics.trajectory import Dynamics
from .jumps import Jump
from .meeting import MeetingMove
from .momentum import MomentumCoupling, draw_momentum
from .move import HamiltonianMove
from .records import Info, Pairing

# Arbitrary. A small step shrinks by a factor that is log-uniform between this and 1.
_SMALLEST_FACTOR = 0.01


class Algorithm(NamedTuple):
    """The three parts of a transition that a kernel's class and keywords choose."""

    move: HamiltonianMove
    momentum: MomentumCoupling
    meeting: MeetingMove


@dataclass(frozen=True)
class Transition:
    """Takes one step of a batch of chains, in which followers are coupled to their leaders.

    Each pair scales `step_size` and `meeting_scale` by its own factor, within `jitter` of 1. In
    the fraction `small_share` of its steps a pair shrinks both further, which frees a chain from a
    narrow neck. Both are numbers, or tensors ``[1, 1]`` so that compiled code serves any value.
    """

    algorithm: Algorithm
    dynamics: Dynamics
    step_size: float | Tensor
    num_steps: int
    meeting_scale: float | Tensor
    jitter: float = 0.0
    small_share: float = 0.0
    jump: Jump | None = None

    def __call__(self, state: State, pairing: Pairing) -> tuple[State, Info]:
        move, momentum_coupling, meeting = self.algorithm
        if self.jump is not None:
            state = self.jump(self.dynamics, state, pairing)
        step_size, scale = self.scales(state.potential, pairing)
        momentum = draw_momentum(momentum_coupling, self.dynamics.metric, state.position, pairing)
        moved, info = move(self.dynamics, state, momentum, step_size, self.num_steps, pairing)
        state, acceptance = meeting.finish(self.dynamics, state, moved, scale, pairing)
        return state, info._replace(meeting_acceptance=acceptance)

    def scales(self, like: Tensor, pairing: Pairing) -> tuple[Tensor, Tensor]:
        """Return each row's step size and meeting scale, both ``[B, 1]``."""
        if self.jitter or self.small_share:
            factor = 1 - self.jitter + 2 * self.jitter * pairing.shared_uniform(like)
        else:
            factor = torch.ones_like(like)
        if self.small_share:
            depth = (1 - pairing.shared_uniform(like) / self.small_share).clamp(min=0)
            factor = factor * _SMALLEST_FACTOR**depth
        return self.step_size * factor[:, None], self.meeting_scale * factor[:, None]

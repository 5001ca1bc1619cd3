"""The leapfrog integrator, for a batch of chains with a step size each."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .metric import Metric

Evaluate = Callable[[Tensor], tuple[Tensor, ...]]


class State(NamedTuple):
    position: Tensor  # [B, d]
    potential: Tensor  # [B]
    gradient: Tensor  # [B, d], whitened

    def take(self, rows: Tensor | slice) -> "State":
        return State(*(part[rows] for part in self))

    def where(self, keep: Tensor, other: "State") -> "State":
        """These rows where `keep` holds, and those of `other` elsewhere."""
        return State(
            torch.where(keep[:, None], self.position, other.position),
            torch.where(keep, self.potential, other.potential),
            torch.where(keep[:, None], self.gradient, other.gradient),
        )

    def followed_by(self, other: "State") -> "State":
        return State(*(torch.cat(parts) for parts in zip(self, other)))


def state_at(potential: Evaluate, metric: Metric, position: Tensor) -> State:
    value, gradient = potential(position)
    return State(position, value, metric.pull_back(gradient))


def energy(state: State, momentum: Tensor) -> Tensor:
    return torch.add(state.potential, torch.linalg.vecdot(momentum, momentum), alpha=0.5)


def leapfrog(
    potential: Evaluate, metric: Metric, state: State, momentum: Tensor, step_size: Tensor
) -> tuple[State, Tensor]:
    """One step, at the cost of one gradient. `step_size` has shape ``[B, 1]``."""
    momentum = torch.addcmul(momentum, step_size, state.gradient, value=-0.5)
    position = torch.addcmul(state.position, step_size, metric.colour(momentum))
    state = state_at(potential, metric, position)
    return state, torch.addcmul(momentum, step_size, state.gradient, value=-0.5)


def advance(
    potential: Evaluate,
    metric: Metric,
    velocity: Tensor,
    step_size: Tensor,
    restart_velocity: Tensor,
    restarts: Tensor,
    restart_position: Tensor,
    position: Tensor,
    *next_point: Tensor,
) -> tuple[Tensor]:
    """`leapfrog` for a stored trajectory, in plain tensors, so that it can be compiled whole.

    A velocity is the momentum half a step ahead, which saves reading the last gradient. Rows marked
    in `restarts` ``[B, 1]`` jump first. It fills `next_point`, and returns the next velocity.
    """
    position = torch.where(restarts, restart_position, position)
    velocity = torch.where(restarts, restart_velocity, velocity)
    state = state_at(potential, metric, torch.addcmul(position, step_size, metric.colour(velocity)))
    # In this order the compiler does both in one loop.
    next_velocity = torch.addcmul(velocity, step_size, state.gradient, value=-1)
    store(state, torch.addcmul(velocity, step_size, state.gradient, value=-0.5), next_point)
    return (next_velocity,)


def store(state: State, momentum: Tensor, point: Sequence[Tensor]) -> None:
    """Fill a `point` of a trajectory: its position, gradient, potential and energy."""
    values = state.position, state.gradient, state.potential, energy(state, momentum)
    for slot, value in zip(point, values):
        slot.copy_(value)

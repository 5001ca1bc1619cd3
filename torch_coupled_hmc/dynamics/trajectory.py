"""Whole trajectories, kept so that a point can be chosen afterwards."""

from typing import NamedTuple

import torch
from torch import Tensor

from .leapfrog import Evaluate, State, energy, leapfrog, state_at
from .metric import Metric


class Trajectory(NamedTuple):
    """K points for each chain, in the order in which they were computed, the start first."""

    positions: Tensor  # [K, B, d]
    gradients: Tensor  # [K, B, d]
    potentials: Tensor  # [K, B]
    energies: Tensor  # [K, B]
    momenta: list[Tensor]  # K of [B, d], for one-way trajectories

    def at(self, index: Tensor) -> State:
        each = torch.arange(len(index), device=index.device)
        parts = (self.positions, self.potentials, self.gradients)
        return State(*(part[index, each] for part in parts))


def bytes_per_chain(num_points: int, position: Tensor) -> int:
    """Roughly the peak of a transition: positions, gradients, a copy for costs, and temporaries."""
    return (3 * num_points + 16) * (position.shape[-1] + 2) * position.element_size()


class Dynamics:
    """A potential under a metric. A trajectory is valid until the next one is asked for."""

    def __init__(self, potential: Evaluate, metric: Metric) -> None:
        self.potential = potential
        self.metric = metric
        self._workspace: Tensor | None = None

    def state_at(self, position: Tensor) -> State:
        return state_at(self.potential, self.metric, position)

    def leapfrog(self, state: State, momentum: Tensor, step_size: Tensor) -> tuple[State, Tensor]:
        return leapfrog(self.potential, self.metric, state, momentum, step_size)

    def trajectory(
        self,
        start: State,
        momentum: Tensor,
        step_size: Tensor,
        num_steps: int,
        num_forward: Tensor | None = None,
    ) -> Trajectory:
        """Take `num_steps` steps: forward, or `num_forward` forward and the others backward.

        A row that has gone forward far enough jumps back to its start with the momentum negated,
        so that all rows share each gradient call.
        """
        positions, gradients = self._buffers(num_steps + 1, start.position)
        positions[0], gradients[0] = start.position, start.gradient
        potentials, energies, momenta = [start.potential], [energy(start, momentum)], [momentum]
        state, backward = start, -momentum
        if num_forward is not None:
            turns = torch.arange(num_steps, device=momentum.device)[:, None] == num_forward
        for step in range(num_steps):
            if num_forward is not None:
                state = start.where(turns[step], state)
                momentum = torch.where(turns[step, :, None], backward, momentum)
            state, momentum = self.leapfrog(state, momentum, step_size)
            positions[step + 1], gradients[step + 1] = state.position, state.gradient
            potentials.append(state.potential)
            energies.append(energy(state, momentum))
            if num_forward is None:
                momenta.append(momentum)
        return Trajectory(
            positions, gradients, torch.stack(potentials), torch.stack(energies), momenta
        )

    def _buffers(self, num_points: int, like: Tensor) -> Tensor:
        """Reused, because touching fresh memory costs more than a cheap gradient."""
        size = 2 * num_points * like.numel()
        if self._workspace is None or len(self._workspace) < size:
            self._workspace = None
            self._workspace = like.new_empty(size)
        return self._workspace[:size].view(2, num_points, *like.shape)

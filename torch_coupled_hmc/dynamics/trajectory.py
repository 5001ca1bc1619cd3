"""Whole trajectories, kept so that a point can be chosen afterwards."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from .leapfrog import Advance, Evaluate, State, advance, energy, leapfrog, state_at
from .metric import Metric


class Trajectory(NamedTuple):
    """K points for each chain, in the order in which they were computed, the start first."""

    positions: Tensor  # [K, B, d]
    gradients: Tensor  # [K, B, d]
    potentials: Tensor  # [K, B]
    energies: Tensor  # [K, B]
    momenta: list[Tensor]  # K of [B, d], for one-way trajectories

    def at(self, index: Tensor) -> State:
        rows = index * len(index) + torch.arange(len(index), device=index.device)
        parts = (self.positions, self.potentials, self.gradients)
        return State(*(part.flatten(0, 1).index_select(0, rows) for part in parts))


def bytes_per_chain(num_points: int, position: Tensor) -> int:
    """Roughly the peak of a transition: positions, gradients, a copy for costs, and temporaries."""
    return (3 * num_points + 16) * (position.shape[-1] + 2) * position.element_size()


class Dynamics:
    """A potential under a metric. A trajectory is valid until the next one is asked for.

    `fused` is `advance` for this potential and metric, compiled.
    """

    def __init__(self, potential: Evaluate, metric: Metric, fused: Advance | None = None) -> None:
        self.potential = potential
        self.metric = metric
        self._fused = fused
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
        slots = list(zip(positions.unbind(), gradients.unbind()))
        restart = (start.position.contiguous(), start.gradient.contiguous(), -momentum)
        steps = torch.arange(num_steps, device=momentum.device)[:, None, None]
        is_one_way = num_forward is None
        if num_forward is None:
            num_forward = steps.new_full((len(momentum),), num_steps)
        turns = steps == num_forward[:, None]
        step = self._fused or functools.partial(advance, self.potential, self.metric)
        for turn, here, there in zip(turns.unbind(), slots, slots[1:]):
            momentum, potential, total = step(momentum, step_size, turn, *restart, *here, *there)
            potentials.append(potential)
            energies.append(total)
            if is_one_way:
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

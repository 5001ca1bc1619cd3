"""Whole trajectories, kept so that a point can be chosen afterwards."""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..compiler import stage
from ..potentials.potential import Potential
from .leapfrog import Evaluate, Slot, State, advance, leapfrog, state_at
from .metric import Metric
from .workspace import Workspaces, in_blocks


class Trajectory(NamedTuple):
    """K points for each chain, in the order in which they were computed, the start first."""

    positions: Tensor  # [K, B, d]
    gradients: Tensor  # [K, B, d]
    potentials: Tensor  # [K, B]
    energies: Tensor  # [K, B]
    momenta: Tensor | None = None  # [K - 1, B, d], after the start, for one-way trajectories

    def at(self, index: Tensor) -> State:
        return _pick(index, State(self.positions, self.potentials, self.gradients))


@stage(points=1)
def _pick(index: Tensor, points: State) -> State:
    count = index.shape[0]
    rows = index * count + torch.arange(count, device=index.device)
    return State(*(part.flatten(0, 1).index_select(0, rows) for part in points))


def bytes_per_chain(num_points: int, position: Tensor) -> int:
    """Roughly the peak of a transition: positions, gradients, a copy for costs, and temporaries."""
    return (3 * num_points + 16) * (position.shape[-1] + 2) * position.element_size()


class Dynamics:
    """A potential under a metric. A trajectory is valid until the next one is asked for.

    With `fuses`, each leapfrog update is compiled along with the gradient, if that is compiled.
    """

    def __init__(self, potential: Evaluate, metric: Metric, fuses: bool = False) -> None:
        self.potential, self.metric, self.fused = potential, metric, None
        if fuses and isinstance(potential, Potential):
            self.fused = potential.fuse(advance, metric, at="position")
        self._advance = self.fused or functools.partial(advance, potential, metric)
        self._workspaces = Workspaces(self.fused.max_points if self.fused else math.inf)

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
        workspace = self._workspaces.get(num_steps, start.position)
        if num_forward is None:
            workspace.turns.zero_()
        else:
            torch.eq(workspace.steps, num_forward, out=workspace.turns)
        launch = step_size, *_launch(momentum, step_size, start, workspace.start)
        launches = in_blocks(len(workspace.blocks), 0, *map(Tensor.contiguous, launch))
        velocities: list[list[Tensor]] = []
        for block, (size, velocity, backward) in zip(workspace.blocks, launches):
            velocities.append([])
            for arguments in block:
                velocity = self._advance(velocity, size, backward, *arguments)
                if num_forward is None:
                    velocities[-1].append(velocity)
        if self.fused and isinstance(self.potential, Potential):
            self.potential.num_gradients += num_steps * step_size.shape[0]
        trajectory = Trajectory(*workspace.parts)
        if num_forward is not None:
            return trajectory
        ahead = torch.cat([torch.stack(block) for block in velocities], 1)
        momenta = ahead.addcmul_(step_size, trajectory.gradients[1:], value=0.5)
        return trajectory._replace(momenta=momenta)


@stage()
def _launch(momentum: Tensor, step_size: Tensor, start: State, slot: Slot) -> tuple[Tensor, Tensor]:
    """Fill a trajectory's first point, and return the first velocity forward and backward."""
    slot.fill(start, momentum)
    kick = -0.5 * step_size * start.gradient
    return kick + momentum, kick - momentum

"""Whole trajectories, kept so that a point can be chosen afterwards."""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..compiler.fusing import Fused
from ..compiler.stages import stage
from .leapfrog import Evaluate, State, advance, leapfrog, state_at, store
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
        return State(*_pick(index, self.positions, self.potentials, self.gradients))


@stage(0, 1, 1, 1)
def _pick(index: Tensor, *parts: Tensor) -> list[Tensor]:
    count = index.shape[0]
    rows = index * count + torch.arange(count, device=index.device)
    return [part.flatten(0, 1).index_select(0, rows) for part in parts]


def bytes_per_chain(num_points: int, position: Tensor) -> int:
    """Roughly the peak of a transition: positions, gradients, a copy for costs, and temporaries."""
    return (3 * num_points + 16) * (position.shape[-1] + 2) * position.element_size()


class Dynamics:
    """A potential under a metric. A trajectory is valid until the next one is asked for.

    `fused` is `advance` for this potential and metric, compiled.
    """

    def __init__(self, potential: Evaluate, metric: Metric, fused: Fused | None = None) -> None:
        self.potential = potential
        self.metric = metric
        self._advance = fused.call if fused else functools.partial(advance, potential, metric)
        self._workspaces = Workspaces(fused.max_points if fused else math.inf)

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
        launch = step_size, *_launch(momentum, step_size, *start, *workspace.start)
        launches = in_blocks(len(workspace.blocks), 0, *map(Tensor.contiguous, launch))
        velocities: list[list[Tensor]] = []
        for block, (size, velocity, backward) in zip(workspace.blocks, launches):
            velocities.append([])
            for arguments in block:
                (velocity,) = self._advance(velocity, size, backward, *arguments)
                if num_forward is None:
                    velocities[-1].append(velocity)
        trajectory = Trajectory(*workspace.parts)
        if num_forward is not None:
            return trajectory
        ahead = torch.cat([torch.stack(block) for block in velocities], 1)
        momenta = ahead.addcmul_(step_size, trajectory.gradients[1:], value=0.5)
        return trajectory._replace(momenta=momenta)


@stage(*[0] * 9)
def _launch(momentum: Tensor, step_size: Tensor, *tensors: Tensor) -> tuple[Tensor, Tensor]:
    """From a state, fill a trajectory's first point. Returns the first velocity each way."""
    start = State(*tensors[:3])
    store(start, momentum, tensors[3:])
    kick = -0.5 * step_size * start.gradient
    return kick + momentum, kick - momentum

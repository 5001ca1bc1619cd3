"""Whole trajectories, kept so that a point can be chosen afterwards."""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..potentials.fusing import Fused
from .leapfrog import Evaluate, State, advance, leapfrog, state_at, store
from .metric import Metric
from .stages import stage

# Rows go through all their steps in blocks that stay in the processor's cache. A block is never
# so small that the model's matrix products would wait for the matrix instead.
_BLOCK_ELEMENTS, _MIN_BLOCK_ROWS = 2**17, 128
# Enough for every size of block in a NUTS tree.
_MAX_WORKSPACES = 8


class Trajectory(NamedTuple):
    """K points for each chain, in the order in which they were computed, the start first."""

    positions: Tensor  # [K, B, d]
    gradients: Tensor  # [K, B, d]
    potentials: Tensor  # [K, B]
    energies: Tensor  # [K, B]
    momenta: list[Tensor]  # K of [B, d], for one-way trajectories

    def at(self, index: Tensor) -> State:
        return State(*_pick(index, self.positions, self.potentials, self.gradients))


@stage(0, 1, 1, 1)
def _pick(index: Tensor, *parts: Tensor) -> list[Tensor]:
    count = index.shape[0]
    rows = index * count + torch.arange(count, device=index.device)
    return [part.flatten(0, 1).index_select(0, rows) for part in parts]


@stage(*[0] * 8)
def _launch(momentum: Tensor, *tensors: Tensor) -> tuple[Tensor]:
    """From a state, fill a trajectory's first point. Returns the momentum for the way back."""
    start = State(*tensors[:3])
    store(start, momentum, tensors[3:])
    return (-momentum,)


def bytes_per_chain(num_points: int, position: Tensor) -> int:
    """Roughly the peak of a transition: positions, gradients, a copy for costs, and temporaries."""
    return (3 * num_points + 16) * (position.shape[-1] + 2) * position.element_size()


class _Workspace:
    """A trajectory's memory, and each step's views of it, which are dearer than a small step."""

    def __init__(self, memory: Tensor, num_steps: int, like: Tensor, num_blocks: int) -> None:
        points, numbers = memory.tensor_split([2 * (num_steps + 1) * like.numel()])
        positions, gradients = points.view(2, num_steps + 1, *like.shape)
        potentials, energies = numbers.view(2, num_steps + 1, len(like))
        self.parts = positions, gradients, potentials, energies
        self.start = [part[0] for part in self.parts]
        self.steps = torch.arange(num_steps, device=like.device)[:, None]
        self.turns = like.new_empty(num_steps, len(like), dtype=torch.bool)
        splits = (part.tensor_split(num_blocks, 1) for part in (self.turns[..., None], *self.parts))
        self.blocks = [self._arguments(*block) for block in zip(*splits)]

    @staticmethod
    def _arguments(turns: Tensor, *parts: Tensor) -> list[tuple[Tensor, ...]]:
        slots = list(zip(*(part.unbind() for part in parts)))
        return [
            (turn, *slots[0][:2], *here[:2], *there)
            for turn, here, there in zip(turns.unbind(), slots, slots[1:])
        ]


class Dynamics:
    """A potential under a metric. A trajectory is valid until the next one is asked for.

    `fused` is `advance` for this potential and metric, compiled.
    """

    def __init__(self, potential: Evaluate, metric: Metric, fused: Fused | None = None) -> None:
        self.potential = potential
        self.metric = metric
        self._fused = fused
        self._memory: Tensor | None = None
        self._workspaces: dict[tuple[int, torch.Size], _Workspace] = {}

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
        momentum, step_size = momentum.contiguous(), step_size.contiguous()
        workspace = self._workspace_for(num_steps, start.position)
        (reverse,) = _launch(momentum, *start, *workspace.start)
        is_one_way = num_forward is None
        if num_forward is None:
            workspace.turns.zero_()
        else:
            torch.eq(workspace.steps, num_forward, out=workspace.turns)
        fused = self._fused
        step = fused.call if fused else functools.partial(advance, self.potential, self.metric)
        launches = _in_blocks(len(workspace.blocks), momentum, step_size, reverse)
        momenta = []
        for block, (moving, size, reverse) in zip(workspace.blocks, launches):
            momenta.append([moving])
            for arguments in block:
                (moving,) = step(moving, size, reverse, *arguments)
                if is_one_way:
                    momenta[-1].append(moving)
        joined = momenta[0] if len(momenta) == 1 else [torch.cat(each) for each in zip(*momenta)]
        return Trajectory(*workspace.parts, joined if is_one_way else [])

    def _workspace_for(self, num_steps: int, like: Tensor) -> _Workspace:
        """Reused, because touching fresh memory costs more than a cheap gradient."""
        key = num_steps, like.shape
        if key not in self._workspaces:
            size = 2 * (num_steps + 1) * (like.numel() + len(like))
            if self._memory is None or len(self._memory) < size:
                self._memory, self._workspaces = None, {}
                self._memory = like.new_empty(size)
            elif len(self._workspaces) == _MAX_WORKSPACES:
                self._workspaces = {}
            rows = len(like) if self._fused is None else self._fused.max_points
            if like.is_cpu:
                rows = min(rows, max(_BLOCK_ELEMENTS // like.shape[1], _MIN_BLOCK_ROWS))
            num_blocks = math.ceil(len(like) / rows)
            self._workspaces[key] = _Workspace(self._memory[:size], num_steps, like, num_blocks)
        return self._workspaces[key]


def _in_blocks(count: int, *tensors: Tensor) -> list[tuple[Tensor, ...]]:
    return [tensors] if count == 1 else list(zip(*(each.tensor_split(count) for each in tensors)))

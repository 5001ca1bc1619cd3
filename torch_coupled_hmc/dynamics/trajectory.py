"""Whole trajectories, kept so that a point can be chosen afterwards."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..compiler import FusedStep, Scan
from ..potentials.potential import Potential
from .leapfrog import (
    END_KICK,
    LEAPFROG_KICK,
    Evaluate,
    State,
    advance,
    energy,
    leapfrog,
    state_at,
)
from .metric import Metric
from .workspace import Workspace, Workspaces, in_blocks

# An arbitrary allowance for a transition's temporaries, counted in points.
_NUM_TEMPORARIES = 16


class Trajectory(NamedTuple):
    """K points for each chain, in the order in which they were computed, the start first."""

    positions: Tensor  # [K, B, d]
    gradients: Tensor  # [K, B, d]
    potentials: Tensor  # [K, B]
    energies: Tensor  # [K, B]
    momenta: Tensor | None = None  # [K - 1, B, d], after the start, for one-way trajectories

    @property
    def points(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """All but the momenta, in the order of a `Slot`."""
        return self.positions, self.gradients, self.potentials, self.energies

    def at(self, index: Tensor) -> State:
        """Return the state at each chain's own `index` ``[B]``."""
        count = index.shape[0]
        rows = index * count + torch.arange(count, device=index.device)
        parts = self.positions, self.potentials, self.gradients
        return State(*(part.flatten(0, 1).index_select(0, rows) for part in parts))


class Launch(NamedTuple):
    """All that the leapfrog steps of a trajectory start from. `advance` explains the velocities."""

    position: Tensor
    gradient: Tensor
    potential: Tensor
    energy: Tensor
    velocity: Tensor
    backward_velocity: Tensor
    step_size: Tensor  # [B, 1]
    steps_to_turn: Tensor  # [B, 1], negative for a row that only goes forward

    @property
    def first_point(self) -> tuple[Tensor, ...]:
        """In the order of a `Slot`, and of a `Trajectory`."""
        return self.position, self.gradient, self.potential, self.energy

    @property
    def scan_inputs(self) -> tuple[Tensor, ...]:
        """The tensors that `advance_counting` takes."""
        carried = self.position, self.velocity, self.steps_to_turn
        return *carried, self.step_size, self.position, self.backward_velocity


def bytes_per_chain(num_points: int, position: Tensor) -> int:
    """Return roughly the peak memory that a transition takes for one chain."""
    # Each point has a position, a gradient, and a copy for the coupling's costs.
    num_vectors = 3 * num_points + _NUM_TEMPORARIES
    return num_vectors * (position.shape[-1] + 2) * position.element_size()


class FusedLeapfrog(NamedTuple):
    """Leapfrog updates in one piece with a potential, which does not see or count their gradients.

    Attributes:
        step: `advance`, compiled by Inductor.
        scan: `advance_counting`, compiled in lanes.
    """

    potential: Potential
    step: FusedStep | None = None
    scan: Scan | None = None


class Dynamics:
    """A potential under a metric. A trajectory is valid until the next one is asked for.

    Attributes:
        num_stages: The gradients from one point of a `trajectory` to the next: 1 or 2. Any `fused`
            steps must be of that kind.
    """

    def __init__(
        self,
        potential: Evaluate,
        metric: Metric,
        fused: FusedLeapfrog | None = None,
        num_stages: int = 1,
    ) -> None:
        self.potential = potential
        self.metric = metric
        self.fused = fused
        self.num_stages = num_stages
        self._kick = END_KICK if num_stages == 2 else LEAPFROG_KICK
        self._advance: Callable[..., Tensor] = functools.partial(
            advance, potential, metric, is_two_stage=num_stages == 2
        )
        self._workspaces = Workspaces(math.inf)
        if fused is not None and fused.step is not None:
            self._advance = fused.step
            self._workspaces = Workspaces(fused.step.max_points)

    @property
    def fused_steps(self) -> list[FusedStep | Scan]:
        """The fused steps in use, which must be audited beside the potential."""
        if self.fused is None:
            return []
        return [step for step in (self.fused.step, self.fused.scan) if step is not None]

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
        if num_forward is None:
            steps_to_turn = torch.full_like(step_size, -1)
        else:
            steps_to_turn = num_forward[:, None].to(step_size.dtype)
        kick = -self._kick * step_size * start.gradient
        launch = Launch(
            position=start.position,
            gradient=start.gradient,
            potential=start.potential,
            energy=energy(start, momentum),
            velocity=kick + momentum,
            backward_velocity=kick - momentum,
            step_size=step_size,
            steps_to_turn=steps_to_turn,
        )
        if num_forward is not None:
            return self.integrate(launch, num_steps)
        velocities = momentum.new_empty(num_steps, *momentum.shape)
        trajectory = self.integrate(launch, num_steps, velocities)
        momenta = velocities.addcmul_(step_size, trajectory.gradients[1:], value=self._kick)
        return trajectory._replace(momenta=momenta)

    def integrate(
        self, launch: Launch, num_steps: int, velocities: Tensor | None = None
    ) -> Trajectory:
        """Take the leapfrog steps of a trajectory, and fill `velocities` ``[L, B, d]`` if given."""
        workspace = self._workspaces.get(num_steps, launch.position)
        for memory, part in zip(workspace.start, launch.first_point):
            memory.copy_(part)
        num_gradients = self.num_stages * num_steps * launch.position.shape[0]
        fused = self.fused
        if fused is not None and fused.scan is not None and fused.scan.is_current:
            fused.scan(launch.scan_inputs, [*workspace.later_parts, velocities], num_steps)
            fused.potential.num_gradients += num_gradients
        else:
            self._step_by_step(workspace, launch, velocities)
            if fused is not None and fused.step is not None:
                fused.potential.num_gradients += num_gradients
        return Trajectory(*workspace.parts)

    def _step_by_step(
        self, workspace: Workspace, launch: Launch, velocities: Tensor | None
    ) -> None:
        """Fill the workspace, and any `velocities`, by one call of `advance` for each step."""
        torch.eq(workspace.steps, launch.steps_to_turn.T, out=workspace.turns)
        parts = launch.step_size, launch.velocity, launch.backward_velocity
        launches = in_blocks(len(workspace.blocks), 0, *map(Tensor.contiguous, parts))
        first = 0
        for block, (step_size, velocity, backward) in zip(workspace.blocks, launches):
            rows = slice(first, first + step_size.shape[0])
            first = rows.stop
            for step, arguments in enumerate(block):
                velocity = self._advance(velocity, step_size, backward, *arguments)
                if velocities is not None:
                    velocities[step, rows] = velocity

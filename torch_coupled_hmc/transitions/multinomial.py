"""Multinomial HMC: a trajectory through the current point, and one point of it by weight."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from ..couplings.discrete import index_at
from ..couplings.indices import Coupling
from ..dynamics.leapfrog import State
from ..dynamics.trajectory import Dynamics
from ..randomness import integers
from .move import Capabilities
from .records import MAX_ENERGY_ERROR, Info, Pairing, WeightedPoints
from .selection import far_half, follow_leaders, normalised


class Choice(NamedTuple):
    """Each row's point, drawn as if no row followed another. K counts the points."""

    time: Tensor  # [B], from the backward end
    point: Tensor  # [B], its index in the trajectory
    chances: Tensor  # [B, K], of each time
    index_by_time: Tensor  # [B, K]
    weights: Tensor  # [K, B], exp(-energy) of each index, normalised
    acceptance: Tensor
    is_divergent: Tensor


@dataclass(frozen=True)
class Multinomial:
    """The `HamiltonianMove` that draws one point of a trajectory by its weight.

    Attributes:
        coupling: How a follower's point depends on its leader's point.
        prefers_far: Whether points far from the start are favoured, as by `far_half`.
    """

    capabilities: ClassVar[Capabilities] = Capabilities(
        weighs_points=True, stores_trajectory=True, has_fixed_shapes=True, takes_two_stages=True
    )

    coupling: Coupling
    prefers_far: bool = False

    def __call__(
        self,
        dynamics: Dynamics,
        state: State,
        momentum: Tensor,
        step_size: Tensor,
        num_steps: int,
        pairing: Pairing,
    ) -> tuple[State, Info]:
        # A pair shares its split of the steps, so that its two trajectories line up in time.
        num_forward = pairing.share(integers(num_steps + 1, pairing.num_free, pairing.generator))
        trajectory = dynamics.trajectory(state, momentum, step_size, num_steps, num_forward)

        # Each chain draws a point with probability proportional to exp(-energy).
        place = pairing.shared_uniform(step_size) if self.prefers_far else None
        level = pairing.shared_uniform(step_size.double())
        choice = _choose(num_forward, trajectory.energies, level, place)
        index = choice.point
        visited = WeightedPoints(trajectory.positions, choice.weights)

        # A follower draws again, from the coupling's plan given its leader's point.
        if pairing.has_followers:
            time = follow_leaders(
                self.coupling,
                dynamics.metric,
                trajectory.positions,
                choice.chances,
                choice.index_by_time,
                choice.time,
                pairing,
            )
            index = choice.index_by_time.gather(1, time[:, None])[:, 0]
        return trajectory.at(index), Info(choice.acceptance, choice.is_divergent, visited)

    def points_held(self, num_steps: int) -> int:
        return num_steps + 1


def _choose(num_forward: Tensor, energies: Tensor, level: Tensor, place: Tensor | None) -> Choice:
    """Draw a point of each row's trajectory, and return it with the weights and diagnostics.

    `level` and `place` are uniform draws. With a `place`, far points are preferred.
    """
    indices = torch.arange(len(energies), device=energies.device)
    log_weights = _log_weights(energies, indices[:, None], num_forward)
    weights = normalised(log_weights)

    num_forward = num_forward[:, None]
    num_backward = len(energies) - 1 - num_forward
    offsets = indices - num_backward
    index_by_time = torch.where(offsets >= 0, offsets, num_forward - offsets)
    chances = weights.T.gather(1, index_by_time)
    if place is not None:
        chances = far_half(chances, num_backward, place)
    time = index_at(chances, level)
    index = index_by_time.gather(1, time[:, None])[:, 0]

    # Points beyond the support are left out: no step size would make them fewer.
    num_finite = log_weights[1:].isfinite().sum(0, dtype=energies.dtype).clamp(min=1)
    acceptance = log_weights[1:].clamp(max=0).exp().sum(0) / num_finite
    is_divergent = log_weights.amin(0) < -MAX_ENERGY_ERROR
    return Choice(
        time=time,
        point=index,
        chances=chances,
        index_by_time=index_by_time,
        weights=weights,
        acceptance=acceptance,
        is_divergent=is_divergent,
    )


def _log_weights(energies: Tensor, indices: Tensor, num_forward: Tensor) -> Tensor:
    """Return the log weight ``[K, B]`` of each point, relative to the start.

    A point of non-finite energy has no weight, nor has any beyond it in the same direction.
    """
    log_weights = energies[0] - energies
    indices = indices.to(energies.dtype)
    num_forward = num_forward.to(energies.dtype)
    failures = torch.where(log_weights.isfinite(), torch.inf, indices)
    is_backward = indices > num_forward
    first_backward = failures.where(is_backward, torch.inf).amin(0)
    first_failure = torch.where(is_backward, first_backward, failures.amin(0))
    return log_weights.masked_fill(indices >= first_failure, -torch.inf)

"""Multinomial HMC: a trajectory through the current point, and one point of it by weight."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..compiler.stages import stage
from ..couplings.discrete import index_at
from ..couplings.indices import Coupling
from ..dynamics.leapfrog import State
from ..dynamics.trajectory import Dynamics
from ..randomness import integers
from .records import MAX_ENERGY_ERROR, Info, Pairing, WeightedPoints
from .selection import far_half, follow_leaders, normalised


@dataclass(frozen=True)
class Multinomial:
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
        num_forward = pairing.share(integers(num_steps + 1, pairing.num_free, pairing.generator))
        trajectory = dynamics.trajectory(state, momentum, step_size, num_steps, num_forward)
        place = [pairing.shared_uniform(step_size)] if self.prefers_far else []
        level = pairing.shared_uniform(step_size.double())
        chosen, index, weights, in_time_order, as_computed, acceptance, is_divergent = _draw_alone(
            num_forward, trajectory.energies, level, *place
        )
        visited = WeightedPoints(trajectory.positions, as_computed)
        if pairing.has_followers:
            chosen = follow_leaders(
                self.coupling,
                dynamics.metric,
                visited.positions,
                weights,
                in_time_order,
                chosen,
                pairing,
            )
            index = in_time_order.gather(1, chosen[:, None])[:, 0]
        return trajectory.at(index), Info(acceptance, is_divergent, visited)

    def points_held(self, num_steps: int) -> int:
        return num_steps + 1


@stage(0, 1, 0, 0)
def _draw_alone(
    num_forward: Tensor, energies: Tensor, level: Tensor, place: Tensor | None = None
) -> tuple[Tensor, ...]:
    """Choose a point for every row as if it were free. With a `place`, prefer far ones."""
    indices = torch.arange(len(energies), device=energies.device)
    log_weights = _log_weights(energies, indices[:, None], num_forward)
    as_computed = normalised(log_weights)

    num_forward = num_forward[:, None]
    num_backward = len(energies) - 1 - num_forward
    times = indices - num_backward
    in_time_order = torch.where(times >= 0, times, num_forward - times)
    weights = as_computed.T.gather(1, in_time_order)
    if place is not None:
        weights = far_half(weights, num_backward, place)
    chosen = index_at(weights, level)
    index = in_time_order.gather(1, chosen[:, None])[:, 0]

    # Points beyond the support are left out: no step size would make them fewer.
    num_finite = log_weights[1:].isfinite().sum(0, dtype=energies.dtype).clamp(min=1)
    acceptance = log_weights[1:].clamp(max=0).exp().sum(0) / num_finite
    is_divergent = log_weights.amin(0) < -MAX_ENERGY_ERROR
    return chosen, index, weights, in_time_order, as_computed, acceptance, is_divergent


def _log_weights(energies: Tensor, indices: Tensor, num_forward: Tensor) -> Tensor:
    """A point of non-finite energy has no weight, nor has any beyond it in the same direction."""
    log_weights = energies[0] - energies
    indices, num_forward = indices.to(energies.dtype), num_forward.to(energies.dtype)
    failures = torch.where(log_weights.isfinite(), torch.inf, indices)
    is_backward = indices > num_forward
    first_backward = failures.where(is_backward, torch.inf).amin(0)
    first_failure = torch.where(is_backward, first_backward, failures.amin(0))
    return log_weights.masked_fill(indices >= first_failure, -torch.inf)

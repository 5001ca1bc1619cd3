"""Multinomial HMC: a trajectory through the current point, and one point of it by weight."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..couplings.indices import Coupling
from ..dynamics.leapfrog import State
from ..dynamics.trajectory import Dynamics
from ..randomness import integers
from .records import MAX_ENERGY_ERROR, Info, Pairing, WeightedPoints, acceptance_probability
from .selection import choose_points, far_half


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
        indices = torch.arange(num_steps + 1, device=momentum.device)
        log_weights = _log_weights(trajectory.energies, indices[:, None] > num_forward, num_forward)
        visited = WeightedPoints(trajectory.positions, log_weights.softmax(0))

        num_backward = num_steps - num_forward[:, None]
        times = indices - num_backward
        in_time_order = torch.where(times >= 0, times, num_forward[:, None] - times)
        weights = visited.weights.T.gather(1, in_time_order)
        if self.prefers_far:
            weights = far_half(weights, num_backward, pairing.shared_uniform(step_size))
        chosen = choose_points(
            self.coupling, dynamics.metric, visited.positions, weights, in_time_order, pairing
        )

        # Points beyond the support are left out: no step size would make them fewer.
        num_finite = log_weights[1:].isfinite().sum(0).clamp(min=1)
        acceptance = acceptance_probability(log_weights[1:]).sum(0) / num_finite
        is_divergent = log_weights.amin(0) < -MAX_ENERGY_ERROR
        return trajectory.at(chosen), Info(acceptance, is_divergent, visited)

    def points_held(self, num_steps: int) -> int:
        return num_steps + 1


def _log_weights(energies: Tensor, is_backward: Tensor, num_forward: Tensor) -> Tensor:
    """A point of non-finite energy has no weight, nor has any beyond it in the same direction."""
    log_weights = energies[0] - energies
    failures = (~log_weights.isfinite()).cumsum(0)
    forward_failures = failures.gather(0, num_forward[None])
    return log_weights.masked_fill(failures > is_backward * forward_failures, -torch.inf)

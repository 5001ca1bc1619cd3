"""Compile the leapfrog update together with the gradient."""

import torch
from torch import Tensor

from ..compiler.fusing import Fused
from ..potentials.potential import Potential
from ..randomness import make_generator, normal
from .leapfrog import advance, state_at
from .metric import Metric


def fused_advance(potential: Potential, metric: Metric) -> Fused | None:
    """`advance` under `metric`, if the potential is compiled and can be fused."""

    def examples(points: Tensor) -> list[Tensor]:
        rows = torch.arange(len(points), device=points.device)
        position, value, gradient = state_at(potential.batched, metric, points)
        velocity = normal(position, make_generator(0, points.device))
        step_size = 1e-3 / (1 + gradient.norm(dim=1, keepdim=True))
        # Copies, or the compiler would take two arguments for one.
        slots = map(torch.clone, [position.flip(0), position, position, gradient, value, value])
        return [velocity, step_size, -velocity, rows[:, None] % 2 == 0, *slots]

    return potential.fuse(advance, metric, examples)

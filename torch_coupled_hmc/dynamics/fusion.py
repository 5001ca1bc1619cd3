"""Compile the leapfrog update together with the gradient."""

import functools

import torch
from torch import Tensor

from ..potentials.fusing import Fused
from ..potentials.potential import Potential
from ..randomness import make_generator, normal
from .leapfrog import Evaluate, advance, state_at
from .metric import Metric


def fused_advance(potential: Potential, metric: Metric, probes: Tensor) -> Fused | None:
    """`advance` under `metric`, if the potential is compiled and can be fused."""

    def examples(num_rows: int) -> list[Tensor]:
        rows = torch.arange(num_rows, device=probes.device)
        position, value, gradient = state_at(potential.batched, metric, probes[rows % len(probes)])
        momentum = normal(position, make_generator(0, probes.device))
        step_size = 1e-3 / (1 + gradient.norm(dim=1, keepdim=True))
        points = [position, gradient] * 3 + [value] * 2
        # Copies, or the compiler would take two arguments for one.
        return [momentum, step_size, -momentum, rows[:, None] % 2 == 0, *map(torch.clone, points)]

    return potential.fuse(metric, functools.partial(_advance_under, metric), examples)


def _advance_under(metric: Metric, evaluate: Evaluate, *tensors: Tensor) -> tuple[Tensor, ...]:
    return advance(evaluate, metric, *tensors)

"""Descend by the signs of the gradient, with a step for each coordinate of each point.

This is Rprop (Riedmiller and Braun 1993). It needs no common scale, so it finds the peak of a
product of heavy-tailed spikes, where a chain stops as soon as one coordinate has fallen in.
Unlike `torch.optim.Rprop`, it steps back from a point that has no density.
"""

import torch
from torch import Tensor

from ...dynamics.leapfrog import Evaluate
from .. import thresholds


def peaks_from(
    potential: Evaluate,
    points: Tensor,
    first_steps: Tensor,
    num_steps: int = thresholds.RPROP_STEPS,
) -> Tensor:
    """Return where each of the `points`, which must have a density, comes to rest."""
    steps = first_steps.expand_as(points)
    signs = potential(points)[1].sign()
    for _ in range(num_steps):
        tried = points - steps * signs
        heights, gradients = potential(tried)
        is_valid = (heights.isfinite() & gradients.isfinite().all(1))[:, None]
        goes_on = is_valid & (gradients.sign() == signs)
        steps = torch.where(
            goes_on, thresholds.RPROP_GROWTH * steps, thresholds.RPROP_SHRINKAGE * steps
        )
        points = torch.where(is_valid, tried, points)
        signs = torch.where(is_valid, gradients.sign(), signs)
    return points

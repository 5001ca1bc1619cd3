"""The reflection-maximal coupling of two Gaussians with the same covariance."""

import torch
from torch import Generator, Tensor

from ..randomness import uniform
from .discrete import ratio


def reflect_or_shift(noise: Tensor, shift: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
    """From standard normal rows `noise`, make others that equal ``noise + shift`` when they can.

    Returns the new standard normal rows, and which of them are shifted. The others are `noise`
    mirrored in the plane normal to `shift`.
    """
    along = (noise * shift).sum(1)
    squared_length = shift.square().sum(1)
    is_shifted = uniform(along, generator).log() <= -along - squared_length / 2
    factor = torch.where(is_shifted, 1, -2 * ratio(along, squared_length))
    # A shift too long to square is never taken, and leaves the noise as it is.
    return noise + (factor[:, None] * shift).nan_to_num(0, 0, 0), is_shifted

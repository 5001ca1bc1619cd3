"""What a function does where the chains may not have been, from its values at the landmarks."""

from typing import NamedTuple

import torch
from torch import Tensor

from .landmarks import LOG_AXIS_RATIO, Landmarks

# A constant that is computed, like the sum of a simplex, wavers by a few units in the last place.
_ROUNDING_UNITS = 8
# The nearest change alone may be tiny, as that of max(x - 4, 0) is at 4.001.
_NUM_NEAREST_CHANGES = 4
# Between the powers of distance at which a coordinate and its square grow.
_LINEAR_GROWTH = 1.5
# In nats. A tail that adds under a millionth to a moment, as far out as any run reaches, is moot.
_NEGLIGIBLE_SHARE = 14


class Outlook(NamedTuple):
    """For a function with p coordinates, and a posterior with M modes if it has several."""

    steps: Tensor  # [p], the size of the nearest changes; 0 for a constant
    probability_ranges: Tensor  # [p], the size of the largest change; 0 unless it is a probability
    tail_indices: Tensor  # [p], the order from which moments are infinite; large for light tails
    slow_tail_indices: Tensor  # [p], the same for tails that are as heavy where the chains move
    masses: Tensor  # [M]
    mode_means: Tensor  # [M, p]
    mode_variances: Tensor  # [M, p]

    @classmethod
    def of(cls, values: Landmarks, dtype: torch.dtype, is_probability: bool = False) -> "Outlook":
        """`dtype` is the run's, and says what is mere rounding.

        A function counts as a probability if it is said to be one, or if its values look so.
        """
        others = torch.cat([values.typical, values.scattered, values.in_modes.flatten(0, 1)])
        steps = _nearest_changes(others, values.typical.nanmedian(0).values, dtype)
        means = values.in_modes.nanmean(1)
        variances = (values.in_modes - means[:, None]).square().nanmean(1)
        ranges = _probability_ranges(others, is_probability)
        return cls(steps, ranges, *_tail_indices(values), values.masses, means, variances)

    @classmethod
    def of_steps(cls, steps: Tensor) -> "Outlook":
        """An outlook that knows of no heavy tail and no mode."""
        no_modes = steps.new_empty(0, len(steps))
        light = torch.full_like(steps, torch.inf)
        return cls(steps, torch.zeros_like(steps), light, light, steps[:0], no_modes, no_modes)

    @property
    def skewness_of_modes(self) -> Tensor:
        """``[p]``: the skewness that the modes give the function. A far, light one gives much."""
        offsets = self.mode_means - self.masses @ self.mode_means
        variance = self.masses @ (offsets.square() + self.mode_variances)
        skewness = self.masses @ (offsets**3 + 3 * offsets * self.mode_variances) / variance**1.5
        return skewness.nan_to_num(0, 0, 0).where(self.steps > 0, 0)


def rounding_of(values: Tensor, dtype: torch.dtype) -> Tensor:
    """Return the largest change in each of `values` that is not worth the name."""
    limits = torch.finfo(dtype)
    return _ROUNDING_UNITS * limits.eps * values.abs() + limits.tiny


def _nearest_changes(values: Tensor, usual: Tensor, dtype: torch.dtype) -> Tensor:
    """Return how far the first of `values` ``[n, p]`` to differ from `usual` ``[p]`` do so."""
    changes = (values - usual).abs().nan_to_num(0, 0, 0)
    is_change = changes > rounding_of(usual, dtype)
    return (changes * (is_change & (is_change.cumsum(0) <= _NUM_NEAREST_CHANGES))).amax(0)


def _probability_ranges(values: Tensor, is_probability: bool) -> Tensor:
    """A probability stays from 0 to 1, and takes more than the two values of an indicator."""
    low = values.nan_to_num(torch.inf, torch.inf, -torch.inf).amin(0)
    high = values.nan_to_num(-torch.inf, torch.inf, -torch.inf).amax(0)
    is_graded = ((values > low) & (values < high)).any(0)
    looks_like_one = is_graded & (low >= 0) & (high <= 1)
    return (high - low).clamp(0, 1) * (looks_like_one | is_probability)


def _tail_indices(values: Landmarks) -> tuple[Tensor, Tensor]:
    """The least power of the function's size by which the mass beyond falls, along any ray."""
    typical = values.typical
    near, far = (values.on_axes - typical[0]).abs()
    growth = (far / near).log()
    # A function that only wavers along a ray, as a sine does, has no tail there.
    breadth = typical.amax(0) - typical.amin(0)
    grows = (near > breadth) & (growth > 0) & growth.isfinite()
    near_depths, far_depths = values.depths[:, :, None]
    indices = (far_depths - near_depths) / growth
    # A likelihood that levels off far below its peak leaves the prior's tail, with no mass in it.
    first_to_matter = (near_depths - _NEGLIGIBLE_SHARE) / (near / typical.std(0)).log()
    indices = indices.maximum(first_to_matter).where(grows, torch.inf)
    slow_indices = indices.where(growth < _LINEAR_GROWTH * LOG_AXIS_RATIO, torch.inf)
    light = torch.full_like(typical[:1], torch.inf)  # in case there is no ray
    return torch.cat([indices, light]).amin(0), torch.cat([slow_indices, light]).amin(0)

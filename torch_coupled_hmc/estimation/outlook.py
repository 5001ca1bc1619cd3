"""What a function does where the chains may not have been, from its values at the landmarks."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..medians import nanmedian
from .landmarks import LOG_AXIS_RATIO, Landmarks

# Arbitrary: a computed constant, like the sum of a simplex, is a few units off in the last place.
_ROUNDING_UNITS = 8
# Derived: a sum of probabilities in float32 can leave its range by about so much.
_ROUNDING_OF_ONE = 1e-6
# Arbitrary: the nearest change alone may be tiny, as that of max(x - 4, 0) is at 4.001.
_NUM_NEAREST_CHANGES = 4
# Derived: halfway between the powers of distance at which a coordinate and its square grow.
_LINEAR_GROWTH = 1.5
# Arbitrary, in nats: a tail is ignored if it adds under a millionth to a moment, as far out as any
# run reaches.
_NEGLIGIBLE_NATS = 14


class Outlook(NamedTuple):
    """What the landmarks show of a function with p coordinates.

    M is the number of the posterior's modes if it has several, and otherwise 0.
    """

    steps: Tensor  # [p], the size of the nearest changes; 0 for a constant
    probability_ranges: Tensor  # [p], the size of the largest change; 0 unless it is a probability
    tail_indices: Tensor  # [p], the order from which moments are infinite; large for light tails
    slow_tail_indices: Tensor  # [p], the same for tails that are as heavy where the chains move
    masses: Tensor  # [M]
    mode_means: Tensor  # [M, p]
    mode_variances: Tensor  # [M, p]

    @classmethod
    def of(cls, values: Landmarks, dtype: torch.dtype, is_probability: bool = False) -> "Outlook":
        """Return the outlook of a function that has these values at the landmarks.

        `dtype` is that of the run, and decides which changes are mere rounding error. A function
        counts as a probability if it is said to be one, or if its values look like probabilities.
        """
        off_axes = torch.cat([values.typical, values.scattered, values.in_modes.flatten(0, 1)])
        usual = nanmedian(values.typical)
        mode_means = values.in_modes.nanmean(1)
        mode_variances = (values.in_modes - mode_means[:, None]).square().nanmean(1)
        tail_indices, slow_tail_indices = _tail_indices(values)
        return cls(
            steps=_nearest_changes(off_axes, usual, dtype),
            probability_ranges=_probability_ranges(off_axes, values.remote, is_probability),
            tail_indices=tail_indices,
            slow_tail_indices=slow_tail_indices,
            masses=values.masses,
            mode_means=mode_means,
            mode_variances=mode_variances,
        )

    @classmethod
    def of_steps(cls, steps: Tensor) -> "Outlook":
        """Return an outlook that knows of no heavy tail and no mode."""
        no_modes = steps.new_empty(0, len(steps))
        light_tails = torch.full_like(steps, torch.inf)
        return cls(
            steps=steps,
            probability_ranges=torch.zeros_like(steps),
            tail_indices=light_tails,
            slow_tail_indices=light_tails,
            masses=steps[:0],
            mode_means=no_modes,
            mode_variances=no_modes,
        )

    @property
    def skewness_of_modes(self) -> Tensor:
        """Return the skewness ``[p]`` that the modes cause. A far, light mode causes much."""
        offsets = self.mode_means - self.masses @ self.mode_means
        variance = self.masses @ (offsets.square() + self.mode_variances)
        third_moment = self.masses @ (offsets**3 + 3 * offsets * self.mode_variances)
        skewness = third_moment / variance**1.5
        return skewness.nan_to_num(0, 0, 0).where(self.steps > 0, 0)


def rounding_of(values: Tensor, dtype: torch.dtype) -> Tensor:
    """Return the largest change in each of `values` that counts as rounding error."""
    limits = torch.finfo(dtype)
    return _ROUNDING_UNITS * limits.eps * values.abs() + limits.tiny


def _nearest_changes(values: Tensor, usual: Tensor, dtype: torch.dtype) -> Tensor:
    """Return the largest of the first few changes of `values` ``[n, p]`` from `usual` ``[p]``."""
    changes = (values - usual).abs().nan_to_num(0, 0, 0)
    is_change = changes > rounding_of(usual, dtype)
    is_among_nearest = is_change & (is_change.cumsum(0) <= _NUM_NEAREST_CHANGES)
    return (changes * is_among_nearest).amax(0)


def _probability_ranges(values: Tensor, remote: Tensor | None, is_probability: bool) -> Tensor:
    """Return the range of each column of `values` that is a probability, and 0 for the others.

    A probability stays from 0 to 1, also at `remote` points, and takes more than the two values of
    an indicator.
    """
    low = values.nan_to_num(nan=torch.inf, posinf=torch.inf, neginf=-torch.inf).amin(0)
    high = values.nan_to_num(nan=-torch.inf, posinf=torch.inf, neginf=-torch.inf).amax(0)
    ranges = (high - low).clamp(0, 1)
    if is_probability:
        return ranges
    is_graded = ((values > low) & (values < high)).any(0)
    looks_like_probability = is_graded & (low >= 0) & (high <= 1)
    if remote is not None:
        looks_like_probability &= ~(remote - remote.clamp(0, 1)).abs().gt(_ROUNDING_OF_ONE).any(0)
    return ranges * looks_like_probability


def _tail_indices(values: Landmarks) -> tuple[Tensor, Tensor]:
    """Return the least tail index along any ray, and the least along the slow rays.

    The index is the power of the function's size by which the mass beyond falls. A ray is slow if
    the function grows about linearly along it, or less.
    """
    typical = values.typical
    near_sizes, far_sizes = (values.on_axes - typical[0]).abs()
    log_growth = (far_sizes / near_sizes).log()
    # A function that only oscillates along a ray, as a sine does, has no tail there.
    typical_range = typical.amax(0) - typical.amin(0)
    grows = (near_sizes > typical_range) & (log_growth > 0) & log_growth.isfinite()

    near_depths, far_depths = values.depths[:, :, None]
    indices = (far_depths - near_depths) / log_growth
    # A likelihood that levels off far below its peak leaves the prior's tail, with no mass in it.
    first_order_to_matter = (near_depths - _NEGLIGIBLE_NATS) / (near_sizes / typical.std(0)).log()
    indices = indices.maximum(first_order_to_matter).where(grows, torch.inf)
    slow_indices = indices.where(log_growth < _LINEAR_GROWTH * LOG_AXIS_RATIO, torch.inf)

    light_tails = torch.full_like(typical[:1], torch.inf)  # in case there is no ray
    least_indices = torch.cat([indices, light_tails]).amin(0)
    least_slow_indices = torch.cat([slow_indices, light_tails]).amin(0)
    return least_indices, least_slow_indices

"""By how much two sets of outputs differ, beyond what is tolerated. Pure tensor mathematics.

An *excess* has a tensor for each output, whose entries are positive where they differ too much.
`epsilon` is the machine epsilon of the narrowest dtype that the outputs were computed in.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...medians import nanmedian

Outputs = Sequence[Tensor]

# Arbitrary. Rounding errors of this many standard deviations are taken for chance.
_TOLERATED_SDS = 8
# Arbitrary. Units in the last place by which a value, and a potential, may always differ.
_VALUE_ULPS = 8
_POTENTIAL_ULPS = 2
# A density has next to no mass this many nats, and one for each dimension, below its peak.
_REACH = 50
# Derived: a Gaussian's standard deviation is 1.48 times its median absolute deviation.
_SD_PER_MAD = 1.5
# Arbitrary multiples of epsilon, by which inputs are scaled to see how far rounding moves outputs.
_NUDGES = (-9, -2, 3, 7)
# Arbitrary. The least spread of a step's output, as a share of its size or of 1 if that is less.
_LEAST_SPREAD = 0.01


def tolerance(epsilon: float) -> float:
    """Return 1e-3 for float32 and 4e-8 for float64: nats, or standard deviations of an output."""
    return 3 * math.sqrt(epsilon)


def spread_of(rows: Tensor) -> Tensor:
    """Return a standard deviation for each column, which wild or missing rows do not move."""
    finite = rows.where(rows.isfinite(), math.nan)
    distances = (finite - nanmedian(finite)).abs()
    return _SD_PER_MAD * nanmedian(distances).nan_to_num(0, 0, 0)


def widths_of(points: Tensor) -> Tensor:
    """Return `spread_of` the points, with 1 in place of 0."""
    spread = spread_of(points)
    return spread.where(spread > 0, 1)


def gaps(found: Tensor, expected: Tensor) -> Tensor:
    """Return absolute differences: 0 where neither is finite, and inf where only one is."""
    gap = (found - expected).abs().nan_to_num(math.inf, math.inf)
    return gap.where(found.isfinite() | expected.isfinite(), 0)


def value_excess(found: Outputs, expected: Outputs, epsilon: float) -> list[Tensor]:
    """Return by how much each entry is off, beyond a small fraction of its spread over the rows."""
    excess = []
    for values, expected_values in zip(found, expected):
        last_digits = _VALUE_ULPS * epsilon * expected_values.nan_to_num(0, 0, 0).abs()
        gap = gaps(values, expected_values) - last_digits
        if (gap > 0).any():  # the spread takes longer than all the rest, and is seldom needed
            gap = gap - tolerance(epsilon) * spread_of(expected_values)
        excess.append(gap)
    return excess


def potential_excess(
    found: Outputs, expected: Outputs, epsilon: float, widths: Tensor
) -> list[Tensor]:
    """Return the excess of a potential, in nats whatever its size, and of its gradient if given."""
    heights = _heights(found)
    expected_heights = _heights(expected)
    lower = torch.minimum(heights, expected_heights)
    beyond_reach = (lower - lower.min() - _REACH - len(widths)).nan_to_num(0, 0).clamp(min=0)
    allowed = tolerance(epsilon) * (1 + beyond_reach)
    gap = gaps(heights, expected_heights)
    # Where there is no mass, it is all one whether a term overflows.
    gap = gap.masked_fill(gap.isinf() & (beyond_reach > 0), 0)
    excess = [gap - allowed - _POTENTIAL_ULPS * epsilon * lower.nan_to_num(0, 0).abs()]
    for gradients, expected_gradients in zip(found[1:], expected[1:]):
        steepest = (expected_gradients * widths).abs().amax(1, keepdim=True)
        slack = gaps(gradients, expected_gradients) - tolerance(epsilon) * (1 + steepest) / widths
        excess.append(slack.where((heights + expected_heights).isfinite()[:, None], 0))
    return excess


def _heights(outputs: Outputs) -> Tensor:
    """Return the potential, or inf where it or its gradient is not finite."""
    return outputs[0].where(torch.column_stack([*outputs]).isfinite().all(1), math.inf)


def less_rounding(excess: Outputs, sds: Outputs) -> list[Tensor]:
    """Return the excess that rounding errors with these standard deviations do not explain."""
    return [(part - _TOLERATED_SDS * sd).nan_to_num(0, math.inf) for part, sd in zip(excess, sds)]


def worst(excess: Outputs) -> Tensor:
    """Return the largest excess in each row, or 0 if none is positive."""
    return torch.column_stack([*excess, excess[0].new_zeros(len(excess[0]))]).amax(1)


def fraction_off(found: Outputs, rerun: Callable[[float], Outputs], epsilon: float) -> float:
    """Return the largest fraction of any one output that differs from ``rerun(1)``.

    `rerun` scales the inputs by its argument, which shows how far their rounding moves the outputs.
    """
    expected = rerun(1)
    excess = value_excess(found, expected, epsilon)
    if any((part > 0).any() for part in excess):
        nudged = [rerun(1 + count * epsilon) for count in _NUDGES]
        sds = [gaps(torch.stack(others), part).amax(0) for part, *others in zip(expected, *nudged)]
        excess = [
            part - tolerance(epsilon) * _least_spread(values)
            for part, values in zip(less_rounding(excess, sds), expected)
        ]
    return max(float((part > 0).float().mean()) for part in excess)


def _least_spread(values: Tensor) -> Tensor:
    """A probability that is mostly, or always nearly, 1 has no robust spread, and still rounds."""
    finite = values.nan_to_num(0, 0, 0)
    if_mostly_constant = finite.std(0, correction=0).clamp(max=1) * (spread_of(values) == 0)
    return if_mostly_constant.maximum(_LEAST_SPREAD * finite.abs().amax(0).clamp(max=1))

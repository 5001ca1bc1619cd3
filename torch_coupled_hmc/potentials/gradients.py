"""Find, by finite differences, where autograd misses part of the potential's slope."""

import contextlib
import itertools

import torch
from torch import Tensor

from ..compiler.batching import BatchedFunction
from ..compiler.comparison import tolerance, widths_of
from .layout import Layout

_GROUPS, _NUM_PROBES, _STEPS = 6, 3, (1e-1, 1e-2, 1e-3, 1e-4)


def find_cut_gradient(potential: BatchedFunction, layout: Layout) -> str | None:
    """The name of one such site, or for a bare tensor of one such coordinate."""
    sizes = layout.sizes if layout.names else [1] * layout.size
    bounds, suspects = [0, *itertools.accumulate(sizes)], range(len(sizes))
    with contextlib.suppress(Exception):  # these points are our own, and the run may never go there
        while suspects:
            count = -(-len(suspects) // _GROUPS)
            groups = [suspects[start : start + count] for start in range(0, len(suspects), count)]
            is_cut = _are_cut(potential, [slice(bounds[g.start], bounds[g.stop]) for g in groups])
            suspects = next(itertools.compress(groups, is_cut), range(0))
            if len(suspects) == 1:
                return layout.names[suspects[0]] if layout.names else layout.label(suspects[0])
    return None


def _are_cut(potential: BatchedFunction, groups: list[slice]) -> list[bool]:
    """A cut shows as the same error at two step sizes. Rounding, kinks and curvature do not."""
    probes, widths = potential.probes[:_NUM_PROBES], widths_of(potential.probes)
    weights = widths * torch.arange(1, 1 + len(widths), device=widths.device).square().sin()
    directions = probes.new_zeros(len(groups), 1, len(widths))
    for direction, group in zip(directions, groups):
        direction[0, group] = weights[group] / max(1, group.stop - group.start) ** 0.5
    offsets = probes.new_tensor(_STEPS)[:, None, None, None] * directions
    ends = torch.stack([probes + offsets, probes - offsets])
    values, slopes = (x.unflatten(0, ends.shape[:-1]) for x in potential(ends.flatten(0, -2)))
    rises: Tensor = values[0].double() - values[1].double()
    mean_slopes = (slopes.sum(0) + 4 * potential(probes)[1]) / 6  # Simpson's rule
    errors = rises - (mean_slopes * (ends[0] - ends[1])).double().sum(-1)
    is_right = errors.abs() <= tolerance(potential.precision) * rises.abs()
    rates = errors / errors.new_tensor(_STEPS)[:, None, None]
    is_steady = ((rates[1:] / rates[:-1] - 1).abs() < 0.1) & (rises[1:] != 0)
    is_cut = is_steady.any(0) & ~(is_right & (rises != 0)).any(0)
    return (2 * is_cut.sum(1) > len(probes)).tolist()

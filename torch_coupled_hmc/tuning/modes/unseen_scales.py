"""Look for mass that an element's own scale hides behind a barrier.

Under a very tight horseshoe, each coefficient may be either about zero or about what the data say.
Those modes multiply, so the search finds only some. Here each local scale is swept in turn, with
its element integrated out.
"""

import torch
from torch import Tensor

from ...potentials.centring import Parents
from ...problem.problem import Problem
from .. import thresholds


def scale_with_unseen_mass(problem: Problem, draws: Tensor, max_scales: int) -> int | None:
    """Return the coordinate of a local scale whose far mode these draws miss, if there is one.

    The draws are in the model's own coordinates.
    """
    if problem.parents is None:
        return None
    elements, scales = _local_scales(problem, draws, max_scales)
    count = thresholds.SWEEP_STOPS
    offsets = thresholds.SWEEP_SPACING * torch.arange(-count, count + 1, device=draws.device).to(
        draws
    )
    for first in range(0, len(scales), thresholds.SCALES_IN_A_SWEEP):
        part = slice(first, first + thresholds.SCALES_IN_A_SWEEP)
        heights = _heights(problem, draws[0], elements[part], scales[part], offsets)
        is_behind = _is_behind_a_barrier(heights)
        far_mass = ((-heights).softmax(1) * is_behind).sum(1)
        gaps = (draws - draws[0])[:, scales[part]].T
        stops = (gaps / thresholds.SWEEP_SPACING).round().clamp(-count, count).long() + count
        seen = is_behind.gather(1, stops).double().mean(1)
        is_likely = far_mass > thresholds.UNSEEN_PROBABILITY
        is_unseen = is_likely & (thresholds.UNSEEN_SHORTFALL * seen < far_mass)
        if is_unseen.any():
            return int(scales[part][far_mass.where(is_unseen, 0).argmax()])
    return None


def _local_scales(problem: Problem, draws: Tensor, max_count: int) -> tuple[Tensor, Tensor]:
    """Return elements, and for each the coordinate that scales it and no other.

    Of too many, it keeps those whose effects the data pull on hardest, or that are largest.
    """
    assert problem.parents is not None
    parents = Parents.of(problem.parents(draws))
    log_scales = parents.effect_scale.abs().log()
    spreads = log_scales.std(0)
    elements = (spreads > 0).nonzero()[:, 0]
    # A shared scale moves its elements alike, and those need no search.
    elements = elements[_is_unique(spreads[elements])]
    if not len(elements):
        return elements, elements
    if len(elements) > max_count:
        noise = parents.noise_at(draws)
        slopes = problem.potential(draws)[1] * parents.log_scale.exp()
        pulls = (slopes - noise) / parents.effect_scale
        sizes = torch.stack([pulls, parents.effect_scale * noise])[..., elements].mean(1).abs()
        elements = elements[sizes.nan_to_num(0).topk(max_count // 2).indices.unique()]
    scores = ((draws - draws.mean(0)) / draws.std(0)).nan_to_num(0, 0, 0)
    correlations = (log_scales[:, elements].T @ scores).abs()
    scales = correlations.scatter(1, elements[:, None], 0).argmax(1)
    is_local = _is_unique(scales)
    return elements[is_local], scales[is_local]


def _is_unique(values: Tensor) -> Tensor:
    _, places, counts = values.unique(return_inverse=True, return_counts=True)
    return counts[places] == 1


def _heights(
    problem: Problem, start: Tensor, elements: Tensor, scales: Tensor, offsets: Tensor
) -> Tensor:
    """Return the potential ``[E, S]`` at each offset of each scale, with its element summed out.

    That is Laplace's approximation, with the curvature between two values of the element's noise.
    """
    assert problem.parents is not None
    shape = len(elements), len(offsets)
    elements = elements.repeat_interleave(len(offsets))[:, None]
    scales = scales.repeat_interleave(len(offsets))[:, None]
    moves = offsets.repeat(shape[0])[:, None]
    points = start.expand(len(moves), -1).scatter_add(1, scales, moves)
    parents = Parents.of(problem.parents(points))
    loc = parents.loc.gather(1, elements)
    log_scale = parents.log_scale.gather(1, elements)

    def at(noise: Tensor | float) -> tuple[Tensor, Tensor]:
        values = loc + log_scale.exp() * noise
        heights, gradients = problem.potential(points.scatter(1, elements, values))
        return heights[:, None], gradients.gather(1, elements) * log_scale.exp()

    _, slopes = at(0)
    precisions = (at(1)[1] - slopes).clamp(min=1)
    heights, _ = at(-slopes / precisions)
    heights = heights.double() + precisions.log() / 2 - log_scale
    return heights.nan_to_num(torch.inf, torch.inf, torch.inf).view(shape)


def _is_behind_a_barrier(heights: Tensor) -> Tensor:
    """Return which stops ``[E, S]`` a high barrier parts from the middle one."""
    middle = heights.shape[1] // 2
    below = heights[:, : middle + 1].flip(1).cummax(1).values.flip(1)
    above = heights[:, middle:].cummax(1).values
    passes = torch.cat([below[:, :-1], above], 1)
    return passes > heights.maximum(heights[:, middle, None]) + thresholds.SWEEP_BARRIER

"""Choose each coordinate's warp from the pilot's draws and their gradients."""

import math

import torch
from torch import Tensor

from ..medians import median
from ..potentials.layout import Layout
from ..potentials.warp import Warp
from . import thresholds


def fit_warp(
    points: Tensor, gradients: Tensor, layout: Layout, may_warp: Tensor, least_gain: float
) -> Warp | None:
    """Return the warp of the coordinates that clearly gain, or None if all gain too little."""
    centres = median(points)
    sds = points.std(0)
    scores = ((points - centres) / sds).float()
    slopes = (gradients * sds).float()
    # The rounding of a coarse coordinate would not show in its warped form.
    grains = torch.finfo(points.dtype).eps * centres.abs()
    is_open = may_warp & (sds > thresholds.LEAST_GRAINS_TO_WARP * grains)

    best = torch.zeros_like(centres, dtype=torch.long)
    gains = torch.zeros_like(scores[0])
    for span in layout.spans:
        columns = span.start + is_open[span.start : span.stop].nonzero()[:, 0]
        if len(columns):
            best[columns], gains[columns] = _best_in_a_site(scores[:, columns], slopes[:, columns])
    if gains.sum() < least_gain:
        return None
    columns = gains.nonzero()[:, 0]
    width, skew, power = points.new_tensor(thresholds.WARP_SHAPES)[best[columns]].T
    scale = width * sds[columns]
    loc = centres[columns] - scale * _offset_of_centre(skew)
    return Warp(columns, loc, scale, skew.contiguous(), power.contiguous())


def warped_gradients(warp: Warp, warped: Tensor, gradients: Tensor) -> Tensor:
    """Return the gradients at `warped` points, from those with respect to the unwarped ones."""
    columns = warp.columns
    angles = warp.power * warped[:, columns].asinh() + warp.skew
    slopes = gradients[:, columns] * warp.scale
    changed = _gradients_at(warped[:, columns], angles.sinh(), slopes, warp.power)
    return gradients.index_copy(1, columns, changed)


def _best_in_a_site(scores: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
    """Return each element's best shape, and its gain, which is 0 if it should stay as it is.

    Elements share the shape that suits most of them, unless another is clearly better for one.
    `scores` ``[n, k]`` count standard deviations from the median, and `slopes` are their gradients.
    """
    count, size = scores.shape
    chance = thresholds.WARP_GAIN_BY_CHANCE / count
    shapes = scores.new_tensor(thresholds.WARP_SHAPES)
    stride = 1 + size // thresholds.WARP_ELEMENTS_TRIED
    common = _gains(scores[:, ::stride], slopes[:, ::stride], shapes)
    common_gain, common_shape = common.mean(1).max(0)
    best = common_shape.expand(size).clone()
    gains = torch.zeros_like(scores[0])
    if common_gain > thresholds.LEAST_COMMON_WARP_GAIN + chance / common.shape[1]:
        is_harmless = _gains(scores, slopes, shapes[common_shape, None])[0] > -chance
        gains = torch.where(is_harmless, common_gain, 0)

    # Of a large site, only the least Gaussian elements are fitted singly.
    misfits = _misfit(scores, slopes).nan_to_num(0)
    singles = misfits.topk(min(size, thresholds.WARP_ELEMENTS_TRIED)).indices
    own_gains, own_shapes = _gains(scores[:, singles], slopes[:, singles], shapes).max(0)
    margin = (thresholds.LEAST_WARP_GAIN + chance) * (1 + math.log(size) / 2)
    is_better = own_gains > gains[singles] + margin
    best[singles[is_better]] = own_shapes[is_better]
    gains[singles[is_better]] = own_gains[is_better]
    return best, gains


def _gains(scores: Tensor, slopes: Tensor, shapes: Tensor) -> Tensor:
    """Return how far each of the shapes lowers each element's misfit, as ``[shapes, elements]``."""
    width, skew, power = shapes.T[..., None, None]
    offsets = scores / width + _offset_of_centre(skew)
    # asinh and sinh by log and exp, which are several times as fast.
    angles = (offsets.abs() + (1 + offsets.square()).sqrt()).log().copysign(offsets)
    rising = ((angles - skew) / power).exp()
    warped = (rising - 1 / rising) / 2
    gradients = _gradients_at(warped, offsets, slopes * width, power)
    return (_misfit(scores, slopes) - _misfit(warped, gradients)).nan_to_num(-1, -1, -1)


def _misfit(values: Tensor, gradients: Tensor) -> Tensor:
    """Return the log of each element's standard deviation, times that of its gradient.

    That is 0 only for a Gaussian, and is least where one step size suits the element's whole range.
    """
    variances = [(x - x.mean(-2, keepdim=True)).square().mean(-2) for x in (values, gradients)]
    return (variances[0] * variances[1]).log() / 2


def _gradients_at(warped: Tensor, offsets: Tensor, slopes: Tensor, power: Tensor) -> Tensor:
    """Return the potential's gradient at u, from its `slopes` at `offsets` = (x - loc) / scale."""
    inner_square = 1 + warped.square()
    outer = (1 + offsets.square()).sqrt()
    of_angle = slopes * outer - offsets / outer
    return of_angle * power / inner_square.sqrt() + warped / inner_square


def _offset_of_centre(skew: Tensor) -> Tensor:
    """Return the (x - loc) / scale of a coordinate's median."""
    return (thresholds.WARP_CENTRE_PER_SKEW * skew).sinh()

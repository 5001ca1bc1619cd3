"""Where choices have too many combinations to fit, look for mass that the chains have missed.

One element at a time is held at each of its values. The held density is then followed along one
line, to its peak, and weighed as a Gaussian.
"""

import math
from collections.abc import Sequence

import torch
from torch import Generator, Tensor

from ...compiler import widths_of
from ...medians import nanmedian
from ...pyro_model.choices import FREE, Choice, HeldPotential
from ...randomness import uniform
from .. import thresholds


def site_with_unseen_mass(
    held: HeldPotential,
    choices: Sequence[Choice],
    pool: Tensor,
    is_mixing: bool,
    max_tried: int,
    generator: Generator,
) -> str | None:
    """Return the name of a choice with a likely value that the draws in `pool` hardly take.

    If the chains are not mixing, it is no comfort that some of them have that value.
    """
    owners = [choice for choice in choices for _ in range(choice.num_elements)]
    cases = [(n, value) for n, owner in enumerate(owners) for value in range(owner.num_values)]
    order = uniform(pool.new_empty(len(cases)), generator).argsort()[:max_tried]
    elements, values = order.new_tensor(cases)[order].T
    rows = pool.new_full((len(order), len(owners)), FREE)
    rows.scatter_(1, elements[:, None], values[:, None].to(pool))
    draws = pool[uniform(pool[:, 0], generator).argsort()[: thresholds.UNSEEN_DRAWS]]

    held.values = torch.full_like(rows[0], FREE)
    heights, gradients = held(draws)
    held.values = rows
    log_probabilities = [
        height - held(draw.expand(len(rows), -1))[0] for draw, height in zip(draws, heights)
    ]
    seen = torch.stack(log_probabilities).exp().nan_to_num(0).mean(0)
    if not is_mixing:
        seen = torch.zeros_like(seen)

    scales = widths_of(pool).where(_is_dependant(held, choices, pool), math.inf)
    peaks = [
        _peak(held, draw, height, gradient, scales)
        for draw, height, gradient in zip(draws[: thresholds.UNSEEN_LINES], heights, gradients)
    ]
    probabilities, widths = torch.stack(peaks, 1)
    probability = probabilities.mean(0)
    is_spike = nanmedian(widths) < thresholds.SPIKE_WIDTH
    is_seldom_seen = probability > thresholds.UNSEEN_SHORTFALL * seen
    is_missed = (probability > thresholds.UNSEEN_PROBABILITY) & (is_seldom_seen | is_spike)
    return owners[int(elements[is_missed][0])].name if is_missed.any() else None


def _is_dependant(held: HeldPotential, choices: Sequence[Choice], pool: Tensor) -> Tensor:
    layout = held.density.layout
    dependants = {name for choice in choices for name in choice.dependants}
    flags = torch.zeros_like(pool[0], dtype=torch.bool)
    for name, span in zip(layout.names or (), layout.spans):
        flags[span.start : span.stop] = name in dependants
    return flags


def _peak(
    held: HeldPotential, draw: Tensor, height: Tensor, gradient: Tensor, scales: Tensor
) -> Tensor:
    """Return ``[2, B]``: the probability and width of each row's held value, on a line from `draw`.

    The probability is 0 if chains could get there unaided. `height` and `gradient` are the whole
    potential's. A coordinate of infinite scale stays put.
    """
    starts = draw.expand(len(held.values), -1)
    first, slopes = held(starts)
    directions = (gradient - slopes).where(scales.isfinite(), 0).double()
    directions = (directions / (directions / scales).norm(dim=1, keepdim=True)).to(draw)
    directions = directions * -torch.linalg.vecdot(directions, slopes).sign()[:, None]
    distances = _distance_to_the_peak(held, starts, directions)
    last = held(starts + distances[:, None] * directions)[0]
    widths = distances / (2 * (first - last)).sqrt()
    has_other_width = widths.log().abs() > math.log(thresholds.REACHABLE_WIDTH_RATIO)
    is_apart = has_other_width | (distances > thresholds.REACHABLE_DISTANCE)
    probabilities = (height - last + widths.log()).sigmoid()
    probabilities = probabilities.where(is_apart & widths.isfinite(), 0).nan_to_num(0)
    return torch.stack([probabilities, widths])


def _distance_to_the_peak(held: HeldPotential, starts: Tensor, directions: Tensor) -> Tensor:
    """Return where the slope changes sign, by bracketing, bisection and a last secant step."""

    def slope_at(distances: Tensor) -> Tensor:
        gradients = held(starts + distances[:, None] * directions)[1]
        return torch.linalg.vecdot(gradients, directions)

    near = torch.zeros_like(starts[:, 0])
    far = torch.ones_like(starts[:, 0])
    for _ in range(thresholds.BRACKET_EXPANSIONS):
        is_short = slope_at(far) < 0
        if not is_short.any():
            break
        near = far.where(is_short, near)
        far = (thresholds.BRACKET_GROWTH * far).where(is_short, far)
    for _ in range(thresholds.BISECTIONS):
        middle = (near + far) / 2
        is_short = slope_at(middle) < 0
        near = middle.where(is_short, near)
        far = far.where(is_short, middle)
    before = slope_at(near)
    after = slope_at(far)
    return near.lerp(far, (before / (before - after)).nan_to_num(0).clamp(0, 1))

"""Compare a fast path with plain autograd, by a rule that owes nothing to the library's own."""

import math

import torch

SCALES = (0.1, 1, 1, 3, 3, 10, 30, 100)


def far_points(start, seed):
    """At growing distances, with two bad rows among them."""
    offsets = torch.randn(len(SCALES), len(start), generator=torch.Generator().manual_seed(seed))
    points = start + offsets * torch.tensor(SCALES)[:, None]
    bad = torch.tensor([[math.nan], [math.inf]]).expand(2, len(start))
    return torch.cat([points[:3], bad, points[3:]])


def by_autograd(function, point):
    """The value and the gradient in one vector, or None where there is none."""
    point = point.clone().requires_grad_()
    try:
        value = function(point)
        both = torch.cat([value.detach()[None], *torch.autograd.grad(value, point)])
    except (IndexError, RuntimeError, ValueError):
        return None
    return both if both.isfinite().all() else None


def disagreement(fast, function, points, precision):
    """A description of the first row that is wrong, or None. Also how many rows had a value."""
    found, num_compared = torch.column_stack(fast(points)), 0
    for point, row in zip(points, found):
        if not point.isfinite().all():
            continue
        expected = by_autograd(function, point)
        num_compared += expected is not None
        gap = _gap(row if row.isfinite().all() else None, expected)
        if gap > 1e3 * precision and gap > 10 * _own_wobble(function, point, expected, precision):
            return f"at {point.tolist()}: {row} for {expected}", num_compared
    return None, num_compared


def _gap(first, second):
    if first is None or second is None:
        return float(first is not second)
    sizes = 1 + torch.cat([second[:1].abs(), second[1:].abs().max().expand(len(second) - 1)])
    return float(((first - second).abs() / sizes).max())


def _own_wobble(function, point, expected, precision):
    """Where the function is ill-conditioned, or sits on a tie, no one answer is right."""
    generator = torch.Generator().manual_seed(0)
    nudges = 1 + 30 * precision * torch.randn(24, len(point), generator=generator)
    return max(_gap(by_autograd(function, point * nudge), expected) for nudge in nudges)

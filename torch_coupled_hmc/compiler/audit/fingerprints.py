"""Know a function by what it computes, so that another process or release can recognise it."""

import copy
import warnings
from typing import Any

import torch
from torch import Tensor

from .. import cost
from ..branches import BranchedFunction
from ..plain import PlainFunction
from .comparison import potential_excess, widths_of, worst
from .verdicts import differs

# "points" ``[n, d]``, and a list of the "values" there.
Fingerprint = dict[str, Any]

# The sizes are arbitrary. The last is for functions that need a plain call at each point.
_ELEMENTS = 2**13
_MIN_POINTS = 24
_MAX_POINTS = 512
_MAX_PLAIN_POINTS = 64
# Up to a quarter of the points are the anchors themselves, and come first.
_POINTS_PER_ANCHOR = 4
# In widths of the anchors. An indicator shows itself only on both sides of its threshold.
_LOG2_DISTANCES = -1, 6
# Two anchors, and one point for each doubling of the distance.
_NUM_QUICK_POINTS = 8
# Arbitrary: a pilot leaves at least about so many.
_MOST_ANCHORS_GIVEN = 32


def fingerprint(function: BranchedFunction, anchors: Tensor) -> Fingerprint:
    """Return its values at some of the `anchors`, and at all distances from them."""
    size = anchors.shape[1] + sum(part.numel() for part in function.plain.blank(anchors[:1]))
    most = _MAX_PLAIN_POINTS
    if function.has_one_graph:
        most = min(_MAX_POINTS, cost.rows_for_a_check(function))
    count = max(_MIN_POINTS, min(_ELEMENTS // size, most))
    generator = torch.Generator("cpu").manual_seed(0)
    offsets = torch.randn(count, anchors.shape[1], generator=generator, device="cpu")
    offsets *= torch.logspace(*_LOG2_DISTANCES, count, base=2, device="cpu")[:, None]
    offsets[: min(len(anchors), count // _POINTS_PER_ANCHOR)] = 0
    rows = torch.arange(count, device=anchors.device) % len(anchors)
    points = anchors[rows] + offsets.to(anchors) * widths_of(anchors)
    return {"points": points, "values": list(_values(_forgiving(function), points))}


def fingerprint_anchors(known: Fingerprint) -> tuple[Tensor, Tensor]:
    """Return the points that are anchors, or lie close to one, and the first output there."""
    rows = slice(min(len(known["points"]) // _POINTS_PER_ANCHOR, _MOST_ANCHORS_GIVEN))
    return known["points"][rows], known["values"][0][rows]


def matches(function: BranchedFunction, known: Fingerprint) -> bool:
    """Return whether it has the `known` values, to within rounding as on another processor."""
    function = _forgiving(function)
    points, expected = _contents(known, function.probes)
    if points.shape[1] != function.probes.shape[1]:
        return False
    found = _values(function, points)[: len(expected)]
    if [part.shape for part in found] != [part.shape for part in expected]:
        return False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return not differs(function, found, expected, points, _widths(points), function.sole_branch)


def plainly_matches(potential: PlainFunction, known: Fingerprint, like: Tensor) -> bool:
    """Return a quick `matches`, from a few plain calls. It may say no where rounding differs."""
    points, expected = _contents(known, like)
    rows = slice(None, None, max(1, len(points) // _NUM_QUICK_POINTS))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = potential.forgiving()(points[rows])
    epsilon = torch.finfo(like.dtype).eps
    excess = potential_excess(found, [part[rows] for part in expected], epsilon, _widths(points))
    return bool(found[0].isfinite().any()) and not worst(excess).any()


def fingerprint_values(function: BranchedFunction, points: Tensor) -> Tensor:
    """Return the first output at the points, as a fingerprint would hold it."""
    return _values(_forgiving(function), points.to(function.probes))[0]


def _contents(known: Fingerprint, like: Tensor) -> tuple[Tensor, list[Tensor]]:
    return known["points"].to(like), [part.to(like) for part in known["values"]]


def _widths(points: Tensor) -> Tensor:
    """Return the widths of the anchors, from the points that are anchors in every fingerprint."""
    return widths_of(points[: _MIN_POINTS // _POINTS_PER_ANCHOR])


def _forgiving(function: BranchedFunction) -> BranchedFunction:
    """Return a copy that gives NaN where it raises, since no caller need ever come there."""
    twin = copy.copy(function)
    twin.plain = function.plain.forgiving()
    return twin


def _values(function: BranchedFunction, points: Tensor) -> tuple[Tensor, ...]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if function.sole_branch is not None:
            return function.run(function.sole_branch, points, compiled=False)
        return function.plain(points)

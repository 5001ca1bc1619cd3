"""Know a function by what it computes, so that another process or release can recognise it."""

import copy
import warnings
from typing import Any

import torch
from torch import Tensor

from .batching import BatchedFunction
from .comparison import widths_of

# "points" ``[n, d]``, and a list of the "values" there.
Fingerprint = dict[str, Any]

_ELEMENTS, _MIN_POINTS, _MAX_POINTS, _MAX_PLAIN_POINTS = 2**13, 24, 512, 64
# In widths of the anchors. An indicator shows itself only on both sides of its threshold.
_LOG2_DISTANCES = -1, 6
# In nats, and one more for each dimension: as far up as a density has any mass.
_NEAR_THE_LOWEST = 50


def fingerprint(function: BatchedFunction, anchors: Tensor) -> Fingerprint:
    """Its values at some of the `anchors`, and at all distances from them."""
    size = anchors.shape[1] + sum(part.numel() for part in function.plain.blank(anchors[:1]))
    most = _MAX_POINTS if function.has_one_graph else _MAX_PLAIN_POINTS
    count = max(_MIN_POINTS, min(_ELEMENTS // size, most))
    generator = torch.Generator("cpu").manual_seed(0)
    offsets = torch.randn(count, anchors.shape[1], generator=generator, device="cpu")
    offsets *= torch.logspace(*_LOG2_DISTANCES, count, base=2, device="cpu")[:, None]
    offsets[: min(len(anchors), count // 4)] = 0
    rows = torch.arange(count, device=anchors.device) % len(anchors)
    points = anchors[rows] + offsets.to(anchors) * widths_of(anchors)
    return {"points": points, "values": list(_values(_forgiving(function), points))}


def matches(function: BatchedFunction, known: Fingerprint) -> bool:
    """To within the function's own rounding, as another processor's would differ by as much."""
    function, like = _forgiving(function), function.probes
    points, expected = known["points"].to(like), [part.to(like) for part in known["values"]]
    if points.shape[1] != like.shape[1]:
        return False
    found = _values(function, points)
    if [part.shape for part in found] != [part.shape for part in expected]:
        return False
    trace = function.traces[0] if function.has_one_graph else None
    widths = widths_of(points[: _MIN_POINTS // 4])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return not function.differs(found, expected, points, widths, trace)


def matches_where_it_has_mass(function: BatchedFunction, known: Fingerprint) -> bool:
    """`matches`, for a potential that may since have gained walls, and lost faults far out.

    It compares values alone, at the points that have a density now and were near the lowest then.
    """
    points, heights = known["points"].to(function.probes), known["values"][0].to(function.probes)
    if points.shape[1] != function.probes.shape[1]:
        return False
    function = _forgiving(function)
    found = _values(function, points)[0]
    rises = heights - heights.nan_to_num(torch.inf, torch.inf).min()
    rows = found.isfinite() & (rises < _NEAR_THE_LOWEST + points.shape[1])
    if not rows.any():
        return False
    trace = function.traces[0] if function.has_one_graph else None
    widths = widths_of(points[: _MIN_POINTS // 4])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return not function.differs([found[rows]], [heights[rows]], points[rows], widths, trace)


def _forgiving(function: BatchedFunction) -> BatchedFunction:
    """No caller need ever come to these points, so the function may raise at them."""
    twin = copy.copy(function)
    twin.plain = function.plain._replace(is_failure=lambda _: True)
    return twin


def _values(function: BatchedFunction, points: Tensor) -> tuple[Tensor, ...]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if function.has_one_graph:
            return function.run(function.traces[0], points, "traced")
        return function.plain(points)

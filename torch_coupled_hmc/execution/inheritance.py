"""What a refit takes over from the earlier result."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch

from ..compiler import fingerprint_anchors
from ..problem.problem import Problem
from ..results import origin_keys
from ..results.result import Result, contents_of
from ..tuning.rechecking import Anchors
from ..tuning.records import Goal
from ..tuning.settings import Settings
from . import format1
from .options import SamplerOptions


class Inheritance(NamedTuple):
    """The earlier tuning, with points to start from if there are any, and what it was for."""

    settings: Settings
    anchors: Anchors | None

    @classmethod
    def of(cls, earlier: Result, problem: Problem) -> "Inheritance":
        contents = contents_of(earlier)
        settings = replace(earlier.settings, k=earlier.k, m=earlier.m, lag=earlier.lag)
        ends = contents.estimates.ends
        if settings.starts is None and ends is not None and len(ends) > 2:
            settings = replace(settings, starts=ends)
        anchors = _anchors_in(contents.origin)
        if anchors is not None:
            anchors = Anchors(anchors[0].to(problem.probes), anchors[1].to(problem.device))
        return cls(settings.moved_like(problem.probes), anchors)


def goal_after(earlier: Result, options: SamplerOptions) -> Goal:
    """Return the sampler's goal. A precision that sized the earlier run is not measured again."""
    sized_for = contents_of(earlier).origin.get(origin_keys.PRECISION)
    if options.precision is not None and options.precision == sized_for:
        options = replace(options, precision=None, num_pairs=options.num_pairs or earlier.num_pairs)
    return options.goal(averages=True)


def _anchors_in(origin: dict[str, Any]) -> tuple[torch.Tensor, torch.Tensor] | None:
    if origin_keys.ANCHORS in origin:
        points, potentials = origin[origin_keys.ANCHORS]
        return points, potentials
    known = origin[origin_keys.POTENTIAL]
    return None if format1.is_signature(known) else fingerprint_anchors(known)

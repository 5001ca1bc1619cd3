"""What a refit takes over from the earlier result."""

from dataclasses import replace
from typing import NamedTuple

from ..compiler import fingerprint_anchors
from ..problem.problem import Problem
from ..results import origin_keys
from ..results.result import Result, contents_of
from ..tuning.rechecking import Anchors, Outdated, is_much_slower, late_time_of
from ..tuning.records import Goal
from ..tuning.settings import Settings
from . import format1
from .options import SamplerOptions


class Inheritance(NamedTuple):
    """The earlier tuning, with points to start from if there are any, and what it was for."""

    settings: Settings
    anchors: Anchors

    @classmethod
    def of(cls, earlier: Result, problem: Problem) -> "Inheritance":
        """It raises `Outdated` if the earlier result itself shows that its tuning will not do."""
        contents = contents_of(earlier)
        settings = replace(earlier.settings, k=earlier.k, m=earlier.m, lag=earlier.lag)
        ends = contents.estimates.ends
        if settings.starts is None and ends is not None and len(ends) > 2:
            settings = replace(settings, starts=ends)
        late_time = late_time_of(earlier.meeting_times - earlier.lag)
        known = contents.origin[origin_keys.POTENTIAL]
        if origin_keys.ANCHORS in contents.origin:
            points, potentials, tuned_late_time = contents.origin[origin_keys.ANCHORS]
        elif format1.is_signature(known):
            raise Outdated("the earlier result is of a format that does not say what it was for")
        else:
            points, potentials = fingerprint_anchors(known)
            tuned_late_time = late_time
        if is_much_slower(late_time, tuned_late_time):
            raise Outdated("the pairs of the last refit were slow to meet")
        anchors = Anchors(points.to(problem.probes), potentials.to(problem.device), tuned_late_time)
        return cls(settings.moved_like(problem.probes), anchors)


def goal_after(earlier: Result, options: SamplerOptions) -> Goal:
    """Return the sampler's goal. A precision that sized the earlier run is not measured again."""
    sized_for = contents_of(earlier).origin.get(origin_keys.PRECISION)
    if options.precision is not None and options.precision == sized_for:
        options = replace(options, precision=None, num_pairs=options.num_pairs or earlier.num_pairs)
    return options.goal(averages=True)

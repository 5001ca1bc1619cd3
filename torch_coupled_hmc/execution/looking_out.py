"""Note, while the model is at hand, what lies beyond a finished run's draws."""

from torch import Tensor

from ..estimation.collection import Estimates
from ..estimation.landmarks import landmarks_around
from ..estimation.outlook import Outlook
from ..problem.problem import Problem
from ..tuning.settings import Settings


def typical_points(estimates: Estimates, problem: Problem, settings: Settings) -> Tensor:
    """Return unconstrained points of the posterior, or failing that, points with a density."""
    # The shards of an earlier release's checkpoint have no ends.
    candidates = settings.starts, estimates.ends, problem.probes
    return next(points for points in candidates if points is not None and len(points) > 1)


def with_outlook(estimates: Estimates, problem: Problem, settings: Settings) -> Estimates:
    """Return the estimates with the outlook of h, and with landmarks if they keep their draws."""
    anchors = typical_points(estimates, problem, settings)
    has_draws = estimates.measure is not None
    size = problem.h.layout.size
    if has_draws:
        size = max(size, problem.constrain.layout.size)
    chart = settings.chart_of(problem)
    landmarks = landmarks_around(anchors, problem, chart, settings.jump, size)
    values = landmarks.mapped(problem.h.batched.at_far_points)
    estimates = estimates._replace(outlook=Outlook.of(values, anchors.dtype))
    if not has_draws:
        return estimates
    if problem.h is not problem.constrain:
        values = landmarks.mapped(problem.constrain.batched.at_far_points)
    return estimates._replace(landmarks=values)

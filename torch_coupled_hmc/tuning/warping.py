"""Stage: warp skewed and heavy-tailed coordinates, so that no pair lingers in a tail."""

import math

import torch
from torch import Tensor

from ..compiler import cost
from ..dynamics.metric import DenseMetric, DiagonalMetric, Metric, UnitMetric
from ..potentials.centring import Parents
from ..problem.problem import Problem
from . import thresholds
from .chains import metric_fit
from .chains.walls import within_walls
from .context import PilotContext
from .geometry import Geometry
from .warp_fit import fit_warp, warped_gradients


def warp_tails(pilot: PilotContext, geometry: Geometry) -> Geometry:
    """Return the geometry in warped coordinates, if those make the posterior more Gaussian."""
    problem = pilot.problem
    recipe = problem.recipe
    old = geometry.chart
    # A warp suits one mode, and only the range that the pilot saw, which far starts or new data
    # may leave. A few samples would not repay it.
    chain = pilot.goal.chain
    is_allowed = pilot.options.may_recentre and recipe.init is None
    is_allowed = is_allowed and (chain is None or chain.draws_many_ahead)
    is_unsound = geometry.is_hopeless or old.potential.flaw or old.potential.mended_columns
    if not is_allowed or is_unsound or geometry.sample is None:
        return geometry
    points, gradients = geometry.sample
    num_operations = cost.num_operations(old.potential.batched)
    retracing = max(1, num_operations / thresholds.QUICKLY_TRACED_OPERATIONS)
    is_short = _expected_seconds(pilot, geometry) < retracing * thresholds.UNNOTICEABLE_SECONDS
    # Adaptive centring opens a scale's tail to the chains, and one long stay there spoils a run.
    is_adaptive = old.centring is not None and old.centring.precision is not None
    if is_short and not is_adaptive:
        return geometry
    warp = fit_warp(
        points,
        gradients,
        problem.density.layout,
        may_warp=~_sets_a_neck(problem, geometry),
        least_gain=retracing * thresholds.WORTHWHILE_WARP_GAIN,
    )
    if warp is None:
        return geometry

    warped = warp.inverse(points)
    slopes = warped_gradients(warp, warped, gradients)
    full_mass = pilot.options.fits_full_mass
    stretched = _stretched(geometry.metric, warped.std(0) / points.std(0))
    metric = metric_fit.refit(warped, slopes, stretched, full_mass)
    # A warp bends any straight ridge, which the metric may have followed well.
    unwarped = metric_fit.refit(points, gradients, geometry.metric, full_mass)
    tolerated = thresholds.TOLERATED_WARP_MISFIT * metric_fit.misfit(unwarped, points, gradients)
    if not metric_fit.misfit(metric, warped, slopes) < tolerated:
        return geometry

    chart = pilot.follow(problem.chart(old.centring, old.to_own(geometry.draws), warp))
    metric = within_walls(chart.potential, metric, warped)
    draws = warp.inverse(geometry.draws)
    return geometry._replace(
        chart=chart,
        draws=draws,
        offsets=draws - draws[0],
        sample=None,
        metric=metric if full_mass else metric_fit.simplest_form(metric, draws),
        own_metric=geometry.own_metric or geometry.metric,
    )


def _expected_seconds(pilot: PilotContext, geometry: Geometry) -> float:
    """Return about the time of a run that a precision sizes, and infinity for any other."""
    estimate = pilot.goal.estimate
    if estimate is None or estimate.precision is None:
        return math.inf
    num_steps = thresholds.USUAL_STEPS_PER_DRAW / estimate.precision**2
    num_gradients = num_steps * thresholds.DURATION / geometry.step_size
    return num_gradients * cost.graph_seconds_per_row(geometry.chart.potential.batched)


def _sets_a_neck(problem: Problem, geometry: Geometry) -> Tensor:
    """Return whether each coordinate scales others that are still partly centred.

    Its long tail is the neck of a funnel, where the longer steps that a warp gives would diverge.
    """
    point = geometry.chart.to_own(geometry.draws[:1])
    is_neck = torch.zeros_like(point[0], dtype=torch.bool)
    parents = problem.parents
    if parents is None:
        return is_neck
    centring = geometry.chart.centring
    weights = torch.ones_like(point) if centring is None else centring.weights
    log_scales = Parents.of(parents(point)).log_scale
    for span in problem.density.layout.spans:
        # The elements of a large site are moved together, and share one answer.
        size = 1 if len(span) <= thresholds.WARP_ELEMENTS_TRIED else len(span)
        moved = point.repeat(len(span) // size, 1)
        shifts = torch.eye(len(moved), dtype=point.dtype, device=point.device).repeat_interleave(
            size, 1
        )
        moved[:, span.start : span.stop] += thresholds.NECK_PROBE * shifts
        changes = weights * (Parents.of(parents(moved)).log_scale - log_scales)
        is_moving = changes.abs().sum(1) > thresholds.LEAST_NECK_ELEMENTS * thresholds.NECK_PROBE
        is_neck[span.start : span.stop] = is_moving.repeat_interleave(size)
    return is_neck


def _stretched(metric: Metric, factors: Tensor) -> Metric:
    """Return the metric for coordinates that are multiplied by these factors."""
    if isinstance(metric, UnitMetric):
        return DiagonalMetric(factors)
    if isinstance(metric, DenseMetric):
        return DenseMetric(factors[:, None] * metric.factor, metric.inverse_factor / factors)
    return metric._replace(scale=metric.scale * factors)

"""Stage: the first settings, from the posterior's geometry and before any pair is tried."""

import math
from dataclasses import replace

from torch import Tensor

from ..dynamics.metric import Metric, UnitMetric, moved_like
from . import thresholds
from .context import PilotContext
from .draft import Draft
from .geometry import Geometry
from .options import KernelOptions
from .settings import Settings
from .step_size import fit_step_size
from .trials import longest_affordable
from .warmup.centring_fit import kink_energy_error


def untuned_settings(pilot: PilotContext) -> Settings:
    """Return the kernel exactly as asked for, with Pyro's defaults for whatever was left out."""
    options = pilot.options
    step_size = options.step_size or thresholds.PYRO_STEP_SIZE
    metric = moved_like(options.metric or UnitMetric(), pilot.problem.probes)
    num_steps = options.num_steps_for(step_size, thresholds.PYRO_DURATION)
    return Settings(step_size, num_steps, step_size, metric=metric)


def guess_at_one_point(pilot: PilotContext, position: Tensor) -> Draft:
    """Return only a step size that works at one point, as Pyro finds when given no warm-up."""
    options = pilot.options
    settings = untuned_settings(pilot)
    if not options.adapt_step_size:
        return Draft(settings)
    duration = thresholds.PYRO_DURATION
    points = position.repeat(thresholds.CHAINS_AT_ONE_POINT, 1)
    settings = fit_step_size(
        pilot, options, pilot.problem.potential, settings, points, duration, energy_error=0
    )
    return Draft(replace(settings, num_steps=options.num_steps_for(settings.step_size, duration)))


def guess_settings(pilot: PilotContext, geometry: Geometry) -> Draft:
    """Return settings with all that the geometry gives, a fitted step size and a likely length."""
    chart = geometry.chart
    options = _within_bounds(pilot, geometry)
    capabilities = options.algorithm.move.capabilities
    settings = untuned_settings(pilot)
    settings = replace(
        settings,
        metric=geometry.metric if options.adapts_metric else settings.metric,
        starts=chart.to_own(geometry.draws),
        warnings=geometry.doubts,
        centring=chart.centring,
        warp=chart.warp,
        jump=geometry.jump,
        own_metric=geometry.own_metric,
        is_improper=geometry.is_improper,
    )

    width = _width_to_cross(options, geometry, settings.metric)
    if capabilities.weighs_points:
        duration = width * thresholds.DURATION
    else:
        duration = width * thresholds.END_POINT_DURATION

    if options.adapt_step_size:
        step_size = geometry.step_size
        if not options.adapts_metric:
            step_size = options.step_size or width * thresholds.STEP_SIZE_PER_WIDTH
        if _suits_two_stages(pilot, geometry, duration):
            settings = replace(settings, is_two_stage=True)
            estimate = pilot.goal.estimate
            if estimate is not None and estimate.precision is None:
                duration *= thresholds.DURATION_FOR_MEANS / thresholds.DURATION
        settings = fit_step_size(
            pilot,
            options,
            chart.potential,
            replace(settings, step_size=step_size),
            geometry.draws[-pilot.effort.num_chains :],
            duration,
            energy_error=geometry.rounding_sd + kink_energy_error(chart.centring),
        )
    if not capabilities.chooses_own_length:
        settings = replace(settings, num_steps=options.num_steps_for(settings.step_size, duration))
        settings = settings.with_whole_steps()
    # What is left of a funnel may hold a chain too seldom for a trial to show it.
    if _may_have_a_neck(geometry) and options.may_take_small_steps:
        settings = replace(settings, small_share=thresholds.SMALL_STEP_FRACTION)
    return Draft(settings, geometry.is_hopeless)


def _suits_two_stages(pilot: PilotContext, geometry: Geometry, duration: float) -> bool:
    """Return whether it is accuracy that keeps the steps short, and not their stability."""
    options = pilot.options
    is_allowed = (
        options.algorithm.move.capabilities.takes_two_stages
        and options.tunes_length
        and options.adapts_metric
        and options.max_num_steps >= thresholds.LEAST_STEPS_FOR_TWO_STAGES
        and not pilot.problem.recipe.is_one_chain
    )
    chart = geometry.chart
    is_rough = geometry.is_hopeless or chart.potential.flaw or kink_energy_error(chart.centring)
    # Such steps come close to the limit of stability, which the neck of a funnel lowers.
    is_rough = is_rough or _is_recentred(geometry)
    is_long = duration / geometry.step_size >= thresholds.LEAST_STEPS_FOR_TWO_STAGES
    is_high = pilot.problem.dimension >= thresholds.LEAST_DIMENSION_FOR_TWO_STAGES
    return is_allowed and is_long and is_high and not is_rough and geometry.jump is None


def _is_recentred(geometry: Geometry) -> bool:
    centring = geometry.chart.centring
    return centring is not None and bool((centring.weights != 1).any())


def _may_have_a_neck(geometry: Geometry) -> bool:
    """Return whether a funnel was given fixed weights. Adaptive centring leaves no neck."""
    centring = geometry.chart.centring
    if centring is None or centring.precision is None:
        return _is_recentred(geometry)
    # An adapted element has the weight 0, and no precision either if no data bear on it.
    return bool(((centring.weights > 0) & (centring.weights < 1)).any())


def _within_bounds(pilot: PilotContext, geometry: Geometry) -> KernelOptions:
    """Return the user's options, with the bounds that the geometry and the budget add."""
    options = pilot.options
    if options.tunes_length:
        if geometry.chart.potential.flaw or geometry.is_hopeless:
            num_steps = min(thresholds.NUM_STEPS_IF_FLAWED, options.max_num_steps)
            options = replace(options, num_steps=num_steps)
        elif options.adapts_metric:
            longest = min(options.max_num_steps, longest_affordable(pilot.budget))
            options = replace(options, max_num_steps=longest)
    if options.adapts_metric and geometry.max_step_size < options.max_stepsize:
        options = replace(options, max_stepsize=max(geometry.max_step_size, options.min_stepsize))
    return options


def _width_to_cross(options: KernelOptions, geometry: Geometry, metric: Metric) -> float:
    """Return the standard deviation, under `metric`, that a trajectory should be sized for."""
    width = _widest_sd(metric.whiten(geometry.offsets))
    if not options.adapts_metric:
        return width
    if geometry.jump is not None:
        width = min(width, thresholds.MAX_WIDTH_AMONG_MODES)
    # Under a fitted metric some of it is chance, and long trajectories part a pair.
    return max(math.sqrt(width), thresholds.WIDTH_DISCOUNT * width)


def _widest_sd(points: Tensor) -> float:
    """Return the largest standard deviation of a coordinate, which heavy tails do not inflate."""
    ordered = points.sort(0).values
    num_cut = len(points) // thresholds.POINTS_PER_TAIL_POINT
    widest = float((ordered[-1 - num_cut] - ordered[num_cut]).max()) / thresholds.CENTRAL_RANGE_SDS
    # Take off what the largest of so many estimates owes to chance.
    count, dimension = points.shape
    widest /= 1 + thresholds.CENTRAL_RANGE_ERROR * math.sqrt(2 * math.log(dimension) / count)
    return min(max(widest, thresholds.TINY_WIDTH), thresholds.HUGE_WIDTH)

"""Decide whether an earlier run's tuning still suits, now that the data or parameters differ.

It takes the place of the stages before the run's length. Like them it has its own randomness, so
its verdict adds no bias.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..dynamics.leapfrog import State
from ..dynamics.metric import Metric
from ..potentials.potential import Potential
from ..problem.problem import Problem
from ..randomness import normal, uniform
from ..transitions.records import Pairing
from . import thresholds
from .chains.basins import are_parted, nearest
from .context import PilotContext
from .modes.rprop import peaks_from
from .settings import Settings
from .short_runs import audited_step, pilot_pairs


class Anchors(NamedTuple):
    """What a pilot's tuning was for, and how well it did there.

    Attributes:
        points, potentials: Points of that posterior, with the potentials that they had then.
        late_time: The coupled steps within which most pairs met.
    """

    points: Tensor
    potentials: Tensor
    late_time: float


class Outdated(Exception):
    """The tuning no longer suits. The message completes "... because"."""


def recheck(pilot: PilotContext, settings: Settings, anchors: Anchors) -> Settings:
    """Return the settings with their `starts` moved to the new posterior, or raise `Outdated`."""
    if settings.starts is None:
        raise Outdated("the earlier run kept no points to start from")
    if settings.warnings:
        raise Outdated("the earlier pilot had doubts, which may no longer hold")
    _check_distance(pilot.problem, settings, anchors)
    chart = pilot.follow(settings.chart_of(pilot.problem))
    stride = math.ceil(len(settings.starts) / thresholds.MAX_RECHECK_CHAINS)
    state = _settled(pilot, settings, chart.from_own(settings.starts[::stride]))
    if settings.jump is None and pilot.options.adapts_metric:
        _check_widths(state, settings.metric)
    _check_for_other_modes(pilot, settings, chart.potential, state)
    settings = replace(settings, starts=chart.to_own(state.position).contiguous())
    if _may_have_split(state, settings.metric):
        _check_meetings(pilot, settings, anchors.late_time)
    return settings


def late_time_of(coupled_steps: Tensor) -> float:
    """Return the steps within which most of some pairs met."""
    return float(coupled_steps.double().quantile(thresholds.LATE_QUANTILE))


def is_much_slower(late_time: float, earlier_late_time: float) -> bool:
    return late_time > thresholds.TOLERATED_SLOWDOWN * earlier_late_time + thresholds.SPARE_STEPS


def _check_distance(problem: Problem, settings: Settings, anchors: Anchors) -> None:
    """For a Gaussian that only shifts, the spread of the change is the shift in its own units."""
    changes = problem.potential(anchors.points)[0].double() - anchors.potentials.double()
    distance = float(changes.std())
    if not distance <= thresholds.FARTHEST_REFIT.in_dimension(problem.dimension):
        raise Outdated("the posterior has moved far from where it was tuned")
    has_modes = settings.jump is not None and settings.jump.num_modes > 1
    if distance > thresholds.FARTHEST_REFIT_WITH_MODES and (has_modes or problem.has_choices):
        raise Outdated("the posterior has moved, and its modes must be fitted again")


def _settled(pilot: PilotContext, settings: Settings, points: Tensor) -> State:
    """Return single chains from these points, once their mean potential has stopped changing."""
    step, dynamics = audited_step(pilot.problem, pilot.options.algorithm, settings, pilot.auditor)
    state = dynamics.state_at(points)
    if not state.is_finite().all():
        raise Outdated("some of the earlier points now have no density")
    pairing = Pairing.alone(len(points), pilot.generator)
    for _ in range(thresholds.MAX_RECHECK_STEPS):
        before = state.potential
        state, info = step(state, pairing)
        error = float(state.potential.std()) * math.sqrt(2 / len(points))
        if abs(float((state.potential - before).mean())) <= thresholds.LEVEL_ERRORS * error:
            break
    else:
        raise Outdated("the chains are slow to reach the new posterior")
    least = pilot.options.target_accept_prob - thresholds.TOLERATED_LOSS_OF_ACCEPTANCE
    if pilot.options.adapt_step_size and info.acceptance.mean() < least:
        raise Outdated("its steps are now too long")
    return state


def _check_widths(state: State, metric: Metric) -> None:
    """A fitted metric makes each whitened coordinate spread as much as its gradient does.

    If the posterior grows wider by some factor, their ratio grows by its square at once.
    """
    whitened = torch.stack([metric.whiten(state.position), state.gradient])
    spreads = (whitened - whitened.mean(1, keepdim=True)).abs().mean(1)
    log_factors = (spreads[0] / spreads[1]).log() / 2
    if not log_factors.abs().max() <= math.log(thresholds.TOLERATED_CHANGE_OF_WIDTH):
        raise Outdated("the posterior's width has changed")


def _may_have_split(state: State, metric: Metric) -> bool:
    """Return whether the chains lie farther apart than their gradients would let a Gaussian's.

    The two spreads have a product of 1 for a Gaussian, and a large one for a valley between modes.
    It is taken along each whitened axis, and along the direction in which the chains spread most.
    """
    both = torch.stack([metric.whiten(state.position), state.gradient])
    both = both - both.mean(1, keepdim=True)
    count, dimension = state.position.shape
    direction = both[0, both[0].norm(dim=1).argmax()]
    for _ in range(thresholds.POWER_ITERATIONS):
        direction = both[0].T @ (both[0] @ direction)
        direction = direction / direction.norm()
    # A sample's widest direction has this variance by chance alone (Marchenko and Pastur).
    by_chance = (1 + math.sqrt(dimension / count)) ** 2
    along_widest = (both @ direction).std(1).prod() / by_chance
    along_axes = both.std(1).prod(0).max()
    return not along_widest.maximum(along_axes) <= thresholds.SUSPECT_SPREAD_PRODUCT


def _check_meetings(pilot: PilotContext, settings: Settings, earlier_late_time: float) -> None:
    """Run trial pairs, which take about a third as long as the refit itself."""
    pairs = pilot_pairs(pilot, settings, thresholds.RECHECK_PAIRS, lag=1)
    for moment in pairs:
        if is_much_slower(moment.time / thresholds.TOLERATED_SLOWDOWN, earlier_late_time):
            raise Outdated("some pairs are now slow to meet")
    if is_much_slower(late_time_of(pairs.meeting_times - 1), earlier_late_time):
        raise Outdated("pairs are now slow to meet")


def _check_for_other_modes(
    pilot: PilotContext, settings: Settings, potential: Potential, state: State
) -> None:
    """Descend from all around. It is a thin search, but the posterior has not moved far."""
    if potential.path == "loop" or not pilot.options.may_jump:
        return  # the pilot would hardly search either
    metric = settings.metric
    known = state.position if settings.jump is None else settings.jump.aligned(state.position)
    centre = known.mean(0)

    def whitened_potential(offsets: Tensor) -> tuple[Tensor, Tensor]:
        heights, gradients = potential(centre + metric.colour(offsets))
        return heights, metric.pull_back(gradients)

    offsets = metric.whiten(_searchers(known, metric, pilot.generator) - centre)
    distances = offsets.square().mean(1, keepdim=True).sqrt()
    first_steps = thresholds.FIRST_RPROP_STEP * distances
    offsets = peaks_from(whitened_potential, offsets, first_steps, thresholds.RECHECK_RPROP_STEPS)
    is_low = whitened_potential(offsets)[0] < state.potential.mean() + thresholds.RIVAL_MARGIN
    radius = metric.whiten(known - centre).norm(dim=1).median()
    is_suspect = is_low if settings.jump is not None else is_low & (offsets.norm(dim=1) > radius)
    if not is_suspect.any():
        return
    places = centre + metric.colour(offsets[is_suspect])
    if settings.jump is not None:
        places = settings.jump.aligned(places)
        known = torch.cat([known, settings.jump.mixture.means])
    if are_parted(potential, places, known[nearest(places, known, metric)]).any():
        raise Outdated("the posterior may have a new mode")


def _searchers(known: Tensor, metric: Metric, generator: torch.Generator) -> Tensor:
    """Return points at all distances from the known ones, around the origin, and beyond it."""
    rows = torch.arange(thresholds.RECHECK_SEARCHERS, device=known.device) % len(known)
    points = known[rows]
    noise = normal(points, generator)
    distances = thresholds.FARTHEST_RECHECK ** uniform(points[:, :1], generator)
    scattered = points + metric.colour(distances * noise)
    return torch.cat([scattered, thresholds.SEARCH_WIDTH * noise, -points])

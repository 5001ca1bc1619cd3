"""One window of the warm-up: move the chains, judge them, and adapt."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...compiler import rounding_sd, widths_of
from ...dynamics.trajectory import bytes_per_chain
from ...medians import median
from ...potentials.rounding import TOLERATED_ROUNDING
from ...randomness import integers
from .. import thresholds
from ..chains import metric_fit
from ..chains.adaptive import first_step_size, rejection_from
from ..chains.history import History, find_stragglers, worst_persistence
from ..chains.walls import within_walls
from ..context import PilotContext
from .centring_fit import fit_centring, kink_energy_error
from .scouts import launch_scouts
from .state import Length, Level, Sample, WarmupState


class WindowInfo(NamedTuple):
    """What a window saw."""

    history: History  # of the healthy chains, in the chart of the state that it returned
    is_calm: bool  # the chains look converged, and mix as well as length can make them
    is_finished: bool  # they also mix quickly, and the metric has stopped changing


def advance(pilot: PilotContext, before: WarmupState) -> tuple[WarmupState, WindowInfo]:
    """Run one window, and return the next state."""
    state, history = _move(pilot, before)
    state, history = _replace_false_lows(state, history)

    is_strict = before.level.is_steady and before.level.rounding_sd < TOLERATED_ROUNDING
    is_straggler = find_stragglers(history, is_strict)
    healthy = (~is_straggler).nonzero()[:, 0]
    state = state._replace(level=_next_level(state, history.chains(healthy)))

    is_mixing = worst_persistence(history.chains(healthy))[0] < thresholds.MIXING_PERSISTENCE
    can_lengthen = _can_lengthen(pilot, before)
    if can_lengthen:
        state = state._replace(length=_lengthened(before, state.level.is_steady and not is_mixing))
    is_calm = _is_settled(before, state, len(healthy)) and (is_mixing or not can_lengthen)

    state = _restart(pilot, state, history, is_straggler)
    state, history = _recentre(pilot, state, history, healthy)
    is_recentred = state.num_recentrings > before.num_recentrings
    state = _refit_metric(pilot, state, history.chains(healthy), is_recentred)
    state = _attend_to_scouts(pilot, state)

    state = state._replace(num_windows=state.num_windows + 1)
    is_calm = is_calm and not is_recentred
    is_finished = is_calm and is_mixing and _has_steady_scales(before, state)
    return state, WindowInfo(history.chains(healthy), is_calm, is_finished)


def _move(pilot: PilotContext, state: WarmupState) -> tuple[WarmupState, History]:
    """Return the state after a window of transitions, and their history without the scouts'."""
    num_steps = min(_wanted_steps(state), state.length.max_steps, _affordable_steps(pilot, state))
    num_steps = max(thresholds.MIN_WARMUP_NUM_STEPS, num_steps)
    chooser = state.chart.potential.batched.chooser
    chooser.expect(thresholds.STEPS_PER_WINDOW * num_steps, state.chains.num_chains)
    energy_error = state.level.rounding_sd + kink_energy_error(state.chart.centring)
    attainable = max(thresholds.LEAST_ATTAINABLE_ACCEPTANCE, 1 - rejection_from(energy_error))
    acceptance = thresholds.WARMUP_ACCEPTANCE * attainable
    chains, history = state.chains.window(num_steps, pilot.generator, acceptance)
    history = history.chains(slice(state.num_chains))
    pilot.auditor.see(history.positions.flatten(0, 1), history.potentials.flatten(0, 1))
    return state._replace(chains=chains), history


def _wanted_steps(state: WarmupState) -> int:
    return math.ceil(state.length.duration / state.step_size)


def _affordable_steps(pilot: PilotContext, state: WarmupState) -> int:
    """Return the most leapfrog steps with which the shortest warm-up keeps to the budget."""
    num_transitions = state.num_chains * thresholds.STEPS_PER_WINDOW * thresholds.USUAL_WINDOWS
    return min(thresholds.MAX_WARMUP_NUM_STEPS, pilot.budget // num_transitions)


def _replace_false_lows(state: WarmupState, history: History) -> tuple[WarmupState, History]:
    """Replace outlying chains that only rounding keeps low, before others are sent to them."""
    heights = history.potentials[-1]
    position = history.positions[-1]
    level = heights.median()
    margin = thresholds.SUSPICIOUS_DEPTH.in_dimension(position.shape[1])
    distances = ((position - median(position)).abs() / widths_of(position)).amax(1)
    is_suspect = (heights < level - margin) | (distances > thresholds.SUSPICIOUS_DISTANCE)
    if not is_suspect.any():
        return state, history
    suspects = is_suspect.nonzero()[:, 0]
    bounds = state.chart.potential.upper_bound(position[suspects])
    is_false = bounds > heights[suspects].clamp(min=level) + thresholds.SUSPICIOUS_DEPTH.nats
    rows = torch.arange(state.chains.num_chains, device=heights.device)
    rows[suspects[is_false]] = (heights - level).abs().argmin()
    return state._replace(chains=state.chains.take(rows)), history.chains(rows[: len(heights)])


def _next_level(state: WarmupState, healthy: History) -> Level:
    old = state.level
    recent = healthy.potentials[thresholds.STEPS_PER_WINDOW // 2 :]
    height = float(recent.median())
    low, high = thresholds.LEVEL_QUANTILES
    spread = float(recent.quantile(high) - recent.quantile(low))
    is_steady = abs(height - old.height) < thresholds.STEADY_LEVEL.at_scale(spread)

    # Only steps that have collapsed raise the question of rounding.
    usual_step_size = first_step_size(state.starts.shape[1])
    has_collapsed = state.step_size < usual_step_size * thresholds.COLLAPSED_STEP_SIZE
    sd = old.rounding_sd
    if has_collapsed or sd > TOLERATED_ROUNDING:
        count = healthy.num_chains // thresholds.CHAINS_PER_ROUNDING_POINT
        lowest = healthy.potentials[-1].argsort()[: max(thresholds.MIN_ROUNDING_POINTS, count)]
        measured = rounding_sd(state.chart.potential.batched, healthy.positions[-1, lowest])
        sd = measured if is_steady else 0.0  # chains that still fall may leave it behind
    is_coarse = sd > thresholds.COARSE_ROUNDING
    return Level(height, is_steady, sd, old.num_coarse_windows + 1 if is_coarse else 0)


def _can_lengthen(pilot: PilotContext, state: WarmupState) -> bool:
    """Return whether the bound that now limits a trajectory could be raised."""
    duration, max_steps = state.length
    if _wanted_steps(state) <= max_steps:
        return duration < thresholds.MAX_DURATION
    position = state.chains.state.position
    num_bytes = len(position) * bytes_per_chain(thresholds.LENGTHENING * max_steps, position)
    most = _affordable_steps(pilot, state)
    if state.chart.potential.flaw:
        most = thresholds.NUM_STEPS_IF_FLAWED
    return num_bytes <= thresholds.PILOT_BYTES and max_steps < most


def _lengthened(state: WarmupState, is_too_short: bool) -> Length:
    """Let trajectories grow only gradually, as a better metric may yet shorten them."""
    duration, max_steps = state.length
    if _wanted_steps(state) > max_steps:
        if is_too_short or max_steps < thresholds.FREELY_REACHED_NUM_STEPS:
            max_steps *= thresholds.LENGTHENING
    elif is_too_short:
        duration *= thresholds.LENGTHENING
    return Length(duration, max_steps)


def _is_settled(before: WarmupState, after: WarmupState, num_healthy: int) -> bool:
    change = thresholds.STEADY_STEP_SIZE_FACTOR
    has_steady_steps = 1 / change < after.step_size / before.step_size < change
    has_few_stragglers = num_healthy >= int(thresholds.HEALTHY_FRACTION * after.num_chains)
    return after.level.is_steady and has_steady_steps and has_few_stragglers


def _has_steady_scales(before: WarmupState, after: WarmupState) -> bool:
    old, new = (metric_fit.scales_of(each.chains.metric, each.starts) for each in (before, after))
    return bool((new / old).log().abs().max() < math.log(thresholds.STEADY_METRIC_FACTOR))


def _restart(
    pilot: PilotContext, state: WarmupState, history: History, is_straggler: Tensor
) -> WarmupState:
    """Return the state with each straggler that has stalled replaced by a healthy chain."""
    is_lost = is_straggler & _has_stalled(state, history)
    healthy = (~is_straggler).nonzero()[:, 0]
    count = state.num_chains
    donors = healthy[integers(len(healthy), count, pilot.generator)]
    leads = state.leads
    if state.level.is_steady:  # it may be in a mode after all, which the search will judge
        lost = state.chart.to_own(history.positions[-1, is_lost])
        leads = torch.cat([leads, lost[: count // thresholds.CHAINS_PER_LOST_LEAD]])
    rows = torch.arange(state.chains.num_chains, device=is_lost.device)
    rows[:count] = torch.where(is_lost, donors, rows[:count])
    return state._replace(chains=state.chains.take(rows), leads=leads)


def _has_stalled(state: WarmupState, history: History) -> Tensor:
    """A chain that is still falling may be on its way to another mode, and is given time."""
    still_to_fall = history.potentials[-1] - state.level.height
    is_slow = history.falls() < thresholds.SLOW_FALL * still_to_fall
    if state.num_windows < thresholds.FIRST_RESTART_WINDOW:
        return torch.zeros_like(is_slow)
    if state.num_windows >= thresholds.PATIENT_WINDOWS:
        return torch.ones_like(is_slow)
    return is_slow


def _recentre(
    pilot: PilotContext, state: WarmupState, history: History, healthy: Tensor
) -> tuple[WarmupState, History]:
    """Return the state and the history in another chart, if one is clearly better."""
    problem = pilot.problem
    is_early = state.num_windows < thresholds.FIRST_RECENTRING_WINDOW
    is_spent = state.num_recentrings == thresholds.MAX_RECENTRINGS
    if is_early or is_spent or not pilot.options.may_recentre:
        return state, history
    # A model that is non-centred already seldom needs a change. But while chains fall, even a scale
    # that the data will pin down varies widely among them.
    has_arrived = state.level.is_steady or state.num_windows >= thresholds.USUAL_WINDOWS
    if not (has_arrived or problem.density.centrable_names) or problem.parents is None:
        return state, history
    old = state.chart
    draws = history.chains(healthy).last_draws()
    growth = thresholds.CENTRING_GAIN_GROWTH**state.num_recentrings
    least_gain = growth * thresholds.WORTHWHILE_CENTRING_GAIN
    centring = fit_centring(pilot, old, draws, least_gain)
    if centring is old.centring:
        return state, history
    own = old.to_own(draws)
    new = pilot.follow(problem.chart(centring, own))

    def moved(points: Tensor) -> Tensor:
        points = new.from_own(old.to_own(points))
        return points.where(points.isfinite().all(1, keepdim=True), new.from_own(own[:1]))

    positions = moved(history.positions.flatten(0, 1))
    potentials = new.potential(positions)[0].view(history.potentials.shape)
    height = float(potentials[thresholds.STEPS_PER_WINDOW // 2 :, healthy].median())
    chains = state.chains
    state = state._replace(
        chart=new,
        chains=chains.under(new.potential, chains.metric, moved(chains.state.position)),
        level=state.level._replace(height=height),
        num_recentrings=state.num_recentrings + 1,
    )
    positions = positions.view(history.positions.shape)
    return state, history._replace(positions=positions, potentials=potentials)


def _refit_metric(
    pilot: PilotContext, state: WarmupState, healthy: History, is_recentred: bool
) -> WarmupState:
    full_mass = pilot.options.fits_full_mass
    potential = state.chart.potential
    draws = healthy.settled_positions()
    if state.num_windows < thresholds.FALLING_WINDOWS:
        draws = healthy.positions[-thresholds.STEPS_FITTED_WHILE_FALLING :]
    # By chain, so that the halves of the rows are independent.
    positions = draws.transpose(0, 1).flatten(0, 1)
    gradients = potential(positions)[1]
    metric = state.chains.metric
    is_low_rank_enough = False
    if state.sample is not None and not is_recentred:
        fresh = Sample(positions, gradients)
        if state.num_windows > thresholds.FALLING_WINDOWS:
            is_low_rank_enough = metric_fit.is_low_rank_enough(
                metric, state.sample, fresh, full_mass
            )
        if state.level.is_steady:
            positions, gradients = _with_earlier(fresh, state.sample)

    num_rough = (
        thresholds.ROUGH_WINDOWS_IF_DIAGONAL if full_mass is False else thresholds.ROUGH_WINDOWS
    )
    is_rough = state.num_windows < num_rough
    if is_rough or is_recentred:
        metric = metric_fit.fit_diagonal(positions, gradients, metric, robust=is_rough)
    if is_low_rank_enough:
        metric = metric_fit.fit_low_rank(positions, gradients, metric)
    elif not is_rough:
        # Where the two kinds could not be compared, the last choice stands.
        fit = metric_fit.refit if state.sample is None else metric_fit.fit
        metric = fit(positions, gradients, metric, full_mass)
    metric = within_walls(potential, metric, positions, are_draws=False)
    sample = Sample(positions, gradients)
    return state._replace(chains=state.chains.under(potential, metric), sample=sample)


def _with_earlier(latest: Sample, earlier: Sample) -> Sample:
    """Return the latest sample, made up to a useful size from the earlier one."""
    num_lacking = max(0, thresholds.ENOUGH_FITTED_POINTS - len(latest.points))
    return Sample(*(torch.cat([new, old[:num_lacking]]) for new, old in zip(latest, earlier)))


def _attend_to_scouts(pilot: PilotContext, state: WarmupState) -> WarmupState:
    chains = state.chains
    if state.num_windows == thresholds.SCOUT_RELAUNCH_WINDOW:  # half of them, by the fitted metric
        rows = slice(state.num_chains, None, 2)
        return state._replace(chains=launch_scouts(chains, rows, chains.metric, pilot.generator))
    if state.num_windows + 1 == thresholds.USUAL_WINDOWS:
        return without_scouts(state)
    return state


def without_scouts(state: WarmupState) -> WarmupState:
    """Return the state with any scouts turned into leads, which the search for modes follows."""
    chains = state.chains
    scouts = state.chart.to_own(chains.state.position[state.num_chains :])
    chains = chains.take(torch.arange(state.num_chains, device=scouts.device))
    return state._replace(chains=chains, leads=torch.cat([state.leads, scouts]))

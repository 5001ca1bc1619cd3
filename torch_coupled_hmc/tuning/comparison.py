"""Stage: choose the step size and the trajectory length by what it costs for pairs to meet."""

import math
from collections.abc import Callable
from dataclasses import replace
from enum import Enum

from . import thresholds
from .chaos import measure_sensitivity, without_chaos
from .context import PilotContext
from .draft import Draft
from .options import KernelOptions
from .settings import Settings
from .trials import Trial, run_trial


class Change(Enum):
    """A factor on the step size, and one on the duration of a trajectory."""

    LONGER = 1.0, thresholds.LONGER_DURATION
    SHORTER = 1.0, thresholds.SHORTER_DURATION
    FINER = thresholds.FINER_STEP_SIZE, thresholds.FINER_DURATION


_OPPOSITES = {Change.LONGER: Change.SHORTER, Change.SHORTER: Change.LONGER}


def compare_settings(pilot: PilotContext, draft: Draft) -> Draft:
    """Return the draft with the best settings that trials find, and with their trial."""
    # A run needs the first trial's meeting times anyway, and so do chains that share many samples.
    chain = pilot.goal.chain
    is_needed = chain is None or chain.draws_many_ahead
    is_spent = not is_needed and pilot.fraction_spent >= 1
    if draft.is_hopeless or is_spent or not pilot.options.tunes_steps:
        return draft
    pilot.progress.phase("Pilot: trying settings", pilot.effort.num_chains)
    first = run_trial(pilot, draft.settings)
    if _suits_a_short_run(pilot, first):
        return draft._replace(trial=first)
    if _is_mostly_unmet(first) and pilot.options.tunes_length:
        calm = without_chaos(
            draft.settings, pilot.options, lambda settings: measure_sensitivity(pilot, settings)
        )
        if calm is not None:
            return draft._replace(settings=calm, trial=run_trial(pilot, calm))
    best = best_trial(
        first,
        pilot.options,
        pilot.problem.dimension,
        run=lambda settings, max_cost: run_trial(pilot, settings, max_cost),
        can_afford_more=lambda: pilot.fraction_spent < 1 - thresholds.FRACTION_FOR_A_TRIAL,
    )
    return draft._replace(settings=best.settings, trial=best)


def _suits_a_short_run(pilot: PilotContext, first: Trial) -> bool:
    """Return whether more trials would cost more than they could save on the run."""
    estimate = pilot.goal.estimate
    if estimate is None or (estimate.precision or 0) < thresholds.COARSE_PRECISION:
        return False
    is_expensive = pilot.effort.num_chains <= thresholds.FEW_CHAINS
    tolerated = thresholds.SLOWNESS_IN_A_SHORT_RUN * slow_meeting_time(pilot.problem.dimension)
    is_sound = first.have_all_met and not first.divergence_rate
    return is_expensive and is_sound and first.typical_time <= tolerated


def slow_meeting_time(dimension: int) -> float:
    """Return twice the meeting time on a well-tuned Gaussian of this dimension."""
    return thresholds.SLOW_TIME + thresholds.SLOW_TIME_PER_LOG_DIMENSION * math.log(dimension)


def best_trial(
    first: Trial,
    options: KernelOptions,
    dimension: int,
    run: Callable[[Settings, float], Trial],
    can_afford_more: Callable[[], bool],
) -> Trial:
    """Follow each change for as long as it helps and the budget lasts, and return the best trial.

    `run` makes a trial of some settings, and may cut it short once its cost must exceed a bound.
    """
    best = first
    base = best  # what the next change is applied to
    changes = _changes_to_try(best, options)
    while changes and can_afford_more():
        change = changes[0]
        candidate = _changed(base.settings, change, options)
        if candidate is None or not _is_promising(change, best, base, first.settings, dimension):
            changes = changes[1:]
            continue
        trial = run(candidate, math.inf if _is_mostly_unmet(best) else _cost_to_beat(best))
        if _improves_on(trial, best):
            best = trial
            base = trial
            changes = [other for other in changes if other != _OPPOSITES.get(change)]
        elif _is_mostly_unmet(trial) and _is_mostly_unmet(best) and change != Change.SHORTER:
            # With nothing meeting there is no slope to follow: go on, by turns longer and finer.
            base = trial
            changes = [*changes[1:], change]
        else:
            base = best
            changes = changes[1:]
    return best


def _changes_to_try(first: Trial, options: KernelOptions) -> list[Change]:
    if first.divergence_rate:
        changes = [Change.FINER, Change.SHORTER, Change.LONGER]
    elif _is_mostly_unmet(first):
        changes = [Change.LONGER, Change.FINER, Change.SHORTER]
    else:
        changes = [Change.SHORTER, Change.LONGER, Change.FINER]
    is_allowed = {
        Change.LONGER: options.tunes_length,
        Change.SHORTER: options.tunes_length,
        Change.FINER: options.adapt_step_size,
    }
    return [change for change in changes if is_allowed[change]]


def _is_promising(
    change: Change, best: Trial, base: Trial, first_guess: Settings, dimension: int
) -> bool:
    slow_time = slow_meeting_time(dimension)
    if change == Change.FINER:
        diverges = best.divergence_rate > thresholds.DIVERGENCE_RATE_FOR_FINER
        return diverges or best.typical_time > thresholds.SLOWNESS_FOR_FINER * slow_time
    if change == Change.SHORTER:
        shortest = thresholds.SHORTEST_TO_HALVE * _duration(first_guess)
        return (
            best.typical_time > slow_time and base is best and _duration(best.settings) > shortest
        )
    return best.typical_time > slow_time


def _changed(settings: Settings, change: Change, options: KernelOptions) -> Settings | None:
    """Return the changed settings, or None if the user's bounds forbid them."""
    step_factor, duration_factor = change.value
    step_size = settings.step_size * step_factor
    num_steps = options.num_steps or math.ceil(settings.num_steps * duration_factor / step_factor)
    if step_size < options.min_stepsize or num_steps > (options.num_steps or options.max_num_steps):
        return None
    scale = settings.meeting_scale * math.sqrt(step_factor)
    changed = replace(settings, step_size=step_size, meeting_scale=scale, num_steps=num_steps)
    return changed.with_whole_steps()


def _improves_on(trial: Trial, best: Trial) -> bool:
    if _is_mostly_unmet(trial) and _is_mostly_unmet(best):  # their costs are mere guesses
        return best.fraction_unmet - trial.fraction_unmet > thresholds.WORTHWHILE_FRACTION_MET
    return trial.cost < _cost_to_beat(best)


def _cost_to_beat(best: Trial) -> float:
    return thresholds.WORTHWHILE_COST_RATIO * best.cost


def _is_mostly_unmet(trial: Trial) -> bool:
    return trial.fraction_unmet > thresholds.MOSTLY_UNMET


def _duration(settings: Settings) -> float:
    return settings.step_size * settings.num_steps

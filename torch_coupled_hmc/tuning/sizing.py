"""Stage: size a run for a budget or a precision, and for its error bars to hold.

The size is fixed before the run, since stopping when the error looks small would bias the mean.
"""

import math
from dataclasses import replace

from ..estimation.landmarks import landmarks_around
from ..estimation.outlook import Outlook
from . import thresholds
from .budget import gradients_per_pair, unnoticeable_gradients
from .context import PilotContext
from .draft import Draft
from .records import Tuned
from .run_length import Meetings, burn_in_for, lag_for, run_length_for
from .settings import Settings
from .steps_needed import BatchMeans, measure_afresh


def size_run(pilot: PilotContext, draft: Draft) -> Tuned:
    """Return k, m, the lag and the number of pairs: as given, from the settings, or chosen."""
    given = pilot.goal.estimate
    assert given is not None
    settings = draft.settings
    k = settings.k if given.k is None else given.k
    m = settings.m if given.m is None and given.precision is None else given.m
    if k is not None and m is not None and k > m:
        raise ValueError(f"k = {k} exceeds m = {m}, one of them from settings. Give both.")
    draft = draft._replace(settings=replace(settings, k=k, m=m, lag=given.lag or settings.lag))
    if given.precision is None:
        return Tuned(_for_pairs(pilot, draft), pilot.goal.num_pairs)
    return size_for(
        _steps_for_precision(pilot, draft, given.precision),
        draft.settings,
        draft.meetings,
        pilot.goal.num_pairs,
        usual_pairs=pilot.pairs_that_fit(settings, _usual_pairs(pilot)),
    )


def _usual_pairs(pilot: PilotContext) -> int:
    """Return the pairs among which a run's steps are shared, if each then gets enough."""
    is_batched = pilot.problem.potential.path != "loop"
    if is_batched and pilot.problem.device.type != "cpu":
        return thresholds.PAIRS_ON_AN_ACCELERATOR
    return pilot.effort.num_chains


def _for_pairs(pilot: PilotContext, draft: Draft) -> Settings:
    """Return the settings with the run's length, for the goal's number of pairs."""
    settings = draft.settings
    meetings = draft.meetings
    num_pairs = pilot.goal.num_pairs
    if meetings is None:
        return settings
    assert num_pairs is not None
    num_steps = gradients_per_pair(pilot.problem, num_pairs) / settings.gradients_per_step
    k, m, lag = run_length_for(meetings, num_steps, settings.k, settings.m, settings.lag)
    if settings.m is None:
        m = _horizon_for_modes(pilot, replace(settings, k=k, m=m), num_pairs)
        lag = settings.lag or lag_for(meetings, k, m)
    return replace(settings, k=k, m=m, lag=lag)


def size_for(
    num_steps: float,
    settings: Settings,
    meetings: Meetings | None,
    num_pairs: int | None,
    usual_pairs: int,
) -> Tuned:
    """Return a run that is worth `num_steps` averaged steps, with all that is None chosen.

    Without `meetings`, the settings must have k and the lag.
    """
    k = settings.k
    m = settings.m
    time_to_meet = meetings.late_time if meetings else max(k or 0, 1)
    if m is None:
        length = num_steps / (num_pairs or max(usual_pairs, thresholds.MIN_SIZED_PAIRS))
        if num_pairs is None:  # more pairs are better than very long ones
            length = min(length, thresholds.MEETING_TIMES_IN_A_SIZED_RUN * time_to_meet)
        # A pair runs until it meets anyway, and slow chains need more draws for the same r_hat.
        shortest = max(thresholds.MIN_SIZED_DRAWS, time_to_meet)
        if k is None:
            assert meetings is not None
            k = burn_in_for(meetings, max(length, shortest))
        excess = meetings.excess_at(k) if meetings else 0
        # The length whose variance, with the correction's, is that of `length` plain steps.
        length = (length + math.sqrt(length * (length + 4 * excess))) / 2  # formula
        m = k - 1 + max(math.ceil(length), shortest)
    if meetings is not None:
        k, _, lag = run_length_for(meetings, math.inf, k, m, settings.lag)
        if settings.m is None:
            lag = settings.lag or lag_for(meetings, k, m)
        settings = replace(settings, lag=lag)
    assert k is not None
    length = m - k + 1
    worth = length**2 / (length + (meetings.excess_at(k) if meetings else 0))
    num_pairs = num_pairs or max(thresholds.MIN_SIZED_PAIRS, math.ceil(num_steps / worth))
    return Tuned(replace(settings, k=k, m=m), num_pairs)


def _steps_for_precision(pilot: PilotContext, draft: Draft, precision: float) -> float:
    """Return how many steps must be averaged, over all pairs."""
    problem = pilot.problem
    settings = draft.settings
    if settings.k is None and draft.meetings is not None:  # for chains that start from `init`
        settings = replace(settings, k=draft.meetings.slow_time)
    affordable = _affordable_steps(pilot, settings)
    means, slowdown = _first_measurement(pilot, draft._replace(settings=settings))
    needed = means.steps_needed()
    num_steps = slowdown * needed.per_draw / precision**2

    # A long run deserves a better measurement, and a rare event shows only among many draws.
    allowed = thresholds.REMEASURED_FRACTION * num_steps
    if needed.is_irregular:
        allowed = max(allowed, unnoticeable_gradients(problem) / settings.num_steps)
    most = pilot.pairs_that_fit(settings, thresholds.MAX_SIZING_CHAINS)
    num_chains = int(min(allowed / means.length, most))
    if num_chains > thresholds.WORTHWHILE_CHAINS_RATIO * means.num_chains:
        needed = measure_afresh(pilot, settings, num_chains, 2 * means.length).steps_needed()
        num_steps = needed.per_draw / precision**2
    for_normality = min(needed.for_normality, affordable)
    return max(num_steps, for_normality, _steps_for_modes(pilot, settings))


def _first_measurement(pilot: PilotContext, draft: Draft) -> tuple[BatchMeans, float]:
    """Return the best trial's batch means, or else new ones; and a factor on their steps."""
    settings = draft.settings
    trial = draft.trial
    if trial is None or trial.pairs is None or trial.pairs.batch_means is None:
        num_chains = pilot.pairs_that_fit(settings, pilot.effort.num_chains)
        return measure_afresh(pilot, settings, num_chains, thresholds.MAX_MEASURED_LENGTH), 1
    pairs = trial.pairs
    means = trial.pairs.batch_means
    pairs.resume(settings)
    pilot.progress.phase("Pilot: sizing the run", len(pairs.meeting_times))
    while pairs.is_measuring:
        pairs.step()
    # Small steps, which the trial may have lacked, tell almost nothing.
    fraction_lacking = min(1, float(trial.meeting_times.max()) / means.length)
    return means, 1 / (1 - fraction_lacking * (settings.small_share - trial.settings.small_share))


def _horizon_for_modes(pilot: PilotContext, settings: Settings, num_pairs: int | None) -> int:
    """Return `settings.m`, or a later horizon if a light mode matters and needs more visits."""
    num_pairs = max(num_pairs or 0, thresholds.MIN_SIZED_PAIRS)
    length = math.ceil(_steps_for_modes(pilot, settings) / num_pairs)
    return max(settings.m or 0, (settings.k or 0) - 1 + length)


def _steps_for_modes(pilot: PilotContext, settings: Settings) -> float:
    """Return the steps that light modes need, from their masses: the chains may miss them too."""
    jump = settings.jump
    if jump is None or jump.num_modes == 1:
        return 0
    problem = pilot.problem
    anchors = problem.probes if settings.starts is None else settings.starts
    chart = settings.chart_of(problem)
    landmarks = landmarks_around(anchors, problem, chart, jump, problem.h.layout.size)
    outlook = Outlook.of(landmarks.mapped(problem.h.batched.at_far_points), anchors.dtype)
    skewness = float(outlook.skewness_of_modes.abs().max())
    return min((skewness / thresholds.TOLERATED_SKEWNESS) ** 2, _affordable_steps(pilot, settings))


def _affordable_steps(pilot: PilotContext, settings: Settings) -> float:
    """Return how many steps may be spent on making the estimates normal."""
    problem = pilot.problem
    # A long wait for slow pairs is no reason to spend more.
    gradients = max(
        thresholds.NORMALITY_IN_PILOTS * min(problem.num_gradients, pilot.budget),
        thresholds.NORMALITY_IN_UNNOTICEABLES * unnoticeable_gradients(problem),
    )
    return gradients / settings.gradients_per_step

"""The pilot: its stages, in order.

Each stage takes immutable records and returns one. All else that changes is in the `PilotContext`.
Stages share one random generator and one count of gradients, so a change to one stage alters the
seeded results of all later ones.
"""

from dataclasses import replace

from ..problem.problem import Problem
from ..progress import Progress
from . import thresholds
from .comparison import compare_settings
from .context import PilotContext
from .draft import Draft
from .first_guess import guess_at_one_point, guess_settings, untuned_settings
from .geometry import measure_geometry
from .modes.stage import search_modes
from .options import KernelOptions
from .rechecking import Anchors, recheck
from .records import Goal, Tuned
from .settings import Settings
from .sizing import size_run
from .stability import add_margin, add_small_steps
from .waiting import wait_for_meetings
from .warmup.stage import warm_up
from .warping import warp_tails


def tune(problem: Problem, options: KernelOptions, goal: Goal, progress: Progress) -> Tuned:
    """Return every choice that the goal leaves open. It may raise `Disagreement`."""
    pilot = PilotContext(problem, options, goal, progress)

    if goal.settings is not None:
        draft = Draft(goal.settings.moved_like(problem.probes))
    elif goal.chain is not None and goal.chain.warmup_steps == 0:
        draft = guess_at_one_point(pilot, goal.chain.position)
    elif not _needs_warm_up(pilot):
        draft = Draft(untuned_settings(pilot))
    else:
        warm = warm_up(pilot)
        modes = search_modes(pilot, warm)
        geometry = measure_geometry(pilot, modes)
        geometry = warp_tails(pilot, geometry)
        draft = guess_settings(pilot, geometry)
        draft = compare_settings(pilot, draft)
        draft = add_margin(pilot, geometry, draft)
        draft = add_small_steps(pilot, draft)

    if goal.chain is None:
        draft = _as_shards_get_it(problem, draft)
    if goal.estimate is None:
        pilot.auditor.check()
        return Tuned(draft.settings, goal.num_pairs, _trusted_meeting_time(draft))

    draft = wait_for_meetings(pilot, draft)
    tuned = size_run(pilot, draft)
    pilot.auditor.check(problem.h.batched)
    return tuned


def tune_from(
    problem: Problem,
    options: KernelOptions,
    goal: Goal,
    progress: Progress,
    earlier: Settings,
    anchors: Anchors,
) -> Tuned:
    """Return an earlier run's tuning, made ready for this problem. It may raise `Outdated`."""
    pilot = PilotContext(problem, options, goal, progress)
    return size_run(pilot, Draft(recheck(pilot, earlier, anchors)))


def _needs_warm_up(pilot: PilotContext) -> bool:
    needs_starts = pilot.goal.chain is None and pilot.problem.recipe.init is None
    return needs_starts or pilot.options.tunes_steps or pilot.options.adapts_metric


def _trusted_meeting_time(draft: Draft) -> float | None:
    trial = draft.trial
    if trial is None or trial.fraction_unmet > thresholds.UNMET_FOR_A_FORECAST:
        return None
    return None if draft.settings.warnings else trial.typical_time


def _as_shards_get_it(problem: Problem, draft: Draft) -> Draft:
    """Return it laid out as a file would be, and without starts if the user gave `init`."""
    settings = draft.settings.contiguous()
    if problem.recipe.init is not None:
        settings = replace(settings, starts=None)
    return draft._replace(settings=settings)

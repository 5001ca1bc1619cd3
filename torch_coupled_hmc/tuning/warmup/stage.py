"""Stage: run windows until the chains have converged, keep to separate modes, or cannot go on."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...dynamics.metric import Metric
from ...medians import nanmedian
from ...potentials.chart import Chart
from .. import thresholds
from ..chains import metric_fit
from ..chains.basins import basins_of, joined
from ..chains.history import History, joint_persistence, worst_persistence
from ..context import PilotContext
from .propriety import coordinate_on_a_ridge, escaping_coordinate
from .state import WarmupState, first_state
from .window import advance, without_scouts


class WarmUp(NamedTuple):
    """How the warm-up ended. All but `state` is in the coordinates of `chart`."""

    state: WarmupState  # from which it can go on
    history: History  # of the healthy chains, in the last window
    leads: Tensor  # points from which to look for other modes
    origin: Tensor  # the middle of the starts
    metric: Metric
    has_converged: bool
    is_split: bool  # the chains keep to separate modes
    persistence: float
    slowest_coordinate: int
    improper_coordinate: int | None

    @property
    def chart(self) -> Chart:
        return self.state.chart

    @property
    def step_size(self) -> float:
        return self.state.step_size

    @property
    def is_hopeless(self) -> bool:
        """Whether no tuning could help."""
        return self.improper_coordinate is not None or self.state.level.is_crippled


def warm_up(pilot: PilotContext) -> WarmUp:
    """Return a warm-up that stops at separate modes, if a jump may join them."""
    return _run(pilot, first_state(pilot), stops_if_split=pilot.options.may_jump)


def resume(pilot: PilotContext, warm: WarmUp, points: Tensor | None = None) -> WarmUp:
    """Return a warm-up that has gone on, after separate modes turned out not to be.

    With `points`, which are in its chart, the chains go on from there.
    """
    state = warm.state
    if points is not None:
        chains = state.chains.under(state.chart.potential, warm.metric, points[: state.num_chains])
        state = state._replace(chains=chains, sample=None)
    return _run(pilot, state, stops_if_split=False)


def _run(pilot: PilotContext, state: WarmupState, stops_if_split: bool) -> WarmUp:
    pilot.progress.phase("Pilot: finding the typical set", pilot.effort.num_windows)
    num_calm = 0
    while True:
        chart = state.chart
        state, (history, is_calm, is_finished) = advance(pilot, state)
        # Chains that have yet to try their new coordinates may well mix in them.
        may_be_split = stops_if_split and state.level.is_steady and state.chart is chart
        num_calm = num_calm + 1 if is_calm else 0
        pilot.progress.show(state.num_windows, f"window {state.num_windows}")
        ends_early = pilot.effort.is_frugal and is_finished and num_calm >= thresholds.CALM_WINDOWS
        if state.num_windows < pilot.effort.num_windows and not ends_early:
            continue
        chart = state.chart
        improper = escaping_coordinate(chart.potential, history, chart.from_own(state.starts[:1]))
        is_split = may_be_split and _is_split(state, history)
        is_hopeless = improper is not None or state.level.is_crippled
        if (
            num_calm >= thresholds.CALM_WINDOWS
            or is_split
            or is_hopeless
            or _is_spent(pilot, state)
        ):
            break

    state = without_scouts(state)
    if improper is None:
        improper = coordinate_on_a_ridge(chart.potential, history)
    leads = chart.from_own(state.leads)
    if stops_if_split and not (is_split or is_hopeless) and improper is None:
        history, strays = _without_strays(state, history)
        leads = torch.cat([leads, strays])
    metric = state.chains.metric
    if not pilot.options.fits_full_mass:
        metric = metric_fit.simplest_form(metric, state.starts)
    has_arrived = state.level.is_steady and state.num_windows < thresholds.MAX_WINDOWS
    persistence, slowest_coordinate = worst_persistence(history)
    return WarmUp(
        state=state,
        history=history,
        leads=leads,
        origin=nanmedian(chart.from_own(state.starts)),
        metric=metric,
        has_converged=num_calm > 0 or is_split or has_arrived,
        is_split=is_split,
        persistence=persistence,
        slowest_coordinate=slowest_coordinate,
        improper_coordinate=improper,
    )


def _is_spent(pilot: PilotContext, state: WarmupState) -> bool:
    allowed = thresholds.WARMUP_FRACTION_IF_DRIFTING
    if state.level.is_steady:
        allowed = thresholds.WARMUP_FRACTION
    return state.num_windows >= thresholds.MAX_WINDOWS or pilot.fraction_spent > allowed


def _is_split(state: WarmupState, history: History) -> bool:
    """Return whether the chains keep to separate basins."""
    persistence = max(worst_persistence(history)[0], joint_persistence(history))
    if persistence < thresholds.MIXING_PERSISTENCE:
        return False
    halves = history.positions.unflatten(0, (2, -1)).mean(1)
    basins = basins_of(state.chart.potential, halves.flatten(0, 1), state.chains.metric)
    early, late = basins.chunk(2)
    # A chain or two may fall from a minor mode, but many cross only where that is easy.
    if (early != late).double().mean() > thresholds.EASY_CROSSING_FRACTION:
        basins = joined(basins, early, late)
    return bool(basins.max() > 0)


def _without_strays(state: WarmupState, history: History) -> tuple[History, Tensor]:
    """Return the history without a few chains that lie behind a barrier, and where those ended.

    They may be in a mode of any mass, which the search will judge.
    """
    basins = basins_of(state.chart.potential, history.centres(), state.chains.metric)
    is_stray = basins.bincount()[basins] < len(basins) / thresholds.CHAINS_PER_STRAY_IN_A_BASIN
    if is_stray.sum() < len(basins) / thresholds.CHAINS_PER_STRAY:
        return history.chains(~is_stray), history.positions[-1, is_stray]
    return history, history.positions[-1, :0]

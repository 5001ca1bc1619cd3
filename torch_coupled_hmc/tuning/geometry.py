"""Stage: sum up all that the pilot has learnt of a posterior before it tries any pair."""

import math
from typing import NamedTuple

from torch import Tensor

from ..dynamics.metric import Metric
from ..potentials.chart import Chart
from ..potentials.rounding import doubts_about_rounding, rounding_sd_around
from ..transitions.jumps import Jump
from . import findings, thresholds
from .chains import metric_fit
from .chains.walls import within_walls
from .context import PilotContext
from .modes.stage import ModeSearch
from .modes.unseen_scales import scale_with_unseen_mass
from .warmup.state import Sample


class Geometry(NamedTuple):
    """All is in the coordinates of `chart`, but for `own_metric`."""

    chart: Chart
    draws: Tensor  # [n, d], from the posterior
    offsets: Tensor  # of each draw from some point of its mode
    sample: Sample | None  # more draws with their gradients, if there is only one mode
    metric: Metric
    own_metric: Metric | None  # for the model's own coordinates, if the chart's differ
    jump: Jump | None
    step_size: float  # a first guess, under `metric`
    max_step_size: float  # the largest that is stable in every mode
    rounding_sd: float  # of the potential, in nats
    doubts: tuple[str, ...]
    is_improper: bool
    is_hopeless: bool  # no tuning could help


def measure_geometry(pilot: PilotContext, modes: ModeSearch) -> Geometry:
    """Return the geometry, and warn at once of any doubts about it."""
    warm = modes.warm_up
    landscape = modes.landscape
    jump = None
    if landscape is None:
        chart = warm.chart
        draws = warm.history.last_draws()
        offsets = draws - draws[0]
        in_modes = []
    else:
        chart = pilot.follow(landscape.chart)
        draws = landscape.draws
        offsets = landscape.offsets
        in_modes = [mode.points for mode in landscape.modes]
        if landscape.needs_jump:
            jump = landscape.jump
    own_metric = _own_metric(pilot, chart, draws)

    rounding_sd = rounding_sd_around(chart.potential, draws, in_modes)
    is_swamped = (
        rounding_sd > thresholds.CRIPPLING_ROUNDING
        and warm.persistence > thresholds.MIXING_PERSISTENCE
    )
    is_hopeless = warm.is_hopeless or is_swamped
    about_rounding = doubts_about_rounding(chart, draws, rounding_sd, in_modes)
    doubts = findings.doubts_about(modes, about_rounding, is_hopeless)
    if not doubts:
        doubts = _doubts_about_local_scales(pilot, chart, draws)
    if doubts:
        pilot.auditor.check()  # or they may be about the wrong function
        pilot.progress.warn(doubts)
    return Geometry(
        chart=chart,
        draws=draws,
        offsets=offsets,
        sample=warm.state.sample if landscape is None else None,
        metric=warm.metric if landscape is None else landscape.metric,
        own_metric=own_metric,
        jump=jump,
        step_size=warm.step_size,
        max_step_size=math.inf if landscape is None else landscape.max_step_size,
        rounding_sd=rounding_sd,
        doubts=doubts,
        is_improper=warm.improper_coordinate is not None,
        is_hopeless=is_hopeless,
    )


def _doubts_about_local_scales(pilot: PilotContext, chart: Chart, draws: Tensor) -> tuple[str, ...]:
    effort = pilot.effort.search
    if not (pilot.options.may_recentre and effort.num_annealed):
        return ()
    scale = scale_with_unseen_mass(pilot.problem, chart.to_own(draws), effort.num_values_tried)
    if scale is None:
        return ()
    return (findings.about_a_local_scale(pilot.problem.density.layout.label(scale)),)


def _own_metric(pilot: PilotContext, chart: Chart, draws: Tensor) -> Metric | None:
    if chart.centring is None or (chart.centring.weights == 1).all():
        return None
    potential = pilot.problem.potential
    own = chart.to_own(draws)
    metric = metric_fit.fit_afresh(own, potential(own)[1], pilot.options.fits_full_mass)
    return within_walls(potential, metric, own)

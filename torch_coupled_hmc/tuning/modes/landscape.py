"""From chains in several modes to a jump among those modes."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ...dynamics.metric import Metric
from ...potentials.centring import Centring
from ...potentials.chart import Chart
from ...problem.problem import Problem
from ...randomness import integers
from ...transitions.jumps import Jump
from ...transitions.mixture import Mixture
from ...transitions.relabelling import Relabelling
from .. import thresholds
from ..chains import metric_fit
from ..chains.basins import are_too_many, basins_of, descended
from ..chains.history import History
from ..chains.walls import within_walls
from ..context import PilotContext
from ..warmup.stage import WarmUp
from . import fitting, merging
from .fitting import Mode
from .symmetry import centred_on, find_relabelling


class Landscape(NamedTuple):
    """Several modes, in the coordinates of `chart`."""

    chart: Chart
    modes: list[Mode]  # from the heaviest
    jump: Jump
    draws: Tensor  # from all of them, by weight
    offsets: Tensor  # of each draw from its mode's mean
    metric: Metric  # for moves within any of them
    may_lack_modes: bool
    max_step_size: float = math.inf  # under `metric`

    @property
    def needs_jump(self) -> bool:
        return self.jump.relabelling is not None or self.jump.num_modes > 1


def fit_landscape(
    pilot: PilotContext, warm: WarmUp, others: History | None
) -> tuple[Landscape | None, History | None]:
    """Return the landscape of the warm-up's chains and the `others`, and those that it leaves out.

    There is no landscape if there is one mode after all, or if there are too many and no labels.
    """
    chart = warm.chart
    history = warm.history
    own_history = history._replace(positions=chart.to_own(history.positions))
    # Labels are sought even if the chains seem to mix. The rotations of a factor model form two
    # rings, and each coordinate mixes well on either.
    relabelling, exchangeable = find_relabelling(pilot.problem.potential, own_history)
    if relabelling is None and others is None and not warm.is_split:
        return None, None
    everyone = history if others is None else history.beside(others)
    positions = everyone.positions[-thresholds.LAST_STEPS :]
    if relabelling is not None:
        chart, relabelling, positions = _aligned(pilot.problem, warm, relabelling, positions)
    potential = chart.potential

    basins = basins_of(potential, positions.mean(0), warm.metric)
    modes = []
    if relabelling is None and not warm.is_split:  # the chains mix, whatever lies between them
        draws = history.settled_positions()
        modes.append(fitting.mode_of(potential, draws, warm.metric, history.num_chains))
        is_new = ~torch.isin(basins, basins[: history.num_chains])
        basins = basins[is_new]
        positions = positions[:, is_new]
    left_out = None
    if are_too_many(basins):
        if relabelling is None:
            return None, others
        # They may be only the bends of one ridge. If not, pairs that start in two will not meet.
        basins = torch.zeros_like(basins)
        left_out = others
    if relabelling is None and len(modes) + len(basins.unique()) == 1:
        return None, None

    modes += _settled(chart, warm.metric, positions, basins, relabelling, pilot.generator)
    if not modes:
        return None, None
    modes = merging.distinct(potential, modes, warm.metric)
    if left_out is None:
        modes += _overlooked(chart, warm.metric, positions, modes, relabelling, pilot.generator)
    modes, mixture = fitting.by_mass(modes, fitting.log_masses(potential, modes, pilot.generator))
    if relabelling is None and len(modes) == 1 and modes[0].num_finders >= history.num_chains:
        return None, None
    return landscape_of(pilot, chart, modes, mixture, relabelling, exchangeable), left_out


def landscape_of(
    pilot: PilotContext,
    chart: Chart,
    modes: list[Mode],
    mixture: Mixture,
    relabelling: Relabelling | None,
    exchangeable: tuple[str, ...],
) -> Landscape:
    """Return the jump among these modes, with draws and a metric. `Jump` explains the rest."""
    draws, offsets = _draws(modes, mixture, relabelling, pilot.generator)
    metric = metric_fit.fit_afresh(offsets, chart.potential(draws)[1], pilot.options.fits_full_mass)
    metric = within_walls(chart.potential, metric, draws, offsets)
    places = _places(pilot.problem, chart, mixture.means, offsets)
    # Where one of several was found only once, the like of it were probably missed.
    is_one_rare = min(mode.num_finders for mode in modes) == 1
    return Landscape(
        chart=chart,
        modes=modes,
        jump=Jump(mixture, relabelling, places, exchangeable),
        draws=draws,
        offsets=offsets,
        metric=metric,
        may_lack_modes=is_one_rare and len(modes) >= thresholds.SEVERAL_MODES,
    )


def _settled(
    chart: Chart,
    metric: Metric,
    positions: Tensor,
    basins: Tensor,
    relabelling: Relabelling | None,
    generator: Generator,
) -> list[Mode]:
    """Return the mode of each basin, from the last `positions` ``[T, B, d]`` of its chains."""
    potential = chart.potential
    bottoms = descended(potential, positions.mean(0), metric)
    # Between the draws of a chain on a curved ridge, there may be no density.
    bottoms = bottoms.where(potential(bottoms)[0].isfinite()[:, None], positions[-1])
    modes = []
    for number in basins.unique():
        found = bottoms[basins == number]
        modes += fitting.settle_apart(potential, metric, found, relabelling, generator)
    if relabelling is None:
        return modes
    return [copy for mode in modes for copy in fitting.aligned_copies(potential, mode, relabelling)]


def _overlooked(
    chart: Chart,
    metric: Metric,
    positions: Tensor,
    modes: list[Mode],
    relabelling: Relabelling | None,
    generator: Generator,
) -> list[Mode]:
    """Return the modes of any chains that lie low, and in none of the fitted `modes`.

    Basins are told apart by a few points on straight lines, which can join two by mistake.
    """
    potential = chart.potential

    def are_lost(points: Tensor) -> Tensor:
        aligned = points if relabelling is None else relabelling.aligned(points)
        return merging.are_unexplained(potential, aligned, modes)

    if not positions.shape[1]:
        return []
    lost = positions[:, are_lost(descended(potential, positions.mean(0), metric))]
    if not lost.shape[1]:
        return []
    basins = basins_of(potential, lost.mean(0), metric)
    if are_too_many(basins):
        return []
    found = _settled(chart, metric, lost, basins, relabelling, generator)
    new = [mode for mode in found if are_lost(mode.mean[None])]
    return merging.distinct(potential, new, metric) if new else []


def _draws(
    modes: list[Mode], mixture: Mixture, relabelling: Relabelling | None, generator: Generator
) -> tuple[Tensor, Tensor]:
    """Return draws from the modes by weight, in every labelling; and their `offsets`."""
    count = thresholds.LANDSCAPE_DRAWS
    numbers = mixture.draw_components(count, generator)
    centres = mixture.means[numbers]
    draws = centres.clone()
    for number, mode in enumerate(modes):
        rows = (numbers == number).nonzero()[:, 0]
        draws[rows] = mode.points[integers(len(mode.points), len(rows), generator)]
    if relabelling is not None:
        orders = relabelling.draw_orders(count, generator)
        draws = relabelling.permuted(draws, orders)
        centres = relabelling.permuted(centres, orders)
    return draws, draws - centres


def _aligned(
    problem: Problem, warm: WarmUp, relabelling: Relabelling, positions: Tensor
) -> tuple[Chart, Relabelling, Tensor]:
    """Return a chart that treats the labels alike too, and the rest in the best chain's order."""
    chart = warm.chart
    if chart.centring is not None:
        shifts = torch.arange(relabelling.num_labels, device=positions.device)
        sources = relabelling.sources((shifts + shifts[:, None]) % len(shifts))
        sources = sources[:, : positions.shape[2]]
        own = chart.to_own(positions).flatten(0, 1)
        weights, softening, _, _ = chart.centring  # each label has a likelihood of its own
        chart = problem.chart(Centring(weights[sources].amin(0), softening[sources].amin(0)), own)
        positions = chart.from_own(own).view(positions.shape)
    best = warm.history.potentials.mean(0).argmin()
    relabelling = centred_on(relabelling, positions[:, best])
    # One order for each chain, since a chain near a tie would otherwise be cut into two clusters.
    orders = relabelling.aligning_orders(positions[-1]).repeat(len(positions), 1)
    moved = relabelling.permuted(positions.flatten(0, 1), orders)
    return chart, relabelling, moved.view(positions.shape)


def _places(problem: Problem, chart: Chart, means: Tensor, offsets: Tensor) -> tuple[str, ...]:
    """Return where each mode lies, by the fewest constrained coordinates that tell them apart."""
    if len(means) == 1:
        return ()
    constrain = problem.constrain
    values = constrain(chart.to_own(means))
    around_the_first = constrain(chart.to_own(means[0] + offsets[: thresholds.PLACE_DRAWS]))
    spread = around_the_first.std(0).clamp(min=thresholds.TINY_WIDTH)
    gaps = ((values - values[:, None]).abs() / spread).nan_to_num(0, 0, 0)
    is_confused = ~torch.eye(len(means), dtype=torch.bool, device=means.device)
    columns: list[int] = []
    while is_confused.any() and len(columns) < min(thresholds.PLACE_COORDINATES, values.shape[1]):
        columns.append(int(gaps[is_confused].log1p().sum(0).argmax()))
        is_confused &= gaps[..., columns[-1]] < thresholds.DISTINCT_PLACE_SDS
    return tuple(
        ", ".join(f"{constrain.layout.label(n)} = {row[n]:.3g}" for n in dict.fromkeys(columns))
        for row in values
    )

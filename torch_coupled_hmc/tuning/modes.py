"""From the pilot's chains and scouts to all the modes that can be found, and a jump among them."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ..dynamics.metric import Metric
from ..potentials.centring import Centring
from ..potentials.chart import Chart
from ..potentials.problem import Problem
from ..randomness import integers
from ..transitions.jumps import Jump
from ..transitions.relabelling import Relabelling
from . import metric_fit, mode_fit
from .annealing import annealed, mirrored, settled_elsewhere
from .basins import MAX_MODES, basins_of
from .exploration import Exploration
from .history import History
from .symmetry import centred_on, find_relabelling

_POOL_SIZE = 512
_NUM_MIRRORED = 8


class Landscape(NamedTuple):
    """Several modes, in the coordinates of `chart`."""

    chart: Chart
    jump: Jump
    pool: Tensor  # draws from all of them, by weight
    offsets: Tensor  # of each draw from its mode's mean
    metric: Metric  # for moves within any of them
    may_lack_modes: bool


class TooManyModes(Exception):
    """No jump could serve them all."""


def find_other_modes(found: Exploration, num_annealed: int, generator: Generator) -> History | None:
    """Chains at rest in modes that the pilot's own are not in."""
    potential, metric, chains = found.chart.potential, found.metric, found.history
    searchers = [found.scouts]
    if num_annealed:
        searchers.append(annealed(potential, metric, found.origin, num_annealed, generator))
        searchers.append(mirrored(chains.positions[-1, :_NUM_MIRRORED], found.origin, generator))
    return settled_elsewhere(potential, metric, torch.cat(searchers), chains, generator)


def survey(
    problem: Problem,
    found: Exploration,
    others: History | None,
    full_mass: bool | None,
    generator: Generator,
) -> Landscape | None:
    """None if there is only one mode after all."""
    chart, metric, chains = found.chart, found.metric, found.history
    own = chains._replace(positions=chart.to_own(chains.positions))
    relabelling, names = find_relabelling(problem.potential, own) or (None, [])
    draws = [chains.positions] + ([] if others is None else [others.positions])
    positions = torch.cat(draws, 1)[-4:]
    if relabelling is not None:
        chart, relabelling, positions = _aligned(problem, chart, relabelling, positions, chains)
    potential = chart.potential
    basins = basins_of(potential, positions.mean(0), metric)
    if not found.is_split:  # the chains mix, whatever lies on a line between them
        basins = basins.masked_fill(torch.isin(basins, basins[: chains.potentials.shape[1]]), -1)
    if basins.max() == MAX_MODES:
        raise TooManyModes
    if relabelling is None and len(basins.unique()) == 1:
        return None
    starts = [positions[-1, basins == number] for number in basins.unique()]
    modes = [mode_fit.settle(potential, metric, each, relabelling, generator) for each in starts]
    modes, mixture = mode_fit.weighed(
        potential, mode_fit.distinct(potential, modes, metric), generator
    )
    if (
        relabelling is None
        and len(modes) == 1
        and not found.is_split
        and modes[0].num_finders >= chains.potentials.shape[1]
    ):
        return None
    numbers = mixture.draw_components(_POOL_SIZE, generator)
    pool = mixture.means[numbers]
    for number, mode in enumerate(modes):
        rows, points = (numbers == number).nonzero()[:, 0], mode.draws.flatten(0, 1)
        pool[rows] = points[integers(len(points), len(rows), generator)]
    centres = mixture.means[numbers]
    if relabelling is not None:
        orders = relabelling.draw_orders(_POOL_SIZE, generator)
        pool, centres = (relabelling.permuted(each, orders) for each in (pool, centres))
    offsets, gradients = pool - centres, potential(pool)[1]
    metric = metric_fit.fit(
        offsets, gradients, metric_fit.fit_diagonal(offsets, gradients, metric, False), full_mass
    )
    jump = Jump(mixture, relabelling, _places(problem, chart, mixture.means, offsets), tuple(names))
    # Where one of several was found only once, the like of it were probably missed.
    may_lack_modes = len(modes) > 2 and min(mode.num_finders for mode in modes) == 1
    return Landscape(chart, jump, pool, offsets, metric, may_lack_modes)


def _aligned(
    problem: Problem, chart: Chart, relabelling: Relabelling, positions: Tensor, chains: History
) -> tuple[Chart, Relabelling, Tensor]:
    """In a chart that treats the labels alike too, with the best chain's order as the reference."""
    if chart.centring is not None:
        shifts = torch.arange(relabelling.num_labels, device=positions.device)
        sources = relabelling.sources((shifts + shifts[:, None]) % len(shifts))
        sources = sources[:, : positions.shape[2]]
        own = chart.to_own(positions).flatten(0, 1)
        chart = problem.chart(Centring(*(part[sources].amin(0) for part in chart.centring)), own)
        positions = chart.from_own(own).view(positions.shape)
    relabelling = centred_on(relabelling, positions[:, chains.potentials.mean(0).argmin()])
    return chart, relabelling, relabelling.aligned(positions.flatten(0, 1)).view(positions.shape)


def _places(problem: Problem, chart: Chart, means: Tensor, offsets: Tensor) -> tuple[str, ...]:
    """By the fewest constrained coordinates that tell the modes apart, up to three."""
    if len(means) == 1:
        return ()
    constrain = problem.constrain
    values = constrain(chart.to_own(means))
    spread = constrain(chart.to_own(means[0] + offsets[:32])).std(0).clamp(min=1e-30)
    gaps = ((values - values[:, None]).abs() / spread).nan_to_num(0, 0, 0)
    is_confused, columns = (
        ~torch.eye(len(means), dtype=torch.bool, device=means.device),
        list[int](),
    )
    while is_confused.any() and len(columns) < min(3, values.shape[1]):
        columns.append(int(gaps[is_confused].log1p().sum(0).argmax()))
        is_confused &= gaps[..., columns[-1]] < 3
    return tuple(
        ", ".join(f"{constrain.layout.label(n)} = {row[n]:.3g}" for n in dict.fromkeys(columns))
        for row in values
    )

"""Fit a mixture to the modes that chains have found, and weigh them."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ..dynamics.metric import DenseMetric, Metric
from ..potentials.potential import Potential
from ..randomness import integers
from ..transitions.mixture import Mixture
from ..transitions.relabelling import Relabelling
from . import metric_fit
from .basins import basins_of, joined
from .swarm import Swarm

_NUM_WINDOWS, _NUM_STEPS = 3, 6
_NUM_WEIGHING_DRAWS = 256
_NEGLIGIBLE_MASS = 1e-5
# Spread evenly over the modes. If one is then too light by mistake, pairs still start in it, and
# either the jump puts that right or they fail to meet.
_EVEN_SHARE = 0.1


class Mode(NamedTuple):
    draws: Tensor  # [T, B, d]
    mean: Tensor
    metric: Metric
    mean_potential: Tensor
    num_finders: int


def settle(
    potential: Potential,
    metric: Metric,
    found: Tensor,
    relabelling: Relabelling | None,
    generator: Generator,
) -> Mode:
    """Fill a mode with chains from the points `found` in it, until its shape is known."""
    dimension = found.shape[1]
    count = min(max(24, dimension // 2), 64) if potential.path != "loop" else 8
    swarm = Swarm(potential, metric, found[integers(len(found), count, generator)], generator)
    for _ in range(_NUM_WINDOWS):
        history = swarm.window(_NUM_STEPS)
        # A minor mode high on the slope is parted from this one by too low a barrier to be seen.
        levels, masses = history.potentials[2:].mean(0), history.log_mass()
        margin, is_best = 4 + 2 * math.sqrt(dimension), levels <= levels.quantile(0.2)
        is_minor = (levels > levels[is_best].max() + margin) & (
            masses < masses[is_best].median() - margin
        )
        rows = (~is_minor).nonzero()[:, 0].repeat(count)[:count]
        swarm.keep(rows)
        draws = history.positions[2:, rows]
        if relabelling is not None:
            draws = relabelling.aligned(draws.flatten(0, 1)).view(draws.shape)
        mode = mode_of(potential, draws, swarm.dynamics.metric, len(found))
        swarm.place(potential, mode.metric, draws[-1])
    return mode


def mode_of(potential: Potential, draws: Tensor, old: Metric, num_finders: int) -> Mode:
    """Gradients make the mean and the covariance exact for a Gaussian, from however few draws."""
    points = draws.flatten(0, 1)
    heights, gradients = potential(points)
    is_dense = points.shape[1] <= metric_fit.MAX_DENSE_DIMENSION
    metric = metric_fit.fit(points, gradients, old, is_dense)
    mean = points.mean(0) - metric.colour(metric.pull_back(gradients.mean(0)))
    return Mode(draws, mean, metric, heights.double().mean(), num_finders)


def mixture_of(means: list[Tensor], metrics: list[Metric]) -> Mixture:
    """With equal weights."""
    centres = torch.stack(means)
    if all(isinstance(metric, DenseMetric) for metric in metrics):
        factors = [metric[0] for metric in metrics]  # type: ignore[misc]
    else:
        factors = [metric_fit.scales_of(metric, centres) for metric in metrics]
    return Mixture.of(torch.full_like(centres[:, 0], 1 / len(means)), centres, torch.stack(factors))


def distinct(potential: Potential, modes: list[Mode], metric: Metric) -> list[Mode]:
    """Make one of modes that have run together, or that chains pass between."""
    mixture = mixture_of([mode.mean for mode in modes], [mode.metric for mode in modes])
    basins = basins_of(potential, torch.stack([mode.draws.mean((0, 1)) for mode in modes]), metric)
    for number, mode in enumerate(modes):
        taken = mixture.log_terms(mixture.whiten(mode.draws.flatten(0, 1))).argmax(1)
        shared = (taken.bincount(minlength=len(modes)) > len(taken) / 20).nonzero()[:, 0]
        basins = joined(basins, basins[shared], basins[number].expand(len(shared)))
    groups = [
        [x for x, at in zip(modes, basins.tolist()) if at == n]
        for n in range(int(basins.max()) + 1)
    ]
    return [_merged(potential, group) for group in groups]


def _merged(potential: Potential, modes: list[Mode]) -> Mode:
    """The one that most chains found stands for all, unless others were found about as often."""
    most = max(mode.num_finders for mode in modes)
    main = [mode for mode in modes if mode.num_finders > most / 4]
    draws = torch.cat([mode.draws for mode in main], 1)
    return mode_of(potential, draws, main[0].metric, sum(mode.num_finders for mode in modes))


def weighed(
    potential: Potential, modes: list[Mode], generator: Generator
) -> tuple[list[Mode], Mixture]:
    """Those whose mass is not negligible, from the heaviest, and the mixture to jump by."""
    even = mixture_of([mode.mean for mode in modes], [mode.metric for mode in modes])
    # Sampling finds too little of a badly fitted mode, and a Gaussian's entropy allows it too much.
    entropies = even.log_determinants + even.means.shape[1] * math.log(2 * math.pi * math.e) / 2
    guessed = entropies - torch.stack([mode.mean_potential for mode in modes])
    sampled = torch.stack([_log_mass(potential, even, n, generator) for n in range(len(modes))])
    masses = sampled.nan_to_num(-1e300, -1e300, -1e300).softmax(0)
    order, most = masses.argsort(descending=True), torch.maximum(masses, guessed.softmax(0))
    order = order[most[order] > _NEGLIGIBLE_MASS]
    weights = masses[order] + (10 * most[order]).clamp(max=_EVEN_SHARE / len(order))
    mixture = Mixture((weights / weights.sum()).to(even.means), *(part[order] for part in even[1:]))
    return [modes[number] for number in order.tolist()], mixture


def _log_mass(potential: Potential, mixture: Mixture, number: int, generator: Generator) -> Tensor:
    count = _NUM_WEIGHING_DRAWS if potential.path != "loop" else 32
    alone = Mixture(*(part[number, None] for part in mixture))
    points = alone.sample(count, generator)
    log_ratios = -potential.in_float64(points) - mixture.log_prob(points)
    return log_ratios.nan_to_num(-torch.inf, -torch.inf, -torch.inf).logsumexp(0) - math.log(
        count * len(mixture.weights)
    )

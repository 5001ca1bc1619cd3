"""Fit a mixture to the modes that chains have found, and weigh them."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ...dynamics.metric import DenseMetric, Metric
from ...medians import median
from ...potentials.potential import Potential
from ...randomness import integers
from ...transitions.mixture import Mixture
from ...transitions.relabelling import Relabelling
from .. import thresholds
from ..chains import metric_fit
from ..chains.adaptive import AdaptiveChains
from ..chains.basins import are_parted, basins_of, descended
from ..chains.history import History
from ..chains.walls import within_walls


class Mode(NamedTuple):
    """One mode, with a Gaussian fit."""

    draws: Tensor  # [T, B, d]
    mean: Tensor
    metric: Metric
    mean_potential: Tensor
    num_finders: int  # the chains and searchers that came to it

    @property
    def points(self) -> Tensor:
        """The draws, as ``[T * B, d]``."""
        return self.draws.flatten(0, 1)


def chains_for_a_mode(potential: Potential) -> int:
    """Return how many chains it takes to learn the shape of one mode."""
    if potential.path == "loop":
        return thresholds.MODE_CHAINS_ON_THE_LOOP_PATH
    count = potential.density.layout.size // thresholds.DIMENSIONS_PER_MODE_CHAIN
    return min(max(thresholds.MIN_MODE_CHAINS, count), thresholds.MAX_MODE_CHAINS)


def with_density(potential: Potential, points: Tensor) -> Tensor:
    """Return the points at which the potential and its gradient are finite."""
    return points[torch.column_stack(potential(points)).isfinite().all(1)]


def settle(
    potential: Potential,
    metric: Metric,
    found: Tensor,
    relabelling: Relabelling | None,
    generator: Generator,
) -> Mode | None:
    """Fill a mode with chains from the points `found` in it, and return its fit.

    It returns None if none of those points has a density. With a `relabelling`, the draws are put
    in the mode's own order. The reference order might cut the mode in two, far apart.
    """
    found = with_density(potential, found)
    if not len(found):
        return None
    if relabelling is not None:
        centres = relabelling.extended(found)[:, relabelling.features].mean(0)
        relabelling = relabelling._replace(centres=centres)
    count = chains_for_a_mode(potential)
    chains = AdaptiveChains.at(potential, metric, found[integers(len(found), count, generator)])
    # In a high dimension, a searcher on a long tail seems to rest. Chains with a metric of their
    # own slide down that tail, and so come to the mode that it belongs to.
    is_high = found.shape[1] > thresholds.MAX_SCREENED_DIMENSION
    num_steps = thresholds.MODE_NUM_STEPS_IF_HIGH if is_high else thresholds.MODE_NUM_STEPS
    mode: Mode | None = None
    for number in range(1, thresholds.MAX_MODE_WINDOWS + 1):
        earlier = mode
        chains, history = chains.window(num_steps, generator)
        rows = (~_is_in_a_minor_mode(history)).nonzero()[:, 0].repeat(count)[:count]
        draws = history.settled_positions()[:, rows]
        if relabelling is not None:
            draws = relabelling.aligned(draws.flatten(0, 1)).view(draws.shape)
        mode = mode_of(potential, draws, chains.metric, len(found))
        chains = chains.take(rows).under(potential, mode.metric, draws[-1])
        is_sliding = is_high and earlier is not None and _has_slid(earlier, mode)
        if number >= thresholds.MODE_WINDOWS and not is_sliding:
            break
    return mode


def _has_slid(earlier: Mode, later: Mode) -> bool:
    """Return whether most chains have moved one way, or to another level, between two fits."""
    shifts = median(later.points) - median(earlier.points)
    sds = earlier.points.std(0)
    fall = abs(later.mean_potential - earlier.mean_potential)
    has_fallen = fall > thresholds.SLIDING_FALL.in_dimension(len(sds))
    return bool(has_fallen or (shifts.abs() > thresholds.SLIDING_SDS * sds).any())


def settle_apart(
    potential: Potential,
    metric: Metric,
    found: Tensor,
    relabelling: Relabelling | None,
    generator: Generator,
) -> list[Mode]:
    """Return what `settle` does, or else a fit to each of the basins in which its chains end.

    One point high up can make two basins look like one, and chains leave a light mode for others.
    """
    mode = settle(potential, metric, found, relabelling, generator)
    if mode is None:
        return []
    ends = mode.draws[-1]
    basins = basins_of(potential, ends, metric)
    if basins.max() == 0 or basins.max() >= thresholds.MAX_PARTS_OF_A_MODE:
        return [mode]
    parts = []
    for number in basins.unique():
        starts = descended(potential, ends[basins == number], metric)
        part = settle(potential, metric, starts, relabelling, generator)
        if part is not None:
            bottom = starts[potential(starts)[0].nan_to_num(torch.inf).argmin()]
            part = _within_basin(potential, part, bottom)
        if part is not None:
            parts.append(part._replace(num_finders=mode.num_finders))
    return parts or [mode]


def _within_basin(potential: Potential, mode: Mode, bottom: Tensor) -> Mode | None:
    """Return the fit to the chains that never left this basin, or None if too few stayed.

    Ordinary steps reach a basin that nearly all chains leave, so it needs no jump.
    """
    has_left = are_parted(potential, mode.points, bottom[None]).view(mode.draws.shape[:2]).any(0)
    count = len(has_left)
    rows = (~has_left).nonzero()[:, 0]
    if len(rows) < thresholds.LEAST_STAYING_FRACTION * count:
        return None
    draws = mode.draws[:, rows.repeat(count)[:count]]
    return mode_of(potential, draws, mode.metric, mode.num_finders)


def aligned_copies(potential: Potential, mode: Mode, relabelling: Relabelling) -> list[Mode]:
    """Return the relabelled copies of a mode that reach into the reference order.

    A jump rejects any point that is not in that order, so it needs a component for each of them.
    """
    points = mode.points
    orders, counts = relabelling.aligning_orders(points).unique(dim=0, return_counts=True)
    commonest = counts.argsort(descending=True)[: thresholds.MAX_COPIES]
    least = thresholds.LEAST_COPY_FRACTION * counts.max()
    copies = []
    for order in orders[commonest[counts[commonest] >= least]]:
        moved = relabelling.permuted(points, order.expand(len(points), -1))
        metric = metric_fit.fit_afresh(moved, potential(moved)[1], full_mass=False)
        copies.append(mode_of(potential, moved.view(mode.draws.shape), metric, mode.num_finders))
    return copies


def _is_in_a_minor_mode(history: History) -> Tensor:
    """A minor mode high on the slope is parted from this one by too low a barrier to be seen."""
    levels = history.potentials[thresholds.SETTLING_STEPS :].double().mean(0)
    masses = history.log_mass()
    margin = thresholds.MINOR_MODE_MARGIN.in_dimension(history.positions.shape[2])
    best = levels.argsort()[: 1 + history.num_chains // thresholds.CHAINS_PER_BEST_CHAIN]
    return (levels > levels[best].max() + margin) & (masses < masses[best].median() - margin)


def mode_of(potential: Potential, draws: Tensor, old: Metric, num_finders: int) -> Mode:
    """Return the fit to draws ``[T, B, d]``. Gradients make it exact for a Gaussian, from a few."""
    points = draws.flatten(0, 1)
    heights, gradients = potential(points)
    is_dense = points.shape[1] <= thresholds.MAX_DENSE_DIMENSION
    curved = metric_fit.fit(points, gradients, old, is_dense)
    metric = within_walls(potential, curved, points)
    mean = points.mean(0)
    if metric is curved:  # against a wall, the gradient does not average to zero
        mean = mean - metric.colour(metric.pull_back(gradients.mean(0)))
    return Mode(draws, mean, metric, heights.double().mean(), num_finders)


def even_mixture(modes: list[Mode]) -> Mixture:
    """Return the mixture that gives these modes equal weights."""
    means = torch.stack([mode.mean for mode in modes])
    factors = [mode.metric.factor for mode in modes if isinstance(mode.metric, DenseMetric)]
    if len(factors) < len(modes):
        factors = [metric_fit.scales_of(mode.metric, means) for mode in modes]
    return Mixture.of(torch.full_like(means[:, 0], 1 / len(modes)), means, torch.stack(factors))


def log_masses(potential: Potential, modes: list[Mode], generator: Generator) -> Tensor:
    """Return ``[M, 2]``: each mode's log mass by importance sampling, and by a Gaussian's entropy.

    The first finds too little of a badly fitted mode, and the second allows it too much.
    """
    even = even_mixture(modes)
    entropies = even.log_determinants + even.means.shape[1] * math.log(2 * math.pi * math.e) / 2
    guessed = entropies - torch.stack([mode.mean_potential for mode in modes])
    sampled = torch.stack([_log_mass(potential, even, n, generator) for n in range(len(modes))])
    nothing = thresholds.LOG_OF_NO_MASS
    return torch.stack([sampled, guessed], 1).nan_to_num(nothing, nothing, nothing)


def not_negligible(masses: Tensor) -> Tensor:
    """Return the rows of these `log_masses` that count by either estimate, from the heaviest."""
    order = masses[:, 0].argsort(descending=True)
    return order[masses.softmax(0).amax(1)[order] > thresholds.NEGLIGIBLE_MASS]


def by_mass(modes: list[Mode], masses: Tensor) -> tuple[list[Mode], Mixture]:
    """Return the modes that are not negligible, from the heaviest, and the mixture to jump by."""
    order = not_negligible(masses)
    modes = [modes[number] for number in order.tolist()]
    fractions = masses.softmax(0)[order]
    bonus = thresholds.MAX_WEIGHT_BONUS * fractions.amax(1)
    weights = fractions[:, 0] + bonus.clamp(max=thresholds.EVEN_WEIGHT / len(order))
    even = even_mixture(modes)
    return modes, even._replace(weights=(weights / weights.sum()).to(even.means))


def _log_mass(potential: Potential, mixture: Mixture, number: int, generator: Generator) -> Tensor:
    count = thresholds.WEIGHING_DRAWS
    if potential.path == "loop":
        count = thresholds.WEIGHING_DRAWS_ON_THE_LOOP_PATH
    alone = Mixture(*(part[number, None] for part in mixture))
    points = alone.sample(count, generator)
    log_ratios = -potential.in_float64(points) - mixture.log_prob(points)
    log_ratios = log_ratios.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    is_outlier = log_ratios > log_ratios.median() + thresholds.OUTLYING_LOG_WEIGHT
    if is_outlier.any():
        bounds = potential.upper_bound(points[is_outlier])
        log_ratios[is_outlier] = -bounds - mixture.log_prob(points[is_outlier])
    return log_ratios.logsumexp(0) - math.log(count * len(mixture.weights))

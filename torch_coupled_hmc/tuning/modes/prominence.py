"""Decide which components need a place in the jump, and what steps are stable in all of them."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...compiler import widths_of
from ...dynamics.metric import DenseMetric, DiagonalMetric, Metric
from ...medians import median
from ...potentials.potential import Potential
from ...transitions.relabelling import Relabelling
from .. import thresholds
from ..chains import metric_fit
from ..chains.basins import are_parted
from . import fitting
from .components import Component
from .fitting import Mode


def prominent(components: list[Component]) -> list[Component]:
    """Return those that stand out from the heavier ones, with the masses of the rest added."""
    masses = torch.stack([component.log_masses for component in components])
    order = fitting.not_negligible(masses)
    components = [components[number] for number in order.tolist()]
    masses = masses[order]
    even = fitting.even_mixture([component.mode for component in components])
    kept = [0]
    for number, component in enumerate(components[1:], 1):
        terms = even.log_terms(even.whiten(component.mode.points)) + masses[:, 0]
        excess = terms[:, number] - terms[:, kept].logsumexp(1)
        # A poor fit cannot show that a part is harmless.
        if component.is_poorly_fitted or excess.median() > math.log(thresholds.LEAST_PROMINENCE):
            kept.append(number)
        else:
            host = kept[int(median(terms[:, kept]).argmax())]
            masses[host] = masses[host].logaddexp(masses[number])
    return [components[number]._replace(log_masses=masses[number]) for number in kept]


def is_known(potential: Potential, component: Component, known: Sequence[Mode]) -> bool:
    """Return whether it lies in one of these modes, and is about as wide as the first of them."""
    main = known[0]
    metric = main.metric
    wider = widths_of(metric.whiten(component.mode.points)) / widths_of(metric.whiten(main.points))
    slopes = median(metric.pull_back(component.gradients).abs())
    main_slopes = median(metric.pull_back(potential(main.points)[1]).abs())
    steeper = (slopes / main_slopes).nan_to_num(1)
    is_alike = max(wider.max(), steeper.max()) < thresholds.ALIKE_WIDTH_RATIO
    return bool(is_alike) and adjoins(potential, component.mode, known)


def adjoins(potential: Potential, mode: Mode, others: Sequence[Mode]) -> bool:
    """Return whether no barrier parts the mode from at least one of the others."""
    centres = torch.stack([other.mean for other in others])
    return not are_parted(potential, centres, mode.mean[None]).all()


def narrowest_metric(
    components: list[Component], relabelling: Relabelling | None, full_mass: bool | None
) -> Metric:
    """Return a metric under which one step size is stable in all components that matter.

    Along a direction in which one is far wider than another, it is then the jump that moves.
    """
    modes = [component.mode for component in _heavy(components)]
    if relabelling is not None:
        return DiagonalMetric(_least_spread(modes, relabelling))
    mixture = fitting.even_mixture(modes)
    if mixture.factors.ndim == 2:
        return DiagonalMetric(mixture.factors.amin(0))
    factor = mixture.factors[0].double()
    for inverse in mixture.inverse_factors[1:].double():
        _, stiffness, axes = torch.linalg.svd(inverse @ factor)
        factor = factor @ axes.T / stiffness.clamp(min=1)
    metric = DenseMetric(factor.to(mixture.means), factor.inverse().to(mixture.means).contiguous())
    if full_mass is False:
        return DiagonalMetric(metric_fit.scales_of(metric, mixture.means))
    return metric


def stable_step_size(components: list[Component], metric: Metric) -> float:
    """Return the largest that suits them all. The mean acceptance overlooks a light component."""
    frequencies = []
    for component in _heavy(components):
        slopes = metric.pull_back(component.gradients).nan_to_num(0, 0, 0)
        frequencies.append(torch.linalg.matrix_norm(slopes, 2) / math.sqrt(len(slopes)))
    return float(thresholds.STABLE_STEP / max(frequencies))


def _heavy(components: list[Component]) -> list[Component]:
    masses = torch.stack([component.log_mass for component in components]).softmax(0)
    least = thresholds.MASS_THAT_SETS_THE_METRIC
    return [component for component, mass in zip(components, masses) if mass > least]


def _least_spread(modes: list[Mode], relabelling: Relabelling) -> Tensor:
    """Return each coordinate's least standard deviation, with each label in each place."""
    spreads = []
    for mode, shift in itertools.product(modes, range(relabelling.num_labels)):
        points = mode.points
        order = torch.arange(relabelling.num_labels, device=points.device).roll(shift)
        spreads.append(relabelling.permuted(points, order.expand(len(points), -1)).std(0))
    return torch.stack(spreads).amin(0)

"""Find labels that the potential treats alike, and whose orders are separate modes."""

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ...potentials.density import Density
from ...potentials.potential import Potential
from ...transitions.relabelling import Relabelling
from .. import thresholds
from ..chains.basins import are_parted
from ..chains.history import History

Axis = tuple[int, int]  # a site's number, and one of its dimensions


def find_relabelling(
    potential: Potential, history: History
) -> tuple[Relabelling | None, tuple[str, ...]]:
    """Return such a relabelling if there is one, and the names of the sites that it moves.

    The `history` is in the model's own coordinates.
    """
    density = potential.density
    best = history.potentials.mean(0).argsort()[: thresholds.SYMMETRY_POINTS]
    points = history.positions[-1, best]
    centres = history.centres()[best]
    shapes = _shapes(density)
    sizes = {size for shape in shapes for size in shape if 2 <= size <= thresholds.MAX_LABELS}
    if not sizes:
        return None, ()
    heights = potential.in_float64(points)
    for count in sorted(sizes, reverse=True):
        # These two generate every permutation.
        swap = torch.tensor([1, 0, *range(2, count)], device=points.device).expand(len(points), -1)
        cycle = torch.arange(count, device=points.device).roll(1).expand(len(points), -1)
        for axes in _sets_of_axes(shapes, count):
            labels = relabelling_of(density, axes, count, history.positions[:, best[0]])
            moved = (labels.permuted(points, orders) for orders in (swap, cycle))
            if not all(_has_heights(potential, each, heights) for each in moved):
                continue
            is_parted = are_parted(potential, centres, labels.permuted(centres, cycle))
            # On a ring, as rotations make, a chain's centre lies inside it, and high up.
            is_parted |= are_parted(potential, points, labels.permuted(points, cycle))
            if 2 * is_parted.sum() > len(best):
                names = density.layout.names or ["x"]
                is_odd = _odd_coordinates(potential, labels, points, heights)
                labels = labels._replace(is_odd=is_odd)
                return labels, tuple(str(names[site]) for site in dict(axes))
    return None, ()


def _odd_coordinates(
    potential: Potential, labels: Relabelling, points: Tensor, heights: Tensor
) -> Tensor | None:
    """Return `Relabelling.is_odd`, if negating a label's part of some sites changes nothing."""
    if len(labels.labels) > 1:
        return None
    has_label = labels.strides[0] > 0
    spans = [span for span in potential.density.layout.spans if span and has_label[span.start]]
    if len(spans) > thresholds.MAX_AXES_TO_COMBINE:
        return None
    first_negated = torch.arange(labels.num_labels, device=points.device)
    first_negated[0] = labels.num_labels
    for size in range(len(spans), 0, -1):
        for chosen in itertools.combinations(spans, size):
            is_odd = torch.zeros_like(has_label)
            for span in chosen:
                is_odd[span.start : span.stop] = True
            signed = labels._replace(is_odd=is_odd)
            moved = signed.permuted(points, first_negated.expand(len(points), -1))
            if _has_heights(potential, moved, heights):
                return is_odd
    return None


def _has_heights(potential: Potential, points: Tensor, heights: Tensor) -> bool:
    rounding = thresholds.SYMMETRY_EPSILONS * torch.finfo(points.dtype).eps * heights.abs()
    gaps = (potential.in_float64(points) - heights).abs()
    return bool((gaps < thresholds.SYMMETRY_TOLERANCE + rounding).all())


def _shapes(density: Density) -> list[tuple[int, ...]]:
    """Return each site's shape, in which a simplex has one more entry than it has coordinates."""
    layout = density.layout
    return [
        (*shape[:-1], shape[-1] + 1) if name in density.simplex_names else shape
        for name, shape in zip(layout.names or [""], layout.shapes)
    ]


def _sets_of_axes(shapes: list[tuple[int, ...]], count: int) -> Iterator[tuple[Axis, ...]]:
    """Yield sets of the axes that have `count` entries, from the largest set."""
    axes = [
        (site, axis)
        for site, shape in enumerate(shapes)
        for axis, size in enumerate(shape)
        if size == count
    ]
    if len(axes) <= thresholds.MAX_AXES_TO_COMBINE:
        for size in range(len(axes), 0, -1):
            yield from itertools.combinations(axes, size)
    else:
        yield tuple(axes)
        yield tuple(dict(axes).items())  # each site's last
        yield tuple(dict(axes[::-1]).items())  # each site's first


def relabelling_of(
    density: Density, axes: tuple[Axis, ...], count: int, draws: Tensor
) -> Relabelling:
    """Return the permutations of `count` labels along these axes, `centred_on` the draws."""
    layout = density.layout
    device = draws.device
    depth = max(sum(site == other for other, _ in axes) for site, _ in axes)
    of_coordinates = []
    of_proportions = []
    sticks = [torch.zeros(0, count - 1, dtype=torch.long, device=device)]
    for site, (shape, full, span) in enumerate(zip(layout.shapes, _shapes(density), layout.spans)):
        own_axes = [axis for other, axis in axes if other == site]
        is_simplex_over_labels = shape != full and len(shape) - 1 in own_axes
        if is_simplex_over_labels:
            of_coordinates.append(_labels_and_strides(shape, [], depth, device))
            of_proportions.append(_labels_and_strides(full, own_axes, depth, device))
            sticks.append(torch.arange(span.start, span.stop, device=device).view(-1, count - 1))
        else:
            of_coordinates.append(_labels_and_strides(shape, own_axes, depth, device))
    labels, strides = torch.cat(of_coordinates + of_proportions, 2)
    # A label's own coordinates: for a matrix over the labels, those on the diagonal.
    is_own = (strides[0] > 0) & ((labels == labels[0]) | (strides == 0)).all(0)
    features = torch.stack([(is_own & (labels[0] == n)).nonzero()[:, 0] for n in range(count)])
    uncentred = Relabelling(torch.cat(sticks), labels, strides, features, draws, draws)
    return centred_on(uncentred, draws)


def centred_on(relabelling: Relabelling, aligned: Tensor) -> Relabelling:
    """Return the relabelling with the order of these draws as its reference."""
    values = relabelling.extended(aligned)[:, relabelling.features]
    widths = values.var(0).mean(0).sqrt().clamp(min=thresholds.TINY_WIDTH).expand_as(values[0])
    return relabelling._replace(centres=values.mean(0), widths=widths.contiguous())


def _labels_and_strides(
    shape: tuple[int, ...], axes: list[int], depth: int, device: torch.device
) -> Tensor:
    """Return ``[2, depth, size]``: each entry's label on each axis, and that axis's stride."""
    places = torch.arange(math.prod(shape), device=device)
    both = places.new_zeros(2, depth, len(places))
    for row, axis in enumerate(axes):
        stride = math.prod(shape[axis + 1 :])
        both[0, row] = places // stride % shape[axis]
        both[1, row] = stride
    return both

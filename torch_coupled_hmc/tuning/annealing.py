"""Look for modes that the chains have missed."""

import functools
import math

import torch
from torch import Generator, Tensor

from ..dynamics.metric import DiagonalMetric, Metric
from ..potentials.potential import Potential
from ..randomness import normal, uniform
from .basins import are_parted, nearest
from .history import History
from .metric_fit import scales_of
from .swarm import Swarm

_NUM_TEMPERATURES, _NUM_STEPS = 30, 4
_WIDTH = 5.0
_MAX_WINDOWS = 6


def annealed(
    potential: Potential, metric: Metric, centre: Tensor, count: int, generator: Generator
) -> Tensor:
    """Chains cooled from a wide Gaussian about `centre` to the target.

    They are not resampled, since the point is to find every mode, and not to weigh them.
    """
    position = centre + _WIDTH * normal(centre.expand(count, -1), generator)
    heights = potential(position)[0]
    position, heights = position[heights.isfinite()], heights[heights.isfinite()]
    if len(position) < 2:
        return position
    # At first the target should move a chain about as much as the Gaussian does.
    first = min(0.1, max(1e-8, len(centre) / (1 + float(heights.median() - heights.min()))))
    scales, swarm = scales_of(metric, position), None
    for coldness in torch.logspace(math.log10(first), 0, _NUM_TEMPERATURES, device="cpu").tolist():
        blend = DiagonalMetric((coldness / scales**2 + (1 - coldness) / _WIDTH**2).rsqrt())
        tempered = functools.partial(_tempered, potential, centre, coldness)
        if swarm is None:
            swarm = Swarm(tempered, blend, position, generator)
        else:
            swarm.place(tempered, blend)
        swarm.step(_NUM_STEPS)
    assert swarm is not None
    return swarm.state.position


def _tempered(
    potential: Potential, centre: Tensor, coldness: float, points: Tensor
) -> tuple[Tensor, Tensor]:
    (value, gradient), offsets = potential(points), (points - centre) / _WIDTH
    base = offsets.square().sum(1) / 2, offsets / _WIDTH
    return base[0].lerp(value, coldness), base[1].lerp(gradient, coldness)


def mirrored(points: Tensor, centre: Tensor, generator: Generator) -> Tensor:
    """Beyond `centre`. In a high dimension no chain falls into a narrow mode by chance."""
    return centre - (points - centre) * 2 ** (3 * uniform(points[:, :1], generator) - 1.5)


def settled_elsewhere(
    potential: Potential, metric: Metric, position: Tensor, known: History, generator: Generator
) -> History | None:
    """Run chains from `position`, and keep those that come to rest in a mode other than `known`'s.

    A chain that is still falling has found nothing yet, and one with no mass around it never will.
    """
    swarm, centres = Swarm(potential, metric, position, generator), known.centres()
    swarm.keep((swarm.state.potential + swarm.state.gradient.square().sum(1)).isfinite())
    least_mass = known.log_mass().median() - 20 - 3 * math.sqrt(position.shape[1])
    for window in range(_MAX_WINDOWS):
        if not len(swarm.step_sizes):
            return None
        history = swarm.window(_NUM_STEPS * (1 + (window > 0)))
        places, fall = history.centres(), history.potentials[0] - history.potentials[-1]
        is_resting = fall < 3 + 3 * math.sqrt(position.shape[1])
        deficit = least_mass - history.log_mass()
        has_hope = (deficit < 0) | (fall * (_MAX_WINDOWS - window) > deficit / 2)
        # High up, the line to any mode leads downhill, so only a resting chain can be placed.
        is_new = are_parted(potential, places, centres[nearest(places, centres, metric)])
        is_open = has_hope & (is_new | ~is_resting)
        is_found = is_new & is_resting & (deficit < 0)
        if torch.equal(is_open, is_found) and window > 0:
            break
        swarm.keep(is_open)
    return history.chains(is_found) if is_found.any() else None

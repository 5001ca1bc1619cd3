"""Rules for choosing a point of a trajectory: jointly with a leader, and far from the start."""

import torch
from torch import Tensor

from ..couplings.discrete import squared_distances
from ..couplings.indices import Coupling, follow_index
from ..dynamics.metric import Metric
from .records import Pairing


def normalised(log_weights: Tensor) -> Tensor:
    """Return `softmax(0)`, whose rounding in torch depends on how threads split the columns."""
    weights = (log_weights - log_weights.amax(0)).exp()
    return weights / weights.sum(0)


def follow_leaders(
    coupling: Coupling,
    metric: Metric,
    positions: Tensor,
    weights: Tensor,
    index_by_time: Tensor,
    chosen: Tensor,
    pairing: Pairing,
) -> Tensor:
    """Extend the free rows' `chosen` times to all rows.

    `index_by_time` ``[B, K]`` lists the indices of `positions` ``[K, B, d]`` by time, and is the
    same within a pair. `weights` ``[B, K]`` are in that order.
    """
    if not pairing.has_followers:
        return chosen
    leaders = pairing.leaders
    followers = pairing.of_followers(torch.arange(weights.shape[0], device=leaders.device))
    mu = weights[leaders]
    nu = weights[followers]

    def cost(part: slice) -> Tensor:
        order = index_by_time[leaders[part]]
        heaviest = order.gather(1, mu[part].argmax(1, keepdim=True))
        centre = positions[heaviest, leaders[part, None]]

        def whitened(rows: Tensor, weights: Tensor) -> Tensor:
            offsets = positions[order, rows[part, None]] - centre
            return metric.whiten(offsets.where(weights[part, :, None] > 0, 0))

        return squared_distances(whitened(leaders, mu), whitened(followers, nu)).nan_to_num()

    following = follow_index(coupling, mu, nu, chosen[leaders], cost, pairing.generator)
    return pairing.joined(pairing.free(chosen), following)


def far_half(weights: Tensor, start: Tensor, uniform: Tensor) -> Tensor:
    """Return probabilities ``[B, K]`` that favour points far from `start`, and preserve `weights`.

    Lay the weights round a circle, stand at a uniform place within the start's arc, and go to a
    uniform place in the opposite half. That move is symmetric, so it keeps the uniform
    distribution.
    """
    ends = weights.cumsum(1)
    beginnings = ends - weights
    here = beginnings.gather(1, start) + uniform * weights.gather(1, start)
    # The circle is cut open at zero, so the opposite half can lie on either side.
    opposite_ahead = here + 0.5
    opposite_behind = here - 0.5
    ahead = _overlap_with_half(beginnings, ends, opposite_ahead)
    behind = _overlap_with_half(beginnings, ends, opposite_behind)
    return 2 * (ahead + behind)


def _overlap_with_half(beginnings: Tensor, ends: Tensor, centre: Tensor) -> Tensor:
    """Return the length of each arc that lies in the half circle around `centre`."""
    overlap = torch.minimum(ends, centre + 0.25) - torch.maximum(beginnings, centre - 0.25)
    return overlap.clamp(min=0)

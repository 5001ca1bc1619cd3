"""Choose one point of each trajectory, a follower's jointly with its leader's."""

import torch
from torch import Tensor

from ..couplings.discrete import categorical, squared_distances
from ..couplings.indices import Coupling, follow_index
from ..dynamics.metric import Metric
from .records import Pairing, WeightedPoints


def choose_points(
    coupling: Coupling,
    metric: Metric,
    points: WeightedPoints,
    in_time_order: Tensor,
    pairing: Pairing,
) -> Tensor:
    """An index into the K points for each row.

    `in_time_order` ``[B, K]`` lists the indices by time, and is the same within a pair.
    """
    weights = points.weights.T.gather(1, in_time_order)
    chosen = categorical(weights[: pairing.num_free], pairing.generator)
    if pairing.has_followers:
        leaders = pairing.leaders
        followers = torch.arange(pairing.num_free, len(weights), device=leaders.device)
        mu, nu = weights[leaders], weights[followers]

        def cost(part: slice) -> Tensor:
            order = in_time_order[leaders[part]]
            centre = points.positions[points.weights.argmax(0)[leaders[part]], leaders[part]]

            def whitened(rows: Tensor, weights: Tensor) -> Tensor:
                offsets = points.positions[order, rows[part, None]] - centre[:, None]
                return metric.whiten(offsets.where(weights[part, :, None] > 0, 0))

            return squared_distances(whitened(leaders, mu), whitened(followers, nu)).nan_to_num()

        following = follow_index(coupling, mu, nu, chosen[leaders], cost, pairing.generator)
        chosen = torch.cat([chosen, following])
    return in_time_order.gather(1, chosen[:, None])[:, 0]

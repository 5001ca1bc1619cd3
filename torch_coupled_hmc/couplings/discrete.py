"""Weights ``[B, K]`` and joint matrices ``[B, K, K]``: the pieces that all plans share."""

import torch
from torch import Generator, Tensor

from ..randomness import uniform


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient, taken as zero where there is nothing to divide by."""
    return torch.where(denominator > 0, numerator / denominator, 0)


def normalise(weights: Tensor) -> Tensor:
    return ratio(weights, weights.sum(-1, keepdim=True))


def outer(rows: Tensor, columns: Tensor) -> Tensor:
    return rows[:, :, None] * columns[:, None, :]


def categorical(weights: Tensor, generator: Generator) -> Tensor:
    """One index for each row, never of zero weight. The rows need not be normalised."""
    return index_at(weights, uniform(weights[:, :1].double(), generator))


def index_at(weights: Tensor, level: Tensor) -> Tensor:
    """What `categorical` draws, given its uniforms ``[B, 1]`` in float64."""
    cumulative = weights.cumsum(1, dtype=torch.float64)
    return (cumulative < (1 - level) * cumulative[:, -1:]).sum(1)


def restore_marginals(plan: Tensor, mu: Tensor, nu: Tensor) -> Tensor:
    """Debias an approximate plan, so that its marginals are exactly `mu` and `nu`.

    The paper keeps the largest multiple of the plan that fits under both marginals, and draws
    independently from what is left of them. Scaling each overfull row and column by its own
    factor fits too, and keeps more.
    """
    plan = plan.nan_to_num(0, 0, 0).clamp(min=0)
    plan = plan * ratio(mu, plan.sum(2)).clamp(max=1)[:, :, None]
    plan = plan * ratio(nu, plan.sum(1)).clamp(max=1)[:, None, :]
    missing_rows = (mu - plan.sum(2)).clamp(min=0)
    missing_columns = (nu - plan.sum(1)).clamp(min=0)
    return plan + outer(missing_rows, normalise(missing_columns))


def relative_cost(mu: Tensor, nu: Tensor, cost: Tensor) -> Tensor:
    """Costs shifted and scaled to [0, 1] in float64, ignoring the points of zero weight."""
    matters = outer(mu > 0, nu > 0)
    cost = cost.double()
    cost = torch.where(matters, cost - cost.where(matters, torch.inf).amin((1, 2), True), 0)
    return ratio(cost, cost.amax((1, 2), keepdim=True))


def squared_distances(first: Tensor, second: Tensor) -> Tensor:
    """``[B, K, K]`` from two sets of points ``[B, K, d]``, which should lie near the origin."""
    norms = first.square().sum(2)[:, :, None] + second.square().sum(2)[:, None, :]
    return norms.baddbmm(first, second.mT, alpha=-2).clamp(min=0)

"""Rules for choosing a point on each of two trajectories: the kernels' `coupling` option.

A user's own rule needs only ``plan(mu, nu, cost)``, from weights ``[B, K]`` and squared distances
``[B, K, K]`` to joint matrices ``[B, K, K]``. Its marginals are corrected before use.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Generator, Tensor

from .. import validation
from .discrete import categorical, normalise, outer, restore_marginals
from .simplex import solve_exactly
from .sinkhorn import solve_entropic

# Plans are made for so few problems at a time that they hold at most this many elements. It is an
# arbitrary limit on memory.
_MAX_PLAN_ELEMENTS = 2**22


class Coupling(Protocol):
    """A rule for choosing a point on each of two trajectories."""

    def plan(self, mu: Tensor, nu: Tensor, cost: Tensor) -> Tensor:
        """Return joint matrices ``[B, K, K]`` with row sums `mu` and column sums `nu`.

        Args:
            mu: The weights ``[B, K]`` of the points on the first trajectory.
            nu: The weights ``[B, K]`` of the points on the second trajectory.
            cost: The squared distances ``[B, K, K]`` between the two trajectories' points.
        """


class _CostFree:
    """A coupling that ignores distance, so that its plan can be computed one row at a time."""

    def rows(self, mu: Tensor, nu: Tensor, index: Tensor) -> Tensor:
        """Return the rows ``[B, n, K]`` of the plan that `index` ``[B, n]`` names."""
        raise NotImplementedError

    def plan(self, mu: Tensor, nu: Tensor, cost: Tensor | None = None) -> Tensor:
        """Return the whole plan ``[B, K, K]``. `cost` is ignored."""
        every_index = torch.arange(mu.shape[1], device=mu.device).expand_as(mu)
        return self.rows(mu, nu, every_index)


@dataclass(frozen=True)
class Maximal(_CostFree):
    """Chooses the same index as often as possible, and independent indices otherwise."""

    def rows(self, mu: Tensor, nu: Tensor, index: Tensor) -> Tensor:
        overlap = torch.minimum(mu, nu)
        off_diagonal = outer((mu - overlap).gather(1, index), normalise(nu - overlap))
        # A scatter would make a GPU sort, to keep its sums in a fixed order.
        is_diagonal = index[:, :, None] == torch.arange(mu.shape[1], device=mu.device)
        return off_diagonal + overlap[:, None].where(is_diagonal, 0)


@dataclass(frozen=True)
class Quantile(_CostFree):
    """Chooses the same quantile of the two distributions, in the order of time."""

    def rows(self, mu: Tensor, nu: Tensor, index: Tensor) -> Tensor:
        # Each index covers an interval of [0, 1]. Two indices get the length of their overlap.
        top = mu.cumsum(1).gather(1, index)[:, :, None]
        other_top = nu.cumsum(1)[:, None]
        bottom = top - mu.gather(1, index)[:, :, None]
        other_bottom = other_top - nu[:, None]
        overlap = torch.minimum(top, other_top) - torch.maximum(bottom, other_bottom)
        return overlap.clamp(min=0)


@dataclass(frozen=True)
class Independent(_CostFree):
    """Chooses the two indices independently. It serves as a baseline."""

    def rows(self, mu: Tensor, nu: Tensor, index: Tensor) -> Tensor:
        return outer(mu.gather(1, index), nu)


@dataclass(frozen=True)
class Exact:
    """Minimises the expected squared distance, by solving the linear program."""

    def plan(self, mu: Tensor, nu: Tensor, cost: Tensor) -> Tensor:
        return solve_exactly(mu, nu, cost)


@dataclass(frozen=True)
class Sinkhorn:
    """Nearly minimises the expected squared distance, by debiased entropic transport.

    Args:
        blur: The entropic regularisation, in units of the mean cost over K squared.
        iterations: Sinkhorn iterations, over which the regularisation is annealed.
    """

    blur: float = 0.1
    iterations: int = 50

    def __post_init__(self) -> None:
        validation.positive("blur", self.blur)
        validation.integer("iterations", self.iterations, 1)

    def plan(self, mu: Tensor, nu: Tensor, cost: Tensor) -> Tensor:
        return solve_entropic(mu, nu, cost, self.blur, self.iterations)


@dataclass(frozen=True)
class W2:
    """Uses `Exact` for trajectories of up to `max_exact_points` points, and `Sinkhorn` beyond."""

    # The default comes from the timings of the two solvers in docs/performance.md.
    max_exact_points: int = 129

    def __post_init__(self) -> None:
        validation.integer("max_exact_points", self.max_exact_points, 0)

    def plan(self, mu: Tensor, nu: Tensor, cost: Tensor) -> Tensor:
        solver = Exact() if mu.shape[1] <= self.max_exact_points else Sinkhorn()
        return solver.plan(mu, nu, cost)


COUPLINGS: dict[str, Callable[[], Coupling]] = {
    "maximal": Maximal,
    "w2": W2,
    "exact": Exact,
    "sinkhorn": Sinkhorn,
    "quantile": Quantile,
    "independent": Independent,
}


# These read no tensor's values, and so can be compiled.
COST_FREE = Maximal, Quantile, Independent


def follow_index(
    coupling: Coupling,
    mu: Tensor,
    nu: Tensor,
    index: Tensor,
    cost: Callable[[slice], Tensor],
    generator: Generator,
) -> Tensor:
    """Draw the second chain's index ``[B]``, given the first chain's `index`.

    If `index` has distribution `mu`, the result has distribution `nu`. `cost` returns the cost
    matrices for a slice of the batch, and is called only if the coupling needs them.
    """
    # A subclass that overrides `plan` must get its own plan, and not the inherited rows.
    if isinstance(coupling, _CostFree) and type(coupling).plan is _CostFree.plan:
        row = coupling.rows(mu, nu, index[:, None])[:, 0]
    else:
        chunk_size = max(1, _MAX_PLAN_ELEMENTS // mu.shape[1] ** 2)
        rows = []
        for start in range(0, len(mu), chunk_size):
            chunk = slice(start, start + chunk_size)
            rows.append(_plan_row(coupling, mu[chunk], nu[chunk], cost(chunk), index[chunk]))
        row = torch.cat(rows)
    # Rounding can empty the row of an index whose weight is itself of rounding size.
    has_weight = row.sum(1, keepdim=True) > 0
    return categorical(torch.where(has_weight, row, nu), generator)


def _plan_row(coupling: Coupling, mu: Tensor, nu: Tensor, cost: Tensor, index: Tensor) -> Tensor:
    """Return row `index` of each problem's plan, after correcting the plan's marginals."""
    plan = coupling.plan(mu.clone(), nu.clone(), cost)
    if not isinstance(plan, Tensor) or plan.shape != cost.shape:
        found = tuple(plan.shape) if isinstance(plan, Tensor) else type(plan).__name__
        raise ValueError(
            f"{type(coupling).__name__}.plan must return a tensor of shape {tuple(cost.shape)}, "
            f"one joint matrix for each pair, but returned {found}."
        )
    plan = restore_marginals(plan.to(mu), mu, nu)
    return plan[torch.arange(len(index), device=index.device), index]

"""The unbiased estimator, as signed weights on the points that a pair visits.

    H = [sum_{t=k..m} g(X_t) + sum_{t=k+lag..tau} v_t (g(X_t) - g(Y_{t-lag}))] / (m - k + 1)

For the point estimator g is h, and the term at tau vanishes. For the trajectory estimator it is
the weighted mean of h over the trajectory that led to the point, or h itself at a chain's start.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..transitions.records import Averages, WeightedPoints
from .pairs import Moment


class RunLength(NamedTuple):
    """The burn-in, the horizon and the lag."""

    k: int
    m: int
    lag: int

    @property
    def num_averaged(self) -> int:
        return self.m - self.k + 1

    def correction_count(self, time: int) -> int:
        """Return v_t: how many estimators with a single burn-in in k..m hold the term at t."""
        if time < self.k + self.lag:
            return 0
        # They are those whose burn-in lies a whole number of lags, at least one, before t.
        most_lags = (time - self.k) // self.lag
        fewest_lags = -(-max(self.lag, time - self.m) // self.lag)  # rounded up
        return most_lags - fewest_lags + 1


class Terms(NamedTuple):
    """K weighted points of each of n chains, and the pair that each chain belongs to."""

    positions: Tensor  # [K, n, d]
    weights: Tensor  # [K, n], signed, float64
    pairs: Tensor  # [n]


def weights_at(moment: Moment, run_length: RunLength) -> Tensor | None:
    """Return the weights of the moment's first rows, or None if no row has any.

    Over a run, a pair's weights sum to one.
    """
    pairing = moment.pairing
    is_averaged = run_length.k <= moment.time <= run_length.m
    num_corrections = run_length.correction_count(moment.time) if pairing.has_followers else 0
    if not (is_averaged or num_corrections):
        return None

    plain_count = 1 if is_averaged else 0
    counts = moment.position.new_full((len(moment.pairs),), plain_count, dtype=torch.float64)
    if pairing.has_followers:
        counts[pairing.leaders] += num_corrections
        counts[pairing.num_free :] = -num_corrections
    num_weighted = len(counts) if num_corrections else pairing.num_free
    return counts[:num_weighted] / run_length.num_averaged


def terms_at(moment: Moment, run_length: RunLength, uses_trajectory: bool) -> Iterator[Terms]:
    """Yield what this moment adds to the estimates."""
    weights = weights_at(moment, run_length)
    if weights is None:
        return
    num_weighted = len(weights)

    num_trajectories = 0
    if uses_trajectory and moment.visited is not None:
        visited = moment.visited
        num_trajectories = min(visited.weights.shape[1], num_weighted)
        rows = slice(num_trajectories)
        point_weights = visited.weights[:, rows].double()
        point_weights = point_weights * (weights[rows] / point_weights.sum(0))
        yield Terms(visited.positions[:, rows], point_weights, moment.pairs[rows])
    if num_trajectories < num_weighted:
        rest = slice(num_trajectories, num_weighted)
        yield Terms(moment.position[None, rest], weights[None, rest], moment.pairs[rest])


class RunningSums:
    """Each pair's estimate of h and of its square, in memory that does not grow with time.

    Sums are in float64 and about one of the pair's own values, so that a large mean does not swamp
    a small spread.
    """

    def __init__(self, centres: Tensor) -> None:
        self._centres = centres.to(torch.float64, copy=True)
        self._offset_sums = torch.zeros_like(self._centres)
        self._square_sums = torch.zeros_like(self._centres)

    def add(self, values: Tensor, weights: Tensor, pairs: Tensor) -> None:
        """Add values ``[K, n, p]``, with the weights and pairs of their `Terms`."""
        # Skipping the mask saves the slowest pass, but asking would stall an accelerator.
        has_zeros = not (weights.is_cpu and weights.all())
        centres = self._centres.index_select(0, pairs)
        offset_sums, square_sums = weighted_sums(centres, values, weights, has_zeros)
        self._offset_sums.index_add_(0, pairs, offset_sums)
        self._square_sums.index_add_(0, pairs, square_sums)

    def add_averages(self, averages: Averages, weights: Tensor, pairs: Tensor) -> None:
        """Add the averages over some trajectories, each with its weight and its pair."""
        self.add(averages.mean[None], weights[None], pairs)
        weights = weights[:, None]
        self._square_sums.index_add_(0, pairs, (weights * averages.variance).where(weights != 0, 0))

    def add_to_all(self, weight: float, values: Tensor, variances: Tensor | None = None) -> None:
        """Add a value to every pair's sums. Values that are means come with their `variances`."""
        offsets = values - self._centres
        self._offset_sums.add_(offsets, alpha=weight)
        self._square_sums.addcmul_(offsets, offsets, value=weight)
        if variances is not None:
            self._square_sums.add_(variances, alpha=weight)

    @property
    def replicates(self) -> Tensor:
        """Return H(h), each pair's estimate of the mean of h."""
        return self._centres + self._offset_sums

    @property
    def spreads(self) -> Tensor:
        """Return H(h^2) - H(h)^2 for each pair.

        Its mean, plus the variance of H(h), is unbiased for the variance of h.
        """
        return self._square_sums - self._offset_sums.square()


def weighted_sums(
    centres: Tensor, values: Tensor, weights: Tensor, has_zeros: bool = True
) -> tuple[Tensor, Tensor]:
    """Return the weighted sums of the offsets from `centres`, and of the squared offsets.

    A value of no weight may be NaN. Pass `has_zeros=False` only if no weight is zero.
    """
    weights = weights[:, :, None]
    offsets = values - centres
    if has_zeros:
        offsets.masked_fill_(weights == 0, 0)
    weighted = offsets * weights
    offset_sums = weighted.sum(0)
    square_sums = weighted.mul_(offsets).sum(0)
    return offset_sums, square_sums


def averages_over(
    visited: WeightedPoints, end: Tensor, h: Callable[[Tensor], Tensor], points_at_once: int
) -> Averages:
    """Return the averages of h over trajectories. It writes nothing in place, to be compiled."""
    positions, weights = visited
    values = h(positions.flatten(0, 1)).unflatten(0, (positions.shape[0], -1)).double()
    weights = weights.double()
    weights = (weights / weights.sum(0))[:, :, None]
    # Sums are about the start, so that a large mean does not swamp a small spread.
    start = values[0]
    shifts = []
    squares = []
    for part, its_weights in zip(
        values[1:].split(points_at_once), weights[1:].split(points_at_once)
    ):
        offsets = (part - start).where(its_weights != 0, 0)
        weighted = its_weights * offsets
        shifts.append(weighted.sum(0))
        squares.append((weighted * offsets).sum(0))
    shift = functools.reduce(torch.add, shifts)
    variance = functools.reduce(torch.add, squares) - shift * shift
    return Averages(start + shift, variance, h(end).double())


def standard_error(replicates: Tensor) -> Tensor:
    """Return the standard error of the replicates' mean, which is NaN for a single replicate."""
    count = len(replicates)
    sum_of_squares = (replicates - replicates.mean(0)).square().sum(0)
    return (sum_of_squares / (count * (count - 1))).sqrt()


def variance_terms(replicates: Tensor, spreads: Tensor) -> Tensor:
    """Return each pair's term ``[R, p]``. The terms' mean is unbiased for the variance of h."""
    count = len(replicates)
    return spreads + (replicates - replicates.mean(0)).square() * count / (count - 1)

"""How heavy a function's tails are, judged from its most extreme draws."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..medians import median

# Arbitrary: no tail is fitted to fewer draws.
MIN_DRAWS = 100
# A log-normal's shape is near 1/3 as far as draws reach, and its widened error is honest.
SHAPE_FOR_VARIANCE = 1 / 3
# Arbitrary: about this many values are fitted at a time, to bound the memory.
_CHUNK_ELEMENTS = 2**22
# One Gaussian sample in twenty has a draw this far beyond sqrt(2 log N) standard deviations.
_OUTLIER_MARGIN = 0.35
# Arbitrary: the lower bound on a single coordinate's shape lies this many standard errors down.
_BOUND_STANDARD_ERRORS = 2
# Arbitrary: the shape is at most this multiple of Hill's estimate from the highest few draws.
# Otherwise a distant mode of a few percent would pass for a tail.
_NUM_HIGHEST = 16
_HIGHEST_ALLOWANCE = 1.5
# Arbitrary, but below 1/2: from there the unseen variance is infinite, and a warning takes over.
_MAX_EXTRAPOLATED_SHAPE = 0.4
# Arbitrary: the tail is extrapolated from the draw of this rank, counted from the most extreme.
_EXTRAPOLATED_RANK = 4
# The runs that miss the tail fit too light a one. With this, log-normal intervals cover 92 to 98%.
_MISSED_TAIL_FACTOR = 2


class Tails(NamedTuple):
    """What the draws show of the tails of a function. Each field is ``[p]``.

    A shape is that of a generalised Pareto distribution: moments from 1 / shape are infinite.
    """

    num_draws: Tensor
    has_outliers: Tensor
    least_shapes: Tensor  # lower confidence bounds
    unseen_variances: Tensor  # what is expected to lie beyond the most extreme draw
    far_squares: Tensor  # the squared distance that a few draws pass; 0 without outliers
    extreme_squares: Tensor  # the most extreme draw's squared distance from the mean
    extreme_scores: Tensor  # and that distance in standard deviations

    @classmethod
    def unknown(cls, like: Tensor) -> "Tails":
        """Return the tails of a function with too few draws to fit, which may have outliers."""
        zeros = torch.zeros_like(like)
        return cls(
            num_draws=zeros,
            has_outliers=torch.ones_like(like, dtype=torch.bool),
            least_shapes=zeros,
            unseen_variances=zeros,
            far_squares=zeros,
            extreme_squares=zeros,
            extreme_scores=zeros,
        )

    def unseen_in_a_slow_tail(self, indices: Tensor) -> Tensor:
        """Return `unseen_variances`, for power laws that chains cross by a random walk.

        A visit to distance x lasts about x^2 / index steps, and is rarer by as much. So most runs
        stop short of where independent draws would reach.
        """
        shapes = (1 / indices.clamp(min=1)).clamp(max=_MAX_EXTRAPOLATED_SHAPE)
        visit_lengths = self.extreme_scores.square() * shapes
        variance_from_extreme = self.extreme_squares / self.num_draws.clamp(min=1)
        return variance_from_extreme * visit_lengths * _relative_excess(shapes)


def tails_of(values: Tensor, rows: Tensor) -> Tails:
    """Return the tails of `values` ``[N, p]``, of which `rows` are draws from the posterior."""
    if len(rows) < MIN_DRAWS:
        return Tails.unknown(values[0].double())
    # The worst of many coordinates is high by chance.
    num_errors = _BOUND_STANDARD_ERRORS + math.sqrt(2 * math.log(values.shape[1]))
    columns_per_chunk = max(1, _CHUNK_ELEMENTS // len(rows))
    parts = [_fit(chunk[rows], num_errors) for chunk in values.split(columns_per_chunk, 1)]
    fields = [torch.cat(field_of_each_part) for field_of_each_part in zip(*parts)]
    return Tails(*fields)


def _fit(draws: Tensor, num_errors: float) -> Tails:
    """Return the tails of `draws`, with each shape lowered by `num_errors` standard errors."""
    count = len(draws)
    offsets = draws - draws.mean(0)
    largest_offsets = offsets.abs().amax(0).double()
    standard_deviations = offsets.square().mean(0).sqrt()
    scores = (largest_offsets / standard_deviations).nan_to_num(0, 0, 0)
    outlier_score = math.sqrt(2 * math.log(count)) + _OUTLIER_MARGIN
    has_outliers = scores > outlier_score

    least_shapes = draws.new_zeros(draws.shape[1], dtype=torch.float64)
    unseen_variances = torch.zeros_like(least_shapes)
    far_distances = torch.zeros_like(least_shapes)
    if has_outliers.any():
        extremes = _extremes(draws[:, has_outliers].double())
        shapes = _shapes(extremes)
        shape_errors = ((1 + shapes.square()) / (len(extremes) - 1)).sqrt()
        least_shapes[has_outliers] = shapes - num_errors * shape_errors
        unseen_variances[has_outliers] = _beyond_the_draws(extremes, shapes) / count
        far_distances[has_outliers] = extremes[_EXTRAPOLATED_RANK - 1]
    return Tails(
        num_draws=torch.full_like(scores, count),
        has_outliers=has_outliers,
        least_shapes=least_shapes,
        unseen_variances=unseen_variances,
        far_squares=far_distances.square(),
        extreme_squares=largest_offsets.square(),
        extreme_scores=scores,
    )


def tail_shapes(draws: Tensor) -> Tensor:
    """Return the shape of each column's tail, from at least `MIN_DRAWS` draws."""
    return _shapes(_extremes(draws))


def _extremes(draws: Tensor) -> Tensor:
    """Return each column's largest distances from its median, in descending order."""
    # As many as Pareto-smoothed importance sampling takes (Vehtari and others 2024).
    num_extreme = int(min(len(draws) / 5, 3 * math.sqrt(len(draws))))
    return (draws - median(draws)).abs().topk(num_extreme + 1, 0).values


def _shapes(extremes: Tensor) -> Tensor:
    """Return each column's shape, from its `extremes` in descending order.

    This is the moment estimator of Dekkers, Einmahl and de Haan (1989).
    """
    log_ratios = (extremes[:-1] / extremes[-1]).log()
    first_moment = log_ratios.mean(0)
    second_moment = log_ratios.square().mean(0)
    shapes = first_moment + 1 - 0.5 / (1 - first_moment.square() / second_moment)
    hill_shapes = (extremes[:_NUM_HIGHEST] / extremes[_NUM_HIGHEST]).log().mean(0)
    shapes = shapes.minimum(_HIGHEST_ALLOWANCE * hill_shapes)
    # Ties, as in an indicator, leave no tail to fit.
    return shapes.nan_to_num(0, 0, 0).clamp(min=0)


def _beyond_the_draws(extremes: Tensor, shapes: Tensor) -> Tensor:
    """Return the mean excess of the square over the level that one draw is expected to pass."""
    shapes = shapes.clamp(max=_MAX_EXTRAPOLATED_SHAPE)
    level = extremes[_EXTRAPOLATED_RANK - 1] * _EXTRAPOLATED_RANK**shapes
    return _MISSED_TAIL_FACTOR * level.square() * _relative_excess(shapes)


def _relative_excess(shapes: Tensor) -> Tensor:
    """Return the mean excess of a square that passes a high level, as a multiple of that level."""
    return 2 * shapes / (1 - 2 * shapes)

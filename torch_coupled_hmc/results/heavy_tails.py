"""Allow for the tail beyond the draws, and doubt a moment that may be infinite."""

import torch
from torch import Tensor

from ..estimation.outlook import Outlook
from ..estimation.tails import SHAPE_FOR_VARIANCE, Tails
from ..potentials.layout import Layout
from .allowance import UNSEEN_COUNT, VARIANCE_ONLY, Allowance, named

# Derived: the standard error of a mean needs two moments, and that of a variance needs four.
_MOMENTS_FOR_MEAN = 2
_MOMENTS_FOR_VARIANCE = 4
# Arbitrary: a tail may approach its limiting index slowly.
_INDEX_SLACK = 0.1
# Derived: from this shape on, the variance is infinite.
_SHAPE_FOR_MEAN = 1 / 2


def allow_for_heavy_tails(
    is_suspect: Tensor,
    sample_sizes: Tensor,
    layout: Layout,
    outlook: Outlook,
    tails: Tails,
) -> Allowance:
    """Return the allowance for heavy tails, which widens only the error of the variance.

    Args:
        is_suspect: ``[p]``, where doubts may be raised. Other causes can mimic a tail.
        sample_sizes: ``[p]``, the effective sample sizes.
    """

    def may_lack_moments(num_moments: int, shape: float) -> Tensor:
        # A tail that only the density shows counts once the draws have entered it.
        by_density = (outlook.tail_indices < num_moments + _INDEX_SLACK) & tails.has_outliers
        by_draws = tails.least_shapes > shape
        is_unbounded = outlook.probability_ranges == 0
        return is_suspect & is_unbounded & (by_density | by_draws)

    lacks_variance = may_lack_moments(_MOMENTS_FOR_MEAN, _SHAPE_FOR_MEAN)
    lacks_kurtosis = may_lack_moments(_MOMENTS_FOR_VARIANCE, SHAPE_FOR_VARIANCE) & ~lacks_variance
    doubts = []
    variance_doubts = []
    if lacks_variance.any():
        doubts.append(
            f"The tails of {named(lacks_variance, layout)} are so heavy that its variance may be "
            "infinite, so the standard errors of its mean and variance are too small in most "
            "runs. Use its quantiles, average its logarithm, or give it a prior with lighter tails."
        )
    if lacks_kurtosis.any():
        variance_doubts.append(
            f"{VARIANCE_ONLY}. The tails of {named(lacks_kurtosis, layout)} are so heavy that its "
            "fourth moment may be infinite, so most runs understate its variance, and "
            "variance_stderr is only rough. Describe its spread by quantiles."
        )
    unseen = _unseen_variances(sample_sizes, outlook, tails)
    return Allowance(
        errors=torch.stack([torch.zeros_like(unseen), unseen]),
        explains=lacks_variance,
        doubts=doubts,
        variance_doubts=variance_doubts,
    )


def _unseen_variances(sample_sizes: Tensor, outlook: Outlook, tails: Tails) -> Tensor:
    """Return the largest of three estimates ``[p]`` of the variance that lies beyond the draws."""
    # An average over trajectories sees farther out than the draws, by about what it gains on them.
    gains = (sample_sizes / tails.num_draws).nan_to_num(1, 1, 1).clamp(min=1)
    in_fitted_tail = tails.unseen_variances / gains
    in_slow_tail = tails.unseen_in_a_slow_tail(outlook.slow_tail_indices)
    # An exponential tail has no shape to extrapolate, yet a run that missed it has too small a
    # variance and too small an error. Trajectories gain nothing where it is too steep for them.
    in_exponential_tail = UNSEEN_COUNT * tails.far_squares / tails.num_draws.clamp(min=1)
    return in_fitted_tail.maximum(in_slow_tail).maximum(in_exponential_tail)

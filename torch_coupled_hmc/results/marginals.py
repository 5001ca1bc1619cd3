"""Quantiles and histograms of one coordinate, with error bars, from the signed measure."""

from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import validation
from ..estimation.estimator import standard_error
from ..estimation.measure import SignedMeasure
from .rare_events import rarely_changed

# Arbitrary: a quantile's error comes from an interval of this many standard errors on each side.
_INTERVAL_STANDARD_ERRORS = 2
# Arbitrary: given only a number of bins, a histogram spans these two quantiles.
_HISTOGRAM_LEVELS = (0.001, 0.999)
# Arbitrary: if those quantiles are equal, the histogram extends this far on each side.
_PADDING_OF_A_CONSTANT = 0.5


class Quantile(NamedTuple):
    """Quantiles and their standard errors, as tensors or dicts of tensors."""

    value: Any
    stderr: Any


class Histogram(NamedTuple):
    """The ``edges`` of n bins ``[n + 1]``, with each bin's probability and its error ``[n]``.

    An unbiased estimate of a small probability can be negative.
    """

    edges: Tensor
    mass: Tensor
    stderr: Tensor


def checked_levels(q: float | Sequence[float] | Tensor, device: torch.device) -> Tensor:
    """Return the levels as a float64 tensor, or raise unless all lie strictly between 0 and 1."""
    levels = torch.as_tensor(q, dtype=torch.float64, device=device)
    if not (levels.numel() and ((levels > 0) & (levels < 1)).all()):
        raise ValueError(f"Quantile levels must lie strictly between 0 and 1, but are {q!r}.")
    return levels


def doubts_about_levels(levels: Tensor, unseen_probability: float) -> list[str]:
    """Return a warning if a level is too extreme for the run.

    An estimated quantile cannot lie beyond the draws, however far out the true quantile lies.
    """
    rarest = float(levels.minimum(1 - levels).min())
    if rarest >= unseen_probability:
        return []
    return [
        f"Few draws or none lie beyond a quantile with a tail probability of {rarest:.2g}, so it "
        "may be farther out than its standard error suggests. Ask for a smaller precision or more "
        "pairs."
    ]


def quantiles(measure: SignedMeasure, values: Tensor, levels: Tensor) -> Quantile:
    """Return the quantiles of `values` ``[N]`` at `levels`, with their standard errors.

    The error is Woodruff's: an interval for the distribution function at the quantile is mapped
    back through the quantile function.
    """
    estimate = measure.quantiles(values, levels)
    lowest = estimate.new_full((1,), -torch.inf)
    masses_below = []
    for quantile in estimate:
        edges = torch.cat([lowest, quantile[None]])
        masses_below.append(measure.bin_masses(values, edges))
    margin = _INTERVAL_STANDARD_ERRORS * standard_error(torch.cat(masses_below, 1))
    lower, upper = measure.quantiles(values, torch.stack([levels - margin, levels + margin]))
    return Quantile(estimate, (upper - lower) / (2 * _INTERVAL_STANDARD_ERRORS))


def histogram(
    measure: SignedMeasure, values: Tensor, bins: int | Sequence[float] | Tensor, floor: float
) -> Histogram:
    """Return the histogram of `values` ``[N]``, for a number of bins or for their edges.

    `floor` is the standard error of the mass of a bin that no pair entered.
    """
    if isinstance(bins, Real):
        bins = _even_edges(measure, values, validation.integer("bins", bins, 1))
    edges = torch.as_tensor(bins, dtype=values.dtype, device=values.device)
    if edges.ndim != 1 or len(edges) < 2 or not (edges.diff() > 0).all():
        raise ValueError(f"bins must be a number of bins, or increasing edges, but is {bins!r}.")
    masses = measure.bin_masses(values, edges)
    is_rare, _ = rarely_changed(masses, steps=1)
    stderr = standard_error(masses).hypot(floor * is_rare.to(masses))
    return Histogram(edges, masses.mean(0).to(values), stderr.to(values))


def _even_edges(measure: SignedMeasure, values: Tensor, num_bins: int) -> Tensor:
    """Return the edges of equal bins that span nearly all of the mass."""
    levels = checked_levels(_HISTOGRAM_LEVELS, values.device)
    low, high = measure.quantiles(values, levels).tolist()
    padding = _PADDING_OF_A_CONSTANT if low == high else 0.0
    return torch.linspace(
        low - padding, high + padding, num_bins + 1, dtype=values.dtype, device="cpu"
    )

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


class Quantile(NamedTuple):
    value: Any
    stderr: Any


class Histogram(NamedTuple):
    """The probability of each bin. An unbiased estimate of a small one can be negative."""

    edges: Tensor
    mass: Tensor
    stderr: Tensor


def checked_levels(q: float | Sequence[float] | Tensor, device: torch.device) -> Tensor:
    levels = torch.as_tensor(q, dtype=torch.float64, device=device)
    if not (levels.numel() and ((levels > 0) & (levels < 1)).all()):
        raise ValueError(f"Quantile levels must lie strictly between 0 and 1, but are {q!r}.")
    return levels


def doubts_about_levels(levels: Tensor, unseen_probability: float) -> list[str]:
    """A quantile cannot lie beyond the draws, however far out the true one does."""
    rarest = float(levels.minimum(1 - levels).min())
    if rarest >= unseen_probability:
        return []
    return [
        f"Few draws or none lie beyond a quantile with a tail probability of {rarest:.2g}, so it "
        "may be farther out than its standard error suggests. Ask for a smaller precision or more "
        "pairs."
    ]


def quantiles(measure: SignedMeasure, values: Tensor, levels: Tensor) -> Quantile:
    """The error is that of the distribution function there, carried back through it (Woodruff)."""
    estimate = measure.quantiles(values, levels)
    lowest = estimate.new_full((1,), -torch.inf)
    masses = [measure.bin_masses(values, torch.cat([lowest, edge[None]])) for edge in estimate]
    margin = 2 * standard_error(torch.cat(masses, 1))
    lower, upper = measure.quantiles(values, torch.stack([levels - margin, levels + margin]))
    return Quantile(estimate, (upper - lower) / 4)


def histogram(
    measure: SignedMeasure, values: Tensor, bins: int | Sequence[float] | Tensor, floor: float
) -> Histogram:
    """`floor` is the standard error of the mass of a bin that no pair entered."""
    if isinstance(bins, Real):
        count = validation.integer("bins", bins, 1)
        ends = checked_levels([0.001, 0.999], values.device)
        low, high = measure.quantiles(values, ends).tolist()
        pad = 0.5 * (low == high)
        bins = torch.linspace(low - pad, high + pad, count + 1, dtype=values.dtype, device="cpu")
    edges = torch.as_tensor(bins, dtype=values.dtype, device=values.device)
    if edges.ndim != 1 or len(edges) < 2 or not (edges.diff() > 0).all():
        raise ValueError(f"bins must be a number of bins, or increasing edges, but is {bins!r}.")
    masses = measure.bin_masses(values, edges)
    stderr = standard_error(masses).hypot(floor * rarely_changed(masses, 1)[0].to(masses))
    return Histogram(edges, masses.mean(0).to(values), stderr.to(values))

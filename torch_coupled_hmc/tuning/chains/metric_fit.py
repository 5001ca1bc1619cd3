"""Fit a metric to positions and their gradients, both ``[n, d]``.

The inverse mass matrix is the geometric mean of Cov(position) and Cov(gradient)^-1. For a Gaussian
that is its covariance, wherever the chains are, so it serves long before they have converged.
"""

import math

import torch
from torch import Tensor

from ...dynamics.metric import (
    DenseMetric,
    DiagonalMetric,
    LowRankMetric,
    Metric,
    UnitMetric,
    moved_like,
)
from ...medians import median
from .. import thresholds


def fit(positions: Tensor, gradients: Tensor, old: Metric, full_mass: bool | None) -> Metric:
    """Return a refinement of `old`. With `full_mass` None, the dimension decides its kind."""
    if full_mass is False:
        return fit_diagonal(positions, gradients, old)
    if full_mass or positions.shape[1] <= thresholds.MAX_DENSE_DIMENSION:
        return fit_dense(positions, gradients, old)
    return fit_low_rank(positions, gradients, old)


def refit(positions: Tensor, gradients: Tensor, old: Metric, full_mass: bool | None) -> Metric:
    """Return `fit`, but no dense metric where a low-rank one has been chosen over it."""
    if _has_a_choice(positions, full_mass) and not isinstance(old, DenseMetric):
        return fit_low_rank(positions, gradients, old)
    return fit(positions, gradients, old, full_mass)


def is_low_rank_enough(
    old: Metric, fitted: tuple[Tensor, Tensor], fresh: tuple[Tensor, Tensor], full_mass: bool | None
) -> bool:
    """Return whether a low-rank metric suits `fresh` points as well as a dense one.

    `old` is the metric of the `fitted` positions and gradients.
    """
    if not _has_a_choice(fresh[0], full_mass):
        return False
    dense = old if isinstance(old, DenseMetric) else fit_dense(*fitted, old)
    with_dense = misfit(dense, *fresh)
    # Far from a Gaussian both misfits are large, and so is their noise.
    gain = max(thresholds.WORTHWHILE_DENSE_GAIN, with_dense**thresholds.WORTHWHILE_DENSE_POWER)
    return misfit(fit_low_rank(*fitted, old), *fresh) < gain * with_dense


def misfit(metric: Metric, positions: Tensor, gradients: Tensor) -> float:
    """Return the mean variance of whitened points, times that of their gradients: 1 at best."""
    spread = metric.whiten(positions - positions[0]).var(0).mean()
    return float(spread * metric.pull_back(gradients).var(0).mean())


def fit_afresh(positions: Tensor, gradients: Tensor, full_mass: bool | None) -> Metric:
    """Return `fit`, with no earlier metric to lean on."""
    diagonal = fit_diagonal(positions, gradients, UnitMetric())
    return fit(positions, gradients, diagonal, full_mass)


def fit_diagonal(positions: Tensor, gradients: Tensor, old: Metric, robust: bool = False) -> Metric:
    """Return a diagonal metric, which keeps the `old` scale where the points say nothing."""
    position_spread = _spread(positions.double(), robust)
    gradient_spread = _spread(gradients.double(), robust)
    scale = (position_spread / gradient_spread).sqrt()
    # A constant gradient, as in an exponential tail, gives no curvature.
    typical_gradient = median(gradients.double().abs())
    is_linear = gradient_spread <= thresholds.CONSTANT_GRADIENT_SPREAD * typical_gradient
    scale = torch.where(is_linear, position_spread, scale).to(positions)
    return DiagonalMetric(scale.where(scale.isfinite() & (scale > 0), scales_of(old, positions)))


def fit_dense(positions: Tensor, gradients: Tensor, old: Metric) -> Metric:
    """Return a dense metric, which leans on `old` where the points are too few."""
    count, dimension = positions.shape
    identity = torch.eye(dimension, dtype=torch.float64, device=positions.device)
    precise = moved_like(old, identity)
    factor, inverse_factor = _geometric_mean(
        precise.whiten(_centred(positions)),
        precise.pull_back(_centred(gradients)),
        shrinkage=dimension / count * thresholds.SHRINKAGE,
    )
    factor = precise.colour(factor.T).T
    inverse_factor = inverse_factor @ precise.whiten(identity).T
    return _if_finite(DenseMetric(factor.contiguous(), inverse_factor.contiguous()), old, positions)


def fit_low_rank(positions: Tensor, gradients: Tensor, old: Metric) -> Metric:
    """Return a diagonal metric with a few stretched directions.

    They are found in half of the rows and measured in the rest, so that chance does not pick them.
    """
    diagonal = moved_like(fit_diagonal(positions, gradients, old), positions[:1].double())
    offsets = diagonal.whiten(_centred(positions))
    slopes = diagonal.pull_back(_centred(gradients))
    half = len(positions) // 2
    rank = max(1, min(thresholds.MAX_RANK, half // thresholds.ROWS_PER_DIRECTION))
    leading = [_leading_directions(offsets[:half], rank), _leading_directions(slopes[:half], rank)]
    basis = torch.linalg.qr(torch.cat(leading, 1)).Q

    offsets_inside = offsets[half:] @ basis
    slopes_inside = slopes[half:] @ basis
    offsets_outside = (offsets[half:] - offsets_inside @ basis.T).norm()
    slopes_outside = (slopes[half:] - slopes_inside @ basis.T).norm()
    bulk = (offsets_outside / slopes_outside).sqrt()
    factor, _ = _geometric_mean(offsets_inside / bulk, slopes_inside * bulk, shrinkage=0)
    directions, stretch, _ = torch.linalg.svd(factor)

    worthwhile = thresholds.WORTHWHILE_STRETCH
    is_kept = (stretch > worthwhile) | (stretch < 1 / worthwhile)
    scale = scales_of(diagonal, offsets) * bulk
    if not is_kept.any():
        return _if_finite(DiagonalMetric(scale), old, positions)
    metric = LowRankMetric(scale, basis @ directions[:, is_kept], stretch[is_kept])
    return _if_finite(metric, old, positions)


def simplest_form(metric: Metric, positions: Tensor) -> Metric:
    """Return a dense metric's diagonal, or that and a few directions, if they do nearly as well."""
    if not isinstance(metric, DenseMetric):
        return metric
    scale = scales_of(metric, positions)
    stretch = torch.linalg.svdvals((metric.factor / scale[:, None]).double())
    if stretch[0] < thresholds.WORTHWHILE_STRETCH * stretch[-1]:
        return DiagonalMetric(scale)
    if len(scale) < thresholds.MIN_LOW_RANK_DIMENSION:
        return metric
    # Midway between a coordinate's standard deviation, and that given all the others.
    scale = (scale / metric.inverse_factor.norm(dim=0)).sqrt()
    directions, stretch, _ = torch.linalg.svd((metric.factor / scale[:, None]).double())
    bulk = stretch.median()
    sizes = (stretch / bulk).log().abs()
    by_chance = thresholds.RADIUS_PER_MEDIAN * float(sizes.median())
    by_chance = min(by_chance, math.log(thresholds.MAX_CHANCE_STRETCH))
    is_kept = sizes > max(by_chance, math.log(thresholds.WORTHWHILE_STRETCH) / 2)
    if is_kept.sum() > len(scale) / thresholds.DIMENSIONS_PER_DIRECTION:
        return metric
    low_rank = LowRankMetric(scale * bulk, directions[:, is_kept], stretch[is_kept] / bulk)
    return moved_like(low_rank, positions)


def scales_of(metric: Metric, like: Tensor) -> Tensor:
    """Return the metric's scale ``[d]`` for each coordinate of points like these."""
    if isinstance(metric, DenseMetric):
        return metric.factor.norm(dim=1)
    if isinstance(metric, UnitMetric):
        return torch.ones_like(like[0])
    return metric.scale


def _has_a_choice(positions: Tensor, full_mass: bool | None) -> bool:
    """Return whether both a dense and a low-rank metric are open to it."""
    dimension = positions.shape[1]
    is_middling = thresholds.MIN_LOW_RANK_DIMENSION <= dimension <= thresholds.MAX_DENSE_DIMENSION
    return full_mass is None and is_middling


def _centred(rows: Tensor) -> Tensor:
    return rows.double() - rows.double().mean(0)


def _spread(rows: Tensor, robust: bool) -> Tensor:
    if robust:
        return median((rows - median(rows)).abs())
    return rows.std(0)


def _leading_directions(rows: Tensor, rank: int) -> Tensor:
    rows = rows.nan_to_num(0, 0, 0)
    return rows.T @ torch.linalg.eigh(rows @ rows.T).eigenvectors[:, -rank:]


def _geometric_mean(
    positions: Tensor, gradients: Tensor, shrinkage: float
) -> tuple[Tensor, Tensor]:
    """Return a factor of S and its inverse, where ``S Cov(gradient) S = Cov(position)``."""
    count, dimension = positions.shape
    of_positions = (positions.T @ positions / count).nan_to_num(0, 0, 0)
    of_gradients = (gradients.T @ gradients / count).nan_to_num(0, 0, 0)
    # The same ridge on both pulls towards the identity.
    ridge = min(of_positions.trace(), of_gradients.trace()) / dimension * shrinkage
    of_positions = _with_ridge(of_positions, ridge)
    of_gradients = _with_ridge(of_gradients, ridge)

    root, has_failed = torch.linalg.cholesky_ex(of_gradients)
    if has_failed:  # squares have overflowed, so the points say nothing
        identity = torch.eye(dimension, dtype=root.dtype, device=root.device)
        return identity, identity
    inner_values, inner_axes = torch.linalg.eigh(root.T @ of_positions @ root)
    inner_values = inner_values.clamp(min=thresholds.LEAST_EIGENVALUE_RATIO * inner_values[-1])
    stretch = inner_values**0.25  # formula
    factor = torch.linalg.solve_triangular(root.T, inner_axes * stretch, upper=True)
    return factor, (root @ inner_axes / stretch).T


def _with_ridge(covariance: Tensor, ridge: Tensor) -> Tensor:
    identity = torch.eye(len(covariance), dtype=covariance.dtype, device=covariance.device)
    total = ridge + thresholds.RELATIVE_RIDGE * covariance.trace() + thresholds.TINY_RIDGE
    return covariance + total * identity


def _if_finite(metric: Metric, old: Metric, like: Tensor) -> Metric:
    metric = moved_like(metric, like)
    return metric if all(part.isfinite().all() for part in metric) else old

"""Whether the dtype is too coarse for the density, at the points that chains have visited."""

import contextlib
from collections.abc import Sequence

import torch
from torch import Tensor

from ..compiler import rounding_sd
from .chart import Chart
from .observable import Observable
from .potential import Potential

# All are arbitrary. The first is in nats: chains linger where rounding has lowered the potential.
TOLERATED_ROUNDING = 0.1
# A coordinate is grainy if the gap between floats exceeds this fraction of its standard deviation,
# and moves the potential by so many nats.
_GRAIN_FRACTION = 0.1
_GRAIN_NATS = 0.02
_NUM_GRAIN_POINTS = 16


def rounding_sd_around(potential: Potential, points: Tensor, in_modes: Sequence[Tensor]) -> float:
    """Return the potential's `rounding_sd` at the points. `in_modes` are draws from each mode."""
    sd = rounding_sd(potential.batched, points)
    if sd > TOLERATED_ROUNDING and in_modes:
        # On the scale of the whole posterior, a very narrow mode looks like rounding error.
        worst_in_a_mode = max(rounding_sd(potential.batched, draws) for draws in in_modes)
        return min(sd, worst_in_a_mode)
    return sd


def doubts_about_rounding(
    chart: Chart, points: Tensor, sd: float, in_modes: Sequence[Tensor] = ()
) -> list[str]:
    """Return warnings, given the potential's `rounding_sd` at some points of the chart.

    `in_modes` are draws from each mode, any of which may be far narrower than the whole.
    """
    dtype = points.dtype
    density = chart.potential.density.own
    doubts = []
    is_grainy = any(_is_grainy(chart.potential, draws) for draws in (points, *in_modes))
    if is_grainy or sd > TOLERATED_ROUNDING:
        remedy = _remedy(dtype, "centre and scale the data and parameters")
        doubts.append(
            f"{dtype} is too coarse for this posterior, and rounding may bias the estimate. "
            f"{remedy}"
        )
    # Some of the points that this tries are made up, and the model may refuse them.
    with density.placement.user_code(), contextlib.suppress(Exception):
        remedy = _remedy(dtype, "sample it on a log or logit scale")
        doubts += [
            f"The chains reach the clamp at the edge of the support of site {name!r}, nearer than "
            f"{dtype} can follow, so mass is lost there. {remedy}"
            for name in density.clamped_sites(chart.to_own(points))
        ]
    return doubts


def doubts_about_narrowing(h: Observable, replicates: Tensor, spreads: Tensor) -> list[str]:
    """Return a warning if float32 has rounded away the spread of an h that was given in float64."""
    variances = spreads.mean(0) + replicates.var(0, correction=0)
    grains = torch.finfo(torch.float32).eps * replicates.mean(0).abs()
    is_lost = h.is_narrowed & (grains.square() > variances)
    if not is_lost.any():
        return []
    return [
        f"{h.layout.label(int(is_lost.nonzero()[0]))} is computed in float64, but the run keeps it "
        "in float32, whose rounding exceeds its spread. Its mean and error are not to be trusted. "
        "Pass dtype=torch.float64, or subtract a constant from it."
    ]


def _remedy(dtype: torch.dtype, otherwise: str) -> str:
    if dtype == torch.float32:
        return f"Pass dtype=torch.float64, or {otherwise}."
    return f"{otherwise.capitalize()}."


def _is_grainy(potential: Potential, points: Tensor) -> bool:
    """Return whether some coordinate has only a few floats to choose from."""
    grains = torch.finfo(points.dtype).eps * points.abs().mean(0)
    is_narrow = grains > _GRAIN_FRACTION * points.std(0)
    if not is_narrow.any():
        return False
    # Chains that are merely stuck are narrow too, but the next float has about their density.
    _, gradients = potential.batched(points[:_NUM_GRAIN_POINTS] + grains)
    slopes = gradients.abs().nanmean(0)
    return bool((is_narrow & (slopes * grains > _GRAIN_NATS)).any())

"""Say in which sites unmet pairs stay apart, and what probably keeps them so."""

import contextlib

import torch
from torch import Tensor

from ..medians import median
from ..potentials.chart import Chart
from ..potentials.potential import Potential
from . import thresholds
from .chains.basins import are_parted
from .settings import Settings


def explain_separation(chart: Chart, apart: Tensor, settings: Settings) -> str:
    """Return a few sentences about the unmet pairs whose positions are `apart` ``[2, n, d]``."""
    potential = chart.potential
    first, second = apart[:, : thresholds.PAIRS_EXAMINED]
    sites, listed = _sites_by_gap(chart, apart, settings)
    with contextlib.suppress(Exception):  # these points are our own, and the model may refuse them
        for name, span in sites[: thresholds.SITES_EXAMINED]:
            if _has_steps(potential, first, second, span):
                return (
                    f"{_stay_apart_in([name, *listed])} The density jumps as {name!r} changes, as "
                    "at a change point, and no gradient shows that. Make the change smooth, with a "
                    "sigmoid, or make the site Categorical, so that it is summed out."
                )
        distances = settings.metric.whiten(apart[0] - apart[1]).norm(dim=1)
        if distances.median() > thresholds.FAR_APART and _are_mostly_parted(
            potential, first, second
        ):
            return (
                f"{_stay_apart_in(listed)} A barrier parts them, so the posterior has more modes "
                "or ridges than tuning could join, as a neural network's has. Break the "
                "symmetries, or tighten the priors."
            )
    return _stay_apart_in(listed)


def _stay_apart_in(names: list[str]) -> str:
    return f"They stay apart in {', '.join(map(repr, dict.fromkeys(names)))}."


def _sites_by_gap(
    chart: Chart, apart: Tensor, settings: Settings
) -> tuple[list[tuple[str, range]], list[str]]:
    """Return the sites with their coordinates, from the widest gap; and the names worth listing."""
    layout = chart.potential.density.layout
    # A metric may have adapted to the very modes that part them, so the spread is used instead.
    spread = apart.flatten(0, 1) if settings.starts is None else chart.from_own(settings.starts)
    gaps = median(((apart[0] - apart[1]).abs() / spread.std(0)).nan_to_num(0, 0, 0))

    def gap_in(span: range) -> Tensor:
        return gaps[span.start : span.stop].max()

    names = layout.names or [layout.label(int(gaps.argmax()))]
    sites = sorted(zip(names, layout.spans), key=lambda site: -gap_in(site[1]))
    least = gaps.max() / thresholds.LISTED_GAP_RATIO
    listed = [name for name, span in sites[: thresholds.SITES_LISTED] if gap_in(span) >= least]
    return sites, listed


def _are_mostly_parted(potential: Potential, first: Tensor, second: Tensor) -> bool:
    return bool(2 * are_parted(potential, first, second).sum() >= len(first))


def _has_steps(potential: Potential, first: Tensor, second: Tensor, span: range) -> bool:
    """Return whether a rise that the gradient misses stays whole as its interval shrinks."""
    end = first.clone()
    end[:, span.start : span.stop] = second[:, span.start : span.stop]
    coarse_miss, start, end = _largest_missed_rise(potential, first, end)
    fine_miss, start, end = _largest_missed_rise(potential, start, end)
    # Where terms cancel, rounding makes steps too, and those are not the model's.
    errors = [potential.upper_bound(ends) - potential.in_float64(ends) for ends in (start, end)]
    is_visible = fine_miss > thresholds.VISIBLE_STEP + torch.maximum(*errors)
    return bool((is_visible & (fine_miss > coarse_miss / thresholds.STEP_SHRINKAGE)).any())


def _largest_missed_rise(
    potential: Potential, start: Tensor, end: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the size of that rise on each line, and the two ends of the piece that holds it."""
    num_stops = thresholds.STOPS_FOR_A_STEP
    fractions = torch.linspace(0, 1, num_stops, dtype=start.dtype, device=start.device)
    stops = torch.lerp(start, end, fractions[:, None, None])
    heights = potential.in_float64(stops.flatten(0, 1)).view(stops.shape[:2])
    slopes = potential(stops.flatten(0, 1))[1].view(stops.shape)
    expected = ((slopes[1:] + slopes[:-1]) / 2 * stops.diff(dim=0)).sum(2)
    miss, place = (heights.diff(dim=0) - expected).abs().nan_to_num(0, 0, 0).max(0)
    rows = torch.arange(len(start), device=start.device)
    return miss, stops[place, rows], stops[place + 1, rows]

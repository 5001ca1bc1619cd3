"""Figures of a finished run. Each draws on `ax`, or on a new figure, and returns the axes."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import validation
from ..estimation import bounds
from ..estimation.collection import Estimates
from ..potentials.layout import Layout
from . import marginals
from .summary import shown_rows, student_quantile

try:
    from matplotlib import pyplot
except ImportError as error:
    raise ImportError("Plots need matplotlib: pip install 'torch_coupled_hmc[plot]'") from error


# The quantiles that bound the central 90% of the posterior.
_CENTRAL_LEVELS = (0.05, 0.95)
# Arbitrary, in inches: the size of a new figure of means, which grows with its rows.
_FIGURE_WIDTH = 6.4
_BASE_HEIGHT = 1.3
_ROW_HEIGHT = 0.25


class Plots:
    """The figures of one result, which `Result.plot` gives."""

    def __init__(
        self,
        estimates: Estimates,
        layout: Layout,
        lag: int,
        has_init: bool,
        stderr: Tensor,
        histogram: Callable[[str | None, Any], marginals.Histogram],
    ) -> None:
        self._stderr = stderr
        self._histogram = histogram
        self._estimates = estimates
        self._layout = layout
        self._lag = lag
        self._has_init = has_init
        self._num_pairs = len(estimates.meeting_times)

    def means(
        self,
        sites: str | Sequence[str] | None = None,
        max_rows_per_site: int | None = 10,
        ax: Any = None,
    ) -> Any:
        """Plot each mean with its 95% interval.

        If the run kept its draws, a bar behind each mean shows the central 90% of the posterior.
        """
        rows = self._rows_of(sites, max_rows_per_site)
        replicates = self._estimates.replicates[:, rows].cpu()
        heights = range(len(rows))
        margins = student_quantile(self._num_pairs - 1) * self._stderr[rows].cpu()
        if not ax:
            size = (_FIGURE_WIDTH, _BASE_HEIGHT + _ROW_HEIGHT * len(rows))
            _, ax = pyplot.subplots(figsize=size, layout="constrained")
        ax = _labelled_axes(ax, "value", "")
        self._draw_central_intervals(ax, rows)
        ax.errorbar(
            replicates.mean(0).numpy(),
            heights,
            xerr=margins.numpy(),
            fmt="k.",
            capsize=3,
            label="mean, with its 95% interval",
        )
        labels = [self._layout.label(row) for row in rows]
        ax.set(yticks=heights, yticklabels=labels, ylim=(len(rows) - 0.5, -0.5))
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
        return ax

    def meeting_times(self, ax: Any = None) -> Any:
        """Plot the fraction of pairs still apart. A straight line means a geometric tail."""
        coupled_steps = (self._estimates.meeting_times - self._lag).cpu().long()
        num_met = coupled_steps.bincount().cumsum(0).numpy()
        fraction_apart = (self._num_pairs - num_met) / self._num_pairs
        ax = _labelled_axes(ax, "coupled steps", "share of pairs not yet met")
        ax.step(range(len(fraction_apart)), fraction_apart, where="post")
        _use_log_scale(ax, fraction_apart)
        return ax

    def bounds(self, ax: Any = None) -> Any:
        """Plot the bounds on a chain's distance from the posterior, against its steps."""
        estimates = self._estimates
        lag = self._lag
        steps = range(int(estimates.meeting_times.max()) - lag + 1)
        times = torch.tensor(steps, device=estimates.meeting_times.device)
        total_variation = (
            bounds.total_variation_bound(estimates.meeting_times, lag, times).cpu().numpy()
        )
        wasserstein = bounds.wasserstein_bound(estimates.separations, self._num_pairs, lag, times)
        start = "init" if self._has_init else "the pilot's points"
        ax = _labelled_axes(ax, f"steps from {start}", "upper bound")
        ax.plot(steps, total_variation, label="total variation")
        ax.plot(steps, wasserstein.cpu().numpy(), label="1-Wasserstein")
        _use_log_scale(ax, total_variation)
        ax.legend()
        return ax

    def histogram(self, name: str | None = None, bins: Any = 30, ax: Any = None) -> Any:
        """Plot a marginal density, with bars of two standard errors."""
        histogram = self._histogram(name, bins)
        edges = histogram.edges.cpu().numpy()
        widths = edges[1:] - edges[:-1]
        densities = histogram.mass.cpu().numpy() / widths
        margins = 2 * histogram.stderr.cpu().numpy() / widths
        ax = _labelled_axes(ax, name or self._layout.label(0), "posterior density")
        ax.bar(edges[:-1], densities, widths, align="edge", yerr=margins, alpha=0.7)
        return ax

    def distances(self, num_pairs: int = 20, ax: Any = None) -> Any:
        """Plot the distance within each of the first pairs. A dot marks its last step apart."""
        separations = self._estimates.separations
        times = separations.times.cpu().numpy()
        pairs = separations.pairs.cpu().numpy()
        distances = separations.distances.cpu().numpy()
        ax = _labelled_axes(ax, "coupled steps", "distance between the chains")
        for pair in range(min(num_pairs, self._num_pairs)):
            rows = (pairs == pair) & (distances > 0)
            steps = times[rows] - self._lag
            if rows.any():
                ax.plot(steps, distances[rows], "o-", markevery=[-1], color="C0", alpha=0.5)
        _use_log_scale(ax, distances)
        return ax

    def _rows_of(
        self, sites: str | Sequence[str] | None, max_rows_per_site: int | None
    ) -> list[int]:
        """Return the coordinates of h to show, in the order of `sites`."""
        validation.optional(validation.integer, "max_rows_per_site", max_rows_per_site, 2)
        layout = self._layout
        spans = dict(zip(layout.names or ["x"], layout.spans))
        if sites is None:
            sites = list(spans)
        elif isinstance(sites, str):
            sites = [sites]
        for name in sites:
            if name not in spans:
                raise ValueError(f"{name!r} is not among the sites, which are {list(spans)}.")
        listed = shown_rows(layout, max_rows_per_site, max_sites=math.inf)
        shown = [row for row in listed if isinstance(row, int)]
        rows = []
        for name in sites:
            rows += [row for row in shown if row in spans[name]]
        return rows

    def _draw_central_intervals(self, ax: Any, rows: list[int]) -> None:
        """Draw the central 90% of each of these coordinates, if the run kept its draws."""
        measure = self._estimates.measure
        if measure is None:
            return
        levels = marginals.checked_levels(_CENTRAL_LEVELS, measure.weights.device)
        intervals = [measure.quantiles(measure.h_values[:, row], levels).tolist() for row in rows]
        ax.hlines(
            range(len(rows)),
            *zip(*intervals),  # the lower ends, and then the upper ends
            color="C0",
            alpha=0.35,
            linewidth=5,
            label="90% of the posterior",
        )


def plot_changes(
    names: Sequence[str], changes: Sequence[float], half_widths: Sequence[float], ax: Any
) -> Any:
    """Plot the changes of a `Sensitivity` as bars, the first at the top."""
    if not ax:
        size = _FIGURE_WIDTH, _BASE_HEIGHT + _ROW_HEIGHT * len(names)
        _, ax = pyplot.subplots(figsize=size, layout="constrained")
    ax.barh(range(len(names)), changes, xerr=half_widths, tick_label=names)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.invert_yaxis()
    return _labelled_axes(ax, "change of the mean, in standard deviations", "")


def _labelled_axes(ax: Any, x_label: str, y_label: str) -> Any:
    """Label and return `ax`, or the axes of a new figure if `ax` is None."""
    if not ax:
        _, ax = pyplot.subplots(layout="constrained")
    ax.set(xlabel=x_label, ylabel=y_label)
    return ax


def _use_log_scale(ax: Any, values: Any) -> None:
    """Put whole steps on the x axis, and a log scale on the y axis if any value is positive."""
    ax.xaxis.get_major_locator().set_params(integer=True)
    if (values > 0).any():
        ax.set_yscale("log", nonpositive="mask")

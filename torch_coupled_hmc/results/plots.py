"""Figures of a finished run. Each draws on `ax`, or on a new figure, and returns the axes."""

from typing import TYPE_CHECKING, Any

try:
    from matplotlib import pyplot
except ImportError as error:
    raise ImportError("Plots need matplotlib: pip install 'torch_coupled_hmc[plot]'") from error

if TYPE_CHECKING:
    from .result import Result


class Plots:
    def __init__(self, result: "Result") -> None:
        self._result = result

    def meeting_times(self, ax: Any = None) -> Any:
        """The share of pairs still apart. A straight line means a geometric tail."""
        waits = (self._result.meeting_times - self._result.lag).cpu().long()
        apart = (len(waits) - waits.bincount().cumsum(0).numpy()) / len(waits)
        ax = _axes(ax, "coupled steps", "share of pairs not yet met")
        ax.step(range(len(apart)), apart, where="post")
        _use_log_scale(ax, apart)
        return ax

    def bounds(self, ax: Any = None) -> Any:
        """The bounds on the distance from the law of X_t to the target."""
        result = self._result
        times = range(int(result.meeting_times.max()) - result.lag + 1)
        start = "init" if result.settings.starts is None else "the pilot's points"
        ax = _axes(ax, f"steps from {start}", "upper bound")
        total_variation = result.tv_bound(times).cpu().numpy()
        ax.plot(times, total_variation, label="total variation")
        ax.plot(times, result.wasserstein_bound(times).cpu().numpy(), label="1-Wasserstein")
        _use_log_scale(ax, total_variation)
        ax.legend()
        return ax

    def histogram(self, name: str | None = None, bins: Any = 30, ax: Any = None) -> Any:
        """A marginal density, with bars of two standard errors."""
        edges, mass, stderr = (part.cpu().numpy() for part in self._result.histogram(name, bins))
        widths = edges[1:] - edges[:-1]
        ax = _axes(ax, name or self._result._layout.label(0), "posterior density")
        ax.bar(edges[:-1], mass / widths, widths, align="edge", yerr=2 * stderr / widths, alpha=0.7)
        return ax

    def distances(self, num_pairs: int = 20, ax: Any = None) -> Any:
        """How far apart the chains of the first pairs are. A dot marks their last step apart."""
        times, pairs, distances = (
            part.cpu().numpy() for part in self._result._estimates.separations
        )
        ax = _axes(ax, "coupled steps", "distance between the chains")
        for pair in range(min(num_pairs, self._result.num_pairs)):
            rows = (pairs == pair) & (distances > 0)
            steps = times[rows] - self._result.lag
            if rows.any():
                ax.plot(steps, distances[rows], "o-", markevery=[-1], color="C0", alpha=0.5)
        _use_log_scale(ax, distances)
        return ax


def _axes(ax: Any, x_label: str, y_label: str) -> Any:
    ax = ax or pyplot.subplots(layout="constrained")[1]
    ax.set(xlabel=x_label, ylabel=y_label)
    return ax


def _use_log_scale(ax: Any, values: Any) -> None:
    ax.xaxis.get_major_locator().set_params(integer=True)
    if (values > 0).any():
        ax.set_yscale("log", nonpositive="mask")

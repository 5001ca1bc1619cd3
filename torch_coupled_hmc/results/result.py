"""A finished run."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, fields
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from .. import validation
from ..dynamics.metric import kind_of
from ..estimation import bounds
from ..estimation.collection import Estimates
from ..estimation.estimator import RunLength, variance_terms
from ..estimation.measure import SignedMeasure
from ..exceptions import ReliabilityWarning
from ..global_state import exact_arithmetic
from ..potentials.layout import Layout, storable_name
from ..potentials.observable import Observable
from ..potentials.placement import Placement
from ..potentials.rounding import doubts_about_narrowing
from ..randomness import make_generator
from ..tuning.settings import Settings
from . import marginals, origin_keys, storage
from .arviz_export import UNCORRECTED, export
from .earlier_formats import upgraded_origin
from .error_bars import ErrorBars
from .judging import Judge
from .run_warnings import doubts_about_divergences
from .summary import Moments, Summary, notes_on_modes, summarise

if TYPE_CHECKING:
    from .plots import Plots

Times = int | Sequence[int] | Tensor
# Arbitrary: a function that is given to `expectation` is first tried at about this many draws.
_NUM_PROBES = 7


class Estimate(NamedTuple):
    """An estimate of a function's mean, from `Result.expectation`.

    The fields are tensors, or dicts of tensors. `replicates` has the pairs on a leading dimension.
    """

    mean: Any
    stderr: Any
    replicates: Any


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Posterior means with their standard errors, from `UnbiasedMCMC.run` or `Result.load`.

    The estimates are of ``h``, the function that the sampler averaged. By default that gives the
    latent and deterministic sites, so `mean`, `stderr` and the others are dicts over those sites.
    Each entry has the shape of its site.

    Attributes:
        settings: The tuning, which can be passed back to `UnbiasedMCMC`.
        seed: The seed that was given, or else the one that was drawn.
        estimator: ``"trajectory"`` or ``"point"``.
        path: How the model ran: ``"compiled"``, ``"traced"`` or, far more slowly, ``"loop"``.
        k: The first step of each chain that was averaged.
        m: The last such step.
        lag: The head start of each pair's first chain, in steps.
        num_pilot_gradients: The gradient evaluations of the tuning.
    """

    _estimates: Estimates
    _layout: Layout
    _point_layout: Layout
    _origin: dict[str, Any]
    _num_shards: int
    settings: Settings
    seed: int
    estimator: str
    path: str
    k: int
    m: int
    lag: int
    num_pilot_gradients: int

    @cached_property
    def mean(self) -> Any:
        """The unbiased estimate of the posterior mean. It is the mean of `replicates`."""
        return self._shaped(self._estimates.replicates.mean(0))

    @cached_property
    def stderr(self) -> Any:
        """The Monte Carlo standard error of `mean`. It allows for rare events and light modes."""
        return self._shaped(self._error_bars.stderr)

    @cached_property
    def variance(self) -> Any:
        """The estimate of the posterior variance of h.

        It is unbiased, so it can be negative when its error is very large.
        """
        return self._shaped(self._variance)

    @cached_property
    def variance_stderr(self) -> Any:
        """The standard error of `variance`. It allows for the tail beyond the most extreme draw."""
        return self._shaped(self._error_bars.variance_stderr)

    @cached_property
    def effective_sample_size(self) -> Any:
        """The number of independent draws that would give `stderr`: ``variance / stderr**2``.

        It can exceed the number of draws. It is NaN for a constant, and 0 for an unseen event.
        """
        return self._shaped(self._variance.clamp(min=0) / self._error_bars.stderr.square())

    @cached_property
    def replicates(self) -> Any:
        """Each pair's own unbiased estimate of the mean, with the pairs on a leading dimension."""
        return self._shaped(self._estimates.replicates)

    @property
    def meeting_times(self) -> Tensor:
        """The step ``[num_pairs]`` at which the chains of each pair met. It includes the lag."""
        return self._estimates.meeting_times

    @property
    def num_pairs(self) -> int:
        """The number of pairs of chains, each of which gave one independent estimate."""
        return len(self.meeting_times)

    @property
    def num_gradients(self) -> int:
        """The number of gradient evaluations of the pairs, without those of the tuning."""
        return self._estimates.num_gradients

    @property
    def num_divergences(self) -> int:
        """The number of divergent trajectories, in all pairs together."""
        return self._estimates.num_divergences

    @cached_property
    def warnings(self) -> list[str]:
        """The message of each `ReliabilityWarning` about this result. It is usually empty."""
        if self.settings.is_improper:
            return list(self.settings.warnings)  # any other remedy would mislead
        estimates = self._estimates
        bars = self._error_bars
        divergences = doubts_about_divergences(estimates.num_divergences, estimates.num_transitions)
        doubts = [*estimates.doubts, *bars.doubts, *divergences, *bars.variance_doubts]
        return list(dict.fromkeys([*self.settings.warnings, *doubts]))

    def summary(self, max_rows_per_site: int | None = 10) -> Summary:
        """Return a table to print, or to show in a notebook.

        Pass ``max_rows_per_site=None`` to list large sites in full.
        """
        validation.optional(validation.integer, "max_rows_per_site", max_rows_per_site, 2)
        flatten = self._layout.flatten
        moments = Moments(
            mean=flatten(self.mean),
            stderr=flatten(self.stderr),
            variance=flatten(self.variance),
            effective_sample_size=flatten(self.effective_sample_size),
        )
        return summarise(
            self._estimates, self._layout, moments, self.warnings, self._notes(), max_rows_per_site
        )

    def expectation(self, fn: Callable[[Any], Any]) -> Estimate:
        """Return an unbiased estimate of the posterior mean of any function, with its error.

        Args:
            fn: Takes one draw, as a dict of the sites' values, and returns a tensor or a dict of
                tensors. For a probability, return a comparison: ``lambda draw: draw["mu"] > 0``.
        """
        measure = self._measure
        like = self.meeting_times
        draws = measure.points[measure.is_draw]
        probes = draws[:: max(1, len(draws) // _NUM_PROBES)]
        observable = Observable(
            lambda point: fn(self._point_layout.unflatten(point.clone())),
            probes,
            Placement(like.device, like.dtype),
            "fn",
        )
        layout = observable.layout
        generator = make_generator(self.seed, like.device)
        with exact_arithmetic(like.device):
            observable.batched.chooser.audit_before_use(measure.points)
            evaluate = partial(observable, generator=generator)
            sums = measure.integrate(evaluate)
            replicates = sums.replicates
            far_out = observable.batched.at_far_points
            named = Layout(layout.names or ("fn",), layout.shapes)  # for the warnings
            bars = judge_of(self).of_function(replicates, sums.spreads, named, evaluate, far_out)
        for doubt in (*bars.doubts, *doubts_about_narrowing(observable, replicates, sums.spreads)):
            warnings.warn(doubt, ReliabilityWarning, stacklevel=2)
        return Estimate(
            mean=layout.unflatten(replicates.mean(0).to(like)),
            stderr=layout.unflatten(bars.stderr.to(like)),
            replicates=layout.unflatten(replicates.to(like)),
        )

    def quantile(self, q: float | Sequence[float] | Tensor) -> marginals.Quantile:
        """Return the posterior quantiles of each coordinate, with their standard errors.

        `q` is a level between 0 and 1, or several levels, whose axes then come first. Quantiles
        have a small bias, which vanishes as the run grows.
        """
        levels = marginals.checked_levels(q, self.meeting_times.device)
        for doubt in marginals.doubts_about_levels(levels, self._unseen_probability):
            warnings.warn(doubt, ReliabilityWarning, stacklevel=2)
        columns = [
            marginals.quantiles(self._measure, values, levels.flatten())
            for values in self._measure.h_values.T
        ]
        value = torch.stack([column.value for column in columns], -1).view(*levels.shape, -1)
        stderr = torch.stack([column.stderr for column in columns], -1).view(*levels.shape, -1)
        return marginals.Quantile(self._shaped(value), self._shaped(stderr))

    def histogram(
        self, name: str | None = None, bins: int | Sequence[float] | Tensor = 30
    ) -> marginals.Histogram:
        """Return the histogram of the coordinate that `summary` calls `name`, as in ``"beta[2]"``.

        Each bin's mass is unbiased if `bins` gives the edges, and not only their number. A bin
        that few pairs or none entered has the error of an event too rare for the run to see.
        """
        index = self._layout.index(name)
        values = self._measure.h_values[:, index]
        is_constant = self._error_bars.stderr[index] == 0
        floor = 0 if is_constant else self._unseen_probability
        with exact_arithmetic(values.device):
            return marginals.histogram(self._measure, values, bins, floor)

    def tv_bound(self, t: Times) -> Tensor:
        """Return an estimated bound on how far a chain is from the posterior after `t` steps.

        The distance is the total variation, so a bound above 1 says nothing. The chain has this
        run's kernel. It starts from `init` if that was given, and otherwise from the last draws of
        the tuning, which are already in the bulk of the posterior.
        """
        times = self._checked_times(t)
        return bounds.total_variation_bound(self.meeting_times, self.lag, times).to(self._dtype)

    def wasserstein_bound(self, t: Times) -> Tensor:
        """Return a bound like `tv_bound` on the 1-Wasserstein distance, in unconstrained space."""
        separations = self._estimates.separations
        times = self._checked_times(t)
        with exact_arithmetic(times.device):
            bound = bounds.wasserstein_bound(separations, self.num_pairs, self.lag, times)
        return bound.to(self._dtype)

    def burn_in(self, tolerance: float = 0.01, distance: str = "tv") -> int:
        """Return the steps that a chain needs to come within `tolerance` of the posterior.

        `distance` is ``"tv"`` or ``"wasserstein"``.
        """
        bound_functions = {"tv": self.tv_bound, "wasserstein": self.wasserstein_bound}
        if distance not in bound_functions:
            raise ValueError(f"Unknown distance {distance!r}. Choose 'tv' or 'wasserstein'.")
        times = range(int(self.meeting_times.max()) + 1)
        values = bound_functions[distance](times)
        times_too_far = (values > validation.positive("tolerance", tolerance)).nonzero()
        if len(times_too_far) == 0:
            return 0
        return int(times_too_far[-1]) + 1

    @property
    def plot(self) -> "Plots":
        """Figures, as in ``result.plot.meeting_times()``. They need matplotlib."""
        from .plots import Plots

        return Plots(
            estimates=self._estimates,
            layout=self._layout,
            lag=self.lag,
            has_init=self.settings.starts is None,
            stderr=self._error_bars.stderr,
            histogram=self.histogram,
        )

    def get_samples(self, num_samples: int | None = None, group_by_chain: bool = False) -> Any:
        """Return plain draws of the latent sites, as Pyro's `MCMC` does, with no bias correction.

        Each pair is a chain. `num_samples` counts the draws in all, or in each chain if they are
        grouped by chain. No draw is repeated until all have been used.
        """
        validation.optional(validation.integer, "num_samples", num_samples, 1)
        kept = draws_of(self)
        draws = kept.measure.draws()
        if validation.flag("group_by_chain", group_by_chain):
            axis = 1
        else:
            axis = 0
            draws = draws.flatten(0, 1)
        if num_samples is not None:
            count = draws.shape[axis]
            generator = make_generator(self.seed, draws.device)
            order = torch.randperm(count, generator=generator, device=draws.device)
            chosen = order.repeat(1 + num_samples // count)[:num_samples]
            draws = draws.index_select(axis, chosen)
        sites: Any = kept.layout.unflatten(draws)
        if kept.latent_names is None:
            return sites
        # Predictive would hold a deterministic site at its old value, even for new data.
        return {name: sites[name] for name in kept.latent_names}

    def to_arviz(self) -> Any:
        """Return ordinary draws for ArviZ, with one chain of steps k to m for each pair.

        `UnbiasedMCMC.to_arviz` adds more groups.
        """
        sites = self._point_layout.unflatten(self._measure.draws())
        if isinstance(sites, Tensor):
            sites = {"x": sites}
        data = export({"posterior": sites}, plates={}, is_uncorrected=True)
        warnings.warn(UNCORRECTED, stacklevel=2)
        return data

    def save(self, path: storage.FilePath) -> None:
        """Write the result to one ``.npz`` file, atomically and without pickle."""
        record = {entry.name.lstrip("_"): getattr(self, entry.name) for entry in fields(self)}
        record["estimates"] = self._estimates.to_record()
        record["settings"] = self.settings.to_record()
        record["layout"] = astuple(self._layout)
        record["point_layout"] = astuple(self._point_layout)
        storage.save(path, record, "result")

    @classmethod
    def load(cls, path: storage.FilePath, device: torch.device | str = "cpu") -> "Result":
        """Return the result that `save` wrote to `path`, with its tensors on `device`."""
        record = storage.load(path, "result", torch.device(device))
        record["estimates"] = Estimates.from_record(record["estimates"])
        record["settings"] = Settings.from_record(record["settings"])
        record["origin"] = upgraded_origin(record["origin"])
        for key in ("layout", "point_layout"):
            names, shapes = record[key]
            record[key] = Layout.from_lists(names, shapes)
        values = {entry.name: record[entry.name.lstrip("_")] for entry in fields(cls)}
        return cls(**values)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore only the fields, so that what another release cached is worked out afresh."""
        names = {entry.name for entry in fields(self)}
        vars(self).update({name: value for name, value in state.items() if name in names})
        vars(self).update(_origin=upgraded_origin(self._origin))

    def __repr__(self) -> str:
        return f"<Result of {self.num_pairs} pairs, for {self._layout}; see .summary()>"

    @property
    def _dtype(self) -> torch.dtype:
        return self.meeting_times.dtype

    @property
    def _measure(self) -> SignedMeasure:
        return self._estimates.kept_measure

    @property
    def _variance(self) -> Tensor:
        return variance_terms(self._estimates.replicates, self._estimates.spreads).mean(0)

    @cached_property
    def _error_bars(self) -> ErrorBars:
        with exact_arithmetic(self.meeting_times.device):
            return judge_of(self).of_h(self._layout)

    @property
    def _unseen_probability(self) -> float:
        return judge_of(self).exposure(self._measure.num_pairs).unseen_probability

    def _notes(self) -> list[str]:
        """Return the lines that follow the table in the summary."""
        times = self.meeting_times - self.lag
        settings = self.settings
        notes = [
            f"{self.num_pairs:,} pairs, k = {self.k}, m = {self.m}, lag = {self.lag}. Meeting "
            f"times after the lag: median {times.median():.0f}, longest {times.max():.0f}.",
            f"Step size {settings.step_size:.3g}, {kind_of(settings.metric)} metric, "
            f"{self.estimator} estimator, {self.path} potential.",
            f"Cost: {self.num_gradients:,} gradients, and {self.num_pilot_gradients:,} in the "
            f"pilot. Divergences: {self.num_divergences:,}.",
        ]
        measure = self._estimates.measure
        if measure is None:
            notes.append("No quantiles: the draws exceeded max_draw_bytes.")
        elif measure.num_pairs < self.num_pairs:
            notes.append(
                f"Quantiles are of the {measure.num_pairs:,} pairs that fit in max_draw_bytes."
            )
        return notes_on_modes(settings.jump, self._estimates.mode_masses) + notes

    def _shaped(self, flat: Tensor) -> Any:
        """Return a copy of `flat` in the run's dtype, shaped like the output of h."""
        return self._layout.unflatten(flat.to(self._dtype, copy=True))

    def _checked_times(self, t: Times) -> Tensor:
        times = torch.as_tensor(t, device=self.meeting_times.device)
        if (times < 0).any() or (times != times.long()).any():
            raise ValueError(f"t counts steps, and must be whole and at least 0, but is {t!r}.")
        return times.long()


class Contents(NamedTuple):
    """The private parts of a result, for the library's own use."""

    estimates: Estimates
    layout: Layout  # of h
    origin: dict[str, Any]  # by `origin_keys`
    num_shards: int


class KeptDraws(NamedTuple):
    """The points that a result kept, and what is needed to split them into sites."""

    measure: SignedMeasure
    layout: Layout  # of a constrained point
    latent_names: list[str] | None  # None if a point is a bare tensor


def contents_of(result: Result) -> Contents:
    return Contents(
        estimates=result._estimates,  # noqa: SLF001
        layout=result._layout,  # noqa: SLF001
        origin=result._origin,  # noqa: SLF001
        num_shards=result._num_shards,  # noqa: SLF001
    )


def judge_of(result: Result) -> Judge:
    """Return the judge that gives error bars to functions averaged over the result's draws."""
    contents = contents_of(result)
    run_length = RunLength(result.k, result.m, result.lag)
    fingerprint = contents.origin.get(origin_keys.H)
    return Judge(contents.estimates, run_length, result.settings.jump, fingerprint)


def draws_of(result: Result) -> KeptDraws:
    """Return the signed measure, its points' layout, and which of their parts are latent."""
    measure = result._measure  # noqa: SLF001
    layout = result._point_layout  # noqa: SLF001
    stored_names, _ = contents_of(result).origin[origin_keys.LAYOUT]
    if stored_names is None:
        return KeptDraws(measure, layout, latent_names=None)
    names = {storable_name(name): name for name in layout.names or ()}
    return KeptDraws(measure, layout, latent_names=[names[stored] for stored in stored_names])

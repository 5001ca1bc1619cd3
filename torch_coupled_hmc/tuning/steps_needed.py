"""Measure, on the pilot's own chains, how many steps a run must average."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..compiler import cost
from ..estimation.estimator import weighted_sums
from ..estimation.outlook import rounding_of
from ..estimation.pairs import Moment
from ..problem.problem import Problem
from ..transitions.move import HamiltonianMove
from ..transitions.records import WeightedPoints
from . import thresholds
from .context import PilotContext
from .settings import Settings
from .short_runs import pilot_pairs
from .taming import taming_for


class StepsNeeded(NamedTuple):
    """Over all pairs: for one effective draw, and for the estimates to be nearly normal.

    Attributes:
        is_irregular: Whether some part of h was skewed or constant, as a rare event would be.
    """

    per_draw: float
    for_normality: float
    is_irregular: bool


def estimator_for(problem: Problem, move: HamiltonianMove, asked_for: str | None) -> str:
    """Return the estimator asked for, or else ``"trajectory"`` wherever that pays."""
    if asked_for is not None:
        return asked_for
    if not move.capabilities.weighs_points:
        return "point"
    # It seldom does less than halve the variance, so it may double the cost.
    h = problem.h
    is_costly = cost.averaging_doubles_the_cost(h.batched, h.layout.size, problem.potential.batched)
    return "point" if is_costly else "trajectory"


class BatchMeans:
    """The means of centred h and of its square, over consecutive batches of each chain's steps.

    Neighbouring batches are merged as the chains go on, so that memory does not grow.

    Attributes:
        length: The steps in all the finished batches of one chain.
        is_enough: Whether a chain forgets its past within that length.
    """

    def __init__(self, pilot: PilotContext, settings: Settings, num_chains: int) -> None:
        assert pilot.goal.estimate is not None
        problem = pilot.problem
        estimator = estimator_for(
            problem, pilot.options.algorithm.move, pilot.goal.estimate.estimator
        )
        self.num_chains = num_chains
        self.length = 0
        self.is_enough = False
        self._pilot = pilot
        self._chart = settings.chart_of(problem)
        self._uses_trajectory = estimator == "trajectory"
        self._centre: Tensor | None = None
        self._taming = None
        if settings.starts is not None:
            values = problem.h(settings.starts, pilot.generator)
            self._taming = taming_for(values, problem.h.layout)
            self._centre = self._tamed(values).double().nanmean(0)
            self._untamed_centre = values.double().nanmean(0)
        self._batch_length = thresholds.FIRST_BATCH_LENGTH
        self._batches: list[Tensor] = []  # each [num_chains, 2, p]
        self._num_steps = 0
        self._unfinished = problem.probes.new_zeros((), dtype=torch.float64)
        self._power_sums = self._unfinished.clone()  # [4, p], of the chains' own points
        self._untamed_sums = self._unfinished.clone()

    def add(self, moment: Moment) -> None:
        """Add a step of the first `num_chains` rows."""
        position = moment.position[: self.num_chains]
        values = self._h(position)
        if self._centre is None:
            self._centre = values.double().nanmean(0)
        if self._taming is not None:
            self._untamed_sums = self._untamed_sums + _powers(values, self._untamed_centre).mean(0)
        powers = _powers(self._tamed(values), self._centre)
        self._power_sums = self._power_sums + powers.mean(0)
        means = powers[:, :2]
        if self._uses_trajectory and moment.visited is not None:
            means = self._means_along(moment.visited)
        self._unfinished = self._unfinished + means
        self._num_steps += 1
        if self._num_steps == self.length + self._batch_length:
            self._finish_batch()

    def steps_needed(self) -> StepsNeeded:
        """Return what the worst coordinate of h, or of its square, needs."""
        assert self._centre is not None
        means, length, ratios = self._long_enough_batches()
        # A short average misses the tail of the autocorrelation, by about that ratio again.
        steps_per_draw = (1 + ratios) * length * ratios

        # It is h itself whose estimate must be nearly normal, and not a stand-in.
        sums = self._power_sums if self._taming is None else self._untamed_sums
        first, second, third, _ = sums / self._num_steps
        sd = (second - first.square()).sqrt()
        skewness = (third - 3 * first * second + 2 * first**3) / sd**3  # formula
        varies = sd > rounding_of(self._centre, self._pilot.problem.probes.dtype)
        # The draws show skewness with less noise, but only the chains show long stays in a tail.
        of_draws = steps_per_draw * (skewness / thresholds.TOLERATED_SKEWNESS).square()
        of_chains = length * chains_for_normality(means[:, 0])
        for_normality = of_draws.maximum(of_chains).where(varies, 0).nan_to_num(0, 0, 0)
        return StepsNeeded(
            per_draw=float(steps_per_draw.max()) or 1,
            for_normality=float(for_normality.max()),
            is_irregular=not bool((varies & (skewness.abs() < thresholds.MILD_SKEWNESS)).all()),
        )

    def _h(self, points: Tensor) -> Tensor:
        return self._pilot.problem.h(self._chart.to_own(points), self._pilot.generator)

    def _tamed(self, values: Tensor) -> Tensor:
        return values if self._taming is None else self._taming(values)

    def _means_along(self, visited: WeightedPoints) -> Tensor:
        """Return the weighted means over each chain's trajectory, as ``[num_chains, 2, p]``."""
        assert self._centre is not None
        positions, weights = (part[:, : self.num_chains] for part in visited)
        weights = weights.double() / weights.double().sum(0)
        width = len(weights) * max(len(self._centre), positions.shape[2])
        size = max(1, thresholds.MEASURED_ELEMENTS // width)
        means = []
        for points, shares in zip(positions.split(size, 1), weights.split(size, 1)):
            values = self._tamed(self._h(points.flatten(0, 1))).unflatten(0, shares.shape)
            means.append(torch.stack(weighted_sums(self._centre, values, shares), 1))
        return torch.cat(means)

    def _finish_batch(self) -> None:
        self._batches.append(self._unfinished / self._batch_length)
        self._unfinished = torch.zeros_like(self._unfinished)
        self.length += self._batch_length
        if len(self._batches) == thresholds.MAX_BATCHES:
            self._batches = list(_merged(torch.stack(self._batches), 2))
            self._batch_length *= 2
        if self.length >= thresholds.MIN_MEASURED_LENGTH:
            ratios = self._ratios(torch.stack(self._batches).mean(0))
            self.is_enough = bool(ratios.max() < thresholds.FORGETFUL_RATIO)

    def _long_enough_batches(self) -> tuple[Tensor, int, Tensor]:
        """Return the means of the shortest batches that outlast a chain's memory, or the longest.

        With them come their length and their `_ratios`.
        """
        batches = torch.stack(self._batches)
        is_ignored = torch.zeros_like(batches[0, 0, 0], dtype=torch.bool)
        if self.length >= thresholds.MAX_MEASURED_LENGTH:
            is_ignored = _has_one_outlier(batches.mean(0))
        for count in (n for n in range(1, len(batches) + 1) if len(batches) % n == 0):
            means = _merged(batches, count).flatten(0, 1)
            ratios = self._ratios(means).masked_fill(is_ignored, 0)
            if ratios.max() < thresholds.FORGETFUL_RATIO:
                break
        return means, count * self._batch_length, ratios

    def _ratios(self, means: Tensor) -> Tensor:
        """Return the variance of `means` over the posterior's: for h or its square, if larger."""
        first, second, _, fourth = self._power_sums / self._num_steps
        variances = torch.stack([second - first.square(), fourth - second.square()])
        between = means.var(0)
        # The square of a fair coin's offset is constant, but for rounding.
        is_constant = variances <= thresholds.CONSTANT_VARIANCE * torch.stack([second, fourth])
        return (between / variances).masked_fill(is_constant, 0).nan_to_num(0).amax(0).clamp(max=1)


def _powers(values: Tensor, centre: Tensor) -> Tensor:
    """Return the first four powers of the offsets from `centre`, as ``[n, 4, p]``."""
    offsets = values.double() - centre
    squares = offsets.square()
    return torch.stack([offsets, squares, offsets * squares, squares.square()], 1)


def _has_one_outlier(means: Tensor) -> Tensor:
    """Return whether a coordinate's long memory is all one chain's stay far out in a tail.

    Its variance is then probably infinite, and no length of run would give it the precision.
    """
    squares = (means[:, 1] - means[:, 1].mean(0)).square()
    is_outlier = squares.amax(0) > thresholds.DOMINANT_FRACTION * squares.sum(0)
    return is_outlier & ~is_outlier.all()


def _merged(batches: Tensor, count: int) -> Tensor:
    """Return the means of each `count` batches in a row."""
    return batches.unflatten(0, (-1, count)).mean(1)


def measure_afresh(
    pilot: PilotContext, settings: Settings, num_chains: int, max_length: int
) -> BatchMeans:
    """Return the batch means of so many new chains, which run until those are enough."""
    burn_in = thresholds.SIZING_BURN_IN
    if settings.starts is None:
        burn_in = max(burn_in, settings.k or 0)
    pilot.progress.phase("Pilot: sizing the run", burn_in + max_length)
    means = BatchMeans(pilot, settings, num_chains)
    # The second chains would join only after the lag, so the first ones run alone.
    for moment in pilot_pairs(pilot, settings, num_chains, lag=burn_in + 2 * max_length):
        pilot.progress.show(moment.time)
        if moment.time >= burn_in:
            means.add(moment)
        if means.is_enough or means.length >= max_length:
            break
    return means


def chains_for_normality(averages: Tensor) -> Tensor:
    """Return how many chains with such `averages` ``[n, p]`` have a mean that is nearly normal."""
    count, size = averages.shape
    # One late excursion would otherwise multiply the cost of an ordinary run.
    ordered = averages.sort(0).values
    averages = averages.clamp(ordered[1], ordered[-2])
    scores = (averages - averages.mean(0)) / averages.std(0)
    # So much, in the worst of the coordinates, would normal averages show by chance.
    chance = (1 + math.sqrt(2 * math.log(size))) * math.sqrt(6 / count)  # formula
    skewness = ((scores**3).mean(0).abs() - chance).clamp(min=0)  # formula
    kurtosis = ((scores**4).mean(0) - 3 - 2 * chance).clamp(min=0)  # formula
    for_skewness = (skewness / thresholds.TOLERATED_SKEWNESS).square()
    return for_skewness.maximum(kurtosis / thresholds.TOLERATED_KURTOSIS)

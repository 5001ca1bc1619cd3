"""All that one window of the warm-up hands to the next."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...dynamics.metric import UnitMetric
from ...potentials.chart import Chart
from ...potentials.starts import finite_starts
from .. import thresholds
from ..budget import pairs_that_fit
from ..chains import metric_fit
from ..chains.adaptive import AdaptiveChains
from ..context import PilotContext
from .scouts import launch_scouts


class Level(NamedTuple):
    """Where the potential of the healthy chains lies."""

    height: float = math.inf  # its median, in the latter half of the window
    is_steady: bool = False  # it is about where it was a window ago
    rounding_sd: float = 0.0  # measured only once the step size has collapsed
    num_coarse_windows: int = 0  # in a row, in which rounding alone rejected many moves

    @property
    def is_crippled(self) -> bool:
        is_lasting = self.num_coarse_windows >= thresholds.CRIPPLED_WINDOWS
        return is_lasting and self.rounding_sd > thresholds.CRIPPLING_ROUNDING


class Length(NamedTuple):
    """A trajectory lasts `duration` in whitened time, unless that takes over `max_steps`."""

    duration: float = thresholds.FIRST_DURATION
    max_steps: int = thresholds.FIRST_MAX_NUM_STEPS


class Sample(NamedTuple):
    """Points ``[n, d]`` of the healthy chains, with the potential's gradients there."""

    points: Tensor
    gradients: Tensor


class WarmupState(NamedTuple):
    """Beside the chains run scouts, started far out, whose only task is to find other modes.

    Attributes:
        starts: One for each chain, in the model's own coordinates.
        chains: In the coordinates of `chart`. In the first windows, later rows hold the scouts.
        leads: Where scouts and lost chains ended, in the model's own coordinates. The search for
            modes starts from them.
        sample: What the metric was last fitted to, in the coordinates of `chart`.
    """

    starts: Tensor
    chart: Chart
    chains: AdaptiveChains
    leads: Tensor
    sample: Sample | None = None
    level: Level = Level()
    length: Length = Length()
    num_windows: int = 0
    num_recentrings: int = 0

    @property
    def num_chains(self) -> int:
        """Without the scouts."""
        return len(self.starts)

    @property
    def step_size(self) -> float:
        """The median of the chains'."""
        return float(self.chains.step_sizes[: self.num_chains].median())


def first_state(pilot: PilotContext) -> WarmupState:
    """Return chains from the problem's initial distribution, with a rough metric and scouts."""
    problem = pilot.problem
    count = pairs_that_fit(
        pilot.effort.num_chains,
        thresholds.WARMUP_TRAJECTORY_POINTS,
        problem.probes,
        thresholds.MIN_WARMUP_CHAINS,
    )
    starts = finite_starts(problem.starts, count, problem.potential, pilot.generator)[0]
    gradients = problem.potential(starts)[1]
    metric = metric_fit.fit_diagonal(starts, gradients, UnitMetric(), robust=True)
    position = torch.cat([starts, starts[: count // thresholds.CHAINS_PER_SCOUT]])
    chains = AdaptiveChains.at(problem.potential, metric, position)
    chains = launch_scouts(chains, slice(count, None), UnitMetric(), pilot.generator)
    return WarmupState(starts, problem.own_chart, chains, leads=starts[:0])

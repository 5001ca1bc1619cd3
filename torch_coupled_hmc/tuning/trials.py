"""Pairs at lag 1 under some settings, which can be paused, judged and continued."""

import math

import torch
from torch import Tensor

from ..estimation.pairs import LaggedPairs
from ..potentials.potential import Potential
from ..progress import Progress
from .settings import Settings

_LEAST_WAIT = 20  # in steps of all pairs


class Trial:
    """
    Attributes:
        time: The coupled steps taken so far.
        apart: The positions ``[2, n, d]`` of the pairs that have not met.
    """

    def __init__(
        self, settings: Settings, pairs: LaggedPairs, potential: Potential, progress: Progress
    ) -> None:
        self.settings = settings
        self._pairs = pairs
        self._potential = potential
        self._progress = progress
        self._moments, self.time, self.num_gradients = iter(pairs), -1, 0

    @property
    def is_over(self) -> bool:
        return self._pairs.num_met == len(self.meeting_times)

    def step(self) -> None:
        before = self._potential.num_gradients
        moment = next(self._moments)
        self.num_gradients += self._potential.num_gradients - before
        self.time, position, pairing = moment.time - 1, moment.position, moment.pairing
        both = torch.stack([position[pairing.leaders], position[pairing.num_free :]])
        self.apart = both[:, (both[0] != both[1]).any(1)]
        self._potential.expect(self.settings.num_steps, len(moment.pairs))
        self._progress.show(self._pairs.num_met, f"pairs met, step {moment.time}")

    @property
    def meeting_times(self) -> Tensor:
        return self._pairs.meeting_times

    @property
    def share_unmet(self) -> float:
        return 1 - self._pairs.num_met / len(self.meeting_times)

    @property
    def divergence_rate(self) -> float:
        """A single divergence may be chance."""
        return max(0, int(self._pairs.num_divergences) - 1) / max(1, self._pairs.num_transitions)

    @property
    def is_sticky(self) -> bool:
        """Whether there are places that a chain can hardly leave at this step size."""
        return int(self._pairs.num_stalls) > 1

    @property
    def has_had_trouble(self) -> bool:
        """Whether any trajectory at all stalled or diverged."""
        return int(self._pairs.num_stalls + self._pairs.num_divergences) > 0

    @property
    def typical_time(self) -> float:
        """Unmet pairs are taken to go on meeting at the rate of the latter half of the trial."""
        now, times = self.time + 1, self.meeting_times
        exposure = float((times.clamp(max=now) - now / 2).clamp(min=0).sum())
        wait = exposure / (0.5 + int(((times > now / 2) & times.isfinite()).sum()))
        return self._root_mean_square(math.hypot(now + wait, wait))

    @property
    def cost(self) -> float:
        """Divergences mark places where a chain can stick, which too few pairs would show."""
        return self.typical_time * self._gradients_per_step * (1 + 1000 * self.divergence_rate)

    @property
    def least_cost(self) -> float:
        return self._root_mean_square(self.time + 1) * self._gradients_per_step

    @property
    def _gradients_per_step(self) -> float:
        return self.num_gradients / max(1, self._pairs.num_transitions)

    def _root_mean_square(self, longest: float) -> float:
        """The slow pairs set k and m, so they count for more than their share."""
        return float(self.meeting_times.clamp(max=longest).square().mean().sqrt())

    def improves_on(self, other: "Trial") -> bool:
        if min(self.share_unmet, other.share_unmet) > 0.9:  # their costs are mere guesses
            return other.share_unmet - self.share_unmet > 0.05
        return self.cost < 0.8 * other.cost

    def wait(self, max_steps: int, allowance: float) -> None:
        """Go on until `allowance` gradients pass in which no pair meets or comes twice as close."""
        mark, num_met, closest = self.num_gradients, self._pairs.num_met, math.inf
        allowance = max(
            allowance, _LEAST_WAIT * 2 * len(self.meeting_times) * self.settings.num_steps
        )
        while not self.is_over and self.time < max_steps and self.num_gradients - mark < allowance:
            self.step()
            gaps = self.settings.metric.whiten(self.apart[0] - self.apart[1]).norm(dim=1)
            gap = float(gaps.log().mean())
            if self._pairs.num_met > num_met or gap < closest - math.log(2):
                mark, num_met, closest = self.num_gradients, self._pairs.num_met, gap

"""What the parts of a transition pass to one another."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ..randomness import uniform

# As in Stan and Pyro, an energy error above this is a divergence.
MAX_ENERGY_ERROR = 1000.0


class Pairing(NamedTuple):
    """Who is coupled to whom in a batch, and the source of its randomness.

    The first `num_free` rows are independent chains. Each later row is a follower, coupled to the
    row that `leaders` gives for it. Leaders draw first and never look at their followers, so a
    batch with no followers runs the single kernel by the same code.

    Attributes:
        num_certain: The caller is sure to take this many steps, each from the last one's state and
            with the same rows. So they may all be taken at once.
    """

    num_free: int
    leaders: Tensor
    generator: Generator
    num_certain: int = 1

    @classmethod
    def alone(cls, num_chains: int, generator: Generator) -> "Pairing":
        """Return the pairing of a batch that has no followers."""
        return cls(num_chains, torch.empty(0, dtype=torch.long, device=generator.device), generator)

    @property
    def has_followers(self) -> bool:
        return self.leaders.numel() > 0

    def share(self, values: Tensor) -> Tensor:
        """Extend values for the free rows to all rows."""
        return torch.cat([values, values[self.leaders]]) if self.has_followers else values

    def free(self, values: Tensor) -> Tensor:
        """Return the values of the free rows."""
        return values[: self.num_free] if self.has_followers else values

    def of_followers(self, values: Tensor) -> Tensor:
        """Return the values of the followers, in the order of `leaders`."""
        return values[self.num_free :]

    def joined(self, free: Tensor, following: Tensor) -> Tensor:
        """Return values for all rows, from those of the free rows and those of the followers."""
        return torch.cat([free, following])

    def merged(self, values: Tensor, meets: Tensor) -> Tensor:
        """Return the values ``[B, d]``, where each follower that `meets` has its leader's bits."""
        following = torch.where(meets[:, None], values[self.leaders], self.of_followers(values))
        return self.joined(self.free(values), following)

    def gap(self, values: Tensor) -> Tensor:
        """Return each leader's value less its follower's value."""
        return values[self.leaders] - self.of_followers(values)

    def shared_uniform(self, like: Tensor) -> Tensor:
        """Return uniform draws in the shape of `like`, where a follower gets its leader's draw."""
        return self.share(uniform(self.free(like), self.generator))

    def accepts(self, log_ratio: Tensor) -> Tensor:
        """Return whether each row passes the Metropolis test, with one uniform for each pair."""
        return passes(log_ratio, self.shared_uniform(log_ratio))


class MaskedPairing(Pairing):
    """A pairing whose shapes do not change as pairs meet, so that one compilation serves a run.

    Every row is worked out both as a free row and as a follower, and keeps one of the two. So
    `num_free` counts all rows, and `leaders` has an entry for each. A free row leads itself.
    """

    @staticmethod
    def leaders_for(pairing: Pairing) -> Tensor:
        """Return the `leaders` that couple the rows as an ordinary pairing does."""
        return pairing.share(torch.arange(pairing.num_free, device=pairing.leaders.device))

    @property
    def has_followers(self) -> bool:
        return True

    def share(self, values: Tensor) -> Tensor:
        return values[self.leaders]

    def free(self, values: Tensor) -> Tensor:
        return values

    def of_followers(self, values: Tensor) -> Tensor:
        return values

    def joined(self, free: Tensor, following: Tensor) -> Tensor:
        is_free = self.leaders == self._rows
        return torch.where(is_free.view(-1, *[1] * (free.ndim - 1)), free, following)

    def merged(self, values: Tensor, meets: Tensor) -> Tensor:
        # One look-up serves both chains. A compiler could round two copies of a formula apart.
        return values[torch.where(meets, self.leaders, self._rows)]

    @property
    def _rows(self) -> Tensor:
        return torch.arange(self.num_free, device=self.leaders.device)


class WeightedPoints(NamedTuple):
    """Points whose weighted mean has the target's expectation once the chain has converged.

    A point of weight zero may hold anything, NaN included.
    """

    positions: Tensor  # [K, B, d]
    weights: Tensor  # [K, B]


class Averages(NamedTuple):
    """What a step tells of h, in tensors ``[B, p]`` of float64."""

    mean: Tensor  # over each row's `WeightedPoints`
    variance: Tensor  # likewise
    at_end: Tensor  # h at the row's next position


class Info(NamedTuple):
    """What a transition reports beside the next state."""

    acceptance: Tensor  # [B], the statistic that the step size is tuned on
    is_divergent: Tensor  # [B]
    visited: WeightedPoints | None = None  # valid until the next transition
    tree_depth: Tensor | None = None
    meeting_acceptance: Tensor | None = None
    averages: Averages | None = None  # a compiled transition may give these in place of `visited`


def passes(log_ratio: Tensor, coin: Tensor) -> Tensor:
    """Return whether each row passes the Metropolis test, given its uniform draw `coin`."""
    return log_ratio.isfinite() & (coin.log() < log_ratio)


def acceptance_probability(log_ratio: Tensor) -> Tensor:
    """Return ``min(1, exp(log_ratio))``, or zero where the log ratio is not finite."""
    return log_ratio.nan_to_num(nan=-torch.inf, posinf=-torch.inf).clamp(max=0).exp()

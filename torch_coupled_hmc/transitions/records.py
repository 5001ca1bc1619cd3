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
    """

    num_free: int
    leaders: Tensor
    generator: Generator

    @classmethod
    def alone(cls, num_chains: int, generator: Generator) -> "Pairing":
        return cls(num_chains, torch.empty(0, dtype=torch.long, device=generator.device), generator)

    @property
    def has_followers(self) -> bool:
        return self.leaders.numel() > 0

    def share(self, values: Tensor) -> Tensor:
        """Extend values for the free rows to all rows."""
        return torch.cat([values, values[self.leaders]]) if self.has_followers else values

    def free(self, values: Tensor) -> Tensor:
        return values[: self.num_free] if self.has_followers else values

    def gap(self, values: Tensor) -> Tensor:
        """Each leader's value less its follower's."""
        return values[self.leaders] - values[self.num_free :]

    def shared_uniform(self, like: Tensor) -> Tensor:
        return self.share(uniform(self.free(like), self.generator))

    def accepts(self, log_ratio: Tensor) -> Tensor:
        """The Metropolis test, with one uniform for each pair."""
        return passes(log_ratio, self.shared_uniform(log_ratio))


class WeightedPoints(NamedTuple):
    """Points whose weighted mean has the target's expectation once the chain has converged.

    A point of weight zero may hold anything, NaN included.
    """

    positions: Tensor  # [K, B, d]
    weights: Tensor  # [K, B]


class Info(NamedTuple):
    acceptance: Tensor  # [B], the statistic that the step size is tuned on
    is_divergent: Tensor  # [B]
    visited: WeightedPoints | None = None  # valid until the next transition
    tree_depth: Tensor | None = None
    meeting_acceptance: Tensor | None = None


def passes(log_ratio: Tensor, coin: Tensor) -> Tensor:
    return log_ratio.isfinite() & (coin.log() < log_ratio)


def acceptance_probability(log_ratio: Tensor) -> Tensor:
    return log_ratio.nan_to_num(-torch.inf, -torch.inf).clamp(max=0).exp()

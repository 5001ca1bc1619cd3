"""How a follower's momentum depends on its leader's: the kernels' `momentum` option.

A user's own rule needs ``follow(momentum, gap, generator)``. It gets the leaders' momenta and the
leaders' positions less the followers', both whitened and ``[B, d]``, and must return momenta that
are again standard normal.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from torch import Generator, Tensor

from .. import validation
from ..couplings.gaussian import reflect_or_shift
from ..dynamics.metric import Metric
from ..randomness import normal
from .records import Pairing


class MomentumCoupling(Protocol):
    """A rule that returns the followers' momenta, as this module's docstring describes."""

    def follow(self, momentum: Tensor, gap: Tensor, generator: Generator) -> Tensor: ...


@dataclass(frozen=True)
class SharedMomentum:
    """Both chains of a pair get the same momentum."""

    def follow(self, momentum: Tensor, gap: Tensor, generator: Generator) -> Tensor:
        return momentum


@dataclass(frozen=True)
class ContractiveMomentum:
    """Pushes a pair's second chain towards its first, by `kappa` times their gap.

    It does so as often as it can while each momentum stays standard normal.
    See Bou-Rabee, Eberle and Zimmer (2020), "Coupling and convergence for Hamiltonian Monte Carlo".
    """

    kappa: float = 1.0

    def __post_init__(self) -> None:
        validation.positive("kappa", self.kappa)

    def follow(self, momentum: Tensor, gap: Tensor, generator: Generator) -> Tensor:
        return reflect_or_shift(momentum, self.kappa * gap, generator)[0]


MOMENTA: dict[str, Callable[[], MomentumCoupling]] = {
    "shared": SharedMomentum,
    "contractive": ContractiveMomentum,
}


def draw_momentum(
    coupling: MomentumCoupling, metric: Metric, position: Tensor, pairing: Pairing
) -> Tensor:
    """Return whitened momenta ``[B, d]``: fresh for the free rows, and coupled for followers."""
    momentum = normal(pairing.free(position), pairing.generator)
    if not pairing.has_followers:
        return momentum
    gap = metric.whiten(pairing.gap(position))
    following = coupling.follow(momentum[pairing.leaders], gap, pairing.generator)
    return pairing.joined(momentum, following)

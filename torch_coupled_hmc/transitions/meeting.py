"""Moves that make two nearby chains equal: the kernels' `meeting` option."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from .. import validation
from ..couplings.gaussian import reflect_or_shift
from ..dynamics.leapfrog import State, energy
from ..dynamics.trajectory import Dynamics
from ..randomness import normal
from .records import Pairing, acceptance_probability, passes


class MeetingMove(Protocol):
    """The last part of a transition, which gives a pair its chance to meet exactly."""

    def finish(
        self, dynamics: Dynamics, before: State, after: State, scale: Tensor, pairing: Pairing
    ) -> tuple[State, Tensor]:
        """Return the next state and this move's acceptance probability.

        `before` and `after` are the two ends of an HMC step.
        `scale`, of shape ``[B, 1]``, is the pilot's choice for a Langevin move.
        """


@dataclass(frozen=True)
class Langevin:
    """The default move that makes two close chains equal.

    After every HMC step, both chains take a Metropolis-adjusted Langevin step. Their two proposals
    are the same point as often as is possible.

    Args:
        scale: The proposal's standard deviation, in the units of the mass matrix. By default it is
            tuned, or equals the step size if that is not adapted.
    """

    scale: float | None = None

    def __post_init__(self) -> None:
        validation.optional(validation.positive, "scale", self.scale)

    def finish(
        self, dynamics: Dynamics, before: State, after: State, scale: Tensor, pairing: Pairing
    ) -> tuple[State, Tensor]:
        if self.scale is not None:
            scale = torch.full_like(scale, self.scale)
        proposal, noise = _propose(dynamics, after, pull=0.5, scale=scale, pairing=pairing)
        coin = pairing.shared_uniform(after.potential)
        return _accept_or_reject(after, proposal, noise, scale, coin)


def _accept_or_reject(
    current: State, proposal: State, noise: Tensor, scale: Tensor, coin: Tensor
) -> tuple[State, Tensor]:
    """Return the state after a Metropolis-Hastings test, and the acceptance probability."""
    # This noise would propose the way back.
    return_noise = torch.addcmul(noise, scale, current.gradient + proposal.gradient, value=-0.5)
    log_ratio = energy(current, noise) - energy(proposal, return_noise)
    return proposal.where(passes(log_ratio, coin), current), acceptance_probability(log_ratio)


@dataclass(frozen=True)
class RandomWalk:
    """The paper's move: with some `probability`, a random-walk Metropolis step instead of HMC.

    Args:
        scale: The proposal's standard deviation, in the units of the mass matrix.
        probability: The fraction of steps that are such a move.
    """

    scale: float = 1e-3
    probability: float = 1 / 20

    def __post_init__(self) -> None:
        validation.positive("scale", self.scale)
        validation.probability("probability", self.probability)

    def finish(
        self, dynamics: Dynamics, before: State, after: State, scale: Tensor, pairing: Pairing
    ) -> tuple[State, Tensor]:
        # Every row takes both moves and keeps one: picking rows out would wait for the device.
        walks = pairing.shared_uniform(before.potential) < self.probability
        scale = torch.full_like(scale, self.scale)
        proposal, _ = _propose(dynamics, before, pull=0, scale=scale, pairing=pairing)
        log_ratio = before.potential - proposal.potential
        log_ratio = log_ratio.where(proposal.gradient.sum(1).isfinite(), -torch.inf)
        walked = proposal.where(pairing.accepts(log_ratio), before)
        return walked.where(walks, after), acceptance_probability(log_ratio)


MEETINGS: dict[str, Callable[[], MeetingMove]] = {"langevin": Langevin, "random_walk": RandomWalk}


def _propose(
    dynamics: Dynamics, state: State, pull: float, scale: Tensor, pairing: Pairing
) -> tuple[State, Tensor]:
    """Return the state after the step ``scale * (noise - pull * scale * gradient)``, and its noise.

    The step is whitened. The two chains of a pair go to the same point as often as they can.
    """
    metric = dynamics.metric
    noise = normal(pairing.free(state.position), pairing.generator)
    if pairing.has_followers:
        pair_scale = pairing.of_followers(scale)
        shift = metric.whiten(pairing.gap(state.position)) / pair_scale
        shift = torch.addcmul(shift, pair_scale, pairing.gap(state.gradient), value=-pull)
        following, coincides = reflect_or_shift(noise[pairing.leaders], shift, pairing.generator)
        noise = pairing.joined(noise, following)
    velocity = torch.addcmul(noise, scale, state.gradient, value=-pull)
    position = torch.addcmul(state.position, scale, metric.colour(velocity))
    if pairing.has_followers:
        # Equal in exact arithmetic is not enough: a meeting is bit for bit.
        position = pairing.merged(position, coincides)
    return dynamics.state_at(position), noise

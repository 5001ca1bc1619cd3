"""Run a batch of lagged pairs: X alone for `lag` steps, both until they meet, then X alone."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ..dynamics.leapfrog import State
from ..transitions.records import Averages, Info, Pairing, WeightedPoints

Step = Callable[[State, Pairing], tuple[State, Info]]
Start = Callable[[int, Generator], State]
# Arbitrary: a transition whose acceptance is below this counts as a stall.
_STALLED_ACCEPTANCE = 0.2


class Moment(NamedTuple):
    """The chains at one time t: rows of X_t, then of Y_{t - lag} for pairs with tau >= t."""

    time: int
    position: Tensor
    pairing: Pairing
    pairs: Tensor  # the pair that each row belongs to
    visited: WeightedPoints | None  # the trajectories that led here, for the rows that have one
    averages: Averages | None = None  # of h over those, which may then be missing


class LaggedPairs:
    """A batch of pairs, which runs as it is iterated over and yields a `Moment` for each time.

    X goes on until `horizon`, or until its pair has met if that is later.
    A pair that takes `max_steps` coupled steps without meeting is stopped, at meeting time inf.

    Attributes:
        step, horizon: A pilot may change either between two moments.
        num_stalls: The transitions whose acceptance is very low, if it `counts_stalls`.
    """

    def __init__(
        self,
        step: Step,
        start: Start,
        num_pairs: int,
        generator: Generator,
        *,
        lag: int,
        horizon: float,
        max_steps: float,
        counts_stalls: bool = False,
    ) -> None:
        self.step = step
        self._counts_stalls = counts_stalls
        self._generator = generator
        self._lag = lag
        self.horizon = horizon
        self._max_steps = max_steps
        self._x_start = start(num_pairs, generator)
        self._y_start = start(num_pairs, generator)
        self.meeting_times = torch.full_like(self._x_start.potential, torch.inf)
        self.num_met = 0
        self.num_transitions = 0
        self.num_divergences = torch.zeros((), dtype=torch.long, device=generator.device)
        self.num_stalls = self.num_divergences.clone()

    def __iter__(self) -> Iterator[Moment]:
        state = self._x_start
        visited = None
        averages = None
        time = 0
        pairing = Pairing.alone(len(state.position), self._generator)
        pairs = torch.arange(pairing.num_free, device=self._generator.device)
        while True:
            if time == self._lag:
                state = state.followed_by(self._y_start)
                pairing = pairing._replace(leaders=pairs)
            moment = Moment(time, state.position, pairing, pairing.share(pairs), visited, averages)
            if pairing.has_followers:
                state, pairing, pairs = self._retire(time, state, pairing, pairs)
            yield moment
            if time >= max(self.horizon, self._lag) and not pairing.has_followers:
                return
            if not len(pairs):
                return
            state, info = self.step(state, self._looking_ahead(time, pairing))
            self.num_transitions += state.position.shape[0]
            self.num_divergences += info.is_divergent.count_nonzero()
            if self._counts_stalls:
                self.num_stalls += (info.acceptance < _STALLED_ACCEPTANCE).count_nonzero()
            visited = info.visited
            averages = info.averages
            time = time + 1

    def _looking_ahead(self, time: int, pairing: Pairing) -> Pairing:
        """Return the pairing, with the steps that are certain if no pair could meet in them."""
        end = self._lag if time < self._lag else self.horizon
        if pairing.has_followers or end == math.inf:
            return pairing
        return pairing._replace(num_certain=int(end - time))

    def _retire(
        self, time: int, state: State, pairing: Pairing, pairs: Tensor
    ) -> tuple[State, Pairing, Tensor]:
        """Record any meetings, and return the arguments without the rows that have finished."""
        x_positions = state.position[pairing.leaders]
        y_positions = state.position[pairing.num_free :]
        has_met = (x_positions == y_positions).all(1)
        num_met = int(has_met.sum())
        gives_up = time - self._lag >= self._max_steps
        if not (num_met or gives_up or time == self.horizon):
            return state, pairing, pairs
        self.num_met += num_met
        met_pairs = pairs[pairing.leaders[has_met]]
        self.meeting_times[met_pairs] = time

        keeps_x = torch.full_like(pairs, time < self.horizon, dtype=torch.bool)
        keeps_x[pairing.leaders[~has_met]] = not gives_up
        keeps_y = torch.zeros_like(has_met) if gives_up else ~has_met
        new_x_rows = keeps_x.cumsum(0) - 1
        leaders = new_x_rows[pairing.leaders[keeps_y]]
        pairs = pairs[keeps_x]
        kept_rows = torch.cat([keeps_x, keeps_y]).nonzero()[:, 0]
        return state.take(kept_rows), Pairing(len(pairs), leaders, pairing.generator), pairs

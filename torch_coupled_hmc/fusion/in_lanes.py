"""Whole transitions in lanes, many in one call. Lanes take only chains with no followers."""

import copy
import functools
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import torch
from torch import Generator, Tensor

from ..compiler import BatchedFunction, OuterScan, cost
from ..dynamics.leapfrog import Evaluate, Slot, State, state_at
from ..dynamics.metric import moved_like
from ..dynamics.trajectory import Dynamics, Launch, Trajectory
from ..randomness import DrawnBeforehand
from ..transitions.records import Averages, Info, Pairing
from ..transitions.transition import Transition
from .pure import draws_of, example_generator, take_step
from .tables import CpuDraws

# Arbitrary: the coordinates of all the states that one call gives, which bound its memory.
_ELEMENTS_IN_A_CALL = 2**18
# Arbitrary: the predicted time of one call, after which the progress bar moves.
_SECONDS_IN_A_CALL = 0.1
# Arbitrary. Summing h a point at a time saves copies, but each takes a millisecond to compile.
_MAX_POINTS_ONE_BY_ONE = 64


class TransitionInLanes:
    """Stands in for a transition whose leapfrog steps are in lanes.

    It takes at once the steps that a pairing says are certain, and then gives them out in turn.
    `maps` are in lanes too, and give h when they are applied in turn.
    """

    def __init__(self, transition: Transition, maps: Sequence[BatchedFunction]) -> None:
        dynamics = transition.dynamics
        assert dynamics.fused is not None and dynamics.fused.scan is not None
        self._transition = transition
        self._potential = dynamics.fused.potential
        self._dtype = self._potential.batched.probes.dtype
        # Lanes hold float64. Uniform draws need it too, since float32 would round some to 1.
        point = self._potential.batched.probes[:1].double()
        metric = moved_like(dynamics.metric, point)
        wide_dynamics = Dynamics(self._potential.batched, metric, num_stages=dynamics.num_stages)
        self._wide = replace(transition, dynamics=wide_dynamics)
        alone = Pairing.alone(1, example_generator(point.device))
        self._draws = CpuDraws(draws_of(self._wide, point, alone))
        self._scan = OuterScan(
            self._pure_step,
            dynamics.fused.scan,
            num_scanned=len(Slot._fields),
            functions=[self._potential.batched, *maps],
            examples=self._examples,
            num_renewed=len(self._draws.tables),
        )
        self.compiled_steps = [self._scan]
        self._ahead: deque[tuple[State, Info]] = deque()
        self._latest: State | None = None

    def standing_in_for(self, transition: Transition) -> "TransitionInLanes":
        """Return a copy that shares the program, for an equal transition with its own count."""
        assert transition.dynamics.fused is not None
        potential = transition.dynamics.fused.potential
        twin = copy.copy(self)
        vars(twin).update(_transition=transition, _potential=potential, _ahead=deque())
        return twin

    def __call__(self, state: State, pairing: Pairing) -> tuple[State, Info]:
        if pairing.has_followers:
            return self._transition(state, pairing)
        if state is not self._latest or not self._ahead:
            self._ahead = deque(self._take_steps(state, pairing))
        self._latest, info = self._ahead.popleft()
        return self._latest, info

    def _take_steps(self, state: State, pairing: Pairing) -> Iterator[tuple[State, Info]]:
        num_rows = len(state.position)
        gradients = num_rows * self._gradients_per_step
        seconds = cost.seconds_of_work(self._potential.batched, 0, gradients)
        most = min(_ELEMENTS_IN_A_CALL / state.position.numel(), _SECONDS_IN_A_CALL / seconds)
        num_steps = min(pairing.num_certain, math.ceil(most))
        outputs = self._scan(self._inputs(state, num_steps, pairing.generator), num_steps)
        self._potential.num_gradients += num_steps * gradients

        position, potential, gradient, acceptance, is_divergent, *averages = outputs
        stored = [part.to(self._dtype) for part in (position, potential, gradient, acceptance)]
        by_step = [part.split(num_rows) for part in (*stored, is_divergent.bool(), *averages)]
        for position, potential, gradient, acceptance, is_divergent, *averages in zip(*by_step):
            of_h = Averages(*averages) if averages else None
            yield (
                State(position, potential, gradient),
                Info(acceptance, is_divergent, averages=of_h),
            )

    @property
    def _gradients_per_step(self) -> int:
        """The trajectory's, and the meeting move's."""
        return self._transition.dynamics.num_stages * self._transition.num_steps + 1

    def _inputs(self, state: State, num_steps: int, generator: Generator) -> list[Tensor]:
        numbers = self._draws.make(num_steps * len(state.position), generator)
        return [part.double() for part in (*state, *numbers)]

    def _examples(self, points: Tensor, num_steps: int) -> list[Tensor]:
        state = state_at(self._potential.batched, self._transition.dynamics.metric, points)
        return self._inputs(state, num_steps, example_generator(points.device))

    def _pure_step(
        self,
        scan: Callable[..., Sequence[Tensor]],
        functions: Sequence[Evaluate],
        position: Tensor,
        potential: Tensor,
        gradient: Tensor,
        *numbers: Tensor,
    ) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
        """Return the outputs of one transition, and the state that the next starts from."""
        num_steps = self._wide.num_steps

        def integrate(launch: Launch) -> Trajectory:
            later_points = scan(*launch.scan_inputs, num_steps=num_steps)
            parts = [
                torch.cat([first[None], later.unflatten(0, (num_steps, -1))])
                for first, later in zip(launch.first_point, later_points)
            ]
            return Trajectory(*parts)

        evaluate, *maps = functions
        maps = [functools.partial(self._as_stored, function) for function in maps]
        pairing = Pairing.alone(len(position), DrawnBeforehand(self._draws.read(numbers)))
        start = State(position, potential, gradient)
        points_at_once = 1 if num_steps <= _MAX_POINTS_ONE_BY_ONE else None
        end, info = take_step(
            self._wide, [evaluate, *maps], integrate, start, pairing, points_at_once
        )
        # The potential was evaluated at the point as it is stored.
        end = end._replace(position=end.position.to(self._dtype).double())
        return (*end, info.acceptance, info.is_divergent, *(info.averages or ())), tuple(end)

    def _as_stored(self, function: Evaluate, points: Tensor) -> tuple[Tensor]:
        """Round as a call from Python would, so that coupled steps average the very same h."""
        return (function(points)[0].to(self._dtype),)

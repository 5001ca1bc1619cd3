"""A whole transition by Inductor: one piece before its leapfrog steps, and one after them.

Both pieces run the same transition. The first stops where the leapfrog steps would begin, and the
second is given their outcome. The compiler drops what a piece does not need.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Generator, Tensor

from ..compiler import BatchedFunction, Piece, TensorProgram, cost
from ..dynamics.leapfrog import Evaluate, Slot, State
from ..dynamics.trajectory import Dynamics, Launch, Trajectory
from ..randomness import DrawnBeforehand
from ..transitions.records import Averages, Info, MaskedPairing, Pairing, WeightedPoints
from ..transitions.transition import Transition
from .pure import Integrate, draws_of, example_generator, is_pure_when_coupled, take_step
from .tables import Draws

_NUM_TRAJECTORY_PARTS = len(Slot._fields)


class _Launched(Exception):
    """Ends the first piece."""

    def __init__(self, launch: Launch) -> None:
        self.launch = launch


class TransitionByInductor:
    """Stands in for a transition whose leapfrog steps Inductor compiles.

    `maps` have one graph each, and give h when they are applied in turn. A piece takes the state,
    each row's leader and the random numbers. The second takes the trajectory after those.
    """

    def __init__(self, transition: Transition, maps: Sequence[BatchedFunction]) -> None:
        dynamics = transition.dynamics
        assert dynamics.fused is not None
        self._transition = transition
        self._potential = dynamics.fused.potential
        batched = self._potential.batched
        self._couples = is_pure_when_coupled(transition.algorithm)
        self._last_pairing: Pairing | None = None
        num_points = transition.num_steps + 1
        rows_for_maps = [cost.most_rows_at_once(function) // num_points for function in maps]
        self._max_rows = min([cost.most_rows_at_once(batched), *rows_for_maps])

        point = batched.probes[:1]
        scales = [point.new_tensor([[x]]) for x in (transition.step_size, transition.meeting_scale)]
        self._general = replace(
            transition,
            dynamics=Dynamics(batched, dynamics.metric, num_stages=dynamics.num_stages),
            step_size=scales[0],
            meeting_scale=scales[1],
        )
        rehearsed = self._pairing(point.new_zeros(1).long(), example_generator(point.device))
        self._draws = Draws(draws_of(self._general, point, rehearsed))

        def program(piece: Callable[..., Sequence[Tensor]]) -> TensorProgram:
            options = transition.algorithm if self._couples else self._parts_used_alone()
            shares = transition.jitter, transition.small_share
            kinds = num_points, dynamics.num_stages, type(dynamics.metric)
            source = piece.__qualname__, options, shares, kinds
            return TensorProgram(piece, source, data=[*scales, *dynamics.metric])

        self._before = Piece(program(self._launch), [batched], self._examples)
        self._after = Piece(program(self._finish), [batched, *maps], self._later_examples)
        self.compiled_steps = [self._before, self._after]

    def __call__(self, state: State, pairing: Pairing) -> tuple[State, Info]:
        num_rows = len(state.position)
        if num_rows > self._max_rows or (pairing.has_followers and not self._couples):
            return self._transition(state, pairing)
        given = self._inputs(state, pairing)
        launch = self._launch_of(state, self._before(*given))
        trajectory = self._transition.dynamics.integrate(launch, self._transition.num_steps)
        outputs = self._after(*given, *trajectory.points)
        self._potential.num_gradients += num_rows  # the meeting move's

        position, potential, gradient, acceptance, is_divergent, weights, *averages = outputs
        visited = WeightedPoints(trajectory.positions, weights.T)
        of_h = Averages(*averages) if averages else None
        info = Info(acceptance, is_divergent, visited, averages=of_h)
        return State(position, potential, gradient), info

    def _parts_used_alone(self) -> tuple[object, ...]:
        """A user's rules for followers may have no hash, and play no part in the code."""
        move, _, meeting = self._transition.algorithm
        return type(move), getattr(move, "prefers_far", None), meeting

    def _inputs(self, state: State, pairing: Pairing) -> list[Tensor]:
        last = self._last_pairing
        if last is None or last.leaders is not pairing.leaders or last.num_free != pairing.num_free:
            self._last_pairing = pairing
            self._leaders = MaskedPairing.leaders_for(pairing)
        numbers = self._draws.make(len(state.position), pairing.generator)
        return [*state, self._leaders, *numbers]

    def _pairing(self, leaders: Tensor, generator: Generator) -> Pairing:
        if self._couples:
            return MaskedPairing(leaders.shape[0], leaders, generator)
        return Pairing(leaders.shape[0], leaders[:0], generator)

    @staticmethod
    def _launch_of(state: State, computed: Sequence[Tensor]) -> Launch:
        return Launch(state.position, state.gradient, state.potential, *computed)

    def _take_step(
        self, functions: Sequence[Evaluate], integrate: Integrate, given: Sequence[Tensor]
    ) -> tuple[State, Info]:
        position, potential, gradient, leaders, *numbers = given
        pairing = self._pairing(leaders, DrawnBeforehand(self._draws.read(numbers)))
        start = State(position, potential, gradient)
        return take_step(self._general, functions, integrate, start, pairing)

    def _launch(self, functions: Sequence[Evaluate], *given: Tensor) -> Sequence[Tensor]:
        """The first piece, which returns the parts of a `Launch` that follow the state's."""

        def stop(launch: Launch) -> Trajectory:
            raise _Launched(launch)

        try:
            self._take_step(functions, stop, given)
        except _Launched as stopped:
            return list(stopped.launch[len(State._fields) :])
        raise AssertionError("The move asked for no trajectory.")

    def _finish(self, functions: Sequence[Evaluate], *tensors: Tensor) -> Sequence[Tensor]:
        """The second piece, which returns the next state and the parts of its info."""
        trajectory = Trajectory(*tensors[-_NUM_TRAJECTORY_PARTS:])
        given = tensors[:-_NUM_TRAJECTORY_PARTS]
        state, info = self._take_step(functions, lambda _: trajectory, given)
        assert info.visited is not None
        reported = info.acceptance, info.is_divergent, info.visited.weights.T
        return [*state, *reported, *(info.averages or ())]

    def _examples(self, points: Tensor) -> list[Tensor]:
        """Return arguments of the first piece. The last third of the rows follow others."""
        num_followers = len(points) // 3
        leaders = torch.arange(num_followers, device=points.device)
        pairing = Pairing(len(points) - num_followers, leaders, example_generator(points.device))
        return self._inputs(self._general.dynamics.state_at(points), pairing)

    def _later_examples(self, points: Tensor) -> list[Tensor]:
        given = self._examples(points)
        computed = self._launch([self._potential.batched], *given)
        launch = self._launch_of(State(*given[: len(State._fields)]), computed)
        trajectory = self._general.dynamics.integrate(launch, self._general.num_steps)
        return [*given, *(part.clone() for part in trajectory.points)]

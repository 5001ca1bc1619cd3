"""One chain for `pyro.infer.MCMC`, and the companion that tells whether it has converged."""

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..dynamics.leapfrog import State
from ..exceptions import ReliabilityWarning
from ..potentials.starts import StrategyStarts, finite_starts, flatten_given
from ..progress import Progress
from ..randomness import Stream
from ..transitions.records import Pairing
from ..tuning.pilot import Pilot
from ..tuning.settings import Request
from .problem import Problem

_PILOT_CHAINS = 32
# Pyro does not tell a kernel how many samples are to come.
_USUAL_NUM_SAMPLES = 1000


class Chain:
    """Tuned by a batched pilot at the outset, and frozen from its first step."""

    def __init__(self, problem: Problem, request: Request, warmup_steps: int) -> None:
        self._problem, self._warmup_steps = problem, warmup_steps
        self._generator = problem.generator(Stream.SHARD)
        recipe, target, potential = problem.recipe, problem.target, problem.potential
        position = self._first_position()
        pilot = Pilot(
            recipe.algorithm,
            request,
            target,
            potential,
            problem.generator(Stream.PILOT),
            Progress(),
            _PILOT_CHAINS,
        )
        if warmup_steps:
            self.settings = pilot.settings(needs_starts=False)
        else:
            self.settings = pilot.settings_without_warm_up(position)
        if self.settings.starts is not None and request.adapt_step_size:
            # The tuned step size suits the typical set, and might never leave a far start.
            pool = self.settings.starts
            position = pool[(pool - position).norm(dim=1).argmin(), None]
        self.settings = replace(self.settings, starts=None)
        for doubt in self.settings.warnings:
            warnings.warn(doubt, ReliabilityWarning, stacklevel=2)
        potential.expect((warmup_steps + _USUAL_NUM_SAMPLES) * (self.settings.num_steps + 1), 1)
        self._transition = self.settings.transition(recipe.algorithm, potential)
        self._output = problem.observable(target.density.to_sample, "The model's output")
        self._move_to(position)
        self._time = 0
        self._acceptance_sum = 0.0
        self._divergences: list[int] = []
        self._meeting_time: int | None = None

    def _first_position(self) -> Tensor:
        recipe, target = self._problem.recipe, self._problem.target
        if recipe.initial_params is None:
            starts = target.starts
            starts = starts.exact if isinstance(starts, StrategyStarts) else starts
            return finite_starts(starts, 1, self._problem.potential, self._generator)[0]
        position = flatten_given("initial_params", recipe.initial_params, target.density, 0)[None]
        if not all(part.isfinite().all() for part in self._problem.potential(position)):
            raise ValueError(
                "The potential or its gradient is not finite at initial_params. They are "
                "unconstrained: give a point that has positive density."
            )
        return position

    def _move_to(self, position: Tensor) -> None:
        self._state: State = self._transition.dynamics.state_at(position)
        self._pairing = Pairing.alone(1, self._generator)
        self._read_out()

    def _read_out(self) -> None:
        self._flat_sample = self._output(self._state.position[:1], self._generator)[0]

    @property
    def sample(self) -> Any:
        return self._output.layout.unflatten(self._flat_sample.clone())

    def step(self, sample: Any) -> Any:
        density = self._problem.target.density
        if not torch.equal(
            self._output.layout.flatten(sample).to(density.dtype), self._flat_sample
        ):
            with density.placement.user_code():
                self._move_to(density.from_sample(sample)[None])
        if self._time == self._warmup_steps:
            self._acceptance_sum = 0.0
            self._add_companion()
        self._state, info = self._transition(self._state, self._pairing)
        self._acceptance_sum += float(info.acceptance[0])
        if self._time >= self._warmup_steps and info.is_divergent[0]:
            self._divergences.append(self._time - self._warmup_steps)
        self._time += 1
        if self._pairing.has_followers and torch.equal(*self._state.position):
            self._meeting_time = self._time - self._warmup_steps
            self._state, self._pairing = (
                self._state.take(slice(1)),
                Pairing.alone(1, self._generator),
            )
        self._read_out()
        return self.sample

    def _add_companion(self) -> None:
        problem = self._problem
        position = finite_starts(problem.target.starts, 1, problem.potential, self._generator)[0]
        self._state = self._state.followed_by(self._transition.dynamics.state_at(position))
        self._pairing = self._pairing._replace(leaders=position.new_zeros(1, dtype=torch.long))

    @property
    def acceptance_rate(self) -> float:
        """The mean acceptance probability, since the end of the warm-up once that is over."""
        start = self._warmup_steps if self._time > self._warmup_steps else 0
        return self._acceptance_sum / max(1, self._time - start)

    def diagnostics(self) -> dict[str, Any]:
        return {
            "divergences": list(self._divergences),
            "acceptance rate": self.acceptance_rate,
            "companion met": self._meeting_time is not None,
            "meeting time": self._meeting_time,
        }

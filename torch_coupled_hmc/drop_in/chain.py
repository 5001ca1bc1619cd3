"""One chain for `pyro.infer.MCMC`, and the companion that tells whether it has converged."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .. import fusion
from ..dynamics.leapfrog import State
from ..global_state import exact_arithmetic
from ..potentials.layout import Layout
from ..problem.problem import Problem
from ..progress import Progress
from ..randomness import Stream, draw_seed
from ..transitions.records import Info, Pairing
from ..transitions.transition import Algorithm, Transition
from ..trees import map_tensors
from ..tuning.options import KernelOptions
from ..tuning.pilot import tune
from ..tuning.records import ChainGoal, Goal
from .ahead import Drawn, RunAhead
from .blocks import plan_blocks
from .data_changes import DataWatcher
from .samples import SampleForm
from .starting import companion_state, first_position, fresh_state
from .tally import Tally

# An arbitrary guess, because Pyro does not tell a kernel how many samples are to come.
_USUAL_NUM_SAMPLES = 1000
# Arbitrary: the memory for the positions that are drawn ahead at one time.
_BYTES_AHEAD = 2**26


class Chain:
    """A chain that a batched pilot tunes at the outset, and whose settings then stay fixed.

    `step` checks each draw against a plain call. After the warm-up a companion starts afresh as the
    chain's follower, in a second row of the state, until the two meet. Where nothing can change
    between steps, `next_drawn_ahead` takes its place.

    Attributes:
        is_cleared: Whether the user has said, since the last step, that the data have changed.
    """

    def __init__(
        self,
        problem: Problem,
        options: KernelOptions,
        warmup_steps: int,
        num_ahead: int | None,
        form: SampleForm,
        progress: Progress,
    ) -> None:
        self._problem = problem
        self._options = options
        self._is_quiet = progress.is_quiet
        self.tally = Tally(warmup_steps)
        self._generator = problem.generator(Stream.SHARD)
        position = first_position(problem, self._generator)
        goal = Goal(chain=ChainGoal(warmup_steps, position, num_ahead))
        tuned = problem.limits.until_it_agrees(lambda: tune(problem, options, goal, progress))
        self.settings = tuned.settings
        self._typical_meeting_time = tuned.meeting_time

        pool = self.settings.starts
        self._chart = self.settings.chart_of(problem)
        if pool is not None and options.adapt_step_size:
            # The tuned step size suits the typical set, and might never leave a far start.
            nearest = (pool - position).norm(dim=1).argmin()
            position = pool[nearest, None]
        position = self._chart.from_own(position)

        potential = self._chart.potential
        num_calls = (warmup_steps + _USUAL_NUM_SAMPLES) * (self.settings.num_steps + 1)
        potential.batched.chooser.expect(num_calls, num_rows=1)
        self._form = form._replace(density=potential.density)
        typical_points = problem.probes if pool is None else self._chart.from_own(pool)
        self._transition = problem.limits.until_it_agrees(
            lambda: self._audited_transition(options.algorithm, typical_points)
        )
        self._watcher = DataWatcher(potential, typical_points)

        self._state: State = self._transition.dynamics.state_at(position)
        self._pairing = Pairing.alone(1, self._generator)
        _, self._sample = self._form.visit(position[0])
        self.is_cleared = False
        self._ahead: Iterator[Drawn] | None = None

    def _audited_transition(self, algorithm: Algorithm, points: Tensor) -> Transition:
        """Return the chain's transition, or raise `Disagreement` if a fused step of it is wrong.

        A short pilot never runs those steps, and a draw shows only its potential.
        """
        level = fusion.for_short_run(self._problem, algorithm.move)
        transition = self.settings.transition(algorithm, self._chart.potential, level)
        for step in transition.dynamics.fused_steps:
            step.audit(points)
        return transition

    @property
    def sample(self) -> Any:
        """A copy of the latest sample."""
        return map_tensors(torch.clone, self._sample)

    def potential_and_gradient(self) -> tuple[Tensor, Any]:
        """Return the potential and its gradient at the latest sample.

        As in Pyro, both are for the model's own unconstrained space.
        """
        density = self._problem.density
        with exact_arithmetic(density.device):
            self._catch_up()
            position = self._chart.to_own(self._state.position[:1])
            value, gradient = density.plain(position)
        return value[0], density.layout.unflatten(gradient[0])

    def next_drawn_ahead(self, num_samples: int) -> Any:
        """Return what the next step would, in a run of so many samples that nobody watches."""
        if self.tally.time < self.tally.warmup_steps:
            self.tally.time += 1  # the driver drops these, and the chains take their own burn-in
            return self._sample
        if self._ahead is None:
            self._ahead = self._draws_ahead(num_samples)
        self._sample, acceptance, is_divergent = next(self._ahead)
        self._sample = self._form.unconstrained_for_driver(self._sample)
        self.tally.count(acceptance, is_divergent)
        return self._sample

    def _draws_ahead(self, num_samples: int) -> Iterator[Drawn]:
        start = self._state.position[:1]
        # Without a pilot that chose the step size, it is exactly the chain that was asked for.
        is_tuned = self._options.adapt_step_size and self.settings.starts is not None
        blocks = plan_blocks(
            min(num_samples, max(1, _BYTES_AHEAD // start.nbytes)),
            self.tally.warmup_steps,
            self._typical_meeting_time if is_tuned else None,
            dimension=start.shape[1] if self._options.tunes_length else None,
            may_share=is_tuned and self._chart.potential.path != "loop",
        )
        run = RunAhead(
            self._problem, self._options, self.settings, blocks, num_samples, self._generator
        )
        return run.draws(start, self.tally, self._is_quiet)

    def _catch_up(self) -> None:
        """Go to the latest sample that was drawn ahead, as after an interrupted run."""
        if self._ahead is not None:
            self._ahead = None
            position = self._form.position_of(self._sample, draw_seed(self._generator))
            self._state = self._transition.dynamics.state_at(position[None])

    def step(self, sample: Any) -> Any:
        """Take one step from `sample`, which need not be the latest one, and return the next."""
        with exact_arithmetic(self._problem.device):
            self._catch_up()
            self._watcher.before_step(self._state.position[:1], self.is_cleared)
            self._refresh(self.is_cleared)
            self.is_cleared = False
            self._move_to(sample)
            if self.tally.time == self.tally.warmup_steps:
                self._add_companion()
            info = self._confirmed_step()
            while info is None:
                self._watcher.note_change()
                self._refresh(is_changed=True)
                self._move_to(sample)
                info = self._confirmed_step()
            self._count(info)
        return self.sample

    def _refresh(self, is_changed: bool) -> None:
        """Evaluate the state again, since new data can change its potential and its sample."""
        old = self._state
        self._state = self._transition.dynamics.state_at(self._state.position)
        if is_changed or not torch.equal(old.potential, self._state.potential):
            _, self._sample = self._form.visit(self._state.position[0])
            is_plain = self._chart.potential.path == "loop"
            if is_plain and not old.potential.allclose(self._state.potential):
                self._watcher.note_change()

    def _move_to(self, sample: Any) -> None:
        """Go to `sample` if it is not the latest one, and start afresh if it has no density."""
        layout = Layout.of(self._sample)
        latest = layout.flatten(self._sample)
        given = layout.flatten(sample).to(latest)
        if not torch.equal(given, latest):
            position = self._form.position_of(sample, draw_seed(self._generator))
            self._state = self._transition.dynamics.state_at(position[None])
            self._pairing = Pairing.alone(1, self._generator)
        if not self._state.potential[0].isfinite():
            # No trajectory leaves such a point, whereas Pyro accepts any proposal from it.
            self._state = fresh_state(self._problem, self._chart, self._transition, self._generator)
            self._pairing = Pairing.alone(1, self._generator)

    def _confirmed_step(self) -> Info | None:
        """Take a step and return its `Info`, if a plain call confirms the potential at its end.

        If the plain call contradicts the fast path, stay in place and return None.
        """
        state, info = self._transition(self._state, self._pairing)
        potential, sample = self._form.visit(state.position[0])
        if not self._watcher.confirms(state.take(slice(1)), potential):
            return None
        self._state = state
        self._sample = sample
        return info

    def _count(self, info: Info) -> None:
        """Add a step to the diagnostics, and drop the companion if it has met the chain."""
        self.tally.count(float(info.acceptance[0]), bool(info.is_divergent[0]))
        if not self._pairing.has_followers:
            return
        own_position, companion_position = self._state.position
        if torch.equal(own_position, companion_position):
            self.tally.meeting_time = self.tally.time - self.tally.warmup_steps
            self._state = self._state.take(slice(1))
            self._pairing = Pairing.alone(1, self._generator)

    def _add_companion(self) -> None:
        companion = companion_state(
            self._problem, self._options, self._chart, self._transition, self._generator
        )
        self._state = self._state.followed_by(companion)
        leader = self._state.position.new_zeros(1, dtype=torch.long)
        self._pairing = self._pairing._replace(leaders=leader)

    @property
    def acceptance_rate(self) -> float:
        return self.tally.acceptance_rate

    def diagnostics(self) -> dict[str, Any]:
        return self.tally.diagnostics()


class StillChain:
    """Stands in for `Chain` if a model has nothing to move. As in Pyro, its samples are empty."""

    acceptance_rate = 1.0
    is_cleared = False

    @property
    def sample(self) -> dict[str, Tensor]:
        return {}

    def potential_and_gradient(self) -> tuple[None, dict[str, Tensor]]:
        return None, {}

    def step(self, sample: Any) -> dict[str, Tensor]:
        return {}

    def next_drawn_ahead(self, num_samples: int) -> dict[str, Tensor]:
        return {}

    def diagnostics(self) -> dict[str, Any]:
        return {"divergences": [], "acceptance rate": 1.0, "companion met": True, "meeting time": 0}

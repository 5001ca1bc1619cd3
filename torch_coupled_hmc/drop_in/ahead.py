"""Draw samples ahead of `pyro.infer.MCMC`, where none of the user's code runs between its steps."""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from .. import fusion
from ..compiler import Auditor
from ..dynamics.leapfrog import State
from ..estimation.pairs import Step
from ..global_state import exact_arithmetic
from ..problem.problem import Problem
from ..progress import Progress
from ..transitions.records import Info, Pairing
from ..transitions.transition import Transition
from ..tuning.options import KernelOptions
from ..tuning.settings import Settings
from .blocks import Blocks
from .starting import companion_state
from .tally import Tally

# Arbitrary. A companion is given so many draws to meet, however short the first block is.
_COMPANION_PATIENCE = 1000


class Drawn(NamedTuple):
    """One sample, with what the step that led to it reported."""

    sample: Any
    acceptance: float
    is_divergent: bool


class _Chains(NamedTuple):
    """The positions of the chains, then of the companion until it has met the first of them."""

    position: Tensor
    num_steps: int = 0  # since the burn-in
    meeting_time: int | None = None


class RunAhead:
    """Runs a batch of chains in rounds. A round is audited before any of its draws is given out."""

    def __init__(
        self,
        problem: Problem,
        options: KernelOptions,
        settings: Settings,
        blocks: Blocks,
        num_samples: int,
        generator: Generator,
    ) -> None:
        self._problem = problem
        self._options = options
        self._settings = settings
        self._chart = settings.chart_of(problem)
        self._blocks = blocks
        self._num_samples = num_samples
        self._generator = generator

    def draws(self, start: Tensor, tally: Tally, is_quiet: bool) -> Iterator[Drawn]:
        """Yield the draws, and note the companion's meeting. One chain would begin at `start`."""
        problem = self._problem
        chains = _Chains(self._starts(start))
        while True:
            with exact_arithmetic(problem.device), Progress(is_quiet, leaves=False) as progress:
                work = functools.partial(self._round, chains, progress)
                chains, samples, info = problem.limits.until_it_agrees(work)
            if chains.meeting_time is not None:
                tally.meeting_time = math.ceil(chains.meeting_time / self._blocks.steps_per_draw)
            sites: Any = problem.sample.layout.unflatten(samples)
            reports = zip(info.acceptance.tolist(), info.is_divergent.tolist())
            for row, report in enumerate(reports):
                yield Drawn({name: values[row] for name, values in sites.items()}, *report)

    def _starts(self, start: Tensor) -> Tensor:
        count = self._blocks.num_chains
        pool = self._settings.starts
        if pool is None or not self._blocks.starts_apart:
            return start.repeat(count, 1)
        order = torch.randperm(len(pool), generator=self._generator, device=pool.device)
        return self._chart.from_own(pool[order.repeat(1 + count // len(pool))[:count]])

    def _round(self, chains: _Chains, progress: Progress) -> tuple[_Chains, Tensor, Info]:
        """Return the chains after one block each, and the blocks' flat samples and reports."""
        blocks = self._blocks
        is_first = chains.num_steps == 0
        burn_in = blocks.burn_in if is_first else 0
        num_steps = blocks.length * blocks.steps_per_draw
        transition, step, auditor = self._prepare(burn_in + num_steps)
        state = transition.dynamics.state_at(chains.position)
        progress.phase("Sampling ahead", burn_in + num_steps, is_predictable=True)

        auditor.is_in_burn_in = True
        for time in range(burn_in):
            state, _ = step(state, self._pairing(state, blocks.num_chains, burn_in - time))
            progress.show(time + 1)
        auditor.is_in_burn_in = False
        if is_first:
            companion = companion_state(
                self._problem, self._options, self._chart, transition, self._generator
            )
            state = state.followed_by(companion)

        meeting_time = chains.meeting_time
        positions = []
        infos = []
        for time in range(1, num_steps + 1):
            state, info = step(state, self._pairing(state, blocks.num_chains, num_steps + 1 - time))
            infos.append(Info(info.acceptance, info.is_divergent))
            if time % blocks.steps_per_draw == 0:
                positions.append(state.position)
            if meeting_time is None and _has_met(state):
                meeting_time = chains.num_steps + time
                state = state.take(slice(blocks.num_chains))
            progress.show(burn_in + time)

        after = _Chains(state.position, chains.num_steps + num_steps, meeting_time)
        num_drawn = blocks.num_chains * after.num_steps // blocks.steps_per_draw
        if meeting_time is None and num_drawn >= self._num_samples:
            after = after._replace(
                meeting_time=self._later_meeting_time(step, state, after.num_steps)
            )
        samples = self._problem.sample(self._chart.to_own(self._in_blocks(positions)))
        auditor.check()
        return after, samples, self._by_draw(infos)

    def _in_blocks(self, by_time: list[Tensor]) -> Tensor:
        """Return all of the first chain's values, then all of the second's, and so on."""
        return torch.stack([rows[: self._blocks.num_chains] for rows in by_time], 1).flatten(0, 1)

    def _by_draw(self, infos: list[Info]) -> Info:
        """Return the reports of the steps, joined for each draw that they led to."""
        shape = -1, self._blocks.steps_per_draw
        acceptance = self._in_blocks([info.acceptance for info in infos]).view(shape)
        is_divergent = self._in_blocks([info.is_divergent for info in infos]).view(shape)
        return Info(acceptance.mean(1), is_divergent.any(1))

    def _prepare(self, num_transitions: int) -> tuple[Transition, Step, Auditor]:
        """Return the transition and its audited form, on the fastest path that is still allowed."""
        problem = self._problem
        algorithm = self._options.algorithm
        potential = self._chart.potential
        level = fusion.for_short_run(problem, algorithm.move)
        if potential.batched.is_in_lanes:  # which compile a transition in no time
            length = self._settings.steps_of(algorithm.move)
            sizes = [self._blocks.num_chains]
            level = fusion.for_many_steps(
                problem, algorithm.move, potential, length, num_transitions, sizes
            )
        transition = self._settings.transition(algorithm, potential, level)
        auditor = self._chart.new_auditor([problem.sample.batched])
        step, auditor.steps = fusion.step_at(level, transition)
        return transition, auditor.watching(step), auditor

    def _pairing(self, state: State, num_chains: int, num_certain: int) -> Pairing:
        """Any row after the chains is the companion, which follows the first."""
        leaders = state.position.new_zeros(len(state.position) - num_chains, dtype=torch.long)
        return Pairing(num_chains, leaders, self._generator, 1 if len(leaders) else num_certain)

    def _later_meeting_time(self, step: Step, state: State, time: int) -> int | None:
        """Let the first chain and its companion go on, with no draws kept, until they meet."""
        state = state.take(slice(1)).followed_by(state.take(slice(-1, None)))
        for later in range(
            time, min(_COMPANION_PATIENCE, self._num_samples) * self._blocks.steps_per_draw
        ):
            state, _ = step(state, self._pairing(state, 1, 1))
            if _has_met(state):
                return later + 1
        return None


def _has_met(state: State) -> bool:
    return torch.equal(state.position[0], state.position[-1])

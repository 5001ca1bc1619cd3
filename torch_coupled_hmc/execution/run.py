"""The course of a run: prepare, tune, run the shards, judge the outcome."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torch import Tensor

from ..estimation.collection import Estimates, merge
from ..estimation.estimator import Window
from ..exceptions import ChainsDidNotMeet
from ..progress import Progress
from ..randomness import Stream
from ..results.reliability import doubts_about_joining
from ..results.result import Result
from ..tuning.pilot import Pilot
from ..tuning.settings import Request, Settings
from . import format1, planning
from .checkpoints import Checkpoints, Tuning
from .dispatch import run_shards
from .origin import describe, first_difference, origin_of
from .problem import Outcome, Problem
from .shards import Shard, Task

DEFAULT_MAX_STEPS, _PILOT_MAX_STEPS, _HOPELESS_MAX_STEPS = 10_000, 2_000, 100
_DOUBT_OF_EARLIER_PAIRS = (
    "The earlier pairs ran on a fast path that the added ones found to be wrong in places. Run "
    "afresh, with as many pairs as both together."
)


def _usual_horizon(burn_in: int) -> int:
    """Ten burn-ins make their cost small. Where they are long, five keep the wait bearable."""
    return max(5 * burn_in, min(10 * burn_in, 300))


@dataclass(frozen=True)
class Options:
    """The driver's keywords, checked."""

    num_pairs: int
    k: int | None
    m: int | None
    lag: int | None
    max_steps: int | None
    settings: Settings | None
    estimator: str | None
    shard_size: int | None
    max_shard_bytes: int
    max_draw_bytes: int
    executor: Any
    checkpoint_dir: Path | None


class Run:
    """With `averages` it estimates E[h]; without, it only waits for pairs to meet."""

    def __init__(
        self,
        problem: Problem,
        request: Request,
        options: Options,
        progress: Progress,
        averages: bool,
    ) -> None:
        self._problem, self._request, self._options = problem, request, options
        self._progress, self._averages = progress, averages
        self._size = problem.h.layout.size if averages else 0
        planning.check_results_fit(problem, options.num_pairs, self._size)
        planning.pairs_that_fit(
            problem, request.num_steps or 1, self._size, options.max_shard_bytes
        )
        self._checkpoints: Checkpoints | None = None

    def meeting_times(self) -> Tensor:
        settings = self._frozen_tuning().settings
        task = Task(settings, None, self._options.lag or 1, self._max_steps)
        return self._until_it_agrees(lambda: self._run(task, first_shard=0))[0].meeting_times

    def estimate(self) -> Result:
        settings, num_gradients, _ = self._frozen_tuning()

        def attempt() -> Result:
            usual = "trajectory" if planning.trajectory_pays(self._problem) else "point"
            return self._result(settings, self._options.estimator or usual, num_gradients, None)

        return self._until_it_agrees(attempt)

    def extend(self, earlier: Result) -> Result:
        problem, origin = self._problem, dict(earlier._origin)
        problem.impose(origin.pop("limits", {}))
        difference = first_difference(origin, problem, averages=True)
        if difference is None and format1.is_signature(origin["h"]):
            is_alike = earlier._layout == problem.h.layout
            if not (is_alike and format1.h_matches(problem, earlier._estimates.measure)):
                difference = "h"
        if difference is not None:
            raise ValueError(
                f"This result belongs to another run: its {difference} differs. Extend it with a "
                "sampler and arguments like those that made it."
            )
        limits = dict(problem.limits)
        self._open_checkpoints(extends=[earlier.num_pairs, earlier.settings, earlier.estimator])
        settings = earlier.settings.moved_like(problem.target.probes)

        def attempt() -> Result:
            doubts = settings.warnings + (_DOUBT_OF_EARLIER_PAIRS,) * (problem.limits != limits)
            current = replace(settings, warnings=doubts)
            return self._result(current, earlier.estimator, earlier.num_pilot_gradients, earlier)

        return self._until_it_agrees(attempt)

    def _until_it_agrees(self, work: Callable[[], Outcome]) -> Outcome:
        discard = self._checkpoints.discard_shards if self._checkpoints else None
        return self._problem.until_it_agrees(work, discard)

    @property
    def _max_steps(self) -> int:
        return self._options.max_steps or DEFAULT_MAX_STEPS

    def _open_checkpoints(self, extends: list[Any] | None = None) -> None:
        options = self._options
        if options.checkpoint_dir is None:
            return
        # Where shards run, and how long a pair may take, do not change a finished shard.
        bearing = replace(options, max_steps=None, executor=None, checkpoint_dir=None)
        choices = {"seed": self._problem.recipe.seed, "tuning": describe(self._request)}
        choices |= {"extends": describe(extends)} | describe(bearing)[1]
        self._checkpoints = Checkpoints(
            options.checkpoint_dir, self._problem, self._averages, choices
        )

    def _frozen_tuning(self) -> Tuning:
        self._open_checkpoints()
        checkpoints, potential = self._checkpoints, self._problem.potential
        tuning = checkpoints and checkpoints.load_tuning()
        if not tuning:
            settings = self._until_it_agrees(self._tune)
            self._announce(settings, self._options.num_pairs)
            tuning = Tuning(settings, potential.num_gradients, potential.path == "compiled")
            if checkpoints is not None and not checkpoints.save_tuning(tuning):
                tuning = checkpoints.load_tuning() or tuning
        if tuning.is_compiled:
            potential.batched.compile()
        return tuning

    def _announce(self, settings: Settings, num_pairs: int) -> None:
        """Let the potential compile now, if at all, so that all shards take the same path."""
        sizes = self._shard_sizes(settings, num_pairs)
        num_transitions = settings.m if self._averages and settings.m is not None else 50
        num_calls = len(sizes) * num_transitions * (settings.num_steps + 1)
        self._progress.phase("Preparing", 1)
        self._problem.potential.expect(num_calls, sizes[0], planning.fuses_steps(self._problem))

    def _tune(self) -> Settings:
        problem, options = self._problem, self._options
        pilot = Pilot(
            problem.recipe.algorithm,
            self._request,
            problem.target,
            problem.potential,
            problem.generator(Stream.PILOT),
            self._progress,
            num_chains=min(max(options.num_pairs, 32), 128),
        )
        has_init = problem.recipe.init is not None
        if options.settings is None:
            settings = pilot.settings(needs_starts=not has_init)
        else:
            settings = options.settings.moved_like(problem.target.probes)
        if has_init:
            settings = replace(settings, starts=None)
        if not self._averages:
            pilot.auditor.check()
            return settings
        k, m, lag = (
            getattr(settings, name) if getattr(options, name) is None else getattr(options, name)
            for name in Window._fields
        )
        if None in (k, m, lag):
            max_steps = options.max_steps or (
                _HOPELESS_MAX_STEPS if pilot.is_hopeless else _PILOT_MAX_STEPS
            )
            times = pilot.meeting_times(settings, max_steps)
            if times.isinf().any():
                pilot.auditor.check()
                raise self._failure(
                    times, max_steps, settings, None, problem.potential.num_gradients
                )
            usual = math.ceil(times.quantile(0.99))
            k = k if k is not None else usual if m is None else min(usual, m // 2)
            m = m if m is not None else _usual_horizon(max(k, usual))
            lag = lag or usual
        pilot.auditor.check(problem.h.batched)
        if k > m:
            raise ValueError(f"k = {k} exceeds m = {m}, one of them from settings. Give both.")
        return replace(settings, k=k, m=m, lag=lag)

    def _shard_sizes(self, settings: Settings, num_pairs: int, first: int = 0) -> list[int]:
        problem, options = self._problem, self._options
        fitting = planning.pairs_that_fit(
            problem, settings.num_steps, self._size, options.max_shard_bytes
        )
        kinds = [problem.device.type, "loop"][:: -1 if problem.potential.path == "loop" else 1]
        usual, other = (
            planning.shard_sizes(kind, num_pairs, options.shard_size, fitting) for kind in kinds
        )
        # The release that began the run may have taken another path.
        holds = self._checkpoints.holds if self._checkpoints else lambda _: False
        is_begun = [
            any(holds(Shard(*x)) for x in enumerate(each, first)) for each in (usual, other)
        ]
        return other if is_begun == [False, True] else usual

    def _run(self, task: Task, first_shard: int) -> tuple[Estimates, int]:
        sizes = self._shard_sizes(task.settings, self._options.num_pairs, first_shard)
        shards = [Shard(number, size) for number, size in enumerate(sizes, first_shard)]
        estimates = run_shards(
            self._problem, task, shards, self._options.executor, self._checkpoints, self._progress
        )
        return estimates, first_shard + len(shards)

    def _result(
        self, settings: Settings, estimator: str, num_pilot_gradients: int, earlier: Result | None
    ) -> Result:
        problem, options = self._problem, self._options
        assert settings.k is not None and settings.m is not None and settings.lag is not None
        window = Window(settings.k, settings.m, settings.lag)
        draw_bytes = options.max_draw_bytes / options.num_pairs
        if earlier is not None:
            self._announce(settings, options.num_pairs)
            kept = earlier._estimates.measure
            used = options.max_draw_bytes if kept is None else kept.num_bytes
            draw_bytes = max(0, options.max_draw_bytes - used) / options.num_pairs
        averaging = planning.plan_averaging(
            problem, settings, window, estimator == "trajectory", draw_bytes
        )
        sizes = self._shard_sizes(settings, options.num_pairs)
        compiles_stages = planning.stages_pay(problem, settings, sizes)
        task = Task(settings, averaging, window.lag, self._max_steps, compiles_stages)
        estimates, num_shards = self._run(task, 0 if earlier is None else earlier._num_shards)
        if earlier is not None:
            before = earlier._estimates.to(problem.device)
            doubts = doubts_about_joining(before.replicates, estimates.replicates, problem.h.layout)
            estimates = merge([before, estimates._replace(doubts=[*estimates.doubts, *doubts])])
        times = estimates.meeting_times
        if times.isinf().any():
            replicates = problem.h.layout.unflatten(estimates.replicates.to(times))
            spent = estimates.num_gradients + num_pilot_gradients
            raise self._failure(times, self._max_steps, settings, replicates, spent)
        has_points = estimates.measure is not None
        return Result(
            estimates,
            problem.h.layout,
            (problem.constrain if has_points else problem.h).layout,
            origin_of(problem, True, settings.starts) | {"limits": dict(problem.limits)},
            num_shards,
            settings,
            problem.recipe.seed,
            estimator,
            problem.potential.path,
            *window,
            num_pilot_gradients,
        )

    def _failure(
        self, times: Tensor, max_steps: int, settings: Settings, replicates: Any, spent: int
    ) -> ChainsDidNotMeet:
        is_met = times.isfinite()
        if self._request.adapt_step_size and self._request.adapts_metric:
            remedy = "reparameterise the model, and check that it is proper and has one mode"
        else:
            remedy = "change step_size and num_steps, or leave them and the metric to the pilot"
        slowest = (
            f" The slowest of the others met at step {times[is_met].max():.0f}."
            if is_met.any()
            else ""
        )
        # A known cause takes the place of general advice.
        causes = " ".join([self._problem.potential.flaw, *settings.warnings]).strip()
        message = (
            f"{int((~is_met).sum())} of {len(times)} {'pilot ' * (replicates is None)}pairs had "
            f"not met after max_steps = {max_steps} coupled steps, and leaving them out would bias "
            f"the mean.{slowest} {causes or f'Raise max_steps, or {remedy}.'}"
        )
        return ChainsDidNotMeet(message, times, replicates, settings, spent)

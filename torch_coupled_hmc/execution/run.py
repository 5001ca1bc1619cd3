"""The course of a run: tune, plan, run the shards, and judge the outcome."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from .. import fusion
from ..compiler import scratch_bytes
from ..estimation.collection import Estimates, merge
from ..estimation.estimator import RunLength
from ..exceptions import ChainsDidNotMeet
from ..potentials.rounding import doubts_about_narrowing
from ..problem.limits import Outcome
from ..problem.problem import Problem
from ..progress import Progress
from ..results import origin_keys
from ..results.result import Result, contents_of
from ..results.run_warnings import doubts_about_joining
from ..tuning.findings import did_not_meet
from ..tuning.options import KernelOptions
from ..tuning.pilot import tune, tune_from
from ..tuning.rechecking import Anchors
from ..tuning.records import Tuned
from ..tuning.settings import Settings
from ..tuning.steps_needed import estimator_for
from ..tuning.thresholds import DEFAULT_NUM_PAIRS
from . import capacity, format1, planning
from .checkpoints import Checkpoints, FrozenTuning
from .dispatch import run_shards
from .inheritance import Inheritance, goal_after
from .looking_out import typical_points, with_outlook
from .options import DEFAULT_MAX_STEPS, SamplerOptions
from .ordinary_chains import add_draws
from .origin import arguments_of, describe, described_fields, first_difference, origin_of
from .shards import Shard, Task

# The name by which pickles of earlier releases know it.
Options = SamplerOptions

# Arbitrary. The transitions that are announced for pairs which only have to meet.
_USUAL_MEETING_TIME = 50
# Arbitrary. The lag is about the meeting time of a slow pair, and the slowest may take so many.
_MAX_STEPS_IN_LAGS = 30
# Arbitrary. Whoever refits once is likely to do so many times.
_USUAL_NUM_REFITS = 50
_DOUBT_OF_EARLIER_PAIRS = (
    "The earlier pairs ran on a fast path that the added ones found to be wrong in places. Run "
    "afresh, with as many pairs as both together."
)


class Run:
    """With `averages` it estimates E[h]; without, it only waits for pairs to meet."""

    def __init__(
        self,
        problem: Problem,
        kernel: KernelOptions,
        options: SamplerOptions,
        progress: Progress,
        averages: bool,
    ) -> None:
        self._problem = problem
        self._kernel = kernel
        self._move = kernel.algorithm.move
        self._options = options
        self.progress = progress
        self._averages = averages
        self._size = problem.h.layout.size if averages else 0
        self._checkpoints: Checkpoints | None = None
        self._checks_rounding = True
        # What cannot fit in memory is refused before the pilot.
        num_pairs = options.num_pairs or DEFAULT_NUM_PAIRS
        capacity.check_results_fit(problem.device, num_pairs, self._size)
        self._bytes_per_pair(kernel.num_steps or 1)

    def meeting_times(self) -> Tensor:
        """Return one for each pair."""
        tuning = self._frozen_tuning()

        def attempt() -> Estimates:
            task = Task(
                algorithm=self._kernel.algorithm,
                settings=tuning.settings,
                lag=self._options.lag or 1,
                max_steps=self._max_steps(tuning.settings),
                fusion=fusion.for_run(self._problem, self._move),
                max_scratch_bytes=scratch_bytes(),
            )
            return self._run(task, self._shards(tuning, first=0))

        return self._until_it_agrees(attempt).meeting_times

    def estimate(self) -> Result:
        """Return the result of a fresh run, or of one that its checkpoints resume."""
        return self._estimate(self._frozen_tuning())

    def extend(self, earlier: Result) -> Result:
        """Return the pairs of `earlier`, and the options' number more under the same tuning."""
        problem = self._problem
        problem.limits.impose(contents_of(earlier).origin.get(origin_keys.LIMITS, {}))
        self._check_belongs(earlier)
        limits = dict(problem.limits.by_role)
        self._open_checkpoints(extends=[earlier.num_pairs, earlier.settings, earlier.estimator])
        settings = earlier.settings.moved_like(problem.probes)
        assert self._options.num_pairs is not None
        tuning = FrozenTuning(settings, self._options.num_pairs, earlier.num_pilot_gradients)

        def attempt() -> Result:
            current = tuning
            if problem.limits.by_role != limits:
                doubts = (*settings.warnings, _DOUBT_OF_EARLIER_PAIRS)
                current = tuning._replace(settings=replace(settings, warnings=doubts))
            self._announce(current)
            anchors = contents_of(earlier).origin.get(origin_keys.ANCHORS)
            return self._result(current, earlier.estimator, earlier, anchors)

        return self._until_it_agrees(attempt)

    def refit(self, earlier: Result) -> Result:
        """Return a result under the tuning of `earlier`, or raise `Outdated` if that is unfit."""
        problem = self._problem
        settings, anchors = Inheritance.of(earlier, problem)
        goal = goal_after(earlier, self._options)
        tuning = self._frozen(
            lambda: tune_from(problem, self._kernel, goal, self.progress, settings, anchors)
        )
        self._checks_rounding = not problem.is_reused or bool(contents_of(earlier).estimates.doubts)
        return self._estimate(tuning, anchors)

    def _estimate(self, tuning: FrozenTuning, anchors: Anchors | None = None) -> Result:
        def attempt() -> Result:
            estimator = estimator_for(self._problem, self._move, self._options.estimator)
            return self._result(tuning, estimator, earlier=None, anchors=anchors)

        return self._until_it_agrees(attempt)

    def _check_belongs(self, earlier: Result) -> None:
        problem = self._problem
        contents = contents_of(earlier)
        ignored = origin_keys.NOTES
        origin = {key: part for key, part in contents.origin.items() if key not in ignored}
        difference = first_difference(origin, problem, True, self._described_kernel())
        if difference is None and format1.is_signature(origin[origin_keys.H]):
            has_shape = contents.layout == problem.h.layout
            if not (has_shape and format1.h_matches(problem, contents.estimates.measure)):
                difference = origin_keys.H
        if difference is not None:
            raise ValueError(
                f"This result belongs to another run: its {origin_keys.in_words(difference)} "
                "differs. Extend it with a sampler and arguments like those that made it."
            )

    def _until_it_agrees(self, work: Callable[[], Outcome]) -> Outcome:
        discard = None if self._checkpoints is None else self._checkpoints.discard_shards
        try:
            return self._problem.limits.until_it_agrees(work, discard)
        except ChainsDidNotMeet as error:
            max_bytes = self._options.max_draw_bytes
            add_draws(error, self._problem, self._kernel.algorithm, max_bytes, self.progress)
            raise

    def _max_steps(self, settings: Settings) -> int:
        """Return the user's limit, or else one that allows for pairs which the pilot found slow."""
        allowed = _MAX_STEPS_IN_LAGS * (settings.lag or 0)
        return self._options.max_steps or max(DEFAULT_MAX_STEPS, allowed)

    def _described_kernel(self) -> dict[str, Any]:
        return {origin_keys.KERNEL: describe(self._kernel.algorithm)}

    def _open_checkpoints(self, extends: list[Any] | None = None) -> None:
        directory = self._options.checkpoint_dir
        if directory is None:
            return
        kernel_options = described_fields(self._kernel)
        del kernel_options["algorithm"]
        # Where shards run, and how long a pair may take, do not change a finished shard.
        bearing = replace(self._options, max_steps=None, executor=None, checkpoint_dir=None)
        choices = {
            origin_keys.SEED: self._problem.recipe.seed,
            **self._described_kernel(),
            origin_keys.KERNEL_OPTIONS: kernel_options,
            origin_keys.EXTENDS: describe(extends),
            **described_fields(bearing),
        }
        self._checkpoints = Checkpoints(directory, self._problem, self._averages, choices)

    def _frozen_tuning(self) -> FrozenTuning:
        """Return the checkpoints' tuning, or else the pilot's, with the potential on its path."""
        self._open_checkpoints()
        tuning = self._stored_tuning()
        if tuning is None:
            tuning = self._new_tuning()
            if self._checkpoints is not None and not self._checkpoints.save_tuning(tuning):
                tuning = self._stored_tuning() or tuning
        if tuning.is_compiled:
            tuning.settings.chart_of(self._problem).potential.batched.chooser.compile()
        return tuning

    def _stored_tuning(self) -> FrozenTuning | None:
        if self._checkpoints is None:
            return None
        return self._checkpoints.load_tuning(self._options.num_pairs or DEFAULT_NUM_PAIRS)

    def _new_tuning(self) -> FrozenTuning:
        goal = self._options.goal(self._averages)
        return self._frozen(lambda: tune(self._problem, self._kernel, goal, self.progress))

    def _frozen(self, pilot: Callable[[], Tuned]) -> FrozenTuning:
        problem = self._problem
        settings, num_pairs, _ = self._until_it_agrees(pilot)
        assert num_pairs is not None
        capacity.check_results_fit(problem.device, num_pairs, self._size)
        if self._averages:
            capacity.check_precision(self._options.precision, num_pairs, settings.m)
            capacity.check_length(settings.k, settings.m, settings.lag, num_pairs)
        tuning = FrozenTuning(settings, num_pairs, problem.num_gradients)
        self._announce(tuning)
        return tuning._replace(is_compiled=settings.chart_of(problem).potential.path == "compiled")

    def _announce(self, tuning: FrozenTuning) -> None:
        """Let the potential compile now, if at all, so that all shards take the same path."""
        settings = tuning.settings
        shards = self._shards(tuning, first=0)
        num_transitions = _USUAL_MEETING_TIME
        if self._averages and settings.m is not None:
            num_transitions = settings.m
        num_calls = len(shards) * num_transitions * (settings.num_steps + 1)
        potential = settings.chart_of(self._problem).potential
        if potential.path == "traced":
            self.progress.phase("Preparing", 1)
        fuses_leapfrog = fusion.may_fuse(self._problem, self._move)
        potential.batched.chooser.expect(num_calls, shards[0].size, fuses_leapfrog)

    def _bytes_per_pair(self, num_steps: int) -> int:
        num_points = self._move.points_held(num_steps)
        max_bytes = self._options.max_shard_bytes
        return planning.bytes_per_pair(self._problem, num_points, self._size, max_bytes)

    def _shards(self, tuning: FrozenTuning, first: int) -> list[Shard]:
        """Return the shards, numbered from `first`."""
        problem = self._problem
        options = self._options
        per_pair = self._bytes_per_pair(tuning.settings.steps_of(self._move))

        def shards_for(is_loop: bool, scratch: int) -> list[Shard]:
            most = max(1, (options.max_shard_bytes - scratch) // per_pair)
            sizes = planning.shard_sizes(
                problem.device, is_loop, tuning.num_pairs, options.shard_size, most
            )
            return [Shard(number, size) for number, size in enumerate(sizes, first)]

        is_loop = problem.potential.path == "loop"
        scratch = planning.scratch_needed(problem, options.max_shard_bytes)
        usual = shards_for(is_loop, scratch)
        if options.executor is None:
            capacity.check_shard_fits(problem.device, usual[0].size * per_pair)
        if self._checkpoints is None:
            return usual
        # The release that began the run may have taken another path, or set no scratch aside.
        plans = [usual, shards_for(is_loop, 0), shards_for(not is_loop, 0)]
        return next(filter(self._checkpoints.holds_any, plans), usual)

    def _run(self, task: Task, shards: list[Shard]) -> Estimates:
        executor = self._options.executor
        return run_shards(self._problem, task, shards, executor, self._checkpoints, self.progress)

    def _result(
        self,
        tuning: FrozenTuning,
        estimator: str,
        earlier: Result | None,
        anchors: Anchors | None = None,
    ) -> Result:
        problem = self._problem
        settings = tuning.settings
        first_shard = 0 if earlier is None else contents_of(earlier).num_shards
        shards = self._shards(tuning, first_shard)
        draw_bytes = _draw_bytes_left(self._options.max_draw_bytes, earlier)
        task = self._averaging_task(settings, estimator, shards, draw_bytes)
        estimates = self._run(task, shards)
        if earlier is not None:
            estimates = self._joined(earlier, estimates)
        self._check_all_met(estimates, tuning)
        doubts = doubts_about_narrowing(problem.h, estimates.replicates, estimates.spreads)
        estimates = estimates._replace(doubts=list(dict.fromkeys([*estimates.doubts, *doubts])))

        origin = self._origin(settings, estimates)
        if anchors is not None:
            origin[origin_keys.ANCHORS] = list(anchors)
            del origin[origin_keys.STARTS]  # a refit starts from the settings' own points
        points = problem.h if estimates.measure is None else problem.constrain
        k, m, lag = _run_length_of(settings)
        return Result(
            _estimates=with_outlook(estimates, problem, settings),
            _layout=problem.h.layout,
            _point_layout=points.layout,
            _origin=origin,
            _num_shards=first_shard + len(shards),
            settings=settings,
            seed=problem.recipe.seed,
            estimator=estimator,
            path=settings.chart_of(problem).potential.path,
            k=k,
            m=m,
            lag=lag,
            num_pilot_gradients=tuning.num_gradients,
        )

    def _origin(self, settings: Settings, estimates: Estimates) -> dict[str, Any]:
        problem = self._problem
        origin = origin_of(problem, True, typical_points(estimates, problem, settings))
        origin |= self._described_kernel() | arguments_of(problem)
        origin[origin_keys.LIMITS] = dict(problem.limits.by_role)
        origin[origin_keys.PRECISION] = self._options.precision
        return origin

    def _averaging_task(
        self, settings: Settings, estimator: str, shards: list[Shard], draw_bytes: int
    ) -> Task:
        problem = self._problem
        run_length = _run_length_of(settings)
        sizes = [shard.size for shard in shards]
        num_steps = settings.steps_of(self._move)
        averaging, num_kept = planning.plan_averaging(
            problem, num_steps, run_length, estimator == "trajectory", sum(sizes), draw_bytes
        )
        potential = settings.chart_of(problem).potential
        num_transitions = run_length.m
        if problem.is_reused and potential.batched.is_in_lanes:
            # Whole transitions in lanes cannot keep their trajectories, and serve every refit.
            averaging = averaging._replace(keeps_trajectories=False)
            num_transitions *= _USUAL_NUM_REFITS
        return Task(
            algorithm=self._kernel.algorithm,
            settings=settings,
            lag=run_length.lag,
            max_steps=self._max_steps(settings),
            fusion=fusion.for_many_steps(
                problem, self._move, potential, num_steps, num_transitions, sizes
            ),
            max_scratch_bytes=scratch_bytes(),
            averaging=averaging,
            kept_by_shard=planning.kept_by_shard(shards, num_kept),
            checks_rounding=self._checks_rounding,
        )

    def _joined(self, earlier: Result, added: Estimates) -> Estimates:
        before = contents_of(earlier).estimates.to(self._problem.device)
        doubts = doubts_about_joining(before.replicates, added.replicates, self._problem.h.layout)
        return merge([before, added._replace(doubts=[*added.doubts, *doubts])])

    def _check_all_met(self, estimates: Estimates, tuning: FrozenTuning) -> None:
        times = estimates.meeting_times
        if times.isinf().any():
            raise did_not_meet(
                times,
                tuning.settings,
                self._kernel,
                num_steps=self._max_steps(tuning.settings),
                num_gradients=estimates.num_gradients + tuning.num_gradients,
                cause=self._problem.potential.flaw,
                replicates=self._problem.h.layout.unflatten(estimates.replicates.to(times)),
            )


def _run_length_of(settings: Settings) -> RunLength:
    assert settings.k is not None and settings.m is not None and settings.lag is not None
    return RunLength(settings.k, settings.m, settings.lag)


def _draw_bytes_left(max_draw_bytes: int, earlier: Result | None) -> int:
    """Return the memory for new draws. Only the first pairs keep any, so a gap leaves none."""
    if earlier is None:
        return max_draw_bytes
    kept = contents_of(earlier).estimates.measure
    if kept is None or kept.num_pairs < earlier.num_pairs:
        return 0
    return max(0, max_draw_bytes - kept.num_bytes)

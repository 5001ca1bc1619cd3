"""The pilot: explore, look for modes, fit the step size, and choose the rest by how pairs meet."""

import math
from collections.abc import Iterator
from dataclasses import replace

from torch import Generator, Tensor

from ..dynamics.leapfrog import State
from ..dynamics.metric import UnitMetric, moved_like
from ..estimation.estimator import Window
from ..estimation.pairs import LaggedPairs, Moment, Start
from ..potentials.auditor import Auditor
from ..potentials.chart import Chart
from ..potentials.precision import doubts_about_precision
from ..potentials.problem import Problem
from ..potentials.starts import PoolStarts, finite_starts
from ..progress import Progress
from ..randomness import Stream
from ..transitions.metropolis import Metropolis
from ..transitions.nuts import NoUTurn
from ..transitions.transition import Transition
from . import pilot_warnings
from .budget import Budget, Effort, that_fit
from .centring_fit import kink_noise
from .exploration import CRIPPLING_NOISE, NUM_STEPS_IF_FLAWED, Exploration, Explorer
from .mode_search import find_other_modes
from .modes import Landscape, survey
from .scales import fit_scales
from .search import MIN_TRIAL_STEPS, search
from .separation import explain_separation
from .settings import Request, Settings
from .sizing import size_for, steps_needed
from .trials import Trial

_MAX_STEPS, _MAX_STEPS_IF_HOPELESS = 2_000, 100
# In deviations of the widest coordinate. Metropolis pairs close up most in a quarter of a period.
_DURATION, _METROPOLIS_DURATION = 4.0, 1.5
# Where modes differ more in width, chains cross a wide one by jumping to a narrow one and back.
_MAX_WIDTH_AMONG_MODES = 3.0
_MIN_TRIAL_PAIRS, _FEWEST_TRIAL_PAIRS = 48, 16
_MAX_SIZING_CHAINS = 1024
_SMALL_SHARE = 0.25


def starter(
    problem: Problem, settings: Settings, transition: Transition, auditor: Auditor
) -> Start:
    chart, dynamics = auditor.chart, transition.dynamics
    pool = settings.starts
    starts = chart.starts(problem.starts) if pool is None else PoolStarts(chart.from_own(pool))

    def start(count: int, generator: Generator) -> State:
        position, value, gradient = finite_starts(starts, count, dynamics.potential, generator)
        auditor.see(position, value)
        return State(position, value, dynamics.metric.pull_back(gradient))

    return start


class Pilot:
    """`auditor` has seen all that the pilot did in its latest chart."""

    def __init__(
        self, problem: Problem, request: Request, progress: Progress, effort: Effort
    ) -> None:
        self._problem, self._request, self._progress = problem, request, progress
        self._move, self._generator = request.algorithm.move, problem.generator(Stream.PILOT)
        self._effort, self._budget = effort, Budget(problem, effort)
        self.auditor = Auditor(problem.own_chart)
        self._best_trial: Trial | None = None
        self._is_hopeless = False

    def untuned(self) -> Settings:
        """The kernel exactly as asked for, with Pyro's defaults for whatever was left out."""
        step_size = self._request.step_size or 1.0
        metric = moved_like(self._request.metric or UnitMetric(), self._problem.probes)
        num_steps = self._request.num_steps_for(step_size, 2 * math.pi)
        return Settings(step_size, num_steps, step_size, metric=metric)

    def settings_without_warm_up(self, position: Tensor) -> Settings:
        """Only a step size that works at one point, as Pyro finds when given no warm-up."""
        request, settings, period = self._request, self.untuned(), 2 * math.pi
        if not request.adapt_step_size:
            return settings
        potential, copies = self._problem.potential, position.repeat(8, 1)
        settings = fit_scales(
            potential, request, settings, period, 0, copies, self._generator, self._progress
        )
        return replace(settings, num_steps=request.num_steps_for(settings.step_size, period))

    def settings(self, needs_starts: bool) -> Settings:
        """Everything but k, m and lag. It has starts, unless there was no need to explore."""
        request, settings = self._request, self.untuned()
        tunes_length = not (request.fixes_length or isinstance(self._move, NoUTurn))
        if not (needs_starts or tunes_length or request.adapt_step_size or request.adapts_metric):
            return settings
        found, landscape, about_modes = self._explore()
        chart, pool, metric = found.chart, found.history.positions[-4:].flatten(0, 1), found.metric
        offsets, most_width = pool - pool[0], math.inf
        if landscape is not None:
            chart, jump, pool, offsets, metric, _ = landscape
            if jump.relabelling is not None or jump.num_modes > 1:
                settings = replace(settings, jump=jump)
                most_width = _MAX_WIDTH_AMONG_MODES if request.adapts_metric else math.inf
        self._watch(chart)
        own, noise = chart.to_own(pool), chart.potential.batched.rounding_noise(pool)
        if noise > CRIPPLING_NOISE and found.persistence > 0.5:
            found, self._is_hopeless = found._replace(is_hopeless=True), True
        coarse = doubts_about_precision(chart, pool, noise)
        doubts = pilot_warnings.most_telling(found, coarse, about_modes)
        if doubts:
            self.auditor.check()  # or they may be about the wrong function
            self._progress.warn(doubts)
        metric = metric if request.adapts_metric else settings.metric
        settings = replace(
            settings, metric=metric, starts=own, warnings=doubts, centring=chart.centring
        )

        if (chart.potential.flaw or found.is_hopeless) and tunes_length:
            request = replace(request, num_steps=min(NUM_STEPS_IF_FLAWED, request.max_num_steps))
        elif tunes_length:  # or even the smallest trial would take half of the budget
            affordable = max(32, self._budget.total // (4 * _FEWEST_TRIAL_PAIRS * MIN_TRIAL_STEPS))
            request = replace(request, max_num_steps=min(request.max_num_steps, affordable))
        width = min(_widest_deviation(metric.whiten(offsets)), most_width)
        if request.adapts_metric:  # part of the width is chance, and a long path parts a pair
            width = max(math.sqrt(width), 0.6 * width)
        duration = width * (
            _METROPOLIS_DURATION if isinstance(self._move, Metropolis) else _DURATION
        )
        if request.adapt_step_size:
            guess = found.step_size if request.adapts_metric else request.step_size or width / 4
            settings = fit_scales(
                chart.potential,
                request,
                replace(settings, step_size=guess),
                duration,
                noise + kink_noise(chart.centring),
                pool[-self._effort.num_chains :],
                self._generator,
                self._progress,
            )
        if not isinstance(self._move, NoUTurn):
            settings = replace(
                settings, num_steps=request.num_steps_for(settings.step_size, duration)
            )
        # What is left of a funnel may hold a chain too seldom for a trial to show it.
        if request.may_take_small_steps and chart.centring and (chart.centring.weights != 1).any():
            settings = replace(settings, small_share=_SMALL_SHARE)
        may_search = self._budget.share_spent < 1 or not self._problem.recipe.is_one_chain
        if (tunes_length or request.adapt_step_size) and may_search and not self._is_hopeless:
            self._progress.phase("Pilot: trying settings", self._effort.num_chains)
            self._best_trial = search(
                settings, self._trial, pool.shape[1], tunes_length, self._request, self._budget
            )
            settings = self._best_trial.settings
            if (
                self._best_trial.is_sticky
                and request.may_take_small_steps
                and not settings.small_share
            ):
                settings = replace(settings, small_share=_SMALL_SHARE)
        return settings

    def meeting_times(self, settings: Settings, max_steps: int | None) -> Tensor:
        """At lag 1, from the distribution that the run itself will start from. All are finite."""
        limit = max_steps or (_MAX_STEPS_IF_HOPELESS if self._is_hopeless else _MAX_STEPS)
        trial = self._best_trial
        if trial and trial.is_over and trial.settings.starts is settings.starts:
            # Small steps may have been added since, which at worst bring a pair no closer.
            return trial.meeting_times / (1 - settings.small_share + trial.settings.small_share)
        if trial is None or trial.settings is not settings:
            trial = self._trial(settings)
        if not trial.is_over:
            self._progress.phase("Pilot: meeting times", len(trial.meeting_times))
            # Whoever fixed the kernel or the limit may know that pairs take long.
            is_patient = max_steps is not None or not self._request.adapt_step_size
            trial.wait(limit, math.inf if is_patient else self._budget.total / 2)
        if trial.share_unmet:
            self.auditor.check()
            chart = self.auditor.chart
            cause = chart.potential.flaw
            if not (cause or self._is_hopeless):
                cause = explain_separation(chart, trial.apart, settings)
            raise pilot_warnings.did_not_meet(
                trial.meeting_times,
                trial.time,
                trial.time >= limit,
                settings,
                self._request,
                cause,
                self._problem.num_gradients,
            )
        return trial.meeting_times

    def size(
        self,
        settings: Settings,
        precision: float,
        uses_trajectory: bool,
        num_pairs: int | None,
        m: int | None,
    ) -> tuple[int, int]:
        """The number of pairs and the horizon for this precision, where they are not given."""
        assert settings.k is not None and settings.lag is not None
        self._watch(chart := settings.chart_of(self._problem))

        def h(points: Tensor) -> Tensor:
            return self._problem.h(chart.to_own(points), self._generator)

        def run_alone(count: int, num_steps: int) -> Iterator[Moment]:
            self._progress.phase("Pilot: sizing the run", num_steps)
            for moment in self._pairs(settings, count, lag=num_steps + 1):
                self._progress.show(moment.time)
                yield moment

        burn_in = max(settings.k, settings.lag) if settings.starts is None else 2
        count, window = (
            self._fitting(settings, self._effort.num_chains),
            Window(burn_in, burn_in, settings.lag),
        )
        steps = steps_needed(
            precision,
            run_alone,
            h,
            uses_trajectory,
            window,
            count,
            self._fitting(settings, _MAX_SIZING_CHAINS),
        )
        return size_for(steps, settings.k, settings.lag, num_pairs, m, max(count, _MIN_TRIAL_PAIRS))

    def _explore(self) -> tuple[Exploration, Landscape | None, list[str]]:
        problem, request, generator = self._problem, self._request, self._generator
        count = that_fit(self._effort.num_chains, 16, problem.probes, minimum=8)
        starts = finite_starts(problem.starts, count, problem.potential, generator)[0]
        explorer = Explorer(problem, request, starts, self._budget, generator)
        found, landscape, others = explorer.run(self._progress, request.may_jump), None, None
        self.auditor, self._is_hopeless = explorer.auditor, found.is_hopeless
        if not found.is_hopeless:
            self._progress.phase("Pilot: looking for other modes", 1)
            effort = (
                self._effort
                if request.may_jump
                else self._effort._replace(num_annealed=0, num_screened=0)
            )
            others = find_other_modes(found, effort, generator)
        if request.may_jump and not found.is_hopeless and (others is not None or found.is_split):
            full_mass = request.full_mass if request.adapts_metric else None
            landscape, others = survey(problem, found, others, full_mass, generator)
            if landscape is None and found.is_split:
                found = explorer.run(self._progress, stops_if_split=False)
                self.auditor = explorer.auditor
        return found, landscape, pilot_warnings.doubts_about(found, landscape, others)

    def _watch(self, chart: Chart) -> None:
        if chart is not self.auditor.chart:
            self.auditor.check()
            self.auditor = Auditor(chart)

    def _trial(self, settings: Settings) -> Trial:
        self._watch(chart := settings.chart_of(self._problem))
        # An eighth of the budget should see them through the shortest trial.
        affordable = self._budget.total // (8 * MIN_TRIAL_STEPS * 2 * (settings.num_steps + 1))
        count = min(
            self._effort.num_chains,
            max(affordable, min(_MIN_TRIAL_PAIRS, 4 * affordable), _FEWEST_TRIAL_PAIRS),
        )
        pairs = self._pairs(settings, self._fitting(settings, count), lag=1)
        return Trial(settings, pairs, chart.potential, self._progress)

    def _fitting(self, settings: Settings, count: int) -> int:
        return that_fit(
            count, self._move.points_held(settings.num_steps), self._problem.probes, minimum=4
        )

    def _pairs(self, settings: Settings, count: int, lag: int) -> LaggedPairs:
        # A fault in fused code would only mislead the tuning, and the run audits it for itself.
        potential = self.auditor.chart.potential
        fuses = self._problem.may_fuse and potential.batched.is_in_lanes
        transition = settings.transition(self._request.algorithm, potential, fuses)
        step, start = (
            self.auditor.watching(transition),
            starter(self._problem, settings, transition, self.auditor),
        )
        return LaggedPairs(
            step, start, count, self._generator, lag=lag, horizon=0, max_steps=math.inf
        )


def _widest_deviation(points: Tensor) -> float:
    """From the central 80%, which heavy tails do not inflate."""
    ordered, cut = points.sort(0).values, len(points) // 10
    return min(max(float((ordered[-1 - cut] - ordered[cut]).max()) / 2.56, 1e-30), 1e30)

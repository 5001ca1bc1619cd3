"""The pilot: explore, fit the step size, and choose the rest by how soon pairs meet."""

import math
from dataclasses import replace

from torch import Generator, Tensor

from ..dynamics.leapfrog import State
from ..dynamics.metric import UnitMetric, moved_like
from ..dynamics.trajectory import bytes_per_chain
from ..estimation.pairs import LaggedPairs, Start
from ..potentials.auditor import Auditor
from ..potentials.problem import Problem
from ..potentials.starts import PoolStarts, Starts, finite_starts
from ..progress import Progress
from ..randomness import Stream
from ..transitions.metropolis import Metropolis
from ..transitions.nuts import NoUTurn
from ..transitions.records import Pairing
from ..transitions.transition import Transition
from .exploration import NUM_STEPS_IF_FLAWED, PILOT_BYTES, explore, rejection_by_rounding
from .pilot_warnings import did_not_meet, doubts_about
from .search import TRIAL_STEPS, Trial, search
from .settings import Request, Settings

_JITTER = 0.2
_MAX_STEPS, _MAX_STEPS_IF_HOPELESS = 2_000, 100
_MEETING_ACCEPTANCE = 0.85
# In deviations of the widest coordinate. Metropolis pairs close up most in a quarter of a period.
_DURATION, _METROPOLIS_DURATION = 4.0, 1.5


def starter(transition: Transition, starts: Starts, auditor: Auditor) -> Start:
    def start(count: int, generator: Generator) -> State:
        dynamics = transition.dynamics
        position, value, gradient = finite_starts(starts, count, dynamics.potential, generator)
        auditor.see(position, value)
        return State(position, value, dynamics.metric.pull_back(gradient))

    return start


class Pilot:
    def __init__(self, problem: Problem, request: Request, progress: Progress, size: int) -> None:
        self.problem, self.algorithm, self.request = problem, request.algorithm, request
        self.potential, self.generator = problem.potential, problem.generator(Stream.PILOT)
        self.progress = progress
        self.num_chains = 16 if self.potential.path == "loop" else size
        self.auditor = Auditor(self.potential)
        self._last_trial: Trial | None = None
        self._noise, self._is_hopeless = 0.0, False

    def untuned(self) -> Settings:
        """The kernel exactly as asked for, with Pyro's defaults for whatever was left out."""
        step_size = self.request.step_size or 1.0
        metric = moved_like(self.request.metric or UnitMetric(), self.problem.probes)
        num_steps = self.request.num_steps_for(step_size, 2 * math.pi)
        return Settings(step_size, num_steps, step_size, metric=metric)

    def settings_without_warm_up(self, position: Tensor) -> Settings:
        """Only a step size that works at one point, as Pyro finds when given no warm-up."""
        settings = self.untuned()
        if not self.request.adapt_step_size:
            return settings
        copies = position.repeat(8, 1)
        settings = self._fit_scales(self.request, settings, settings.step_size, 2 * math.pi, copies)
        num_steps = self.request.num_steps_for(settings.step_size, 2 * math.pi)
        return replace(settings, num_steps=num_steps)

    def settings(self, needs_starts: bool) -> Settings:
        """Everything but k, m and lag. It has starts, unless there was no need to explore."""
        request, settings = self.request, self.untuned()
        tunes_length = not (request.fixes_length or isinstance(self.algorithm.move, NoUTurn))
        if not (needs_starts or tunes_length or request.adapt_step_size or request.adapts_metric):
            return settings
        count = self._affordable(self.num_chains, 16, minimum=16)
        starts = finite_starts(self.problem.starts, count, self.potential, self.generator)[0]
        full_mass = request.full_mass if request.adapts_metric else None
        found = explore(
            self.potential, starts, full_mass, self.generator, self.progress, self.auditor
        )
        pool = found.history.positions[-4:].flatten(0, 1)
        settings = replace(
            settings,
            metric=found.metric if request.adapts_metric else settings.metric,
            starts=pool,
            warnings=doubts_about(found, self.potential),
        )
        self._noise, self._is_hopeless = (
            self.potential.batched.rounding_noise(pool),
            found.is_hopeless,
        )
        if (self.potential.flaw or self._is_hopeless) and tunes_length:
            request = replace(request, num_steps=min(NUM_STEPS_IF_FLAWED, request.max_num_steps))
        is_metropolis = isinstance(self.algorithm.move, Metropolis)
        width = _widest_deviation(settings.metric.whiten(pool - pool[0]))
        duration = width * (_METROPOLIS_DURATION if is_metropolis else _DURATION)
        if request.adapt_step_size:
            guess = found.step_size if request.adapts_metric else request.step_size or width / 4
            settings = self._fit_scales(
                request, settings, guess, duration, found.history.positions[-1]
            )
        if not isinstance(self.algorithm.move, NoUTurn):
            num_steps = request.num_steps_for(settings.step_size, duration)
            settings = replace(settings, num_steps=num_steps)
        if (tunes_length or request.adapt_step_size) and not self._is_hopeless:
            settings = self._search(settings, tunes_length)
        return settings

    def meeting_times(self, settings: Settings, max_steps: int | None) -> Tensor:
        """At lag 1, from the distribution that the run itself will start from. All are finite."""
        max_steps = max_steps or (_MAX_STEPS_IF_HOPELESS if self._is_hopeless else _MAX_STEPS)
        trial = self._last_trial
        if trial is None or trial.settings is not settings or trial.share_unmet:
            trial = self._try(settings, max_steps, "Pilot: meeting times")
        if trial.share_unmet:
            self.auditor.check()
            times, flaw = trial.meeting_times, self.potential.flaw
            error = did_not_meet(times, max_steps, settings, self.request, flaw, "pilot ")
            error.num_gradients = self.potential.num_gradients
            raise error
        return trial.meeting_times

    def _affordable(self, count: int, num_points: int, minimum: int) -> int:
        fitting = PILOT_BYTES // (2 * bytes_per_chain(num_points, self.problem.probes))
        return max(minimum, min(count, fitting))

    def _fit_scales(
        self,
        request: Request,
        settings: Settings,
        step_size: float,
        duration: float,
        position: Tensor,
    ) -> Settings:
        """Rejections go as the square of the step size, and the cube of the Langevin scale."""
        potential = self.potential
        pairing = Pairing.alone(len(position), self.generator)
        state = settings.transition(self.algorithm, potential).dynamics.state_at(position)
        noise = rejection_by_rounding(self._noise)
        rejection = min(0.9, 1 - request.target_accept_prob + noise)
        scale, num_close = step_size, 0
        self.progress.phase("Pilot: step size", 5)
        for _ in range(50):
            num_steps = request.num_steps or min(request.num_steps_for(step_size, duration), 16)
            trial = Settings(step_size, num_steps, scale, _JITTER, settings.metric)
            before = potential.num_gradients
            state, info = trial.transition(self.algorithm, potential)(state, pairing)
            assert info.meeting_acceptance is not None
            factor = _correction(info.acceptance, rejection, 2)
            num_close += 0.7 < factor < 1.4
            gain = 1 / max(1, num_close) ** 0.7
            step_size *= factor**gain
            step_size = min(max(step_size, request.min_stepsize), request.max_stepsize)
            scale *= (
                _correction(info.meeting_acceptance, 1 - _MEETING_ACCEPTANCE + noise, 3) ** gain
            )
            scale = min(max(scale, step_size / 4), 2 * step_size)
            self.progress.show(num_close)
            if num_close == 5:
                break
        return replace(
            settings,
            step_size=step_size,
            num_steps=max(1, (potential.num_gradients - before) // len(position) - 1),
            meeting_scale=scale,
            jitter=_JITTER,
        )

    def _search(self, settings: Settings, tunes_length: bool) -> Settings:
        best = search(
            settings,
            lambda candidate: self._try(candidate, TRIAL_STEPS, "Pilot: trying settings"),
            self.problem.probes.shape[1],
            tunes_length,
            self.request,
        )
        self._last_trial = best
        return best.settings

    def _try(self, settings: Settings, max_steps: int, phase: str) -> Trial:
        starts = self.problem.starts if settings.starts is None else PoolStarts(settings.starts)
        num_points = self.algorithm.move.points_held(settings.num_steps)
        count = self._affordable(self.num_chains, num_points, minimum=4)
        transition = settings.transition(self.algorithm, self.potential)
        pairs = LaggedPairs(
            self.auditor.watching(transition),
            starter(transition, starts, self.auditor),
            count,
            self.generator,
            lag=1,
            horizon=0,
            max_steps=max_steps,
        )
        before = self.potential.num_gradients
        self.progress.phase(phase, count)
        for moment in pairs:
            self.potential.expect(settings.num_steps, len(moment.pairs))
            self.progress.show(pairs.num_met, f"pairs met, step {moment.time}")
        self.progress.show(pairs.num_met, "pairs met")
        return Trial.of(settings, pairs, max_steps, self.potential.num_gradients - before)


def _widest_deviation(points: Tensor) -> float:
    """From the central 80%, which heavy tails do not inflate."""
    ordered, cut = points.sort(0).values, len(points) // 10
    return min(max(float((ordered[-1 - cut] - ordered[cut]).max()) / 2.56, 1e-30), 1e30)


def _correction(acceptance: Tensor, wanted_rejection: float, order: int) -> float:
    rejection = 1 - float(acceptance.mean())
    if rejection > max(0.8, wanted_rejection + 0.05):
        return 0.3
    return min(3.0, (wanted_rejection / max(rejection, 1e-6)) ** (1 / order))

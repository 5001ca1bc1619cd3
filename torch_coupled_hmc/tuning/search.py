"""Choose the step size and trajectory length by what it costs for pairs to meet."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from ..estimation.pairs import LaggedPairs
from .settings import Request, Settings

TRIAL_STEPS = 60
_MAX_TRIALS = 7
# Factors on the step size and on the duration of a trajectory.
_LONGER, _FINER, _SHORTER = (1.0, 2.0), (0.5, 1.0), (1.0, 0.5)


class Trial(NamedTuple):
    settings: Settings
    meeting_times: Tensor
    typical_time: float
    gradients_per_step: float
    divergence_rate: float

    @classmethod
    def of(
        cls, settings: Settings, pairs: LaggedPairs, max_steps: int, num_gradients: int
    ) -> "Trial":
        # The slow pairs set k and m, so they count for more than their share.
        typical_time = float(pairs.meeting_times.clamp(max=2 * max_steps).square().mean().sqrt())
        # A single divergence may be chance.
        rate = max(0, int(pairs.num_divergences) - 1) / pairs.num_transitions
        per_step = num_gradients / pairs.num_transitions
        return cls(settings, pairs.meeting_times, typical_time, per_step, rate)

    @property
    def share_unmet(self) -> float:
        return float(self.meeting_times.isinf().double().mean())

    @property
    def cost(self) -> float:
        """Divergences mark places where a chain can stick, which too few pairs would show."""
        return self.typical_time * self.gradients_per_step * (1 + 1000 * self.divergence_rate)

    def improves_on(self, other: "Trial") -> bool:
        if max(self.share_unmet, other.share_unmet) > 0.2:
            # The cost of pairs that have not met is unknown, and may be far more than it seems.
            gain = other.share_unmet - self.share_unmet
            if abs(gain) > 0.1 or self.share_unmet > 0.9:
                return gain > 0.05
        return self.cost < 0.8 * other.cost


def search(
    settings: Settings,
    try_out: Callable[[Settings], Trial],
    dimension: int,
    tunes_length: bool,
    request: Request,
) -> Trial:
    """Follow each change for as long as it helps."""
    # Twice what a well-tuned Gaussian takes. Below that, another length could gain little.
    slow_time = 10 + 2.8 * math.log(dimension)
    best = base = try_out(settings)
    changes = [_LONGER, _FINER, _SHORTER]
    if best.divergence_rate:
        changes = [_FINER, _SHORTER, _LONGER]
    allowed = [_FINER] * request.adapt_step_size + [_LONGER, _SHORTER] * tunes_length
    changes = [change for change in changes if change in allowed]
    num_trials = 0
    while changes and num_trials < _MAX_TRIALS:
        change, is_slow = changes[0], best.typical_time > slow_time
        is_promising = {
            _LONGER: is_slow,
            _SHORTER: is_slow and base is best,
            _FINER: best.divergence_rate > 5e-4 or best.share_unmet > 0.1,
        }
        candidate = _changed(base.settings, change, request)
        if candidate is None or not is_promising[change]:
            changes.pop(0)
            continue
        trial = try_out(candidate)
        num_trials += 1
        if trial.improves_on(best):
            best = base = trial
            changes = [other for other in changes if other != (1.0, 1 / change[1])]
        elif min(trial.share_unmet, best.share_unmet) > 0.9 and change != _SHORTER:
            # With nothing meeting there is no slope to follow: go on, by turns longer and finer.
            base, changes = trial, [*changes[1:], change]
        else:
            base, changes = best, changes[1:]
    return best


def _changed(settings: Settings, change: tuple[float, float], request: Request) -> Settings | None:
    step_factor, duration_factor = change
    step_size = settings.step_size * step_factor
    num_steps = request.num_steps or math.ceil(settings.num_steps * duration_factor / step_factor)
    if step_size < request.min_stepsize or num_steps > (request.num_steps or request.max_num_steps):
        return None
    scale = settings.meeting_scale * math.sqrt(step_factor)
    return replace(settings, step_size=step_size, meeting_scale=scale, num_steps=num_steps)

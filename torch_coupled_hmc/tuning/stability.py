"""Keep the step size clear of the limit beyond which leapfrog diverges.

Where a posterior has a steep side, as a Gaussian process has at long length scales, the mean
acceptance can be on target while one trajectory in a thousand diverges. A trial is too short to
count those. With slightly longer steps they are some twenty times as common, and easy to count.
"""

import math
from dataclasses import replace

from torch import Generator, Tensor

from ..potentials.potential import Potential
from ..transitions.records import Pairing
from .settings import Request, Settings

# The probe's steps are longer by this factor, and the margin shortens the run's by as much.
_FACTOR = 1.25
_NUM_TRAJECTORIES = 1024
# Of the probe's trajectories. At this rate, about 0.02% of the run's would diverge.
_TOLERATED_RATE = 0.004


def with_margin(
    potential: Potential,
    request: Request,
    settings: Settings,
    position: Tensor,
    generator: Generator,
) -> Settings:
    """Return the settings, with finer steps over the same duration if they are near the limit."""
    step_size = settings.step_size / _FACTOR
    if step_size < request.min_stepsize:
        return settings
    coarse = replace(settings, step_size=settings.step_size * _FACTOR, small_share=0.0)
    transition = coarse.transition(request.algorithm, potential)
    state, pairing = transition.dynamics.state_at(position), Pairing.alone(len(position), generator)
    num_rounds, num_divergences = math.ceil(_NUM_TRAJECTORIES / len(position)), 0
    for _ in range(num_rounds):
        state, info = transition(state, pairing)
        num_divergences += int(info.is_divergent.sum())
    if num_divergences <= _TOLERATED_RATE * num_rounds * len(position):
        return settings
    num_steps = request.num_steps_for(step_size, settings.step_size * settings.num_steps)
    return replace(settings, step_size=step_size, num_steps=num_steps)

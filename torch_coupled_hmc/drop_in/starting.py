"""Where a chain under `pyro.infer.MCMC` begins, and where its companion does."""

from dataclasses import replace

from torch import Generator, Tensor

from ..dynamics.leapfrog import State
from ..potentials.chart import Chart
from ..potentials.starts import finite_starts, flatten_given
from ..problem.problem import Problem
from ..pyro_model.strategy_starts import StrategyStarts
from ..transitions.records import Pairing
from ..transitions.transition import Transition
from ..tuning.options import KernelOptions

# All are arbitrary. A companion's step shrinks after a poor trajectory, and grows after a good one.
_MAX_DESCENDING_STEPS = 300
_GOOD_ACCEPTANCE = 0.5
_SHRINKAGE = 4
_GROWTH = 2
_GOOD_STEPS_AT_FULL_SIZE = 2


def first_position(problem: Problem, generator: Generator) -> Tensor:
    """Return the user's `initial_params`, or else a drawn start, as ``[1, d]``."""
    initial_params = problem.recipe.initial_params
    if initial_params is None:
        starts = problem.starts
        if isinstance(starts, StrategyStarts):
            starts = starts.exact
        position, _, _ = finite_starts(starts, 1, problem.potential, generator)
        return position
    point = flatten_given("initial_params", initial_params, problem.density, batch_dims=0)
    position = point[None]
    value, gradient = problem.potential(position)
    if not (value.isfinite().all() and gradient.isfinite().all()):
        raise ValueError(
            "The potential or its gradient is not finite at initial_params. They are "
            "unconstrained: give a point that has positive density."
        )
    return position


def fresh_state(
    problem: Problem, chart: Chart, transition: Transition, generator: Generator
) -> State:
    """Return one chain's state at a draw from the initial distribution."""
    position, _, _ = finite_starts(chart.starts(problem.starts), 1, chart.potential, generator)
    return transition.dynamics.state_at(position)


def companion_state(
    problem: Problem,
    options: KernelOptions,
    chart: Chart,
    transition: Transition,
    generator: Generator,
) -> State:
    """Return the state in which a companion is coupled to the chain."""
    state = fresh_state(problem, chart, transition, generator)
    return _descended(transition, state, generator) if options.adapt_step_size else state


def _descended(transition: Transition, state: State, generator: Generator) -> State:
    """Move one chain with smaller steps, until it has come where the tuned ones work.

    Far out, every trajectory at the tuned step size may diverge. A companion that stayed there
    would not meet, however well the chain had converged.
    """
    pairing = Pairing.alone(1, generator)
    factor = 1.0
    num_good = 0
    for _ in range(_MAX_DESCENDING_STEPS):
        step_size = factor * transition.step_size
        scale = factor * transition.meeting_scale
        state, info = replace(transition, step_size=step_size, meeting_scale=scale)(state, pairing)
        is_good = bool(info.acceptance > _GOOD_ACCEPTANCE)
        num_good = num_good + 1 if is_good and factor == 1 else 0
        if num_good == _GOOD_STEPS_AT_FULL_SIZE:
            break
        factor = min(1.0, factor * _GROWTH) if is_good else factor / _SHRINKAGE
    return state

"""What a pilot may spend. It is counted in gradients, so that no result depends on a clock."""

from typing import NamedTuple

from torch import Tensor

from ..compiler import cost
from ..dynamics.trajectory import bytes_per_chain
from ..problem.problem import Problem
from . import thresholds
from .records import Goal


class SearchEffort(NamedTuple):
    """What is spent on finding other modes.

    Attributes:
        num_annealed: Chains that are cooled from a wide Gaussian.
        num_screened: Points that are evaluated once each.
        max_combinations: Of discrete values, each of which is fitted.
        num_values_tried: Single discrete values, where there are more combinations than that.
        num_suspects: The screened points that become searchers, in each round.
    """

    num_annealed: int
    num_screened: int = 0
    max_combinations: int = thresholds.FEW_COMBINATIONS
    num_values_tried: int = thresholds.FEW_VALUES_TRIED
    num_suspects: int = thresholds.SUSPECTS_PER_ROUND


class Effort(NamedTuple):
    """A pilot's chains, the gradients that each may take, and its search for modes.

    Attributes:
        is_frugal: Whether a warm-up that has plainly converged may end before its usual length.
        num_windows: That usual length.
    """

    num_chains: int
    gradients_per_chain: int
    search: SearchEffort
    is_frugal: bool = False
    num_windows: int = thresholds.USUAL_WINDOWS


def effort_for(problem: Problem, goal: Goal) -> Effort:
    """Return an effort that depends on the model's graph, and not on its back end.

    The loop path has no graph, and its warning says that the search is thinner.
    """
    seconds = cost.graph_seconds_per_row(problem.potential.batched)
    if goal.chain is not None:
        return _for_chain(problem, seconds, goal.chain.warmup_steps)
    precision = None if goal.estimate is None else goal.estimate.precision
    if precision is not None:
        return _for_precision(problem, seconds, precision)
    num_chains = _num_chains_for_run(problem, seconds, goal.num_pairs)
    return Effort(
        num_chains,
        thresholds.GRADIENTS_PER_CHAIN,
        _search_effort(problem, seconds),
        is_frugal=seconds > thresholds.VERY_EXPENSIVE_SECONDS,
    )


def _num_chains_for_run(problem: Problem, seconds: float, num_pairs: int | None) -> int:
    if problem.potential.path == "loop":
        return thresholds.FEW_CHAINS
    if seconds < thresholds.EXPENSIVE_SECONDS:
        most = thresholds.MAX_CHAINS
    elif seconds < thresholds.VERY_EXPENSIVE_SECONDS:
        most = thresholds.CHAINS_IF_EXPENSIVE
    else:
        most = thresholds.MIN_CHAINS
    return min(max(num_pairs or most, thresholds.MIN_CHAINS), most)


def _for_precision(problem: Problem, seconds: float, precision: float) -> Effort:
    """A run that is sized by precision is often short, and so gets a smaller pilot.

    Fewer points cover a space of few dimensions, unless a fine precision lets light modes matter.
    """
    doublings = min(0, problem.dimension - thresholds.FULL_SEARCH_DIMENSION)
    fraction = min(1.0, 2.0**doublings * max(1, thresholds.COARSE_PRECISION / precision) ** 2)
    fraction = max(fraction, thresholds.LEAST_SCREENED_FRACTION)
    of_chains = max(fraction, thresholds.MIN_CHAINS / thresholds.MAX_CHAINS)
    if seconds < thresholds.CHEAP_SECONDS:
        num_chains = int(of_chains * thresholds.MAX_CHAINS)
    elif seconds < thresholds.FEW_CHAINS_SECONDS:
        num_chains = thresholds.MIN_CHAINS
    elif seconds < thresholds.FEWEST_CHAINS_SECONDS or problem.potential.path == "loop":
        num_chains = thresholds.FEW_CHAINS
    else:
        num_chains = thresholds.FEWEST_CHAINS
    full = _search_effort(problem, seconds)
    num_annealed = max(int(of_chains * full.num_annealed), thresholds.ANNEALED_IN_HIGH_DIMENSION)
    search = full._replace(
        num_annealed=min(full.num_annealed, num_annealed),
        num_screened=min(full.num_screened, int(fraction * thresholds.MAX_UNNOTICEABLE_GRADIENTS)),
        num_suspects=int(of_chains * full.num_suspects),
    )
    # The chains are fewer, but those that need it may run for longer.
    per_chain = thresholds.GRADIENTS_PER_CHAIN * max(
        1, thresholds.CHAINS_IF_EXPENSIVE // num_chains
    )
    if problem.potential.path == "loop":
        per_chain = thresholds.GRADIENTS_PER_CHAIN
    return Effort(num_chains, per_chain, search, is_frugal=True)


def _for_chain(problem: Problem, seconds: float, warmup_steps: int) -> Effort:
    per_chain = thresholds.GRADIENTS_PER_WARMUP_STEP * warmup_steps
    per_chain = max(per_chain, thresholds.MIN_GRADIENTS_PER_CHAIN)
    per_chain = min(per_chain, thresholds.GRADIENTS_PER_CHAIN)
    is_affordable = seconds <= thresholds.VERY_EXPENSIVE_SECONDS
    if warmup_steps < thresholds.SHORT_WARMUP_STEPS:
        num_chains = thresholds.MIN_CHAINS if is_affordable else thresholds.FEWEST_CHAINS
        num_windows = thresholds.SHORT_WARMUP_WINDOWS
        return Effort(num_chains, per_chain, SearchEffort(0), num_windows=num_windows)
    if is_affordable:
        return Effort(thresholds.MIN_CHAINS, per_chain, _search_effort(problem, seconds))
    num_annealed = warmup_steps // thresholds.WARMUP_STEPS_PER_ANNEALED
    return Effort(
        thresholds.FEWEST_CHAINS,
        per_chain // thresholds.DROP_IN_SAVING_IF_VERY_EXPENSIVE,
        SearchEffort(min(thresholds.ANNEALED_IF_VERY_EXPENSIVE, num_annealed)),
    )


def _search_effort(problem: Problem, seconds: float) -> SearchEffort:
    """Return the most in a low dimension, where the search is both cheap and likely to succeed."""
    if seconds > thresholds.VERY_EXPENSIVE_SECONDS:
        return SearchEffort(thresholds.ANNEALED_IF_VERY_EXPENSIVE)
    if problem.dimension > thresholds.MAX_SCREENED_DIMENSION:
        num_annealed = thresholds.ANNEALED_IN_HIGH_DIMENSION
        if seconds > thresholds.FEW_CHAINS_SECONDS:
            num_annealed = thresholds.ANNEALED_IF_VERY_EXPENSIVE
        num_screened = 0
    else:
        is_cheap = seconds < thresholds.CHEAP_TO_ANNEAL_SECONDS
        num_annealed = thresholds.ANNEALED_IF_CHEAP if is_cheap else thresholds.ANNEALED
        num_screened = _unnoticeable_at(seconds)
    return SearchEffort(
        num_annealed, num_screened, thresholds.MAX_COMBINATIONS, thresholds.VALUES_TRIED
    )


def unnoticeable_gradients(problem: Problem) -> int:
    """Return a number of gradients that takes too little time for anyone to notice."""
    stepping = thresholds.SECONDS_PER_COORDINATE * problem.dimension
    return _unnoticeable_at(cost.seconds_per_row(problem.potential.batched) + stepping)


def _unnoticeable_at(seconds_per_gradient: float) -> int:
    count = thresholds.UNNOTICEABLE_SECONDS / seconds_per_gradient
    return int(min(thresholds.MAX_UNNOTICEABLE_GRADIENTS, count))


def gradients_per_pair(problem: Problem, num_pairs: int) -> float:
    """Return what each pair of the main run can afford, after the pilot's spending so far.

    Whoever asks for many pairs wants a small error, and is better served by a long horizon.
    """
    reserved = thresholds.RUN_GRADIENTS * thresholds.FRACTION_RESERVED_FOR_THE_RUN
    left = max(thresholds.RUN_GRADIENTS - problem.num_gradients, reserved)
    total = min(left, thresholds.RUN_SECONDS / cost.seconds_per_row(problem.potential.batched))
    usual_pairs = thresholds.DEFAULT_NUM_PAIRS
    return total / usual_pairs * max(1, num_pairs / usual_pairs)


def pairs_that_fit(count: int, num_points: int, like: Tensor, minimum: int) -> int:
    """Return how many of `count` pairs, with so many points in a trajectory, a pilot can hold."""
    fitting = thresholds.PILOT_BYTES // (2 * bytes_per_chain(num_points, like))
    return max(minimum, min(count, fitting))

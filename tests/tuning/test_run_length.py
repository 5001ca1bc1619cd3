"""The stages that choose k, m, the lag and the number of pairs."""

import math
from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import gaussian, sampler
from tests.tuning.pilots import pilot_for, stationary_settings
from torch_coupled_hmc import ChainsDidNotMeet, CoupledMultinomialHMC, Settings
from torch_coupled_hmc.tuning import thresholds
from torch_coupled_hmc.tuning.draft import Draft
from torch_coupled_hmc.tuning.records import EstimateGoal, Goal
from torch_coupled_hmc.tuning.run_length import Meetings, burn_in_for, run_length_for
from torch_coupled_hmc.tuning.sizing import size_for, size_run
from torch_coupled_hmc.tuning.steps_needed import chains_for_normality, measure_afresh
from torch_coupled_hmc.tuning.trials import run_trial
from torch_coupled_hmc.tuning.waiting import wait_for_meetings

TIMES = torch.arange(0.0, 101) / 5
# Pairs that stay far apart until they meet, and pairs whose gap shrinks tenfold at each step.
ABRUPT = Meetings(TIMES, tuple(1 - n / 20 for n in range(20)))
GRADUAL = Meetings(TIMES, tuple(0.1**n for n in range(20)))


def lengths(settings):
    return settings.k, settings.m, settings.lag


def pilot_to_estimate(dimension=2, num_pairs=64, **given):
    return pilot_for(gaussian, dimension, goal=Goal(num_pairs, estimate=EstimateGoal(**given)))


def tuned(pilot, draft):
    return size_run(pilot, wait_for_meetings(pilot, draft))


@pytest.mark.parametrize(
    ("affordable", "given", "expected"),
    [
        (math.inf, (None, None, None), (20, 200, 182)),
        (110, (None, None, None), (19, 100, 82)),
        (1, (None, None, None), (18, 27, 9)),
        (math.inf, (100, None, None), (100, 500, 482)),
        (math.inf, (None, 10, 3), (5, 10, 3)),
    ],
)
def test_the_rule_that_the_docs_give(affordable, given, expected):
    assert run_length_for(ABRUPT, affordable, *given) == expected


def test_the_burn_in_ends_once_pairs_are_close_unless_a_chain_may_stick():
    assert burn_in_for(GRADUAL, 16) <= 3 < burn_in_for(ABRUPT, 16)
    assert burn_in_for(GRADUAL._replace(may_stick=True), 16) == GRADUAL.slow_time == 20


def test_the_winning_trials_pairs_are_used_again_and_allow_for_small_steps():
    pilot = pilot_to_estimate()
    settings = stationary_settings(2)
    trial = run_trial(pilot, settings)
    spent = pilot.problem.num_gradients
    for fraction, slowdown in ((0.0, 1), (0.25, 4 / 3)):
        draft = Draft(replace(settings, small_share=fraction), trial=trial)
        times = wait_for_meetings(pilot, draft).meetings.times
        torch.testing.assert_close(times, slowdown * trial.meeting_times)
    assert pilot.problem.num_gradients == spent


def test_the_goal_comes_before_the_settings_and_those_before_any_pair():
    pilot = pilot_to_estimate(k=0)
    draft = Draft(stationary_settings(2, k=3, m=30, lag=4))
    assert lengths(tuned(pilot, draft).settings) == (0, 30, 4)
    assert pilot.problem.num_gradients == 0
    with pytest.raises(ValueError, match="k = 31 exceeds m = 30"):
        tuned(pilot_to_estimate(k=31), draft)


def test_pairs_that_do_not_meet_in_time_give_no_run_length():
    draft = Draft(stationary_settings(2, step_size=1e-3, num_steps=1))
    with pytest.raises(ChainsDidNotMeet, match="pilot pairs had not met after max_steps = 7"):
        wait_for_meetings(pilot_to_estimate(max_steps=7), draft)


def test_pairs_that_close_in_slowly_are_waited_for():
    draft = Draft(stationary_settings(2, step_size=0.05, num_steps=4))
    meetings = wait_for_meetings(pilot_to_estimate(), draft).meetings
    assert meetings.times.isfinite().all() and meetings.slow_time > 300


@given(
    num_steps=st.floats(1, 1e7),
    meetings=st.sampled_from([ABRUPT, GRADUAL]),
    k=st.none() | st.integers(0, 500),
    num_pairs=st.none() | st.integers(2, 5000),
)
def test_a_size_covers_the_steps_needed_with_little_to_spare(num_steps, meetings, k, num_pairs):
    settings, pairs, _ = size_for(num_steps, Settings(1.0, 1, 1.0, k=k), meetings, num_pairs, 64)
    length = settings.m - settings.k + 1
    worth = length / (1 + meetings.excess_at(settings.k) / length)
    assert pairs * worth >= num_steps * (1 - 1e-9) and length >= thresholds.MIN_SIZED_DRAWS
    if num_pairs is None:
        assert pairs == thresholds.MIN_SIZED_PAIRS or (pairs - 1) * worth < num_steps
    else:
        assert pairs == num_pairs


@pytest.mark.parametrize("num_steps", [2, 8])
def test_the_steps_needed_are_those_that_a_long_run_shows(num_steps):
    settings = stationary_settings(1, 0.4, num_steps, k=10, m=400, lag=32)
    pilot = pilot_to_estimate(1, estimator="point")
    needed = measure_afresh(pilot, settings, 4000, 512).steps_needed().per_draw
    options = {"settings": settings, "estimator": "point", "initial_params": torch.zeros(1)}
    kernel = CoupledMultinomialHMC(potential_fn=gaussian)
    result = sampler(kernel, 1000, h=lambda x: torch.cat([x, x**2 / 2**0.5]), **options).run()
    steps_per_draw = float(result.replicates.var(0).max()) * (400 - 10 + 1)
    # Four standard errors of the two variances, from 4,000 and from 1,000 chains.
    assert needed == pytest.approx(steps_per_draw, rel=4 * math.sqrt(2 / 4000 + 2 / 1000))


def test_only_skewed_averages_ask_for_more_chains():
    normal = torch.randn(4000, 1)
    assert chains_for_normality(normal).item() < 5
    # An exponential's skewness is 2, which a mean of 400 brings to the tolerated 0.1.
    assert 200 < chains_for_normality(torch.empty(4000, 1).exponential_()).item() < 500


def test_a_tenth_of_the_error_takes_a_hundred_times_the_steps():
    totals = []
    for precision in (0.01, 0.001):
        draft = Draft(stationary_settings(2, k=5, m=50, lag=5))
        settings, num_pairs, _ = tuned(
            pilot_to_estimate(num_pairs=None, precision=precision), draft
        )
        totals.append(num_pairs * (settings.m - 4))
    assert totals[1] / totals[0] == pytest.approx(100, rel=0.3)


def test_without_a_precision_or_modes_the_size_stays():
    draft = Draft(stationary_settings(2, k=5, m=50, lag=5))
    settings, num_pairs, _ = tuned(pilot_to_estimate(num_pairs=10), draft)
    assert (num_pairs, settings.m) == (10, 50)

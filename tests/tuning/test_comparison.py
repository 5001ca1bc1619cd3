"""The stages that try pairs. The search is run on made-up trials, whose best one is known."""

import math

import pytest

from tests.helpers import gaussian
from tests.tuning.pilots import geometry_of, pilot_for, stationary_settings, trial_of
from torch_coupled_hmc import CoupledMultinomialHMC, CoupledNUTS, Settings
from torch_coupled_hmc.kernels import ingredients_of
from torch_coupled_hmc.tuning import comparison, thresholds
from torch_coupled_hmc.tuning.comparison import best_trial, compare_settings
from torch_coupled_hmc.tuning.draft import Draft
from torch_coupled_hmc.tuning.records import EstimateGoal, Goal
from torch_coupled_hmc.tuning.stability import add_margin, add_small_steps
from torch_coupled_hmc.tuning.trials import run_trial

FIRST = Settings(0.5, 8, 0.5)


def search(outcome, kernel=CoupledMultinomialHMC, num_affordable=20, **keywords):
    """Return the step size and number of steps that win, and all that were tried."""
    tried = []

    def run(settings, max_cost):
        tried.append((settings.step_size, settings.num_steps))
        return trial_of(settings, **outcome(settings))

    options = ingredients_of(kernel(potential_fn=gaussian, **keywords))[1]
    first = run(FIRST, math.inf)
    best = best_trial(first, options, 3, run, lambda: len(tried) < num_affordable).settings
    return (best.step_size, best.num_steps), tried


def cheapest_at(num_steps):
    def outcome(settings):
        distance = abs(math.log2(settings.num_steps / num_steps))
        return {"typical_time": 20.0, "cost": 2**distance}

    return outcome


def test_quick_meetings_are_left_alone():
    assert search(lambda _: {}) == ((0.5, 8), [(0.5, 8)])


@pytest.mark.parametrize(("cheapest", "chosen"), [(64, 64), (8, 8), (4, 4), (1, 4)])
def test_the_length_follows_the_cost_but_is_halved_only_once(cheapest, chosen):
    assert search(cheapest_at(cheapest))[0] == (0.5, chosen)


def test_a_small_gain_does_not_change_the_settings():
    ratio = (1 + thresholds.WORTHWHILE_COST_RATIO) / 2

    def outcome(settings):
        return {"typical_time": 20.0, "cost": 1.0 if settings is FIRST else ratio}

    assert search(outcome)[0] == (0.5, 8)


def diverges_above(limit):
    def outcome(settings):
        if settings.step_size > limit:
            return {"divergence_rate": 0.1, "cost": 1e3 * settings.step_size}
        return {"cost": 1.0}

    return outcome


@pytest.mark.parametrize("kernel", [CoupledMultinomialHMC, CoupledNUTS])
def test_divergences_lead_to_finer_steps(kernel):
    assert search(diverges_above(0.2), kernel)[0][0] == 0.125


def test_the_users_bounds_and_the_budget_end_the_search():
    assert search(diverges_above(0.01), min_stepsize=0.2)[0][0] == 0.25
    assert search(diverges_above(0.01), adapt_step_size=False)[0][0] == 0.5
    assert search(cheapest_at(64), num_steps=8)[0] == (0.5, 8)
    assert search(cheapest_at(64), max_tree_depth=5)[0] == (0.5, 16)
    assert len(search(cheapest_at(512), num_affordable=4)[1]) == 4


def test_with_nothing_meeting_it_goes_longer_and_finer_by_turns():
    def outcome(settings):
        meets = settings.step_size < 0.2
        return {
            "fraction_unmet": 0.0 if meets else 1.0,
            "typical_time": 5.0 if meets else 1e3,
            "cost": 1.0 if meets else 1e6,
        }

    best, tried = search(outcome, num_affordable=7)
    assert best[0] == 0.125 and {step_size for step_size, _ in tried} == {0.5, 0.25, 0.125}


def test_a_trial_counts_the_gradients_of_a_typical_meeting():
    trial = run_trial(pilot_for(gaussian, 3), stationary_settings(3))
    assert trial.have_all_met and trial.num_divergences == 0
    assert trial.typical_time == pytest.approx(float(trial.meeting_times.square().mean().sqrt()))
    assert trial.cost == pytest.approx(trial.typical_time * (6 + 1))


def test_a_trial_that_cannot_win_is_cut_short():
    spent = []
    for max_cost in (math.inf, 10.0):
        pilot = pilot_for(gaussian, 3)
        assert not run_trial(pilot, stationary_settings(3, 0.01, 2), max_cost).have_all_met
        spent.append(pilot.problem.num_gradients)
    assert spent[1] < spent[0] / 5


def test_real_trials_refine_a_step_size_past_the_limit_of_leapfrog():
    draft = compare_settings(pilot_for(gaussian, 10), Draft(stationary_settings(10, 2.4, 6)))
    assert draft.trial.have_all_met and draft.trial.num_divergences == 0
    assert draft.settings.step_size < 2 and draft.trial.settings is draft.settings


@pytest.mark.parametrize(("precision", "num_chains"), [(0.05, 16), (0.01, 16), (0.05, 32)])
def test_a_short_run_of_expensive_gradients_gets_one_trial(precision, num_chains, monkeypatch):
    tried = []

    def run(pilot, settings, max_cost=math.inf):
        tried.append(settings)
        return trial_of(settings, typical_time=20.0)

    monkeypatch.setattr(comparison, "run_trial", run)
    pilot = pilot_for(gaussian, 3, goal=Goal(estimate=EstimateGoal(precision)))
    pilot.effort = pilot.effort._replace(num_chains=num_chains)
    compare_settings(pilot, Draft(FIRST))
    assert (len(tried) == 1) == ((precision, num_chains) == (0.05, 16))


def test_nothing_is_tried_if_it_is_hopeless_or_fixed():
    hopeless = Draft(stationary_settings(2), is_hopeless=True)
    assert compare_settings(pilot_for(gaussian, 2), hopeless) is hopeless
    pilot, draft = pilot_for(gaussian, 2, adapt_step_size=False, num_steps=3), Draft(FIRST)
    assert compare_settings(pilot, draft) is draft and pilot.problem.num_gradients == 0


@pytest.mark.parametrize(
    ("trouble", "is_refined"),
    [({}, False), ({"num_stalls": 1}, True), ({"num_stalls": 1, "fraction_unmet": 0.1}, False)],
)
def test_a_margin_is_added_only_after_trouble_among_pairs_that_met(trouble, is_refined):
    pilot = pilot_for(gaussian, 3)
    geometry = geometry_of(pilot)
    settings = Settings(1.7, 8, 1.0, 0.2)  # a quarter more is past leapfrog's limit of 2
    draft = add_margin(pilot, geometry, Draft(settings, trial=trial_of(settings, **trouble)))
    assert (draft.settings.step_size < 1.7) == is_refined


def test_two_stage_steps_that_stall_get_a_margin_and_no_small_steps():
    pilot, settings = pilot_for(gaussian, 30), stationary_settings(30, 0.8, 6, is_two_stage=True)
    draft = add_margin(pilot, None, Draft(settings, trial=trial_of(settings, num_stalls=5)))
    settings = add_small_steps(pilot, draft).settings
    assert settings.step_size == pytest.approx(0.64) and not settings.small_share


@pytest.mark.parametrize(
    ("num_stalls", "allowed", "added"), [(1, True, False), (2, True, True), (2, False, False)]
)
def test_small_steps_follow_repeated_stalls(num_stalls, allowed, added):
    draft = Draft(FIRST, trial=trial_of(FIRST, num_stalls=num_stalls))
    settings = add_small_steps(pilot_for(gaussian, 1, small_steps=allowed), draft).settings
    assert (settings.small_share > 0) == added

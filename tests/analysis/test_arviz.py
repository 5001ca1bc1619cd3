"""These run on ArviZ 0.23 and 1.x alike."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from matplotlib import pyplot

from tests.analysis import regression
from tests.analysis.test_moments import Undrawable
from tests.analysis.test_predict import MOVES, SEEN, chain, fit, mixture, paths_and_chances
from tests.helpers import sampler
from torch_coupled_hmc import CoupledMultinomialHMC, OmissionWarning

arviz = pytest.importorskip("arviz")
pytestmark = pytest.mark.filterwarnings("error::torch_coupled_hmc.SlowPathWarning")
GROUPS = "posterior", "log_likelihood", "posterior_predictive", "observed_data", "sample_stats"


def elpd(data):
    found = arviz.loo(data)
    return float(found["elpd_loo"] if arviz.__version__.startswith("0.") else found.elpd)


def exact_elpd(x, y):
    others = ~torch.eye(len(y), dtype=torch.bool)
    return sum(regression.log_evidence(x, y) - regression.log_evidence(x[o], y[o]) for o in others)


def test_loo_compare_and_predictive_checks():
    x, y = regression.data()
    full, poor = (
        driver.to_arviz(result, each, y)
        for each in (x, x[:, :1])
        for driver, result in [fit(regression.model, each, y)]
    )
    assert all(len(full[group].data_vars) for group in GROUPS)
    assert (
        full["log_likelihood"]["y"].dims
        == full["posterior"]["fit"].dims
        == ("chain", "draw", "rows")
    )
    assert full["observed_data"]["y"].dims == ("rows",)
    assert abs(elpd(full) - exact_elpd(x, y)) < 0.3
    assert [*arviz.compare({"poor": poor, "full": full}).index] == ["full", "poor"]
    noise = full["posterior_predictive"]["y"].values - full["posterior"]["fit"].values
    assert abs(noise.std() - 0.5) < 4 * 0.5 / (2 * noise.size) ** 0.5
    if arviz.__version__.startswith("0."):
        arviz.plot_ppc(full, num_pp_samples=5)
    else:
        arviz.plot_ppc_dist(full, num_samples=5)
    pyplot.close("all")


@pytest.mark.parametrize("model", [mixture, chain])
def test_discrete_sites_are_summed_out_of_each_likelihood(model):
    driver, result = fit(model, SEEN)
    data = driver.to_arviz(result, SEEN)
    found = torch.cat(
        [
            torch.tensor(x.values).flatten(2) if x.ndim > 2 else torch.tensor(x.values)[..., None]
            for x in data["log_likelihood"].data_vars.values()
        ],
        2,
    )
    # The posterior mean of an inverse likelihood is the inverse of the leave-one-out density.
    evidence = [
        paths_and_chances(model is chain, SEEN.where(torch.arange(4) != n, torch.nan))[1].sum()
        for n in range(5)
    ]
    inverses = (-found).exp().mean(1)
    errors = inverses.mean(0) - torch.stack(evidence[:4]) / evidence[4]
    assert (errors.abs() < 4 * inverses.std(0) / len(inverses) ** 0.5).all()
    assert len(data["posterior_predictive"].data_vars) == (4 if model is chain else 1)


def test_events_are_split_and_masked_rows_left_out():
    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        law = dist.Normal(mu, 1.0).expand([2, 2]).to_event(1).mask(torch.tensor([True, False]))
        pyro.sample("y", law.to_event(1), obs=SEEN.view(2, 2))

    driver, result = fit(model, num_pairs=8, m=20)
    data = driver.to_arviz(result)
    mu, found = (
        torch.tensor(data["posterior"]["mu"].values),
        torch.tensor(data["log_likelihood"]["y"].values),
    )
    torch.testing.assert_close(found[:, :, 0], dist.Normal(mu[..., None], 1.0).log_prob(SEEN[:2]))
    assert found.shape[2:] == (1, 2)
    joint = dist.Normal(0.0, 1.0).log_prob(mu) + found.sum((2, 3))
    torch.testing.assert_close(torch.tensor(data["sample_stats"]["lp"].values), joint)


def test_each_observation_has_a_term_a_replicate_and_a_value():
    rows, cells = (
        torch.tensor([True, False, True, True]),
        torch.tensor([[True, False], [True, True]]),
    )

    def model():
        law = dist.Normal(pyro.sample("mu", dist.Normal(0.0, 1.0)), 1.0)
        pyro.sample("broadcast", law, obs=torch.arange(3))
        pyro.sample("cells", law.expand([2, 2]).mask(cells).to_event(2), obs=SEEN.view(2, 2))
        pyro.sample("unseen", law.mask(False), obs=SEEN)
        with pyro.plate("rows", 4):
            pyro.sample("whole", law, obs=SEEN[0])
            pyro.sample("gaps", law, obs=SEEN.where(rows, torch.nan), obs_mask=rows)

    driver, result = fit(model, num_pairs=32, m=40)
    data = driver.to_arviz(result)
    expected = {
        "broadcast": ("broadcast_dim_0", [0, 1, 2], torch.arange(3)),
        "cells": ("cells_entry", [0, 2, 3], SEEN[rows]),
        "whole": ("rows", [0, 1, 2, 3], SEEN[0].expand(4)),
        "gaps_observed": ("gaps_observed_rows", [0, 2, 3], SEEN[rows]),
    }
    mu = torch.tensor(data["posterior"]["mu"].values)[..., None]
    for name, (dimension, coordinates, values) in expected.items():
        terms, replicas, seen = (data[group][name] for group in GROUPS[1:4])
        assert all(x[dimension].values.tolist() == coordinates for x in (terms, replicas, seen))
        assert seen.values.tolist() == values.tolist()
        torch.testing.assert_close(torch.tensor(terms.values), dist.Normal(mu, 1).log_prob(values))
        noise = (torch.tensor(replicas.values) - mu).flatten(0, 1)
        errors = noise.T @ noise / len(noise) - torch.eye(len(values))
        assert errors.abs().max() < 4.5 * (2 / len(noise)) ** 0.5
    assert all({*data[group].data_vars} == {*expected} for group in GROUPS[1:4])


def test_what_cannot_be_made_is_named_and_the_rest_is_given():
    class Scored(Undrawable):
        def log_prob(self, value):
            return -value.square()

    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        pyro.sample("residual", Scored(), obs=SEEN - mu)
        pyro.sample("y", dist.Normal(mu, 1.0), obs=SEEN)

    driver, result = fit(model, num_pairs=8, m=20)
    with pytest.warns(OmissionWarning, match="leaves out 'residual'") as caught:
        data = driver.to_arviz(result)
    assert len(caught) == 2
    assert [[*data[group].data_vars] for group in GROUPS[1:4]] == [["residual", "y"], ["y"], ["y"]]


def test_states_that_are_far_apart_keep_their_transition_chances():
    def model():
        level, state = pyro.sample("level", dist.Normal(0.0, 0.1)), 0
        for t in pyro.markov(range(3)):
            state = pyro.sample(f"state{t}", dist.Categorical(MOVES[state]))
            law = dist.Normal(level + 100 * state, 0.2)
            pyro.sample(f"y{t}", law, obs=torch.tensor(100.0 * (t == 1)))

    driver, result = fit(model, num_pairs=8, m=20)
    data = driver.to_arviz(result)
    level = torch.tensor(data["posterior"]["level"].values)
    expected = dist.Normal(level, 0.2).log_prob(0 * level) + math.log(0.08 / (0.08 + 0.64))
    torch.testing.assert_close(torch.tensor(data["log_likelihood"]["y1"].values), expected)


@pytest.mark.thorough
def test_draws_are_thinned_to_the_budget():
    x, y = regression.data(500)
    _, result = fit(regression.model, x, y, k=10, m=89)
    driver = sampler(CoupledMultinomialHMC(regression.model), max_draw_bytes=2**24)
    data = driver.to_arviz(result, x, y)
    assert 2**23 < sum(data[group].nbytes for group in GROUPS[:3]) <= 2**24


@pytest.mark.thorough
def test_the_drop_in_has_a_route_too():
    x, y = regression.data()
    kernel = CoupledMultinomialHMC(regression.model)
    mcmc = pyro.infer.MCMC(kernel, num_samples=1000, warmup_steps=20, disable_progbar=True)
    mcmc.run(x, y)
    data = kernel.to_arviz(mcmc, x, y)
    assert data["sample_stats"]["diverging"].shape == (1, 1000)
    assert abs(elpd(data) - exact_elpd(x, y)) < 0.6

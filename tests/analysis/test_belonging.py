"""Which sites keep the run's posterior in `predict`, against closed forms."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.analysis.test_predict import MOVES, SEEN, chain, paths_and_chances
from tests.helpers import assert_near, sampler
from torch_coupled_hmc import CoupledMultinomialHMC, ReliabilityWarning, Result

pytestmark = pytest.mark.filterwarnings(
    "error::torch_coupled_hmc.SlowPathWarning",
    "error:.*(from its prior|should keep):torch_coupled_hmc.ReliabilityWarning",
)
X = torch.tensor([-2.0, -1.0, 1.0, 2.0], dtype=torch.float64)


def fit(model, *args, **kwargs):
    driver = sampler(CoupledMultinomialHMC(model, mode_jumps=False), 64, m=40)
    return driver, driver.run(*args, **kwargs)


def chance_that_it_is_on(prior, covariance, y):
    """If y is standard normal when it is off, and has that much more covariance when on."""
    noise = torch.eye(len(y))
    on, off = (dist.MultivariateNormal(0 * y, x).log_prob(y) for x in (covariance + noise, noise))
    return (on - off + math.log(prior / (1 - prior))).sigmoid()


def switched(x, y=None, *, units=None):
    x = torch.as_tensor(x)
    is_on = pyro.sample("is_on", dist.Bernoulli(0.1), infer={"enumerate": "parallel"})
    slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", len(x)):
        pyro.sample("x", dist.Normal(0.0, 3.0), obs=x)
        pyro.sample("y", dist.Normal(is_on * slope * x, 1.0), obs=y)


def test_a_global_site_keeps_its_posterior_also_in_a_file(tmp_path):
    x, y = X.numpy().copy(), 0.9 * X
    driver, result = fit(switched, x, y, units=object())
    truth = chance_that_it_is_on(0.1, X.outer(X), y) * (X @ y) / (X @ X + 1) * 2
    x[:], y[:] = 0, 0
    result.save(tmp_path / "file")
    loaded = Result.load(tmp_path / "file")
    assert_near(driver.predict(loaded, np.array([2.0]), units=object()), truth, "y")
    with pytest.warns(ReliabilityWarning, match="'is_on' should keep the run's posterior"):
        driver.predict(loaded, np.array([2.0]))


@pytest.mark.parametrize("is_in_the_plate", [True, False])
def test_rows_with_latents_of_their_own_keep_their_labels(is_in_the_plate):
    def model(y=None):
        if not is_in_the_plate:
            size = pyro.sample("size", dist.Normal(torch.zeros(4), 1.5).to_event(1))
        with pyro.plate("genes", 4):
            is_on = pyro.sample("is_on", dist.Bernoulli(0.2))
            if is_in_the_plate:
                size = pyro.sample("size", dist.Normal(0.0, 1.5))
            pyro.sample("y", dist.Normal(is_on * size, 1.0), obs=y)

    driver, result = fit(model, 1.5 * X)
    chances = [chance_that_it_is_on(0.2, 2.25 * torch.eye(1), y[None]) for y in 1.5 * X]
    assert_near(driver.predict(result), torch.stack(chances) * 1.5 * X * 2.25 / 3.25, "y")


def test_as_many_components_as_rows_make_no_row_the_runs():
    def model(y=None):
        loc = pyro.sample("loc", dist.Normal(3 * X[1:3], 0.1).to_event(1))
        with pyro.plate("rows", 2):
            label = pyro.sample("label", dist.Categorical(torch.tensor([0.25, 0.75])))
            pyro.sample("y", dist.Normal(loc[label], 1.0), obs=y)

    driver, result = fit(model, 3 * X[1:3])
    assert_near(driver.predict(result), 1.5, "y")


def rows_in_a_loop(x, y=()):
    locs = [pyro.sample(f"loc{k}", dist.Normal(3.0 * k, 1e-3)) for k in range(3)]
    for i in pyro.plate("rows", len(x)):
        label = pyro.sample(f"label{i}", dist.Categorical(torch.tensor([0.1, 0.3, 0.6])))
        law = dist.Normal(x[i] + torch.stack(locs)[label], 1.0)
        pyro.sample(f"y{i}", law, obs=y[i] if i < len(y) else None)


@pytest.mark.thorough
def test_the_rows_of_a_sequential_plate_are_new_as_those_of_any_plate_are():
    driver, result = fit(rows_in_a_loop, X[:3], X[:3])
    for x, y in [(X[:3], ()), (X[1:], ()), (X[1:], X[:2]), (X, ())]:
        assert_near(driver.predict(result, x, y), x[2] + 4.5, "y2")


@pytest.mark.thorough
@pytest.mark.parametrize("place", ["in the plate", "in a vector", "in another loop"])
def test_rows_of_a_sequential_plate_with_latents_of_their_own_keep_their_labels(place):
    def size_of(i):
        return pyro.sample(f"size{i}", dist.Normal(0.0, 1.5))

    def model(y=(None,) * 4):
        if place == "in a vector":
            sizes = pyro.sample("sizes", dist.Normal(torch.zeros(4), 1.5).to_event(1))
        elif place == "in another loop":
            sizes = [size_of(i) for i in range(4)]
        for i in pyro.plate("genes", 4):
            is_on = pyro.sample(f"is_on{i}", dist.Bernoulli(0.2))
            size = size_of(i) if place == "in the plate" else sizes[i]
            pyro.sample(f"y{i}", dist.Normal(is_on * size, 1.0), obs=y[i])

    driver, result = fit(model, 1.5 * X)
    chance = chance_that_it_is_on(0.2, 2.25 * torch.eye(1), 1.5 * X[:1])
    assert_near(driver.predict(result), chance * 1.5 * X[0] * 2.25 / 3.25, "y0")


def test_indicators_that_a_later_site_uses_together_are_no_rows():
    def model(x, y=None):
        slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
        are_on = [pyro.sample(f"is_on{i}", dist.Bernoulli(0.3)) for i in pyro.plate("gates", 2)]
        with pyro.plate("rows", len(x)):
            pyro.sample("y", dist.Normal(are_on[0] * are_on[1] * slope * x, 1.0), obs=y)

    y = 0.9 * X
    driver, result = fit(model, X, y)
    truth = chance_that_it_is_on(0.09, X.outer(X), y) * (X @ y) / (X @ X + 1) * 2
    assert_near(driver.predict(result, X[3:]), truth, "y")


def chain_in_a_plate(seen, num_ahead=0):
    level, state = pyro.sample("level", dist.Normal(0.0, 1.0)), 0
    for t in pyro.plate("steps", len(seen) + num_ahead):
        state = pyro.sample(f"state{t}", dist.Categorical(MOVES[state]))
        value = seen[t] if t < len(seen) else None
        pyro.sample(f"y{t}", dist.Normal(level + 2 * state, 0.7), obs=value)


def plain_chain(seen, num_ahead=0):
    level, state = pyro.sample("level", dist.Normal(0.0, 1.0)), 0
    for t in range(len(seen) + num_ahead):
        state = pyro.sample(f"state{t}", dist.Categorical(MOVES[state]))
        value = seen[t] if t < len(seen) else None
        pyro.sample(f"y{t}", dist.Normal(level + 2 * state, 0.7), obs=value)


@pytest.mark.thorough
@pytest.mark.parametrize("model", [chain, plain_chain, chain_in_a_plate])
def test_a_sequence_is_the_runs_unless_the_call_observes_it(model):
    driver, result = fit(model, SEEN)
    paths, chances, levels = paths_and_chances(True)
    chances = chances / chances.sum()
    unobserved = driver.predict(result, SEEN[:0], num_ahead=5)
    assert_near(unobserved, chances @ (levels + 2 * paths[:, 1]), "y1")
    assert_near(unobserved, chances @ (levels + 2 * MOVES[paths[:, -1].long(), 1]), "y4")
    # So far out, another sequence leaves no doubt about its last state.
    length = 4 if model is chain else 5
    other = driver.predict(result, torch.full((length,), 30.0), num_ahead=1)
    assert_near(other, chances @ levels + 2 * MOVES[1, 1], f"y{length}")


def labelled(y, is_seen, counts):
    level = pyro.sample("level", dist.Normal(0.0, 1e-3))
    with pyro.plate("rows", len(y)), pyro.poutine.mask(mask=is_seen):
        label = pyro.sample("label", dist.Bernoulli(0.2))
        pyro.deterministic("is_high", label, event_dim=0)
        with pyro.poutine.scale(scale=counts):
            pyro.sample("y", dist.Normal(level + label, 1.0), obs=y)


def test_masks_and_scales_weigh_labels_as_in_the_fit():
    def truth(y, is_seen, counts):
        return (math.log(0.25) + (counts * (y - 0.5)).where(is_seen, 0)).sigmoid()

    old = (
        torch.tensor([1.0, 0.2, 99.0]),
        torch.tensor([True, True, False]),
        torch.tensor([3.0, 2, 1]),
    )
    new = torch.tensor([-99.0, 1.5]), torch.tensor([False, True]), torch.tensor([5.0, 2])
    driver, result = fit(labelled, *old)
    marginals = driver.discrete_marginals(result, *old)
    torch.testing.assert_close(marginals.mean["label"][:, 1], truth(*old), atol=1e-4, rtol=0)
    for arguments in (old, new):
        assert_near(driver.predict(result, *arguments), truth(*arguments), "is_high")


def with_gaps(x, is_seen, y=None):
    slope = pyro.sample("slope", dist.Normal(2.0, 1e-3))
    with pyro.plate("rows", len(x)):
        x = pyro.sample("x", dist.Normal(0.0, 1.0), obs=x, obs_mask=is_seen)
        pyro.sample("y", dist.Normal(slope * x, 1.0), obs=y)


def test_missing_values_keep_their_posterior_only_in_the_runs_rows():
    is_seen = torch.tensor([True, True, True, False])
    driver, result = fit(with_gaps, X, is_seen, 2 * X)
    assert_near(driver.predict(result, X, is_seen), torch.tensor([-4, -2, 2, 3.2]), "y")
    assert_near(driver.predict(result, X + 1, is_seen), torch.tensor([-2.0, 0, 4, 0]), "y")
    assert_near(driver.predict(result, X[2:], is_seen[2:]), torch.tensor([2.0, 0]), "y")
    with pytest.warns(ReliabilityWarning, match="'x_unobserved' is drawn from its prior, although"):
        driver.predict(result, X + 1, is_seen, 2 * X)


def test_the_label_of_a_group_that_may_be_the_runs_is_not_drawn_afresh_in_silence():
    def model(num_groups, y=None):
        level = pyro.sample("level", dist.Normal(0.0, 1.0))
        with pyro.plate("groups", num_groups, dim=-2):
            label = pyro.sample("label", dist.Bernoulli(0.5))
            with pyro.plate("rows", 2, dim=-1):
                pyro.sample("y", dist.Normal(level + label, 1.0), obs=y)

    driver, result = fit(model, 2, X.view(2, 2))
    with pytest.warns(ReliabilityWarning, match="'label' is drawn from its prior"):
        driver.predict(result, 2)
    assert driver.predict(result, 3).mean["y"].shape == (3, 2)


def test_nor_is_that_of_a_group_in_a_sequential_plate():
    def model(y=(None, None)):
        level = pyro.sample("level", dist.Normal(0.0, 1.0))
        for group in pyro.plate("groups", 2):
            label = pyro.sample(f"label{group}", dist.Bernoulli(0.5))
            with pyro.plate(f"rows{group}", 2):
                pyro.sample(f"y{group}", dist.Normal(level + label, 1.0), obs=y[group])

    driver, result = fit(model, X.view(2, 2))
    with pytest.warns(ReliabilityWarning, match="'label0' is drawn from its prior"):
        driver.predict(result)

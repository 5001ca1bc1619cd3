"""Predictions and discrete probabilities admit what the chains did not see, and no more."""

import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

from tests.helpers import assert_near, fixed, normal_init, quick, sampler, upper_tail
from torch_coupled_hmc import CoupledMultinomialHMC, ReliabilityWarning


def one_normal(model):
    return quick(fixed(model=model), init=normal_init(1))


@pytest.mark.filterwarnings("ignore::torch_coupled_hmc.ReliabilityWarning")
def test_a_prediction_that_needs_an_unseen_event_is_doubted():
    def model(is_new=False):
        level = pyro.sample("level", dist.Normal(0.0, 1.0))
        if is_new:
            pyro.deterministic("fixed", torch.tensor(3.0))
            pyro.sample("loss", dist.Normal(1000 * (level > 4.5).to(level), 1.0))

    driver = one_normal(model)
    result = driver.run()
    with pytest.warns(ReliabilityWarning, match="^loss depends on a rare event"):
        prediction = driver.predict(result, True)
    assert_near(prediction, 1000 * upper_tail(4.5), "loss")
    assert prediction.stderr["fixed"] == 0


def test_a_label_that_was_never_possible_in_the_run_has_an_error_unless_it_never_is():
    def model():
        level = pyro.sample("level", dist.Normal(0.0, 1.0))
        is_high = (level > 4.5).to(level)
        pyro.sample("label", dist.Categorical(torch.stack([1 - is_high, is_high, 0 * is_high])))

    driver = one_normal(model)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ReliabilityWarning)
        marginals = driver.discrete_marginals(driver.run())
    chance = upper_tail(4.5)
    assert ((marginals.mean["label"] - torch.tensor([1 - chance, chance, 0])).abs() < 1e-5).all()
    assert (marginals.stderr["label"][:2] > chance).all()
    assert marginals.stderr["label"][2] < 1e-12


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_probabilities_near_zero_and_one_raise_no_alarm(dtype):
    torch.set_default_dtype(dtype)
    x = torch.linspace(-3, 3, 60)
    y = (torch.rand(60) < (3 * x).sigmoid()).to(x)

    def model(x, y=None):
        slope = pyro.sample("slope", dist.Normal(0.0, 3.0))
        pyro.deterministic("far_out", (9 * slope).sigmoid())
        with pyro.plate("rows", len(x)):
            pyro.sample("y", dist.Bernoulli(logits=slope * x), obs=y)

    driver, new = sampler(CoupledMultinomialHMC(model), 64), torch.linspace(-8, 8, 32)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ReliabilityWarning)
        prediction = driver.predict(driver.run(x, y), new)
    slopes = torch.linspace(-2, 16, 4000)[:, None]
    likelihood = dist.Bernoulli(logits=slopes * x).log_prob(y).sum(1)
    weights = (likelihood - slopes[:, 0] ** 2 / 18).softmax(0)
    assert_near(prediction, weights @ (slopes * new).sigmoid(), "y")


def test_a_prediction_has_a_value_where_float32_underflows():
    torch.set_default_dtype(torch.float32)

    def model(is_new=False):
        peak = pyro.sample("peak", dist.Normal(0.0, 6.0))
        if is_new:
            bump = (-((torch.tensor([0.0, 1.0]) - peak) ** 2)).exp()
            pyro.sample("share", dist.Normal(bump[1] / bump.sum(), 1.0))

    driver = quick(fixed(model=model, step_size=2.0), init=normal_init(1, 0.0, 6.0))
    result = driver.run()
    assert result.get_samples()["peak"].abs().max() > 12
    truth = stats.norm(0, 6).expect(lambda peak: stats.logistic.cdf(2 * peak - 1))
    assert_near(driver.predict(result, True), truth, "share")


@pytest.mark.parametrize(("shift", "matters"), [(1000.0, True), (1.0, False)])
def test_a_rare_label_of_a_new_row_is_allowed_for(shift, matters):
    chances = torch.tensor([0.5, 2e-5, 0.5 - 2e-5])

    def model(is_new=False):
        level = pyro.sample("level", dist.Normal(0.0, 1.0))
        if is_new:
            with pyro.plate("rows", 3):
                label = pyro.sample("label", dist.Categorical(chances))
                pyro.sample("y", dist.Normal(level + shift * (label == 1), 1.0))

    driver = one_normal(model)
    result = driver.run()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        prediction = driver.predict(result, True)
    assert any("a value of site 'label'" in str(each.message) for each in caught) == matters
    assert (prediction.stderr["y"] > 3 * result.stderr["level"]).all() == matters
    assert_near(prediction, 2e-5 * shift, "y")


@pytest.mark.parametrize(
    ("shift", "spread", "matters"), [(60.0, 1.0, True), (0.0, 60.0, True), (5.0, 1.0, False)]
)
def test_a_variance_that_one_draw_of_a_rare_label_inflates_is_doubted(shift, spread, matters):
    chance = 5e-5

    def model(is_new=False):
        level = pyro.sample("level", dist.Normal(0.0, 1.0))
        if is_new:
            with pyro.plate("rows", 20):  # so many that some of them draw it
                label = pyro.sample("label", dist.Bernoulli(chance))
                pyro.sample("y", dist.Normal(level + shift * label, 1 + (spread - 1) * label))

    truth = 2 + chance * (shift**2 + spread**2 - 1)  # the label's share is under a tenth
    outcomes = set()
    for seed in range(8):
        driver = quick(fixed(model=model), init=normal_init(1), seed=seed)
        result = driver.run()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            variance = driver.predict(result, True).variance["y"]
        is_warned = any("a value of site 'label'" in str(each.message) for each in caught)
        outcomes.add((bool((variance / truth - 1).abs().max() > 0.5), is_warned))
    assert (True, False) not in outcomes  # far off, and no warning
    assert (True, True) in outcomes if matters else outcomes == {(False, False)}

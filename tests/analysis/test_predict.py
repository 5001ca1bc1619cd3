import itertools
import math

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.analysis import regression
from tests.helpers import assert_near, fixed, gaussian, normal_init, quick, sampler, standard_model
from torch_coupled_hmc import CoupledMultinomialHMC, ReliabilityWarning, Result, SlowPathWarning

pytestmark = pytest.mark.filterwarnings("error::torch_coupled_hmc.SlowPathWarning")


def fit(model, *args, num_pairs=128, **options):
    driver = sampler(CoupledMultinomialHMC(model, mode_jumps=False), num_pairs, **options)
    return driver, driver.run(*args)


def test_predictions_for_new_rows_from_a_loaded_result(tmp_path):
    (x, y), new_x = regression.data(), torch.randn(7, 3)
    fit(regression.model, x, y)[1].save(tmp_path / "result")
    driver = sampler(CoupledMultinomialHMC(regression.model))
    prediction = driver.predict(Result.load(tmp_path / "result"), new_x)
    mean, variance = regression.moments_of_fit(x, y, new_x)
    assert prediction.mean.keys() == {"fit", "y"}
    assert_near(prediction, mean, "y")
    torch.testing.assert_close(prediction.variance["fit"], variance, rtol=0.08, atol=0)
    torch.testing.assert_close(prediction.variance["y"], prediction.variance["fit"] + 0.25)


@pytest.mark.filterwarnings("ignore:A few pairs")
def test_the_bias_of_a_far_start_is_removed():
    x, y = regression.data(5, 1)
    options = {"k": 0, "m": 2, "lag": 1, "init": normal_init(1, 4.0), "num_pairs": 3000}
    driver, result = fit(regression.model, x, y, **options)
    prediction, mean = driver.predict(result, x), regression.moments_of_fit(x, y, x)[0]
    assert (
        (result.get_samples()["slopes"].mean(0) @ x.T - mean).abs() > 9 * prediction.stderr["y"]
    ).all()
    assert_near(prediction, mean, "y")


def test_sites_that_depend_on_other_draws_are_batched():
    def model(is_new=False):
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        if is_new:
            with pyro.plate("rows", 3):
                effect = pyro.sample("effect", dist.Normal(mu, 2.0))
                rate = pyro.sample("rate", dist.Gamma(2 + (effect > 0).double(), 1.0))
                count = pyro.sample("count", dist.Poisson(rate))
                chance = pyro.sample("chance", dist.Beta(1.0, 3.0))
                kept = pyro.sample("kept", dist.Binomial(count, chance))
                kind = pyro.sample("kind", dist.Categorical(torch.tensor([0.2, 0.3, 0.5])))
                flip = pyro.sample("flip", dist.Bernoulli(0.3))
                wait = pyro.sample("wait", dist.Exponential(2.0))
                pyro.deterministic(
                    "all", torch.stack([effect**2, count**2, kept, kind, flip, wait])
                )

    driver, result = fit(model)
    prediction = driver.predict(result, is_new=True)
    assert_near(prediction, torch.tensor([5, 11.5, 2.5 / 4, 1.3, 0.3, 0.5])[:, None], "all")
    assert_near(prediction, 1.3, "kind")
    torch.testing.assert_close(
        prediction.variance["count"], torch.full((3,), 5.25), rtol=0.05, atol=0
    )


def test_draws_by_a_rejection_loop_are_made_one_at_a_time():
    def model(is_new=False):
        standard_model()
        if is_new:
            pyro.deterministic("cosine", pyro.sample("angle", dist.VonMises(0.0, 2.0)).cos())

    driver, result = fit(model, num_pairs=32, k=2, m=8, estimator="point")
    with pytest.warns(SlowPathWarning, match="one point at a time"):
        assert_near(driver.predict(result, True), 0.697775, "cosine")


SEEN = torch.tensor([0.3, 1.9, -0.4, 1.1], dtype=torch.float64)
MOVES = torch.tensor([[0.8, 0.2], [0.4, 0.6]], dtype=torch.float64)


def chain(seen, num_ahead=0):
    level, state = pyro.sample("level", dist.Normal(0.0, 1.0)), 0
    for t in pyro.markov(range(len(seen) + num_ahead)):
        state = pyro.sample(f"state{t}", dist.Categorical(MOVES[state]))
        pyro.sample(
            f"y{t}", dist.Normal(level + 2 * state, 0.7), obs=seen[t] if t < len(seen) else None
        )


def mixture(seen):
    level = pyro.sample("level", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", 4):
        state = pyro.sample("state", dist.Categorical(MOVES[0]))
        pyro.sample("y", dist.Normal(level + 2 * state, 0.7), obs=seen)


def paths_and_chances(is_chain, seen=SEEN):
    """With the joint density of the data and each path, and the level's mean given it."""
    paths = torch.tensor([*itertools.product([0, 1], repeat=4)])
    priors = MOVES[torch.nn.functional.pad(paths[:, :-1], (1, 0)) * is_chain, paths].prod(1)
    known = seen.isfinite()
    residuals, covariance = (seen - 2 * paths)[:, known], 1 + 0.49 * torch.eye(int(known.sum()))
    densities = dist.MultivariateNormal(0 * residuals[0], covariance).log_prob(residuals).exp()
    return paths.double(), priors * densities, (residuals @ covariance.inverse()).sum(1)


@pytest.mark.parametrize("model", [mixture, chain])
def test_discrete_marginals(model):
    driver, result = fit(model, SEEN)
    marginals = driver.discrete_marginals(result, SEEN)
    paths, chances, _ = paths_and_chances(model is chain)
    ones = chances @ paths / chances.sum()
    expected = torch.stack([1 - ones, ones], 1)
    by_site = (
        {"state": expected} if model is mixture else {f"state{t}": expected[t] for t in range(4)}
    )
    for name, chance in by_site.items():
        assert marginals.mean[name].shape == chance.shape
        assert_near(marginals, chance, name)
    with pytest.raises(ValueError, match="other data"):
        driver.discrete_marginals(result, SEEN + 0.01)


def test_a_forecast_draws_the_hidden_states_given_the_past():
    driver, result = fit(chain, SEEN)
    paths, chances, levels = paths_and_chances(True)
    expected = chances @ (levels + 2 * MOVES[paths[:, -1].long(), 1]) / chances.sum()
    forecast = driver.predict(result, SEEN, num_ahead=1)
    assert_near(forecast, expected, "y4")
    assert forecast.stderr["y4"] < 0.02 and forecast.mean.keys() == {"state4", "y4"}
    with pytest.warns(ReliabilityWarning, match="'state0' is drawn from its prior"):
        driver.predict(result, SEEN[:0], num_ahead=1)


@pytest.mark.filterwarnings("error::torch_coupled_hmc.ReliabilityWarning")
def test_new_rows_of_a_mixture_get_new_labels():
    driver, result = fit(mixture, SEEN)
    _, chances, levels = paths_and_chances(False)
    prediction = driver.predict(result, None)
    assert prediction.mean.keys() == {"y"}
    assert_near(prediction, chances @ levels / chances.sum() + 0.4, "y")


def test_arguments_that_cannot_be_the_runs():
    x, y = regression.data()
    driver, result = fit(regression.model, x, y, num_pairs=8, m=9)
    with pytest.raises(
        ValueError, match=r"'slopes' had shape \(3,\) in the run, but has shape \(2,\)"
    ):
        driver.predict(result, x[:, :2])
    with pytest.raises(ValueError, match="samples none of them"):
        sampler(CoupledMultinomialHMC(standard_model)).predict(result)
    with pytest.raises(ValueError, match="no discrete latent"):
        driver.discrete_marginals(result, x, y)
    with pytest.raises(TypeError, match="takes a Result first"):
        driver.predict(x, result)
    with pytest.raises(TypeError, match="needs a Pyro model"):
        quick(fixed(gaussian)).predict(quick().run())
    for call in (driver.to_arviz, driver.log_evidence):
        with pytest.raises(ValueError, match="other data"):
            call(result, x[:-1], y[:-1])
    driver, result = fit(standard_model, num_pairs=8, m=9)
    with pytest.raises(ValueError, match="nothing to predict"):
        driver.predict(result)


def test_plain_draws_serve_pyros_predictive():
    (x, y), new_x = regression.data(), torch.randn(7, 3)
    _, result = fit(regression.model, x, y, num_pairs=32, k=10, m=49)
    assert result.get_samples(group_by_chain=True)["slopes"].shape == (32, 40, 3)
    assert result.get_samples(50, group_by_chain=True)["slopes"].shape == (32, 50, 3)
    samples = result.get_samples(300)
    assert samples.keys() == {"slopes"} and len(samples["slopes"].unique(dim=0)) > 290
    drawn = pyro.infer.Predictive(regression.model, samples)(new_x)["y"]
    errors = drawn.mean(0) - regression.moments_of_fit(x, y, new_x)[0]
    assert (errors.abs() < 4 * drawn.std(0) / math.sqrt(300)).all()

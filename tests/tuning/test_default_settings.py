"""With nothing tuned by hand, the answer is right or the user is told."""

import math
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.helpers import gaussian, normal_init, normal_model, sampler
from tests.models import MODELS
from torch_coupled_hmc import (
    ChainsDidNotMeet,
    CoupledMetropolisHMC,
    CoupledMultinomialHMC,
    CoupledNUTS,
    ReliabilityWarning,
    targets,
)
from torch_coupled_hmc.dynamics.metric import kind_of

SLOW_WITH_NUTS = ["python_branch", "dependent_support"]


def assert_right(result, truth):
    for name, mean in truth.items():
        assert ((result.mean[name] - mean).abs() < 4.5 * result.stderr[name]).all()
        assert (result.stderr[name] < 0.1 * result.variance[name].sqrt()).all()


@pytest.mark.filterwarnings("ignore:.*branches in Python")
@pytest.mark.filterwarnings("error::torch_coupled_hmc.ReliabilityWarning")
@pytest.mark.parametrize(
    ("name", "kernel"),
    [
        *((name, CoupledMultinomialHMC) for name in MODELS),
        *(
            pytest.param(name, CoupledNUTS, marks=pytest.mark.thorough)
            for name in MODELS
            if name not in SLOW_WITH_NUTS
        ),
        *(pytest.param(name, CoupledNUTS, marks=pytest.mark.slow) for name in SLOW_WITH_NUTS),
    ],
)
def test_models_with_known_means(name, kernel):
    model, args, truth = MODELS[name]()
    assert_right(sampler(kernel(model)).run(*args), truth)


def test_the_metropolis_kernel_tunes_too():
    model, args, truth = MODELS["dependent_support"]()
    assert_right(sampler(CoupledMetropolisHMC(model)).run(*args), truth)


def equicorrelated(dimension, gap):
    ones = torch.ones(dimension)
    return dist.LowRankMultivariateNormal(ones, ones[:, None], gap * ones)


GEOMETRIES = {
    "scales": (lambda: dist.Normal(1.0, torch.logspace(-3, 3, 7)).to_event(1), None),
    "far": (lambda: dist.Normal(torch.tensor([1e6, -1e4]), 1e-3).to_event(1), "diagonal"),
    "correlated": (lambda: equicorrelated(20, 1e-5), "dense"),
    "large and correlated": (lambda: equicorrelated(520, 1e-4), "low-rank"),
}


@pytest.mark.thorough
@pytest.mark.filterwarnings("error::torch_coupled_hmc.ReliabilityWarning")
@pytest.mark.parametrize("name", GEOMETRIES)
def test_awkward_gaussians(name):
    build, metric = GEOMETRIES[name]
    law = build()
    kernel = CoupledMultinomialHMC(lambda: pyro.sample("x", law), jit_compile=False)
    result = sampler(kernel, 128, m=60).run()
    assert_right(result, {"x": law.mean})
    assert metric in (None, kind_of(result.settings.metric))
    assert result.settings.num_steps < 30


def test_a_curved_posterior():
    banana = targets.Banana()
    result = sampler(CoupledMultinomialHMC(potential_fn=banana), 128, init=banana.init).run()
    assert ((result.mean - torch.tensor([1.0, 1.5])).abs() < 4 * result.stderr).all()
    assert not result.warnings


@pytest.mark.slow
def test_a_latent_gaussian_process():
    """Its counts say little of the length scale, so the latent vector's posterior is curved."""
    x = torch.linspace(-10, 10, 11)
    counts = (3 + 1.2 * (x / 3.5 - 1).sin()).exp().round()

    def model():
        length = pyro.sample("length", dist.Gamma(25.0, 4.0))
        height = pyro.sample("height", dist.HalfNormal(2.0))
        white = pyro.sample("white", dist.Normal(torch.zeros(11), 1.0).to_event(1))
        covariance = height**2 * (-((x[:, None] - x) / length).square() / 2).exp()
        log_rate = torch.linalg.cholesky(covariance + 1e-10 * torch.eye(11)) @ white
        pyro.sample("counts", dist.Poisson(log_rate.exp()).to_event(1), obs=counts)
        # Stein's identity for the first white variable gives this a posterior mean of zero.
        slope = (counts - log_rate.exp()) @ covariance[0] / covariance[0, 0].sqrt()
        pyro.deterministic("score", slope - white[0])

    assert_right(sampler(CoupledMultinomialHMC(model)).run(), {"score": 0.0})


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("means", "scales"),
    [
        ([-2.5, 2.5], [1.0, 1.0]),
        ([-5.0, 5.0], [0.5, 0.5]),
        ([0.0, 20.0], [1.0, 1.0]),
        ([0.0, -60.0], [1.0, 2.0]),
    ],
)
def test_two_modes_never_give_a_quiet_wrong_answer(means, scales):
    parts = dist.Normal(torch.tensor(means), torch.tensor(scales))
    law = dist.MixtureSameFamily(dist.Categorical(torch.tensor([0.3, 0.7])), parts)
    driver = sampler(CoupledMultinomialHMC(lambda: pyro.sample("x", law)), max_steps=200)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = driver.run()
        except ChainsDidNotMeet as error:
            assert "mode" in str(error)
            return
    is_right = abs(result.mean["x"] - law.mean) < 4 * result.stderr["x"]
    assert is_right or any("mode" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("scale", [0.02, 0.004])
def test_float32_that_is_too_coarse_is_reported(scale):
    kernel = CoupledMultinomialHMC(lambda: pyro.sample("x", dist.Normal(1e5, scale)))
    with pytest.warns(ReliabilityWarning) as caught:
        sampler(kernel, 32, dtype=torch.float32).run()
    assert any("float64" in str(warning.message) for warning in caught)


@pytest.mark.thorough
def test_what_the_user_gave_is_kept():
    def settings(**options):
        kernel = CoupledMultinomialHMC(potential_fn=gaussian, **options)
        return sampler(kernel, 8, init=normal_init(2)).run().settings

    exact = settings(step_size=0.3, num_steps=7, adapt_step_size=False, adapt_mass_matrix=False)
    assert (exact.step_size, exact.num_steps, exact.jitter) == (0.3, 7, 0)
    assert exact.inverse_mass_matrix is exact.starts is None
    matrix = torch.tensor([[2.0, 0.5], [0.5, 1.0]])
    partly = settings(num_steps=2, inverse_mass_matrix=matrix)
    assert partly.num_steps == 2
    assert torch.allclose(partly.inverse_mass_matrix, matrix)
    assert settings(full_mass=True).inverse_mass_matrix.shape == (2, 2)
    assert settings(full_mass=False).inverse_mass_matrix.shape == (2,)
    timed = settings(trajectory_length=3.0, target_accept_prob=0.99)
    assert timed.num_steps == math.floor(3 / timed.step_size)
    assert timed.step_size < settings().step_size / 2


def test_settings_skip_the_pilot():
    kernel, y = CoupledMultinomialHMC(normal_model), torch.ones(3)
    first = sampler(kernel, 32).run(y)
    again = sampler(kernel, 32, settings=first.settings).run(y)
    assert (again.num_pilot_gradients, again.k, again.m) == (0, first.k, first.m)
    assert torch.equal(again.replicates["mu"], first.replicates["mu"])
    with pytest.raises(ValueError, match="tuned in dimension 1"):
        kernel = CoupledMultinomialHMC(potential_fn=gaussian)
        sampler(kernel, init=normal_init(2), settings=first.settings).run()

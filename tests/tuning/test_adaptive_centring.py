"""Sparse regressions, whose large and small coefficients no fixed centring suits at once."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.hard_models import sparse_regression
from tests.helpers import assert_near, sampler
from tests.tuning.pilots import pilot_of
from torch_coupled_hmc import CoupledMultinomialHMC, Result
from torch_coupled_hmc.tuning.records import Goal
from torch_coupled_hmc.tuning.warmup.stage import warm_up

pytestmark = [
    pytest.mark.filterwarnings("error::torch_coupled_hmc.SlowPathWarning"),
    pytest.mark.filterwarnings("ignore::torch_coupled_hmc.ReliabilityWarning"),
]


def assert_all_near(result, truth):
    for site, mean in truth.items():
        assert_near(result, mean, site)


@pytest.mark.parametrize("is_centred", [False, True])
def test_it_finds_a_gaussian_likelihood(is_centred):
    seen, errors = torch.tensor([0.0, 0.1, -0.2, 2.0, -5.0, 0.3]), torch.linspace(0.05, 0.3, 6)

    def model():
        with pyro.plate("rows", 6):
            scale = pyro.sample("scale", dist.HalfCauchy(0.1))
            noise = pyro.sample("a", dist.Normal(0.0, scale if is_centred else 1.0))
            pyro.sample("seen", dist.Normal(noise * (1 if is_centred else scale), errors), obs=seen)

    centring = warm_up(pilot_of(CoupledMultinomialHMC(model))).chart.centring
    # It may keep only a part of the curvature, and then fits the pull to that part.
    fractions = centring.precision[:6] * errors**2
    torch.testing.assert_close(fractions, torch.full([6], 1.0 if fractions[0] > 0.75 else 0.5))
    assert ((centring.pull[:6] / centring.precision[:6] - seen).abs() < errors).all()
    assert not centring.precision[6:].any()


@pytest.mark.parametrize(
    ("is_centred", "dtype", "seed"),
    [
        (False, torch.float32, 0),
        (True, torch.float64, 1),
        *(pytest.param(n % 2, torch.float64, n, marks=pytest.mark.slow) for n in range(2, 12)),
    ],
)
def test_pairs_meet_soon_and_give_the_exact_answer(is_centred, dtype, seed):
    torch.set_default_dtype(dtype)
    model, truth = sparse_regression(is_centred, seed=seed)
    result = sampler(CoupledMultinomialHMC(model), None, precision=0.05, seed=seed).run()
    assert_all_near(result, truth)
    assert result.effective_sample_size["slope"].min() > 250
    assert (result.meeting_times - result.lag).median() < 25
    assert result.num_gradients + result.num_pilot_gradients < 1_000_000
    assert not any("diverge" in text for text in result.warnings)


@pytest.mark.thorough
def test_far_starts_leave_no_bias():
    model, truth = sparse_regression(is_centred=False, num_columns=6)

    def init(count):
        shapes = {"overall": (), "local": (6,), "z": (6,)}
        return {name: 2 + torch.randn(count, *shape) for name, shape in shapes.items()}

    result = sampler(CoupledMultinomialHMC(model), 4000, init=init, k=0, m=20, lag=10).run()
    assert result.settings.centring.precision is not None
    assert_all_near(result, truth)


@pytest.mark.thorough
def test_a_saved_run_is_extended_in_the_same_coordinates(tmp_path):
    model, truth = sparse_regression(is_centred=False, num_columns=8)
    driver = sampler(CoupledMultinomialHMC(model), 32, m=60)
    saved = driver.run()
    saved.save(tmp_path / "file")
    extended = driver.extend(Result.load(tmp_path / "file"), 64)
    assert extended.settings.centring.precision is not None
    assert torch.equal(extended.mean["slope"], driver.extend(saved, 64).mean["slope"])
    assert_all_near(extended, truth)


@pytest.mark.thorough
def test_the_drop_in_hands_out_the_models_own_sites():
    model, truth = sparse_regression(is_centred=False, num_columns=8)
    kernel = CoupledMultinomialHMC(model)
    mcmc = pyro.infer.MCMC(kernel, 1500, 300, disable_progbar=True)
    mcmc.run()
    draws = mcmc.get_samples()
    scale = draws["overall"][:, None] * draws["local"]
    slopes = draws["z"] * 2 * scale / (4 + scale**2).sqrt()
    errors = slopes.std(0) / pyro.ops.stats.effective_sample_size(slopes[None]).sqrt()
    assert ((slopes.mean(0) - truth["slope"]).abs() < 4.5 * errors).all()
    assert not mcmc.diagnostics()["divergences"]["chain 0"]


def test_a_mild_hierarchy_stays_as_written():
    def model():
        spread = pyro.sample("spread", dist.LogNormal(0.0, 0.3))
        with pyro.plate("groups", 5):
            effect = spread * pyro.sample("z", dist.Normal(0.0, 1.0))
            pyro.sample("seen", dist.Normal(effect, 3.0), obs=torch.arange(5.0))

    pilot = pilot_of(CoupledMultinomialHMC(model))
    assert pilot.problem.parents is not None
    assert warm_up(pilot).chart.centring is None


@pytest.mark.thorough
@pytest.mark.parametrize("is_centred", [False, True])
def test_the_steps_of_a_long_random_walk_are_non_centred_and_not_adapted(is_centred):
    seen = 0.05 * torch.randn(600).cumsum(0) + torch.randn(600)

    def model():
        pace = pyro.sample("pace", dist.HalfNormal(0.5))
        scale = pace if is_centred else 1.0
        steps = pyro.sample("steps", dist.Normal(torch.zeros(600), scale).to_event(1))
        path = (steps if is_centred else pace * steps).cumsum(0)
        pyro.sample("seen", dist.Normal(path, 1.0).to_event(1), obs=seen)

    centring = warm_up(pilot_of(CoupledMultinomialHMC(model), Goal(32))).chart.centring
    if is_centred:
        assert centring.precision is None and not centring.weights[1:].any()
    else:
        assert centring is None

"""Funnels, kinks and modes, as users write them."""

import re
from concurrent.futures import ThreadPoolExecutor

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.hard_models import MODELS, centred_schools, clusters, funnel, two_modes
from tests.helpers import assert_near, sampler
from torch_coupled_hmc import (
    ChainsDidNotMeet,
    CoupledMetropolisHMC,
    CoupledMultinomialHMC,
    CoupledNUTS,
    ReliabilityWarning,
    Result,
)
from torch_coupled_hmc.trees import tensors

pytestmark = [
    pytest.mark.filterwarnings("ignore:A few pairs"),  # some of these have no variance
    pytest.mark.filterwarnings("error::torch_coupled_hmc.SlowPathWarning"),
]


def assert_solved(result, truth):
    for name, mean in truth.items():
        assert_near(result, mean, name)
        assert (result.variance[name] / result.stderr[name] ** 2 > 1000).all()
    assert not any("mode" in doubt for doubt in result.settings.warnings)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:.*divergent")
@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2))])
@pytest.mark.parametrize("name", MODELS)
def test_default_settings_solve_it(name, seed):
    model, truth = MODELS[name]()
    assert_solved(sampler(CoupledMultinomialHMC(model), seed=seed).run(), truth)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:.*divergent")
@pytest.mark.parametrize(
    ("kernel", "dtype"),
    [
        (CoupledNUTS, torch.float64),
        (CoupledMetropolisHMC, torch.float64),
        (CoupledMultinomialHMC, torch.float32),
    ],
)
@pytest.mark.parametrize("build", [funnel, two_modes])
def test_so_do_the_other_kernels_and_float32(build, kernel, dtype):
    torch.set_default_dtype(dtype)
    model, truth = build()
    assert_solved(sampler(kernel(model)).run(), truth)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*divergent")
@pytest.mark.parametrize(("build", "site"), [(centred_schools, "spread"), (two_modes, "x")])
def test_intervals_cover(build, site):
    (model, truth), covered = build(), []
    for seed in range(100):
        result = sampler(CoupledMultinomialHMC(model), seed=seed).run()
        covered.append((result.mean[site] - truth[site]).abs() < 1.97 * result.stderr[site])
    print("covered", torch.stack(covered).double().mean(0))
    assert 0.9 <= torch.stack(covered).double().mean() <= 0.99


@pytest.mark.parametrize(
    ("build", "site", "start"),
    [(funnel, "depth", 8.0), (two_modes, "x", 5.0), (lambda: clusters(2), "loc", [-8.0, 0, 0])],
)
def test_the_bias_of_a_far_start_is_removed(build, site, start):
    model, truth = build()
    kernel = CoupledMultinomialHMC(model)
    settings = sampler(kernel, 64).run().settings
    init = dist.Normal(torch.tensor(start).expand_as(settings.starts[0]), 0.3)
    result = sampler(kernel, 4000, settings=settings, init=init, k=0, m=2, lag=2).run()
    assert (
        (result.get_samples()[site].mean(0) - truth[site]).abs() > 8 * result.stderr[site]
    ).any()
    assert_near(result, truth[site], site)


def test_users_see_only_their_own_coordinates():
    kernel = CoupledMultinomialHMC(funnel()[0])
    result = sampler(kernel, 64).run()
    settings = result.settings
    assert (settings.centring.weights[1:] < 0.2).all() and settings.centring.weights[0] == 1
    depth, rest = settings.starts[:, :1], settings.starts[:, 1:]
    assert (rest * (-depth / 2).exp()).std() == pytest.approx(1, abs=0.1)
    assert not torch.equal(settings.inverse_mass_matrix, settings.metric.inverse_mass_matrix())
    assert settings.inverse_mass_matrix.flatten()[0] < 3  # as written, the depth is tightly held

    points = torch.tensor([[4.0] + [1.0] * 9])
    options = {"k": 0, "m": 0, "lag": 1, "settings": settings}
    started = sampler(kernel, 2, init=lambda count: points.expand(count, -1), **options).run()
    torch.testing.assert_close(started.get_samples()["x"], torch.ones(2, 9))
    # One step on, X is about as far from the start as the funnel is wide there, and not as 1.
    assert started._estimates.separations.distances[:2].min() > 4


def layouts(settings):
    parts = tensors(settings.to_record())
    return [(part.is_contiguous(), part.untyped_storage().data_ptr() % 64) for part in parts]


@pytest.mark.thorough
@pytest.mark.parametrize("build", [funnel, two_modes, lambda: clusters(3)])
def test_the_new_moves_survive_files_settings_and_workers(build, tmp_path):
    kernel, options = CoupledMultinomialHMC(build()[0]), {"m": 20, "shard_size": 16}
    first = sampler(kernel, 32, checkpoint_dir=tmp_path / "run", **options).run()
    first.save(tmp_path / "result")
    loaded = Result.load(tmp_path / "result")
    assert loaded.summary() == first.summary()
    # Only some processors round by the layout, so the replicates alone would not always tell.
    assert layouts(loaded.settings) == layouts(first.settings)
    next((tmp_path / "run").glob("shard*")).unlink()
    with ThreadPoolExecutor(2) as executor:
        again = sampler(kernel, 32, settings=loaded.settings, executor=executor, **options).run()
    for other in (again, sampler(kernel, 32, checkpoint_dir=tmp_path / "run", **options).run()):
        torch.testing.assert_close(other.replicates, first.replicates, rtol=0, atol=0)
    extended = [sampler(kernel, **options).extend(each, 8).replicates for each in (first, loaded)]
    torch.testing.assert_close(*extended, rtol=0, atol=0)


@pytest.mark.thorough
@pytest.mark.parametrize("build", [funnel, two_modes, lambda: clusters(2)])
def test_nothing_is_made_on_the_default_device(build):
    def run():
        driver = sampler(CoupledMultinomialHMC(model), None, precision=0.1, device="cpu")
        result = driver.run()
        return result.summary(), driver.log_evidence(result)

    model = build()[0]
    with torch.device("meta"):
        elsewhere = run()
    assert elsewhere == run()


def test_the_summary_gives_the_modes_and_their_masses():
    summary = sampler(CoupledMultinomialHMC(two_modes()[0])).run().summary()
    listed = re.findall(r"mass ([\d.]+) \+- ([\d.]+) near x\[\d\] = (\S+)", summary)
    assert [round(float(place)) for _, _, place in listed] == [4, -4]
    assert abs(float(listed[0][0]) - 0.7) < 4 * float(listed[0][1])
    assert (
        "3 labels of loc, shares"
        in sampler(CoupledMultinomialHMC(clusters(3)[0]), 32).run().summary()
    )


@pytest.mark.thorough
def test_each_can_be_switched_off():
    def settings(model, **options):
        return (
            sampler(CoupledMultinomialHMC(model, **options), 32, k=0, m=1, lag=1, max_steps=10**5)
            .run()
            .settings
        )

    def mild():
        pyro.sample(
            "x",
            dist.Normal(torch.zeros(5), pyro.sample("scale", dist.LogNormal(0.0, 0.5))).to_event(1),
        )

    assert settings(mild).centring and settings(mild).small_share
    assert not settings(mild, small_steps=False).small_share
    for off in ({"partial_centring": False}, {"inverse_mass_matrix": torch.ones(6)}):
        assert settings(mild, **off).centring is None
    exact = settings(
        mild, step_size=0.1, num_steps=9, adapt_step_size=False, adapt_mass_matrix=False
    )
    assert (exact.centring, exact.small_share, exact.jump, exact.jitter) == (None, 0, None, 0)
    law = dist.MixtureSameFamily(
        dist.Categorical(torch.ones(2)), dist.Normal(torch.tensor([0.0, 30]), 1.0)
    )
    with pytest.warns(ReliabilityWarning, match="another mode.*mode_jumps"):
        assert settings(lambda: pyro.sample("x", law), mode_jumps=False).jump is None


def test_centring_is_left_alone_where_data_decide():
    def model():
        spread = pyro.sample("spread", dist.HalfNormal(3.0))
        with pyro.plate("groups", 6):
            effect = pyro.sample("effect", dist.Normal(0.0, spread))
            pyro.sample("seen", dist.Normal(effect, 0.02), obs=torch.linspace(-3, 3, 6))

    settings = sampler(CoupledMultinomialHMC(model), 32, m=10).run().settings
    assert (settings.centring, settings.jump) == (None, None)


@pytest.mark.thorough
def test_pairs_meet_under_many_laplace_priors():
    def model():
        pyro.sample("x", dist.Laplace(torch.ones(40), 2.0).to_event(1))

    result = sampler(CoupledMultinomialHMC(model), 64).run()
    assert_near(result.expectation(lambda point: (point["x"] - 1).abs().mean()), 2.0)
    assert result.k < 120


def network():
    inputs = torch.linspace(-2, 2, 30)[:, None]
    first, bias, second = (
        pyro.sample(name, dist.Normal(torch.zeros(8), 1.0).to_event(1))
        for name in ("first", "bias", "second")
    )
    fit = (inputs * first + bias).tanh() @ second
    pyro.sample("seen", dist.Normal(fit, 0.03).to_event(1), obs=(2 * inputs[:, 0]).sin())


COUNTS = [4.0, 2, 5, 3, 1] * 5 + [0.0, 1, 3, 0, 1] * 7


def change_point():
    early, late = (pyro.sample(name, dist.Exponential(0.5)) for name in ("early", "late"))
    day = pyro.sample("day", dist.Uniform(0.0, 60.0))
    pyro.sample(
        "seen",
        dist.Poisson(torch.where(torch.arange(60) < day, early, late)).to_event(1),
        obs=torch.tensor(COUNTS),
    )


@pytest.mark.thorough
def test_a_change_point_is_slow_but_gets_its_exact_mean():
    # Given the day, each rate has a gamma posterior.
    days, before = torch.arange(1.0, 61), torch.tensor(COUNTS).cumsum(0)
    log_masses = sum(
        (total + 1).lgamma() - (total + 1) * (length + 0.5).log()
        for total, length in ((before, days), (before[-1] - before, 60 - days))
    )
    with pytest.warns(ReliabilityWarning, match="disagree"):
        result = sampler(CoupledMultinomialHMC(change_point)).run()
    assert_near(result, log_masses.softmax(0) @ (days - 0.5), "day")


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "max_steps", "doubt", "cause"),
    [
        (network, None, "another mode", "apart in '(first|bias|second)'.*barrier"),
        (change_point, 20, "disagree", "apart in 'day'.*jumps as 'day'"),
    ],
)
def test_pairs_that_do_not_meet_are_explained_within_the_work_of_nuts(
    model, max_steps, doubt, cause
):
    with (
        pytest.warns(ReliabilityWarning, match=doubt),
        pytest.raises(ChainsDidNotMeet, match=cause) as caught,
    ):
        sampler(CoupledMultinomialHMC(model), max_steps=max_steps).run()
    # Three of Stan's default runs, at its deepest trees.
    assert caught.value.num_gradients < 3 * 8000 * 1023 and caught.value.draws is not None


def test_float32_rounding_makes_no_mode():
    torch.set_default_dtype(torch.float32)
    rows = 1000 + torch.randn(3000)

    def model():
        loc, scale = (
            pyro.sample("loc", dist.Normal(0.0, 1e4)),
            pyro.sample("scale", dist.HalfCauchy(1.0)),
        )
        pyro.sample("rows", dist.Normal(loc, scale).expand([3000]).to_event(1), obs=rows)

    result = sampler(CoupledMultinomialHMC(model), 32, m=10).run()
    assert result.settings.jump is None and not result.warnings

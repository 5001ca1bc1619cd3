"""Error bars admit rare events, light modes and heavy tails, and raise no false alarm."""

import functools
import math
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

from tests.hard_models import modes
from tests.helpers import assert_near, fixed, normal_init, quick, sampler, upper_tail
from torch_coupled_hmc import CoupledMultinomialHMC, ReliabilityWarning, Result
from torch_coupled_hmc.estimation.tails import tails_of
from torch_coupled_hmc.potentials.layout import Layout
from torch_coupled_hmc.results.allowance import VARIANCE_ONLY
from torch_coupled_hmc.results.result import judge_of
from torch_coupled_hmc.results.run_warnings import doubts_about_divergences

pytestmark = pytest.mark.filterwarnings("ignore::torch_coupled_hmc.ReliabilityWarning")
BEYOND_5 = upper_tail(5)
STEPS = {
    "never": (lambda x: x[0] > 5, BEYOND_5),
    "always": (lambda x: x[0] > -5, 1 - BEYOND_5),
    "scaled": (lambda x: 7 + 100 * (x[0] > 5), 7 + 100 * BEYOND_5),
    "hinge": (lambda x: (x[0] - 5).clamp(min=0), stats.norm.pdf(5) - 5 * BEYOND_5),
    "run_length": (lambda x: (x[0] - 5.5).abs() < 0.5, BEYOND_5 - upper_tail(6)),
    "corner": (lambda x: (x > 3.5).all(), upper_tail(3.5) ** 2),
    "a handful": (lambda x: x[0] > 3, upper_tail(3)),
}


def said_by(call, *args):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value = call(*args)
    return value, " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("name", STEPS)
@pytest.mark.parametrize("is_later", [False, True])
def test_a_rare_event_has_an_error_and_a_warning(name, is_later):
    function, truth = STEPS[name]
    if is_later:
        estimate, said = said_by(quick().run().expectation, function)
    else:
        estimate, said = said_by(quick(h=function, max_draw_bytes=0).run)
        assert estimate.variance_stderr > 0
    assert "rare event" in said
    assert estimate.stderr > 1e-4 * (100 if name == "scaled" else 1)
    assert_near(estimate, truth)


def constants():
    x = pyro.deterministic("x", 5 * pyro.sample("score", dist.Normal(0.0, 1.0)))
    scale = pyro.sample("scale", dist.LogNormal(0.0, 0.3))
    pyro.sample("factor", dist.LKJCholesky(3, 2.0))
    shares = pyro.sample("shares", dist.Dirichlet(torch.full((3,), 3.0)))
    is_seen = torch.tensor([True, False])
    with pyro.plate("rows", 2):
        pyro.sample("y", dist.Normal(0.0, 1.0), obs=torch.tensor([0.3, 0.0]), obs_mask=is_seen)
    pyro.deterministic("seven", torch.tensor(0.7))
    pyro.deterministic("total", shares.sum())
    pyro.deterministic("positive", torch.stack([x.exp() > 0, scale > 0]).to(x))
    pyro.deterministic("far", (x > 40).to(x))


def test_of_the_sites_that_never_moved_only_one_that_could_is_doubted(tmp_path):
    torch.set_default_dtype(torch.float32)
    kernel = fixed(model=constants, step_size=0.2, num_steps=4)
    quick(kernel, 32, k=40, m=50, lag=40, init=normal_init(9, 0.0, 0.3)).run().save(
        tmp_path / "file"
    )
    result = Result.load(tmp_path / "file")
    assert [doubt[:27] for doubt in result.warnings] == ["far depends on a rare event"]
    assert result.stderr["far"] > 0
    for zeros in (result.stderr, result.variance_stderr):
        assert not zeros["factor"].triu(1).any() and not zeros["positive"].any()
        assert zeros["seven"] == zeros["factor"][0, 0] == 0
    assert result.effective_sample_size["seven"].isnan()

    def also_constant(point):
        facts = point["x"].exp() > 0, point["scale"] > 0, point["factor"][0, 1] == 0
        return torch.stack([*facts, point["shares"].sum()])

    estimate, said = said_by(result.expectation, also_constant)
    assert not said and (estimate.stderr < 1e-6).all()


def test_a_function_that_raises_far_out_is_still_judged():
    def picky(points):
        if points.abs().max() > 12:
            raise ValueError("too far")
        return (points[:, :1] > 5).double()

    result = quick().run()
    sums, layout = result._measure.integrate(picky), Layout(None, ((),))
    bars = judge_of(result).of_function(sums.replicates, sums.spreads, layout, picky)
    assert bars.stderr > 0 and "rare event" in bars.doubts[0]


def test_empty_bins_and_far_quantiles_admit_that_they_were_not_seen():
    result = quick().run()
    edges, mass, stderr = result.histogram("x[0]", [-1, 1, 3.3, 5, 6])
    assert mass[-1] == 0
    assert ((mass - torch.tensor(stats.norm.cdf(edges)).diff()).abs() < 4.5 * stderr).all()
    assert not said_by(result.quantile, [0.05, 0.95])[1]
    with pytest.warns(ReliabilityWarning, match="beyond a quantile"):
        result.quantile(1 - 1e-6)


def test_a_run_is_sized_for_an_event_that_the_pilot_saw():
    options = {"precision": 0.1, "init": normal_init(1), "h": lambda x: x > 3}
    result = quick(None, None, m=None, **options).run()
    assert not result.warnings
    assert result.stderr < upper_tail(3) / 7
    assert_near(result, upper_tail(3))


def light_mode(mass, distance, dimension=1):
    centres = torch.tensor([[0.0], [distance]]).expand(2, dimension)
    model, truth = modes([1 - mass, mass], centres, [0.1, 0.5])
    return CoupledMultinomialHMC(model), truth["x"]


def test_a_light_mode_that_no_chain_visited_is_doubted_where_it_matters():
    kernel, truth = light_mode(5e-5, 30.0, 2)
    result = sampler(kernel, 32, m=20).run()
    assert not result._estimates.mode_masses[:, 1].any()
    assert "a mass of about 5e-05, was seldom or never visited" in result.warnings[0]
    assert (result.stderr["x"] > 0.9 * truth).all()
    estimate, said = said_by(result.expectation, lambda point: point["x"][0] ** 2)
    assert "seldom or never" in said
    assert_near(estimate, 0.01 + 5e-5 * 900)
    assert not said_by(result.expectation, lambda point: (10 * point["x"][0]).tanh())[1]


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"precision": 0.1}, {"num_pairs": 512}])
def test_a_run_is_sized_for_a_light_mode(options):
    kernel, truth = light_mode(2e-3, 30.0)
    result = sampler(kernel, **{"num_pairs": None} | options).run()
    assert not result.warnings
    assert result.stderr["x"] < truth / 7
    assert_near(result, truth, "x")


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"precision": 0.03}, {}, {"m": 20}])
@pytest.mark.parametrize(
    "place", [(2e-4, 30.0, 1), (3e-5, 100.0, 2), (1e-3, 10.0, 3), (1e-4, 8.0, 10)]
)
def test_no_light_mode_that_was_found_leaves_a_silent_error(place, options):
    kernel, truth = light_mode(*place)
    for seed in range(2):
        result = sampler(kernel, None, seed=seed, **options).run()
        if result.settings.jump is not None:
            assert_near(result, truth, "x")


@pytest.mark.parametrize(
    ("index", "expected"), [(1.8, ["The tails of"]), (3, [VARIANCE_ONLY]), (8, [])]
)
def test_a_moment_that_may_be_infinite_is_named(index, expected):
    """The exponential of a logistic variable has a power law for a tail."""
    kernel = fixed(lambda x: 2 * (x / 2).cosh().log().sum(), step_size=1.0)
    options = {"k": 10, "m": 30, "lag": 10, "init": normal_init(1)}
    result = quick(kernel, 128, h=lambda x: (x / index).exp(), **options).run()
    doubts = [doubt for doubt in result.warnings if "so heavy" in doubt]
    assert len(doubts) == len(expected)
    assert all(map(str.startswith, doubts, expected))


@pytest.mark.parametrize(("floor", "is_doubted"), [(8, True), (60, False)])
def test_a_heavy_tail_counts_only_if_it_holds_some_mass(floor, is_doubted):
    """The likelihood levels off `floor` nats below its peak, and leaves a prior's power law."""

    def potential_fn(x):
        return (1.5 * (1 + x.square()).sqrt() - (-8 * x.square()).logaddexp(0 * x - floor)).sum()

    options = {"k": 10, "m": 60, "lag": 10, "init": normal_init(1, scale=0.25)}
    result = quick(fixed(potential_fn, step_size=0.15), 128, h=torch.exp, **options).run()
    assert any("so heavy" in doubt for doubt in result.warnings) == is_doubted


def test_draws_alone_tell_a_power_law_from_a_log_normal_or_a_second_mode():
    count = 40_000
    pareto = dist.Pareto(1.0, 1.3).sample((count,))
    log_normal = dist.LogNormal(0.0, 0.7).sample((count,))
    two_modes = torch.randn(count) + 50 * (torch.rand(count) < 0.003)
    values = torch.stack([pareto, log_normal, two_modes, torch.randn(count) > 3], 1)
    shapes = tails_of(values, torch.arange(count)).least_shapes
    assert 1 / 2 < shapes[0] < 1 / 1.3
    assert (shapes[1:] < 1 / 4).all()


def test_the_variance_of_a_log_normal_is_covered_thanks_to_its_unseen_tail():
    draws = dist.LogNormal(0.0, 1.0).sample((2000, 1000))
    squares = (draws - draws.mean(0)).square()
    errors, plain = squares.mean(0) - math.e * (math.e - 1), squares.std(0) / len(draws) ** 0.5
    widened = plain.hypot(tails_of(draws, torch.arange(len(draws))).unseen_variances)
    assert (errors.abs() < 1.96 * plain).double().mean() < 0.9
    assert (errors.abs() < 1.96 * widened).double().mean() > 0.9


@functools.cache
def generated_run(seed):
    """Independent generalised log-gamma coordinates, each with its own shape, place and scale."""
    generator = torch.Generator().manual_seed(seed)
    shape, place, scale = torch.rand(3, 50, generator=generator)
    shape, place, scale = 2 + 4 * shape, 100 * place - 50, (6 * scale - 3).exp()
    kernel = fixed(lambda x: (x.exp() - shape * x).sum(), step_size=0.3)
    options = {"k": 15, "m": 35, "lag": 15, "h": lambda x: place + scale * x, "seed": seed}
    result = quick(kernel, 64, init=normal_init(50, 1.0, 0.5), **options).run()
    return result, *map(torch.tensor, stats.loggamma(shape, place, scale).stats())


def test_variance_stderr_is_the_error_of_the_variance_on_generated_models():
    runs = map(generated_run, range(6))
    scores = torch.cat([(run.variance - truth) / run.variance_stderr for run, _, truth in runs])
    assert abs(scores.square().mean() - 1) < 4 * math.sqrt(2 / len(scores))
    assert 0.9 <= (scores.abs() < 2).double().mean() <= 0.99


def test_the_effective_sample_size_is_that_of_independent_draws_on_generated_models():
    """The mean of n independent draws has a squared error of variance / n."""
    runs = map(generated_run, range(6))
    ratios = torch.cat(
        [run.effective_sample_size * (run.mean - mean).square() / var for run, mean, var in runs]
    )
    assert abs(ratios.mean() - 1) < 4 * math.sqrt(2 / len(ratios))


def test_the_summary_shows_the_effective_sample_size():
    result = quick().run()
    summary, shown = result.summary(), f"{result.effective_sample_size[0]:.0f}"
    assert [line.split()[-1] for line in summary.splitlines()[:2]] == ["ess", shown]
    assert "<th>ess</th>" in summary._repr_html_()
    assert f"<td>{shown}</td></tr>" in summary._repr_html_()


@pytest.mark.parametrize(
    ("count", "num_transitions", "is_alarming"),
    [(0, 10, False), (2, 1000, False), (8, 4000, False), (7, 1000, True), (200, 100_000, True)],
)
def test_divergences_alarm_only_beyond_chance(count, num_transitions, is_alarming):
    assert bool(doubts_about_divergences(count, num_transitions)) == is_alarming


def test_two_pairs_that_differ_are_no_rare_event():
    assert not any("rare" in doubt for doubt in quick(num_pairs=2).run().warnings)


@pytest.mark.filterwarnings("ignore::torch_coupled_hmc.ReliabilityWarning")
def test_the_variance_of_a_fair_coin_keeps_the_error_that_its_mean_gives_it():
    results = [quick(h=lambda x: x[0] > 0, seed=seed).run() for seed in range(60)]
    scores = torch.stack([(each.variance - 0.25) / each.variance_stderr for each in results])
    assert scores.abs().max() < 4


def test_a_small_skewed_number_is_not_taken_for_a_probability():
    """Its error would be widened by its range at the landmarks, which is far beyond its spread."""

    def model():
        pyro.sample("x", dist.Normal(0.0, 0.002))

    result = sampler(CoupledMultinomialHMC(model), 64, m=40).run()
    power = result.expectation(lambda point: (10 * point["x"]) ** 6)
    exact = 15 * 0.02**6
    assert_near(power, exact)
    assert power.stderr < exact / 2


@pytest.mark.parametrize(
    ("offset", "dtype", "is_doubted"),
    [
        (1e8, torch.float32, True),
        (2e9, torch.float32, True),
        (1e5, torch.float32, False),
        (1e8, torch.float64, False),
    ],
)
@pytest.mark.filterwarnings("ignore::torch_coupled_hmc.ReliabilityWarning")
def test_an_h_in_float64_whose_spread_float32_rounds_away(offset, dtype, is_doubted):
    def h(x):
        return {"constant": torch.tensor(0.1), "late": x[0].double() + offset}

    result = quick(h=h, dtype=dtype, m=40).run()
    doubts = [text for text in result.warnings if "computed in float64" in text]
    assert [text.split()[0] for text in doubts] == ["late"] * is_doubted
    if is_doubted:
        with pytest.warns(ReliabilityWarning, match="late is computed in float64"):
            quick(dtype=dtype).run().expectation(h)
    else:
        assert_near(result, offset, "late")

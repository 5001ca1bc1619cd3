"""Neither our own rounding, nor our step size, nor the back end may be taken for the model's."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.cancelling_models import CANCELLING, kalman_filter, student
from tests.helpers import assert_near, gaussian, normal_init, sampler
from tests.internals import problem_of
from torch_coupled_hmc import CoupledMultinomialHMC, ReliabilityWarning, SlowPathWarning
from torch_coupled_hmc.compiler import Limit
from torch_coupled_hmc.dynamics.metric import UnitMetric
from torch_coupled_hmc.kernels import ingredients_of
from torch_coupled_hmc.tuning.budget import effort_for
from torch_coupled_hmc.tuning.modes import fitting
from torch_coupled_hmc.tuning.records import ChainGoal, Goal
from torch_coupled_hmc.tuning.separation import explain_separation
from torch_coupled_hmc.tuning.settings import Settings
from torch_coupled_hmc.tuning.stability import with_margin

pytestmark = [
    pytest.mark.filterwarnings("error::torch_coupled_hmc.ReliabilityWarning"),
    pytest.mark.filterwarnings("error::torch_coupled_hmc.SlowPathWarning"),
    pytest.mark.filterwarnings("ignore:A few pairs"),
    # Forty rows do not rule out a normal likelihood, so df has the tail of its log-normal prior.
    pytest.mark.filterwarnings("ignore:.*The tails of df"),
]


def problem_for(potential_fn, dimension=1, **options):
    kernel = CoupledMultinomialHMC(potential_fn=potential_fn, **options)
    return problem_of(kernel, init=normal_init(dimension))


def cancelling(point):
    """Zero, but for rounding."""
    size = point.exp()
    return ((size + 1).lgamma() - size.lgamma() - point).sum() + gaussian(point) / 1e3


@pytest.mark.parametrize(
    ("build", "dtype", "compiles"),
    [
        pytest.param(
            build,
            dtype,
            compiles,
            marks=[]
            if (build, dtype, compiles) == (student, torch.float32, None)
            else [pytest.mark.slow],
        )
        for build in CANCELLING
        for dtype, compiles in [
            (torch.float32, None),
            (torch.float32, False),
            (torch.float64, None),
        ]
    ],
)
def test_rounding_far_out_makes_no_mode(build, dtype, compiles):
    torch.set_default_dtype(dtype)
    model, truth = build(dist.LogNormal(0.0, 2.0))
    result = sampler(CoupledMultinomialHMC(model, jit_compile=compiles), None, precision=0.03).run()
    assert result.settings.jump is None
    assert_near(result, truth, "log")


@pytest.mark.parametrize("path", ["compiled", "traced", "loop"])
def test_a_smooth_value_that_rounding_has_destroyed_is_not_trusted(path):
    potential, points = problem_for(cancelling).potential, torch.tensor([[1.0], [60.0]])
    potential.batched.chooser.limit_to(Limit(path, "a test says so"))
    bounds = potential.upper_bound(points)
    assert bounds[0] == pytest.approx(0.0005)
    assert potential(points)[0][1] < -50 and bounds[1] > 1.8


@pytest.mark.parametrize("path", ["compiled", "traced", "loop"])
def test_a_term_that_a_sum_has_swallowed_is_not_trusted(path):
    def swallowing(point):
        size = point.exp()
        return (50 * (size + 1 - size)).sum() + gaussian(point) / 1e3

    potential, points = problem_for(swallowing).potential, torch.tensor([[1.0], [60.0]])
    potential.batched.chooser.limit_to(Limit(path, "a test says so"))
    bounds = potential.upper_bound(points)
    assert bounds[0] == pytest.approx(50.0005)
    assert potential(points)[0][1] < 2 and bounds[1] > 51.8


def test_no_lucky_rounding_of_a_kalman_filter_is_trusted():
    model, _ = kalman_filter(dist.LogNormal(-1.0, 1.0), 48)
    potential = problem_of(CoupledMultinomialHMC(model)).potential
    points = torch.cartesian_prod(torch.linspace(-25, -14, 60), torch.linspace(-3, 22, 30))
    # The prior alone puts all these points over 80 nats up, and the likelihood cannot repay that.
    assert (potential(points)[0] < 0).sum() > 20
    assert potential.upper_bound(points).min() > 30


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("is_log_normal", [True, False])
def test_a_kalman_filter_has_one_mode_on_every_seed(is_log_normal, seed, dtype):
    torch.set_default_dtype(dtype)
    prior = dist.LogNormal(-1.0, 1.0) if is_log_normal else dist.HalfNormal(1.0)
    model, truth = kalman_filter(prior, 48 if is_log_normal else 24)
    result = sampler(CoupledMultinomialHMC(model), None, precision=0.05, seed=seed).run()
    assert result.settings.jump is None
    assert_near(result, truth, "log")


def test_rounding_is_not_called_a_change_point():
    apart = torch.tensor([[[33.0]], [[35.0]]]) + torch.rand(2, 8, 1)
    chart = problem_for(cancelling).own_chart
    assert "change point" not in explain_separation(chart, apart, Settings(1.0, 1, 1.0))


def test_a_place_without_density_is_no_mode():
    potential = problem_for(lambda x: gaussian(x) - (9 - x).log().sum()).potential
    found = torch.full((3, 1), 10.0)
    assert fitting.settle(potential, UnitMetric(), found, None, torch.Generator()) is None


def test_the_search_does_not_depend_on_the_back_end():
    rows = torch.randn(4000)
    problems = [
        problem_for(lambda x: (rows - x).cosh().log().sum(), jit_compile=compiles)
        for compiles in (None, False)
    ]
    for goal in (Goal(256), Goal(chain=ChainGoal(500, torch.zeros(1, 1)))):
        assert effort_for(problems[0], goal) == effort_for(problems[1], goal)


def test_the_loop_path_says_that_its_search_is_thinner():
    with pytest.warns(SlowPathWarning, match="search for other modes") as caught:
        problem_for(lambda x: gaussian(x) + 0 * float(x.detach()))
    assert "not affected" not in str(caught[0].message)


@pytest.mark.parametrize(("wall", "is_refined"), [(0.0, False), (1.0, True)])
def test_only_a_steep_side_gets_finer_steps(wall, is_refined):
    def potential_fn(x):
        return gaussian(x) + wall * (3 * (x - 1.5)).exp().sum()

    request = ingredients_of(CoupledMultinomialHMC(potential_fn=potential_fn))[1]
    potential, settings = problem_for(potential_fn, 3).potential, Settings(0.6, 8, 0.5, 0.2)
    points, generator = torch.randn(128, 3).clamp(max=1), torch.Generator().manual_seed(0)
    tuned = with_margin(potential, request, settings, points, generator)
    assert (tuned.step_size < 0.6) == is_refined
    assert tuned.step_size * tuned.num_steps == pytest.approx(4.8)


@pytest.mark.slow
def test_a_gaussian_process_hardly_diverges():
    x = 5 * torch.rand(40)
    y, squares = (2 * x).sin() + 0.2 * torch.randn(40), (x[:, None] - x) ** 2

    def model():
        length = pyro.sample("length", dist.Gamma(2.0, 1.0))
        amplitude = pyro.sample("amplitude", dist.HalfCauchy(2.0))
        noise = pyro.sample("noise", dist.HalfCauchy(1.0))
        smooth = amplitude**2 * (-squares / (2 * length**2)).exp()
        law = dist.MultivariateNormal(0 * y, smooth + (noise**2 + 1e-5) * torch.eye(40))
        pyro.sample("y", law, obs=y)

    results = [sampler(CoupledMultinomialHMC(model), 128, m=50, seed=n).run() for n in range(3)]
    assert sum(result.num_divergences for result in results) <= 5  # of about 20,000


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_density_that_is_infinite_at_a_shifted_bound_is_not_improper(seed):
    torch.set_default_dtype(torch.float32)
    shift = dist.transforms.AffineTransform(1.0, 2.0)

    def model():
        x = pyro.sample("x", dist.TransformedDistribution(dist.Beta(0.2, 0.2), shift))
        pyro.sample("y", dist.Normal(x, 3.0), obs=torch.tensor(2.0))

    with pytest.warns(ReliabilityWarning, match="edge of the support"):
        result = sampler(CoupledMultinomialHMC(model), None, precision=0.05, seed=seed).run()
    assert not any("improper" in doubt for doubt in result.warnings)
    assert_near(result, 2.0, "x")


@pytest.mark.filterwarnings("error")
def test_a_hierarchy_whose_scales_are_all_fixed_gives_no_warning():
    def model():
        level = pyro.sample("level", dist.Normal(0.0, 1.0))
        pyro.sample("x", dist.Laplace(level * torch.ones(40), 1.0).to_event(1))

    assert_near(sampler(CoupledMultinomialHMC(model), None, precision=0.1).run(), 0.0, "level")

"""Any centring is the same posterior in other coordinates."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.internals import problem_of
from torch_coupled_hmc import CoupledMultinomialHMC
from torch_coupled_hmc.potentials.centring import Centring
from torch_coupled_hmc.problem.problem import Problem

pytestmark = pytest.mark.filterwarnings("error::torch_coupled_hmc.SlowPathWarning")
SLANT = torch.tensor([[1.0, 0, 0], [0.5, 0.8, 0], [-0.3, 0.4, 1.2]], dtype=torch.float64)
LAWS = {
    **{
        family.__name__: lambda loc, scale, family=family: family(loc, scale).to_event(1)
        for family in (
            dist.Normal,
            dist.LogNormal,
            dist.Cauchy,
            dist.Laplace,
            dist.Gumbel,
            dist.Logistic,
            dist.SoftLaplace,
        )
    },
    "StudentT": lambda loc, scale: dist.StudentT(2 + scale, loc, scale).to_event(1),
    "MultivariateNormal": lambda loc, scale: dist.MultivariateNormal(loc, scale_tril=scale * SLANT),
}


@pytest.mark.parametrize("name", LAWS)
def test_the_potential_changes_by_the_jacobian(name):
    def model():
        scale = pyro.sample("a_scale", dist.Gamma(3.0, 3.0))
        middle = pyro.sample("b_middle", dist.Normal(torch.ones(3), scale).to_event(1))
        with pyro.plate("groups", 2), pyro.poutine.scale(scale=0.7):
            x = pyro.sample("x", LAWS[name](middle, scale))
            shift = pyro.sample("shift", dist.Bernoulli(0.3))
            pyro.sample("seen", dist.Normal(x.sum(-1) + shift, 3.0), obs=torch.ones(2))

    is_free = torch.arange(10) > 0
    centring = Centring(torch.rand(10).where(is_free, 1), 0.3 * (torch.arange(10) > 3))
    assert_changes_by_the_jacobian(model, centring, is_free)


def adaptive_where(is_adapted):
    ones = is_adapted.double()
    return Centring(
        1 - ones, 0 * ones, 5 * torch.rand_like(ones) * ones, ones.cumsum(0).cos() * ones
    )


def two_kinds_of_effect():
    a_scale = pyro.sample("a_scale", dist.Gamma(3.0, 3.0).expand([3]).to_event(1))
    b_level = pyro.sample("b_level", dist.Normal(0.0, 1.0))
    by_hand = pyro.sample("by_hand", dist.Normal(b_level, 2.0).expand([3]).to_event(1))
    effect = b_level - a_scale * by_hand
    centred = pyro.sample("centred", dist.LogNormal(effect, a_scale.sqrt()).to_event(1))
    pyro.sample("seen", dist.Normal(centred + effect, 3.0).to_event(1), obs=torch.ones(3))


def test_an_adaptive_centring_changes_it_by_the_jacobian_too():
    is_adapted = torch.arange(10) > 3
    assert_changes_by_the_jacobian(two_kinds_of_effect, adaptive_where(is_adapted), is_adapted)


def test_an_adaptive_centring_is_the_same_after_the_potential_has_failed_an_audit():
    centring, points = adaptive_where(torch.arange(10) > 3), torch.randn(3, 10)
    recipe = problem_of(CoupledMultinomialHMC(two_kinds_of_effect)).recipe
    fast, slow = (Problem(recipe, limits).chart(centring) for limits in ({}, {"potential": "loop"}))
    assert slow.potential.path == "loop"
    torch.testing.assert_close(slow.potential(points), fast.potential(points))


def test_an_adaptive_centring_of_a_site_that_is_not_rescaled_is_refused():
    problem = problem_of(CoupledMultinomialHMC(two_kinds_of_effect))
    with pytest.raises(ValueError, match=r"another way.*tune afresh"):
        problem.chart(adaptive_where(torch.arange(10) > 2))


def assert_changes_by_the_jacobian(model, centring, is_changed):
    problem = problem_of(CoupledMultinomialHMC(model))
    chart = problem.chart(centring)
    points = 0.5 * torch.randn(4, 10)
    own = chart.to_own(points)
    assert ((own != points) == is_changed).all()
    torch.testing.assert_close(chart.from_own(own), points)
    with problem.density.placement.user_code():
        jacobians = [
            torch.autograd.functional.jacobian(chart.potential.density.to_own, x) for x in points
        ]
    expected = problem.potential(own)[0] - torch.stack(jacobians).slogdet()[1]
    torch.testing.assert_close(chart.potential(points)[0], expected)


def test_masked_sites_and_those_under_a_discrete_parent_stay_as_written():
    def model():
        scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
        pyro.sample("masked", dist.Normal(0.0, scale).mask(False))
        pyro.sample("mixed", dist.Normal(pyro.sample("side", dist.Bernoulli(0.5)), scale))

    problem, points = problem_of(CoupledMultinomialHMC(model)), torch.randn(5, 3)
    assert not problem.parents(points).any()


def test_a_deep_neck_keeps_its_digits_in_float32():
    def model():
        pyro.sample("x", dist.Normal(100.0, pyro.sample("a_depth", dist.Normal(0.0, 9.0)).exp()))

    torch.set_default_dtype(torch.float32)
    chart = problem_of(CoupledMultinomialHMC(model)).chart(
        Centring(torch.tensor([1.0, 0]), torch.zeros(2))
    )
    torch.testing.assert_close(
        chart.potential(torch.tensor([[-27.0, 1.5]]))[1], torch.tensor([[-1 / 3, 1.5]])
    )

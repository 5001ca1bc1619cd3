import pytest
import torch
from scipy import stats

from tests.helpers import z_score
from torch_coupled_hmc.couplings.discrete import categorical
from torch_coupled_hmc.couplings.gaussian import reflect_or_shift
from torch_coupled_hmc.couplings.indices import COUPLINGS, follow_index

COUNT = 20_000


class AlwaysTheFirstPoint:
    def plan(self, mu, nu, cost):
        return (torch.arange(cost[0].numel()) == 0).view(cost[0].shape).expand_as(cost)


def draw_pairs(coupling):
    generator = torch.Generator().manual_seed(0)
    mu, nu = torch.tensor([[0.5, 0.0, 0.3, 0.2], [0.1, 0.4, 0.5, 0.0]])[:, None].expand(2, COUNT, 4)
    cost = torch.rand(4, 4).expand(COUNT, 4, 4)
    first = categorical(mu, generator)
    second = follow_index(coupling, mu, nu, first, cost.__getitem__, generator)
    return (4 * first + second).bincount(minlength=16).view(4, 4), (mu[:1], nu[:1], cost[:1])


@pytest.mark.parametrize("name", ["maximal", "exact", "quantile", "independent"])
def test_indices_are_drawn_from_the_plan(name):
    counts, problem = draw_pairs(COUPLINGS[name]())
    plan = COUPLINGS[name]().plan(*problem)[0]
    assert ((counts - COUNT * plan).abs() <= 4 * (COUNT * plan).sqrt() + 1e-6).all()


def test_a_plan_with_wrong_marginals_is_corrected():
    counts, (_, nu, _) = draw_pairs(AlwaysTheFirstPoint())
    assert ((counts.sum(0) - COUNT * nu[0]).abs() <= 4 * (COUNT * nu[0]).sqrt()).all()


@pytest.mark.parametrize("length", [0.3, 1.5, 4.0])
def test_reflection_is_maximal_and_keeps_the_law(length):
    shift = length * torch.tensor([0.6, -0.8]).expand(COUNT, 2)
    noise = torch.randn(COUNT, 2)
    other, is_shifted = reflect_or_shift(noise, shift, torch.Generator().manual_seed(1))
    assert torch.equal(other[is_shifted], (noise + shift)[is_shifted])
    assert z_score(is_shifted.double(), 2 * stats.norm.cdf(-length / 2)) < 4
    moments = torch.cat([other, other.square() - 1, other.prod(1, keepdim=True)], 1)
    assert z_score(moments, 0) < 4

import math

import ot
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_coupled_hmc.couplings import (
    W2,
    Exact,
    Independent,
    Maximal,
    Quantile,
    Sinkhorn,
    exact_plan,
    maximal_plan,
    sinkhorn_plan,
)

PLANS = {
    "maximal": lambda mu, nu, cost: maximal_plan(mu, nu),
    "exact": exact_plan,
    "sinkhorn": sinkhorn_plan,
    "one sinkhorn iteration": lambda *problem: sinkhorn_plan(*problem, iterations=1),
    "quantile": Quantile().plan,
    "independent": Independent().plan,
}


@st.composite
def problems(draw):
    """Batches with the ties, zeros and extreme scales that make transport degenerate."""
    size = draw(st.integers(1, 20))
    generator = torch.Generator().manual_seed(draw(st.integers(0, 2**31)))

    def noise(*shape):
        return torch.randn(6, *shape, generator=generator, dtype=torch.float64)

    def weights():
        logits = noise(size) * draw(st.sampled_from([0, 1, 30]))
        if draw(st.booleans()):
            logits[:, 1:][noise(size - 1) > 0] = -math.inf
        return logits.softmax(1)

    mu, points = weights(), noise(size, 2)
    nu = mu if draw(st.booleans()) else weights()
    costs = [
        torch.cdist(points, noise(size, 2)).square(),
        torch.cdist(points, points).square(),
        noise(size, size).round(),
        0 * noise(size, size),
    ]
    return mu, nu, draw(st.sampled_from(costs)) * draw(st.sampled_from([1e-12, 1.0, 1e9]))


@pytest.mark.parametrize("name", PLANS)
@given(problems())
def test_marginals_are_exact(name, problem):
    plan = PLANS[name](*problem)
    assert (plan >= 0).all()
    assert (plan.sum(2) - problem[0]).abs().max() < 1e-10
    assert (plan.sum(1) - problem[1]).abs().max() < 1e-10


@given(problems())
def test_exact_plan_matches_pot(problem):
    mu, nu, cost = problem
    found = (exact_plan(mu, nu, cost) * cost).sum((1, 2))
    unit = float(cost.abs().max()) or 1.0
    for row in range(len(mu)):
        shifted = (cost[row] / unit + 1).numpy()
        assert (
            abs(found[row] / unit + 1 - ot.emd2(mu[row].numpy(), nu[row].numpy(), shifted)) < 1e-9
        )


@given(problems())
def test_maximal_plan_has_the_overlap_on_its_diagonal(problem):
    mu, nu, _ = problem
    assert torch.allclose(maximal_plan(mu, nu).diagonal(dim1=1, dim2=2), torch.minimum(mu, nu))


def test_quantile_plan_is_optimal_on_a_line():
    mu, nu = torch.randn(2, 5, 9).softmax(2)
    cost = (torch.arange(9.0)[:, None] - torch.arange(9.0)).square().expand(5, 9, 9)
    assert torch.allclose(Quantile().plan(mu, nu), exact_plan(mu, nu, cost), atol=1e-12)


@pytest.mark.parametrize("size", [8, 129])
def test_sinkhorn_keeps_identical_trajectories_together(size):
    points = torch.linspace(0, 3, size)[None, :, None]
    weights = torch.full((1, size), 1 / size)
    assert sinkhorn_plan(weights, weights, torch.cdist(points, points).square())[0].trace() > 0.95


def test_w2_switches_solver_with_size():
    problem = *torch.randn(2, 3, 6).softmax(2), torch.rand(3, 6, 6)
    assert torch.equal(W2(6).plan(*problem), Exact().plan(*problem))
    assert torch.equal(W2(5).plan(*problem), Sinkhorn().plan(*problem))


@pytest.mark.parametrize("name", PLANS)
def test_plans_follow_the_dtype_and_device_of_the_weights(name):
    problem = [part.float() for part in (*torch.randn(2, 3, 6).softmax(2), torch.rand(3, 6, 6))]
    with torch.device("meta"):
        plan = PLANS[name](*problem)
    assert plan.dtype == torch.float32
    assert torch.allclose(plan.sum(1), problem[1], atol=1e-6)


def test_cost_at_a_point_of_no_weight_is_ignored():
    weights, cost = torch.tensor([[0.5, 0.5, 0.0]]), 1 - torch.eye(3)[None]
    cost[0, 2] = math.nan
    assert torch.allclose(exact_plan(weights, weights, cost), Maximal().plan(weights, weights))


@pytest.mark.parametrize("name", ["maximal", "exact", "sinkhorn"])
@pytest.mark.parametrize(
    ("nu", "message"),
    [
        ([[1.5, -0.5]], "negative"),
        ([[math.nan, 1.0]], "NaN"),
        ([[0.2, 0.3, 0.5]], "same shape"),
        ([0.5, 0.5], r"shape \[B, K\]"),
        ([[1.0, 1.0]], "sum to 1"),
    ],
)
def test_bad_weights_are_refused(name, nu, message):
    with pytest.raises(ValueError, match=message):
        PLANS[name](torch.tensor([[0.5, 0.5]]), torch.tensor(nu), torch.ones(1, 2, 2))


@pytest.mark.parametrize("cost", [torch.ones(2, 2), torch.full((1, 2, 2), math.inf)])
def test_bad_costs_are_refused(cost):
    with pytest.raises(ValueError, match="cost"):
        exact_plan(torch.tensor([[0.5, 0.5]]), torch.tensor([[0.5, 0.5]]), cost)

"""Matrix operations in lanes, and by BLAS between stages of lanes."""

import math
from random import Random

import pytest
import torch
from torch.nn.functional import softplus

from tests.compiler.test_functions import in_lanes
from tests.compiler.test_lanes import by_autograd
from tests.helpers import assert_near, fixed, gaussian, normal_init, sampler
from tests.internals import problem_of
from torch_coupled_hmc import CoupledMultinomialHMC
from torch_coupled_hmc.compiler import staged
from torch_coupled_hmc.compiler.lanes import matrices

pytestmark = pytest.mark.filterwarnings("error::torch_coupled_hmc.SlowPathWarning")
each_dtype = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def potential_of(function, dimension):
    return problem_of(fixed(function, jit_compile=None), init=normal_init(dimension)).potential


@pytest.mark.usefixtures("each_instruction_set")
@each_dtype
@pytest.mark.parametrize(
    "shape", [(300, 1), (333, 7), (65, 23), (64, 24), (71, 37), (29, 29), (3, 99), (2000, 40)]
)
@pytest.mark.parametrize("columns", [1, 3])
def test_products_with_data_are_those_of_torch(dtype, shape, columns):
    wider = torch.randn(shape[0], shape[1] + 1, dtype=dtype)
    for data in (wider[:, 1:], wider[:, 1:].contiguous(), wider[:, 1:].T.contiguous().T):
        for matrix in (data, data.T):
            right = torch.randn(11, matrix.shape[1], columns, dtype=dtype)
            found = in_lanes(matrix.mm, right)
            allowed = 8 * torch.finfo(dtype).eps * matrix.shape[1] ** 0.75
            assert (found - matrix.double() @ right.double()).abs().max() < allowed


@pytest.mark.parametrize(("width", "is_narrow"), [(23, False), (24, True)])
def test_only_wide_products_are_in_float32_and_checks_still_get_float64(width, is_narrow):
    torch.set_default_dtype(torch.float32)
    data, points = 100 + torch.randn(500, width), torch.randn(9, width)
    potential = potential_of(lambda x: gaussian(data @ x), width)
    lanes = potential.batched.branches[0].lanes
    exact = (points.double() @ data.double().T).square().sum(1) / 2
    assert lanes.has_float32_products == is_narrow
    assert torch.allclose(lanes.unrounded(points)[0], exact, rtol=1e-12) != is_narrow
    torch.testing.assert_close(potential.in_float64(points), exact, rtol=1e-12, atol=0)


def test_large_data_are_read_in_place_even_after_they_move():
    data, points = torch.randn(20_000, 5), torch.randn(3, 5)

    def function(x):
        return softplus(data @ x).sum()

    potential = potential_of(function, 5)
    assert potential.batched.branches[0].lanes.num_slots < 1000
    before = data.data_ptr()
    data.share_memory_().mul_(2)  # as sending it to another process does
    assert data.data_ptr() != before
    torch.testing.assert_close(potential(points), by_autograd(function, points))


@pytest.mark.parametrize("size", [1, 2, 7, 19])
def test_factorisations_are_those_of_torch(size):
    roots, right = torch.randn(9, size, size + 3), torch.randn(9, size, 11)
    squares = roots @ roots.mT
    factors = torch.linalg.cholesky(squares)
    torch.testing.assert_close(in_lanes(lambda x: torch.linalg.cholesky_ex(x)[0], squares), factors)

    def solve(factor, right):
        return torch.linalg.solve_triangular(factor, right, upper=False)

    torch.testing.assert_close(in_lanes(solve, factors, right), solve(factors, right))


def with_large_matrices(seed):
    """A random chain of operations for BLAS, with work for lanes before, between and after."""
    random = Random(seed)
    size = 130
    data, wide = torch.randn(size, size) / size, torch.randn(4000, 2 * size) / size
    groups = torch.randint(6, (size,))

    def kernel(x):
        return (-(x[:, None] - x).square()).exp() + torch.eye(size)

    steps = [
        lambda x: torch.linalg.cholesky(kernel(x)) @ x,
        lambda x: torch.linalg.solve(kernel(x), x),
        lambda x: x * torch.linalg.slogdet(kernel(x))[1] / size,
        lambda x: (x.outer(x).tanh() @ data).diagonal() + x,
        lambda x: softplus(wide @ x.repeat(2)).sin()[:size] * x,
        lambda x: torch.where(x > 0, (x.repeat(43)[:4000].cos() @ wide)[:size], x),
        lambda x: torch.linalg.solve_triangular(
            kernel(x).double(), x[:, None].double(), upper=True
        )[:, 0].to(x),
    ]
    chosen = random.choices(steps, k=2)

    def function(x):
        value = x[groups] + torch.linspace(-2, 2, size)
        for step in chosen:
            value = step(value).tanh() * x[0] + value
        return value.square().sum() + x[1]

    return function


@each_dtype
@pytest.mark.parametrize("seed", range(8))
def test_lanes_and_blas_in_turn_give_the_values_of_autograd(seed, dtype, monkeypatch):
    monkeypatch.setattr(staged, "_gains_in_lanes", lambda stage: len(stage.graph.calls) % 3)
    torch.set_default_dtype(dtype)
    function, points = with_large_matrices(seed), torch.randn(11, 6) / 2
    potential = potential_of(function, 6)
    assert potential.batched.branches[0].is_staged, potential.batched.refusals.reasons
    tolerance = math.sqrt(torch.finfo(dtype).eps)
    expected = by_autograd(function, points)
    torch.testing.assert_close(potential(points), expected, rtol=tolerance, atol=100 * tolerance)


def test_a_large_failed_factorisation_spoils_its_own_row(monkeypatch):
    monkeypatch.setattr(staged, "_gains_in_lanes", lambda stage: True)
    potential = potential_of(lambda x: torch.linalg.cholesky((9 + x).diag()).sum(), 130)
    points = torch.randn(9, 130).index_put((torch.tensor(4), torch.tensor(2)), torch.tensor(-10.0))
    assert potential.batched.branches[0].is_staged
    assert potential(points)[0].isnan().nonzero().flatten().tolist() == [4]


def test_a_graph_that_is_all_for_blas_stays_traced():
    data = torch.randn(800, 800)
    potential = potential_of(lambda x: gaussian(data @ x), 800)
    assert potential.path == "traced"
    assert "BLAS" in potential.batched.refusals.reasons["lanes with BLAS"]


def test_a_run_with_blas_in_the_middle_finds_the_exact_mean(monkeypatch):
    monkeypatch.setattr(matrices, "_MAX_DATA_MATRIX", 0)
    monkeypatch.setattr(matrices, "_MAX_NARROW_SIDE", 0)
    x, y = torch.randn(900, 4), torch.randn(900)
    exact = torch.linalg.solve(x.T @ x + torch.eye(4), x.T @ y)

    def potential(w):
        return gaussian(w) - torch.distributions.Normal(x @ w, 1).log_prob(y).sum()

    monkeypatch.setattr(staged, "_gains_in_lanes", lambda stage: True)
    kernel = CoupledMultinomialHMC(potential_fn=potential)
    result = sampler(kernel, 64, initial_params=torch.zeros(4)).run()
    assert result.path == "compiled"
    assert_near(result, exact)


@pytest.mark.filterwarnings("ignore::torch_coupled_hmc.ReliabilityWarning")
def test_float32_products_of_a_dense_metric_pass_their_audit():
    """Uncentred columns make the metric ill-conditioned, so that its products round visibly."""
    torch.set_default_dtype(torch.float32)
    x = 1000 + torch.randn(2000, 40)
    y = x @ torch.randn(40) + torch.randn(2000)
    precision = x.double().T @ x.double() + torch.eye(40)
    exact = torch.linalg.solve(precision, x.double().T @ y.double())
    kernel = CoupledMultinomialHMC(potential_fn=lambda w: gaussian(w) + gaussian(x @ w - y))
    assert_near(sampler(kernel, 64, initial_params=torch.zeros(40)).run(), exact)

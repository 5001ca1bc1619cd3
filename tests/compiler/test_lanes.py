"""Graphs in lanes give the values of the traced path, which other tests hold to plain calls."""

import functools
import math
from random import Random

import pytest
import torch
from torch.nn.functional import softplus

from tests.compiler.test_compiled import data_and_metric, run
from tests.helpers import fixed, gaussian, normal_init
from tests.internals import problem_of
from torch_coupled_hmc import CoupledMultinomialHMC, CoupledNUTS
from torch_coupled_hmc.dynamics.metric import DiagonalMetric, LowRankMetric

pytestmark = pytest.mark.filterwarnings("error::torch_coupled_hmc.SlowPathWarning")
ARITHMETIC = torch.add, torch.sub, torch.mul, torch.div
SOURCE = torch.Generator().manual_seed(0)
GROUP = torch.randint(50, (333,), generator=SOURCE)
DESIGN = torch.randn(333, 50, generator=SOURCE, dtype=torch.float64)


def spd(x):
    root = x[:48].view(3, 4, 4).tanh()
    return root @ root.mT + torch.eye(4)


def solves(x):
    factor, right = torch.linalg.cholesky(spd(x)), x[:32].view(2, 1, 4, 4)
    cases = [(upper, left, unit) for upper in (0, 1) for left in (0, 1) for unit in (0, 1)]
    return sum(
        torch.linalg.solve_triangular(
            factor.mT if a else factor, right, upper=bool(a), left=bool(b), unitriangular=bool(c)
        )
        .sin()
        .sum()
        for a, b, c in cases
    )


def recurrence(x):
    state = x[:2]
    for value in DESIGN[:60, 0]:
        state = (state.flip(0) * x[2:4] + value).tanh()
    return state.sum()


# Long enough for loops of several tiles, with a ragged end.
FUNCTIONS = {
    "groups": lambda x: softplus(x[GROUP] * DESIGN[:, 0] - x[0]).sum() / x[1].exp(),
    "a sum used again": lambda x: (x[GROUP] - x[GROUP].mean()).cos().cumsum(0).log_softmax(0)[9],
    "tables": lambda x: (x[:, None] * x[:7] + DESIGN[:50, :7]).logsumexp(0).sigmoid().prod(),
    "reversed": lambda x: ((y := x[GROUP].sin()) * y.flip(0) * y.roll(1)).sum(),
    "data products": lambda x: (
        (DESIGN @ x).tanh() @ DESIGN[:, 0] + (x.view(5, 10) @ DESIGN[:10]).cos().sum()
    ),
    "varying products": lambda x: ((m := x[GROUP[:330]].view(10, 33)) @ m.T).sin().sum(),
    "factorisations": lambda x: torch.cholesky_inverse(
        torch.linalg.cholesky(spd(x), upper=True), upper=True
    ).sum(),
    "solves": solves,
    "gamma functions": lambda x: (30 * x).lgamma().sum() + (x**2).erfc().sum() + x.atan().sum(),
    "maxima": lambda x: (
        x.view(5, 10).max(1).values.sum() + x.amin() + x.clamp(x[1] - 9, x[0]).sum()
    ),
    "a loop": recurrence,
    "shared factors": lambda x: (
        (((DESIGN[:, 0] - x[GROUP]) / x[0].exp()).square() / -2 - x[0]).sum()
        + (x[1] - x[2] * (x[GROUP] * 3 - x[GROUP] / x[3].exp())).sum()
    ),
    "factors along one axis": lambda x: (
        ((DESIGN - x) / x[:, None].exp().T + x[GROUP, None]).sum(0).sin().sum()
        + (-(DESIGN * x) * x[GROUP, None] - x[4]).sum(1).cos().sum()
    ),
    "own formulas": lambda x: (
        softplus(9 * x, 2.0, 5.0).sum() + x.sigmoid().sum() + (GROUP[:50] % 2).xlogy(x.exp()).sum()
    ),
    "writes in place": lambda x: x.clone().abs_().mul_(x).add_(1, alpha=2).div_(3).neg_().sum(),
}


def of_every_kernel(x):
    return sum(function(x) for function in FUNCTIONS.values())


def by_autograd(function, points):
    points = points.clone().requires_grad_()
    values = torch.stack([function(point) for point in points])
    return values.detach(), torch.autograd.grad(values.sum(), points)[0]


def potential_of(function):
    return problem_of(fixed(function, jit_compile=None), init=normal_init(50)).potential


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_row_gets_the_traced_values_whatever_its_batch(name, request):
    potential, points = potential_of(FUNCTIONS[name]), torch.randn(45, 50)
    points[3, 0], points[20] = math.nan, math.inf
    assert potential.batched.is_in_lanes, potential.batched.refusals.reasons
    request.addfinalizer(functools.partial(torch.set_num_threads, torch.get_num_threads()))
    torch.set_num_threads(2)
    found, traced = potential(points), potential.batched.branches[0].trace(points)
    good = points.isfinite().all(1)
    torch.testing.assert_close(
        [x[good] for x in found], [x[good] for x in traced], rtol=1e-9, atol=1e-9
    )
    torch.set_num_threads(1)
    assert all(map(torch.equal, potential(points[5:16]), (part[5:16] for part in found)))


def test_a_failed_factorisation_spoils_its_own_row():
    potential = potential_of(
        lambda x: gaussian(x) + torch.linalg.cholesky((9 + x[:4]).diag()).sum()
    )
    points = torch.randn(9, 50).index_put((torch.tensor(4), torch.tensor(2)), torch.tensor(-10.0))
    assert potential(points)[0].isnan().nonzero().flatten().tolist() == [4]


def test_what_lanes_cannot_do_stays_traced():
    assert potential_of(lambda x: x.sort().values @ DESIGN[0]).path == "traced"


def factored_sum(seed):
    """A random chain of the arithmetic that factoring rearranges, summed along random axes."""
    random = Random(seed)
    shapes = [(), (16, 1), (20,), (16, 20)]
    steps = [(random.choice(ARITHMETIC), random.choice(shapes), random.random()) for _ in range(7)]
    axes = random.choice([0, 1, (0, 1)])

    def function(x):
        value = earlier = x[GROUP[:320]].view(16, 20).sin() + 2
        for number, (operation, shape, choice) in enumerate(steps):
            other = x[GROUP[number : number + math.prod(shape)]].view(shape).cos() + 2
            if choice < 0.3 and operation is not torch.div:
                other = earlier
            is_swapped = choice > 0.7 and operation is not torch.div
            earlier, value = value, operation(*[value, other][:: -1 if is_swapped else 1])
        return value.sum(axes).square().sum().log1p()

    return function


@pytest.mark.parametrize("seed", range(30))
def test_factoring_keeps_the_values_of_generated_sums(seed):
    function, points = factored_sum(seed), torch.randn(5, 50)
    potential = potential_of(function)
    assert potential.batched.is_in_lanes, potential.batched.refusals.reasons
    gradients, values = torch.vmap(torch.func.grad_and_value(function))(points)
    torch.testing.assert_close(potential(points), (values, gradients))


@pytest.mark.usefixtures("each_instruction_set")
def test_each_build_gives_the_values_of_autograd():
    points = torch.randn(19, 50)
    potential = potential_of(of_every_kernel)
    assert potential.batched.is_in_lanes, potential.batched.refusals.reasons
    torch.testing.assert_close(potential(points), by_autograd(of_every_kernel, points))


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::torch_coupled_hmc.ReliabilityWarning")
@pytest.mark.parametrize("kernel", [CoupledMultinomialHMC, CoupledNUTS])
@pytest.mark.parametrize("kind", ["dense", "diagonal", "low-rank"])
def test_whole_trajectories_give_the_numbers_of_single_steps(kind, kernel):
    (data, dense), scale = data_and_metric(1.5), torch.tensor([1.0, 0.7, 1.2])
    low_rank = LowRankMetric(scale, torch.tensor([[0.6], [0.0], [0.8]]), torch.tensor([1.5]))
    metric = {"dense": dense, "diagonal": DiagonalMetric(scale), "low-rank": low_rank}[kind]
    fast, plain = (run(compiles, data, metric, kernel, m=20) for compiles in (None, False))
    assert (fast.path, fast.num_gradients) == ("compiled", plain.num_gradients)
    assert fast.num_divergences == plain.num_divergences > 0
    torch.testing.assert_close(fast.replicates, plain.replicates)


@pytest.mark.filterwarnings("ignore::torch_coupled_hmc.ReliabilityWarning")
def test_two_stage_trajectories_in_lanes_give_the_traced_numbers():
    data, metric = data_and_metric(1.5)
    fast, plain = (run(jit, data, metric, is_two_stage=True, m=20) for jit in (None, False))
    assert (fast.path, fast.num_gradients) == ("compiled", plain.num_gradients)
    torch.testing.assert_close(fast.replicates, plain.replicates)


def test_arrays_of_the_wrong_size_are_refused():
    with pytest.raises(ValueError, match="not as the program expects"):
        potential_of(gaussian)(torch.randn(8, 49))

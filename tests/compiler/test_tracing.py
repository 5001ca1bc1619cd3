"""What keeps tracing cheap, and what that must not change."""

import gc
import math
import subprocess
import sys
import weakref

import pytest
import torch
from torch.overrides import TorchFunctionMode

from tests.helpers import fixed, gaussian, normal_init
from tests.internals import problem_of
from torch_coupled_hmc.compiler import without_function_modes
from torch_coupled_hmc.compiler.graph import Graph
from torch_coupled_hmc.compiler.passes.listing import Listing
from torch_coupled_hmc.compiler.passes.vectorising import is_mapped, vectorise
from torch_coupled_hmc.compiler.trace import Trace
from torch_coupled_hmc.global_state import collection_paused

INDEX = torch.tensor([[2, 0], [2, 2], [1, 0]])


def trace_of(function, dtype=torch.float64):
    return Trace(lambda x: (function(x),), torch.linspace(-1, 2, 6, dtype=dtype))


def gradient_through_an_index(x):
    x = x.detach().requires_grad_()
    weights = torch.arange(12.0).view(3, 2, 2)
    return torch.autograd.grad((x.view(3, 2)[INDEX].sin() * weights).sum(), x)[0]


def written_in_place(x):
    return x.view(2, 1, 3).permute(2, 0, 1).exp().clone().mul_(2)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.view(3, 2)[INDEX],
        gradient_through_an_index,
        lambda x: torch.stack([(x > 1).any(), (x > -1).all(), (x[0] > 0).any()]),
        lambda x: (x.view(3, 2) > 0).any(0) & (x.view(2, 3) > -1).all(-1),
        written_in_place,
    ],
)
def test_common_operations_are_batched_without_vmap(function):
    trace, points = trace_of(function), torch.randn(20, 6)
    assert not any(is_mapped(node.target) for node in vectorise(trace.row_graph).calls)
    torch.testing.assert_close(trace(points)[0], torch.stack([function(x) for x in points]))


@pytest.mark.parametrize("shapes", [((20, 1), (1, 20)), ((20, 1), (20,)), ((20, 1), (20, 1))])
def test_a_product_with_an_outer_product_takes_quadratic_time(shapes):
    def function(x):
        column, row = (x.sum().add(torch.arange(20.0) + i).sin().view(shapes[i]) for i in (0, 1))
        matrix = (x[0] * torch.arange(400.0)).cos().view(20, 20)
        return matrix @ (column * row).expand(20, 20)

    trace, points = trace_of(function), torch.randn(3, 6)
    torch.testing.assert_close(trace(points)[0], torch.stack([function(x) for x in points]))
    assert trace.terms_per_row == (20**3 if shapes[1] == (20, 1) else 20**2)


def test_work_is_shared_only_where_the_literals_are_the_same():
    def function(x):
        counts = (x > 0).long() + 2**53
        inverses = [1 / (x.abs() * zero) for zero in (0.0, -0.0)]
        return torch.cat([*inverses, (counts + 3) % 2, (counts + 3.0) % 2])

    points = torch.randn(3, 6)
    assert torch.equal(trace_of(function)(points)[0], torch.stack([function(x) for x in points]))


def test_compiled_code_is_shared_between_data_but_not_between_literals():
    def source(data, filler):
        return trace_of(lambda x: (x * data).masked_fill(x > 0, filler)).program.source

    assert source(torch.randn(6), math.inf) == source(torch.randn(6), math.inf)
    assert source(torch.randn(6), math.inf) != source(torch.randn(6), -math.inf)


def test_float64_reaches_constants_conversions_and_mapped_operations():
    data = torch.linspace(1, 2, 6, dtype=torch.float32)

    def function(x):
        return torch.stack([(x.double() / 3).to(x.dtype).sum(), (x * data).sum(), x.dot(data)])

    trace, points = trace_of(function, torch.float32), torch.randn(4, 6)
    assert any(is_mapped(node.target) for node in vectorise(trace.row_graph).calls)
    products = points @ data.double()
    expected = torch.stack([points.sum(1) / 3, products, products], 1)
    torch.testing.assert_close(trace.in_float64(points)[0], expected, rtol=1e-13, atol=1e-13)


def test_float32_points_are_widened_like_constants():
    points = torch.randn(4, 6, dtype=torch.float32)
    found = trace_of(torch.neg, torch.float32).value_in_float64(points, lambda x: 2 * x.double())
    assert torch.equal(found, -2 * points.double())


def test_a_value_is_freed_after_its_last_use():
    made = []

    def step(x):
        assert sum(each() is not None for each in made) <= 1
        result = x + 1
        made.append(weakref.ref(result))
        return result

    graph = Graph()
    node = graph.add_input(None)
    for _ in range(4):
        node = graph.add_call(None, step, [node])
    graph.outputs = (node,)
    assert Listing(graph).function()(torch.zeros(())) == (4,)


@pytest.mark.parametrize("is_enabled", [True, False])
def test_the_collector_is_left_as_it_was(is_enabled):
    (gc.enable if is_enabled else gc.disable)()
    try:
        with pytest.raises(KeyError), collection_paused():
            assert not gc.isenabled()
            raise KeyError
        assert gc.isenabled() == is_enabled
    finally:
        gc.enable()


def test_our_own_arithmetic_is_recorded_but_hidden_from_function_modes():
    seen = []

    class Spy(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            seen.append(func)
            return func(*args, **(kwargs or {}))

    def function(x):
        with Spy():
            return torch.cos(without_function_modes(torch.sin)(x))

    points = torch.randn(3, 6)
    torch.testing.assert_close(trace_of(function)(points)[0], points.sin().cos())
    assert seen == [torch.cos]


def test_the_checks_of_a_potential_share_their_plain_calls():
    calls = []

    def potential(x):
        calls.append(x)
        return gaussian(x)

    problem = problem_of(fixed(potential), init=normal_init(2))
    # Each probe is found, and then evaluated with two seeds. Tracing takes three more calls.
    assert len(calls) == 3 * len(problem.probes) + 3


def test_a_multivariate_model_imports_no_sympy():
    program = """
import sys, pyro, torch
from tests.internals import problem_of
from torch_coupled_hmc import CoupledMultinomialHMC

def model():
    pyro.sample("x", pyro.distributions.MultivariateNormal(torch.zeros(2), torch.eye(2)))

print(problem_of(CoupledMultinomialHMC(model)).potential.path, "sympy" in sys.modules)
"""
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert printed.split() == ["compiled", "False"]

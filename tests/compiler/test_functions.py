"""The kernels' own elementary functions, against mpmath and against torch's special values."""

import math

import mpmath
import pytest
import torch

from torch_coupled_hmc.compiler.capture.graphs import pure_graph_of
from torch_coupled_hmc.compiler.lanes.program import LaneProgram

EPSILON = torch.finfo(torch.float64).eps
SPECIAL = [
    0.0,
    1.0,
    2.0,
    0.5,
    5e-324,
    2.3e-308,
    709.7,
    709.8,
    745.0,
    746.0,
    1e300,
    1.7e308,
    2.0**53,
]
SPECIAL += [math.inf, math.nan]


def relative(x, exact):
    return abs(exact)


def with_floor(floor):
    return lambda x, exact: max(abs(exact), floor)


# For each: the exact function, the range of |x|, whether x may be negative, and the size of which
# the error may be four epsilons.
CASES = {
    "exp": (mpmath.exp, 1e-20, 700, True, relative),
    "expm1": (mpmath.expm1, 1e-300, 700, True, relative),
    "log": (mpmath.log, 1e-320, 1e308, False, relative),
    "log1p": (mpmath.log1p, 1e-300, 1e308, False, relative),
    "tanh": (mpmath.tanh, 1e-300, 1e3, True, relative),
    "sin": (mpmath.sin, 1e-20, 1e9, True, relative),
    "cos": (mpmath.cos, 1e-20, 1e9, True, relative),
    "erf": (mpmath.erf, 1e-300, 30, True, relative),
    # As if x were off in its last digit.
    "erfc": (mpmath.erfc, 1e-20, 26, True, lambda x, exact: exact * (1.5 + x * x / 4)),
    # Near their zeros, these two are differences of larger numbers.
    "lgamma": (lambda x: mpmath.log(abs(mpmath.gamma(x))), 1e-300, 1e13, True, with_floor(16)),
    "digamma": (mpmath.digamma, 1e-300, 1e13, True, with_floor(16)),
}


def in_lanes(function, *columns):
    graph = pure_graph_of(lambda *each: (function(*each),), [each[0] for each in columns])
    return LaneProgram(graph)(*columns)[0]


def spread(least, most, is_signed):
    """Over all magnitudes, and then closely over the usual ones."""
    sizes = torch.empty(400).uniform_(math.log(least), math.log(most)).exp()
    sizes = torch.cat([sizes, 2 * torch.rand(400), 20 * torch.rand(400)])
    return sizes * torch.randn_like(sizes).sign() if is_signed else sizes


@pytest.mark.usefixtures("each_instruction_set")
@pytest.mark.parametrize("name", CASES)
def test_a_function_is_right_to_its_last_digits(name):
    exactly, least, most, is_signed, size_of = CASES[name]
    points = spread(least, most, is_signed)
    if name == "log1p":
        points = torch.cat([points, -spread(least, 1, False).clamp(max=1 - EPSILON)])
    found = in_lanes(getattr(torch, name), points)
    with mpmath.workdps(40):
        for x, value in zip(points.tolist(), found.tolist()):
            exact = exactly(mpmath.mpf(x))
            assert abs(value - exact) <= 4 * EPSILON * size_of(x, exact), x


@pytest.mark.usefixtures("each_instruction_set")
@pytest.mark.parametrize("name", [*CASES, "sqrt", "abs", "floor", "trunc"])
def test_a_function_has_the_special_values_of_torch(name):
    points = torch.tensor(SPECIAL)
    points = torch.cat([points, -points])
    function = getattr(torch, name)
    found, expected = in_lanes(function, points), function(points)
    torch.testing.assert_close(found, expected, rtol=1e-13, atol=2e-323, equal_nan=True)


@pytest.mark.usefixtures("each_instruction_set")
def test_powers_are_those_of_torch_and_exact_for_integers():
    special = torch.tensor([*SPECIAL, 3.0, 2.5])
    pairs = torch.cartesian_prod(*[torch.cat([special, -special])] * 2)
    bases, exponents = torch.cat([pairs, torch.randn(999, 2).mul_(5)]).unbind(1)
    found = in_lanes(torch.pow, bases, exponents)
    torch.testing.assert_close(found, bases**exponents, rtol=3e-13, atol=1e-320, equal_nan=True)
    assert in_lanes(torch.pow, torch.tensor([3.0]), torch.tensor([5.0])) == 243

"""The shifts and factors that are cut out of a graph are those that the function applies."""

import operator
import random

import pytest
import torch

from tests.helpers import normal_init
from tests.internals import problem_of
from torch_coupled_hmc import CoupledMultinomialHMC
from torch_coupled_hmc.compiler import AffineUses

GROUPS = torch.tensor([2, 0, 0, 3, 1, 2])
GAPPY = torch.tensor([1, torch.inf, 0, 2], dtype=torch.float64)
Z, W = range(4), range(4, 8)


def uses_of(effect, barred=()):
    """`effect` takes z, w, a and a scalar b. Only z and w are looked for."""

    def potential(point):
        z, w, a, b = point.split([4, 4, 4, 1])
        return point.square().sum() + effect(z, w, a, b[0]).sin().sum()

    problem = problem_of(CoupledMultinomialHMC(potential_fn=potential), init=normal_init(13))
    return AffineUses(problem.potential.batched, {"z": Z, "w": W}, barred)


def assert_finds(uses, name, shift, factor):
    point = torch.randn(13)
    a, b = point[8:12], point[12]
    expected = [torch.as_tensor(part(a, b)).double().expand(4) for part in (shift, factor)]
    torch.testing.assert_close(list(uses(point)[name]), expected)


def zero(a, b):
    return 0


@pytest.mark.parametrize(
    ("effect", "shift", "factor"),
    [
        (lambda z, w, a, b: b + a.exp() * z, lambda a, b: b, lambda a, b: a.exp()),
        (lambda z, w, a, b: 2 * z * b / (4 + a**2), zero, lambda a, b: 2 * b / (4 + a**2)),
        (lambda z, w, a, b: (a - z) * b, lambda a, b: a * b, lambda a, b: -b),
        (lambda z, w, a, b: b * z[GROUPS] + GROUPS, zero, lambda a, b: b),
        (lambda z, w, a, b: a[GROUPS] * z[GROUPS] + b, lambda a, b: b, lambda a, b: a),
        (lambda z, w, a, b: (b * z)[GROUPS] * GROUPS.flip(0), zero, lambda a, b: b),
        (lambda z, w, a, b: (b * z)[1:] * a[1:], zero, lambda a, b: b),
        (lambda z, w, a, b: z.view(2, 2).T * a[:2], zero, lambda a, b: a[[0, 0, 1, 1]]),
        (lambda z, w, a, b: ((b * z - GAPPY) + a).clamp(min=-9), zero, lambda a, b: b),
        (lambda z, w, a, b: (b * z).exp() + a * (b * z), zero, lambda a, b: b),
        (
            lambda z, w, a, b: torch.cat([z[:1] * b, z[2:] * a[0]]),
            zero,
            lambda a, b: torch.stack([b, b / b, a[0], a[0]]),
        ),
    ],
)
def test_it_goes_as_far_as_each_element_has_one_effect(effect, shift, factor):
    uses = uses_of(effect)
    assert uses.names == ["z"]
    assert_finds(uses, "z", shift, factor)


@pytest.mark.parametrize(
    "effect",
    [
        lambda z, w, a, b: 3 * z + a,
        lambda z, w, a, b: z * z.sum(),
        lambda z, w, a, b: a / z,
        lambda z, w, a, b: z * w,
        lambda z, w, a, b: z[:, None] * a,
        lambda z, w, a, b: b * z if b > 0 else z,
    ],
    ids=["fixed", "by_itself", "divisor", "by_each_other", "many_factors", "branch"],
)
def test_other_uses_are_not_taken_for_one(effect):
    assert not uses_of(effect).names


def test_a_long_recurrence_is_not_followed_to_its_end():
    def effect(z, w, a, b):
        for _ in range(60):
            z = z + 0.01 * (1 - z)
        return b * z

    assert not uses_of(effect).names


def test_no_coefficient_depends_on_a_part_that_may_change():
    uses = uses_of(lambda z, w, a, b: b * z + a * w)
    assert_finds(uses, "z", zero, lambda a, b: b)
    assert_finds(uses, "w", zero, lambda a, b: a)
    assert uses_of(lambda z, w, a, b: b * z + a * w, barred=[range(12, 13)]).names == ["w"]


@pytest.mark.parametrize("seed", range(8))
def test_generated_chains_agree_with_the_function_itself(seed):
    choose = random.Random(seed).choice
    operands = [lambda a, b: a.cosh(), lambda a, b: b.exp(), lambda a, b: 1.5]
    operations = [operator.add, operator.sub, operator.mul, operator.truediv, lambda x, y: y - x]
    steps = [(choose(operations), choose(operands)) for _ in range(4)]

    def effect(z, w, a, b):
        for operation, operand in steps:
            z = operation(z, operand(a, b))
        return z * a

    def at(z):
        return lambda a, b: effect(torch.full_like(a, z), None, a, b)

    assert_finds(uses_of(effect), "z", at(0), lambda a, b: at(1)(a, b) - at(0)(a, b))

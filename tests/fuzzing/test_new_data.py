"""A compiled program that has taken new data must be the function of those data."""

import warnings

import pytest
import torch

from tests.fuzzing.programs import DIMENSION, Program
from torch_coupled_hmc import CoupledMultinomialHMC
from torch_coupled_hmc.kernels import ingredients_of
from torch_coupled_hmc.problem.reuse import ReusableProblem

CHUNK_SIZE = 40


def set_data(program, kind):
    """Give it data of which passes could assume much, or else data with no pattern."""
    names = program._names
    matrix = {"ones": torch.ones(3, 3), "positive": torch.rand(3, 3)}.get(kind, torch.randn(3, 3))
    table = torch.ones(5) if kind == "ones" else torch.randn(5).sort().values
    names["MATRIX"] = matrix
    names["TABLE"] = table.abs().sort().values if kind == "positive" else table
    names["SPD"] = matrix @ matrix.T + torch.eye(3)
    names["FACTOR"] = torch.linalg.cholesky(names["SPD"])
    if kind == "other places":
        names["INDEX"] = torch.tensor([0, 0, 1])
        names["MASK"] = torch.tensor([False, True, True])
        names["SPD"] = names["SPD"] + 0.1 * torch.rand(3, 3)


def count_reuses(seed):
    torch.manual_seed(seed)
    program = Program(seed)
    set_data(program, ["ones", "positive", "random"][seed % 3])
    kernel = CoupledMultinomialHMC(potential_fn=program)
    recipe, _ = ingredients_of(kernel, initial_params=program.start)
    try:
        problem = ReusableProblem(recipe)
    except ValueError:  # with these data it has no density
        return 0
    count = 0
    for kind in ("random", "positive", "other places"):
        set_data(program, kind)
        if not problem.take_on(recipe):
            try:
                problem = ReusableProblem(recipe, problem.live.changed)
            except ValueError:
                break
            continue
        count += 1
        points = program.start + 0.3 * torch.randn(8, DIMENSION)
        function = problem.potential.batched
        expected = function.plain(points)[0]
        found = [function(points)[0]]
        found += [branch.trace(points)[0] for branch in function.branches]
        tolerance = 1e-3 if program.is_narrow else 1e-7
        rows = expected.isfinite()
        for values in found:
            assert torch.allclose(values[rows], expected[rows], tolerance, tolerance), f"{program}"
    return count


def check_chunk(first):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        count = sum(map(count_reuses, range(first, first + CHUNK_SIZE)))
    assert count > CHUNK_SIZE


def test_programs_follow_their_data():
    check_chunk(0)


@pytest.mark.slow
@pytest.mark.parametrize("first", range(CHUNK_SIZE, 40 * CHUNK_SIZE, CHUNK_SIZE))
def test_many_programs_follow_their_data(first):
    check_chunk(first)

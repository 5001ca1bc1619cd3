"""Differential fuzzing: the fast paths against plain autograd, far from where they were traced."""

import inspect
import warnings

import pyro.distributions as dist
import pytest
import torch

from tests.fuzzing import distributions, oracle
from tests.fuzzing.programs import Program
from tests.internals import problem_of
from torch_coupled_hmc import CoupledMultinomialHMC
from torch_coupled_hmc.compiler import NO_LIMIT, BatchedFunction, Limit, large_values, staged, trace
from torch_coupled_hmc.compiler.lanes import matrices
from torch_coupled_hmc.potentials.density import FunctionDensity
from torch_coupled_hmc.potentials.layout import Layout
from torch_coupled_hmc.potentials.placement import Placement
from torch_coupled_hmc.pyro_model.sites import UnsupportedModel

# Falling back keeps the answer right, but would hide a fault of the compiler from the fuzzer.
FAIR_COMPLAINTS = ("branches", "fixes the batch size")


def finding(seed, path):
    program = Program(seed)
    placement = Placement(torch.device("cpu"), torch.float64)
    density = FunctionDensity(program, Layout.of(program.start), {}, placement)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        limit = Limit("traced", "a test says so") if path == "traced" else NO_LIMIT
        fast = BatchedFunction(density.plain, program.start[None], limit)
        if path == "inductor" and fast.branches:
            fast.branches[0].code = None
            fast.chooser.compile()
        precision = torch.finfo(torch.float32 if program.is_narrow else torch.float64).eps
        with placement.user_code():
            points = oracle.far_points(program.start, seed)
            wrong, _ = oracle.disagreement(fast, program, points, precision)
    complaints = [str(w.message) for w in caught if w.category.__name__ == "SlowPathWarning"]
    unfair = [text for text in complaints if not any(fair in text for fair in FAIR_COMPLAINTS)]
    return (wrong or unfair) and f"Program {seed}: {wrong or unfair}\n{program}"


def assert_nothing_found(seeds, **options):
    findings = [found for seed in seeds if (found := finding(seed, **options))]
    assert not findings, "\n\n".join(findings)


@pytest.mark.parametrize("path", ["traced", "lanes"])
def test_random_programs(path):
    assert_nothing_found(range(60), path=path)


@pytest.mark.parametrize(
    "seeds", [range(60, 100), pytest.param(range(100, 1000), marks=pytest.mark.slow)]
)
def test_random_programs_whose_every_value_is_let_go(seeds, monkeypatch):
    monkeypatch.setattr(large_values, "_LARGE_BYTES", 0)
    monkeypatch.setattr(trace, "_WORTH_PRUNING", 0)
    assert_nothing_found(seeds, path="lanes")


@pytest.mark.parametrize(
    "seeds", [range(60, 100), pytest.param(range(100, 1000), marks=pytest.mark.slow)]
)
def test_random_programs_whose_every_matrix_goes_to_blas(seeds, monkeypatch):
    monkeypatch.setattr(matrices, "_MAX_VARYING_MATRIX", 0)
    monkeypatch.setattr(staged, "_gains_in_lanes", lambda stage: True)
    assert_nothing_found(seeds, path="lanes")


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 5000, 500))
@pytest.mark.parametrize("path", ["traced", "lanes"])
def test_many_random_programs(first, path):
    assert_nothing_found(range(first, first + 500), path=path)


@pytest.mark.slow
def test_compiled_random_programs():
    assert_nothing_found(range(60), path="inductor")


def test_every_distribution_has_a_recipe():
    classes = {name for name in dist.__all__ if inspect.isclass(getattr(dist, name, None))}
    laws = {name for name in classes if hasattr(getattr(dist, name), "log_prob")}
    assert laws - {r.partition("(")[0] for r in distributions.RECIPES} <= distributions.LEFT_OUT


def cases():
    for number, recipe in enumerate(distributions.RECIPES):
        for role in (distributions.as_prior, distributions.as_likelihood):
            is_quick = number % 12 == 4 * (role is distributions.as_prior)
            marks = [] if is_quick else [pytest.mark.slow]
            if role is distributions.as_likelihood or not recipe.startswith(
                distributions.NO_PRIORS
            ):
                yield pytest.param(recipe, role, marks=marks, id=f"{recipe[:30]}-{role.__name__}")


@pytest.mark.parametrize(("recipe", "role"), [*cases()])
def test_distributions(recipe, role):
    if not hasattr(dist, recipe.partition("(")[0]):
        pytest.skip("not in this torch")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            problem = problem_of(CoupledMultinomialHMC(role(recipe)))
        except UnsupportedModel as refusal:
            assert role is distributions.as_prior and "'value'" in str(refusal)
            assert any(cause in str(refusal) for cause in ("no finite support", "no bijection"))
            return
        density, probes = problem.density, problem.probes
        with density.placement.user_code():
            points, precision = oracle.far_points(probes[0], 0), torch.finfo(torch.float64).eps
            wrong, count = oracle.disagreement(
                problem.potential, density.potential, points, precision
            )
    assert wrong is None
    assert count > 0
    complaints = [str(w.message) for w in caught if w.category.__name__ == "SlowPathWarning"]
    assert not [text for text in complaints if "branches" not in text]

"""The time of a leapfrog step by default, over that with jit_compile=False. Lower is better.

A cell is the worst ratio over three seeds, and over a pilot's batch and a run's.
"""

import warnings

import torch

from torch_coupled_hmc import CoupledMultinomialHMC, fusion, targets
from torch_coupled_hmc.dynamics.metric import DiagonalMetric
from torch_coupled_hmc.kernels import ingredients_of
from torch_coupled_hmc.problem.problem import Problem

from .cases import MODELS, chosen, in_pyro
from .tools import in_fresh_process, instruction_sets, print_header, print_row, seconds

SEEDS = 0, 1, 2
BATCHES = 16, 64
DTYPES = "float32", "float64"
NUM_STEPS = 2
NUM_ROUNDS = 9
SECONDS_FOR_ROUNDS = 0.3
TARGETS = {
    "logistic_regression": targets.LogisticRegression,
    "cox_process": targets.CoxProcess,
}


def dynamics_of(case, dtype, jit_compile):
    name = case[0]
    if name in TARGETS:
        target = TARGETS[name]().to(getattr(torch, dtype))
        kernel = CoupledMultinomialHMC(potential_fn=target, jit_compile=jit_compile)
        problem = Problem(ingredients_of(kernel, init=target.init)[0])
    else:
        kernel = CoupledMultinomialHMC(in_pyro(*case, dtype), jit_compile=jit_compile)
        problem = Problem(ingredients_of(kernel)[0])
    metric = DiagonalMetric(torch.ones_like(problem.probes[0]))
    level = fusion.Fusion.LEAPFROG
    return fusion.dynamics_at(level, problem.potential, metric, 1e-4, 1), problem.probes


def trajectories(dynamics, points):
    start = dynamics.state_at(points)
    momentum, step_size = torch.ones_like(points), torch.full_like(points[:, :1], 1e-6)
    return lambda: dynamics.trajectory(start, momentum, step_size, NUM_STEPS)


def ratio(default, plain):
    """The sides take turns, and each counts its best round."""
    rounds = [(seconds(default), seconds(plain))]
    while len(rounds) < NUM_ROUNDS and sum(map(sum, rounds[1:])) < SECONDS_FOR_ROUNDS:
        rounds.append((seconds(default), seconds(plain)))
    ours, theirs = map(min, zip(*rounds))
    return ours / theirs


def worst_ratio(case, dtype):
    (default, probes), (plain, _) = (dynamics_of(case, dtype, each) for each in (None, False))
    ratios = []
    for seed in SEEDS:
        torch.manual_seed(seed)
        for count in BATCHES:
            points = probes[0] + 0.01 * torch.randn(count, probes.shape[1]).to(probes)
            ratios.append(ratio(trajectories(default, points), trajectories(plain, points)))
    return max(ratios)


def measure(case):
    warnings.simplefilter("ignore")
    return [worst_ratio(case, dtype) for dtype in DTYPES]


def main(options):
    columns = instruction_sets(options)
    print_header("Posterior", *(f"{name}, {dtype}" for name in columns for dtype in DTYPES))
    cases = chosen(options, MODELS)
    if not options.models:
        cases += [(name,) for name in TARGETS]
    for case in cases:
        cells = [in_fresh_process(measure, case, held_to_avx2=held) for held in columns.values()]
        print_row(case[0], *(ratio for ratios in cells for ratio in ratios))

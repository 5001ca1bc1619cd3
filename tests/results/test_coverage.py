"""Over many seeds, a run that raises no warning has intervals that cover the truth."""

import functools
import math
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.hard_models import centred_schools
from tests.helpers import sampler, upper_tail
from torch_coupled_hmc import CoupledMultinomialHMC
from torch_coupled_hmc.results.allowance import VARIANCE_ONLY
from torch_coupled_hmc.results.summary import student_quantile

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::torch_coupled_hmc.ReliabilityWarning"),
]
# Seeds are added until this many runs have no warning about the mean. With fewer, chance alone
# would often put a true coverage of 95% outside the range from 90 to 99%.
NUM_UNWARNED = 100
MOST_SEEDS = 400


class Target(NamedTuple):
    law: object  # a function that makes the distribution, in the dtype of the moment
    mean: float
    variance: float
    h: object = None
    most_warned: float = 0.25  # of the runs, about the mean


def log_normal(sigma):
    square = math.exp(sigma**2)
    return Target(lambda: dist.LogNormal(0.0, sigma), square**0.5, square**2 - square)


def beyond(threshold):
    chance = upper_tail(threshold)

    def h(point):
        return {"x": point["x"] > threshold}

    return Target(lambda: dist.Normal(0.0, 1.0), chance, chance * (1 - chance), h)


TARGETS = {
    "log-normal 1": log_normal(1.0),
    "log-normal 1.5": log_normal(1.5),
    "gamma 0.5": Target(lambda: dist.Gamma(0.5, 1.0), 0.5, 0.5),
    "student 3": Target(lambda: dist.StudentT(3.0), 0, 3, most_warned=0.7),
    "student 5": Target(lambda: dist.StudentT(5.0), 0, 5 / 3),
    "pareto 3": Target(lambda: dist.Pareto(1.0, 3.0), 1.5, 0.75),
    "beyond 2": beyond(2.0),
    "beyond 2.5": beyond(2.5),
    "beyond 3": beyond(3.0),
}


def run(target, seed):
    law = target.law()
    kernel = CoupledMultinomialHMC(lambda: pyro.sample("x", law))
    return sampler(kernel, None, precision=0.03, seed=seed, h=target.h).run()


def scores_of(result, target):
    """The errors of the mean and the variance, in standard errors; None where they are doubted."""
    doubts = result.warnings
    trusts_mean = all(doubt.startswith(VARIANCE_ONLY) for doubt in doubts)
    of_mean = float((result.mean["x"] - target.mean) / result.stderr["x"])
    of_variance = float((result.variance["x"] - target.variance) / result.variance_stderr["x"])
    return of_mean if trusts_mean else None, None if doubts else of_variance


def report(name, scores, limits):
    """Print and return the fraction warned, the coverage of the rest, and their worst error."""
    kept = [(abs(score), limit) for score, limit in zip(scores, limits) if score is not None]
    warned = 1 - len(kept) / len(scores)
    covered = sum(score < limit for score, limit in kept) / len(kept) if kept else math.nan
    worst = max((score for score, _ in kept), default=0)
    print(f"\n{name}: warned {warned:.0%}, covered {covered:.1%}, worst {worst:.2f}", end="")
    return warned, covered, worst


@functools.cache
def scores_over_seeds(name):
    """The scores of the mean and of the variance, and the limit of each run's 95% interval."""
    torch.set_default_dtype(torch.float32)
    target, rows = TARGETS[name], []
    for seed in range(MOST_SEEDS):
        result = run(target, seed)
        rows.append((*scores_of(result, target), student_quantile(result.num_pairs - 1)))
        if sum(of_mean is not None for of_mean, _, _ in rows) == NUM_UNWARNED:
            break
    return [*zip(*rows)]


@pytest.mark.parametrize("name", TARGETS)
def test_unwarned_intervals_cover_the_mean(name):
    scores, _, limits = scores_over_seeds(name)
    warned, covered, worst = report(f"{name}, mean", scores, limits)
    assert warned <= TARGETS[name].most_warned
    assert 0.9 <= covered <= 0.99
    assert worst < 4.5


@pytest.mark.parametrize("name", TARGETS)
def test_unwarned_intervals_cover_the_variance(name):
    _, scores, limits = scores_over_seeds(name)
    warned, covered, worst = report(f"{name}, variance", scores, limits)
    assert warned == 1 or covered >= 0.9
    assert worst < 4.5


def regression():
    x = torch.linspace(-2, 2, 100)
    y = 2 * x + 0.3 * torch.randn(100)

    def model():
        slope = pyro.sample("slope", dist.Normal(0.0, 5.0))
        noise = pyro.sample("noise", dist.HalfNormal(1.0))
        with pyro.plate("rows", len(x)):
            pyro.sample("y", dist.Normal(slope * x, noise), obs=y)

    return model


ORDINARY = {
    "regression": regression,
    "schools": lambda: centred_schools()[0],
    "scale": lambda: lambda: pyro.sample("scale", dist.LogNormal(torch.zeros(5), 0.5).to_event(1)),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_models_seldom_raise_an_alarm(name):
    kernel, seeds = CoupledMultinomialHMC(ORDINARY[name]()), range(30)
    doubts = [sampler(kernel, None, precision=0.03, seed=seed).run().warnings for seed in seeds]
    print(f"\n{name}: {sum(map(bool, doubts))} of {len(seeds)} warned", [*filter(None, doubts)])
    assert sum(map(bool, doubts)) <= 3

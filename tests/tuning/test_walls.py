"""Posteriors that lean on a wall, where gradients say nothing about their width."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.distributions.transforms import AffineTransform

from tests.helpers import assert_near, sampler
from torch_coupled_hmc import CoupledMultinomialHMC

pytestmark = pytest.mark.filterwarnings("ignore:.*were divergent")


def mean_on(grid, log_density):
    return log_density.softmax(0) @ grid


def flat():
    """The prior's slope cancels the likelihood's, so the onset is uniform from 0 to 1.2."""

    def model():
        onset = pyro.sample("x", dist.Exponential(1.5))
        waits = dist.TransformedDistribution(dist.Exponential(0.5), AffineTransform(onset, 1.0))
        pyro.sample("y", waits.expand([3]).to_event(1), obs=torch.tensor([3.5, 3.2, 1.2]))

    return model, 0.6


def upper_limit():
    """Its prior is a thousand times wider than its posterior, and the other site's is not."""
    data = torch.linspace(0.01, 4, 300)

    def model():
        pyro.sample("other", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        limit = pyro.sample("x", dist.LogNormal(0.0, 3.0))
        with pyro.plate("rows", len(data)):
            pyro.sample("y", dist.Uniform(0.0, limit), obs=data)

    grid = torch.linspace(4, 4.5, 50_001)
    return model, mean_on(grid, dist.LogNormal(0.0, 3.0).log_prob(grid) - 300 * grid.log())


def slanted():
    """Only the sum is held between walls, and it is independent of the difference."""

    def model():
        pair = pyro.sample("pair", dist.Normal(torch.zeros(2), 5.0).to_event(1))
        total = pyro.deterministic("x", pair.sum())
        pyro.sample("y", dist.Uniform(total - 0.1, total + 0.1), obs=torch.tensor(3.0))

    return model, 3.0


def far_onset():
    """No point near the origin has any density."""
    times = torch.tensor([-70.0, -62.0, -66.5])

    def model():
        onset = pyro.sample("x", dist.Normal(0.0, 20.0))
        with pyro.plate("rows", 3):
            pyro.sample("wait", dist.Exponential(0.3), obs=times - onset)

    grid = torch.linspace(-100, -70, 50_001)
    return model, mean_on(grid, dist.Normal(0.0, 20.0).log_prob(grid) + 0.9 * grid)


def opposite_limits():
    """One coordinate must be far below the origin, and another far above it."""

    def model():
        low = pyro.sample("x", dist.Normal(0.0, 50.0))
        high = pyro.sample("high", dist.Normal(0.0, 50.0))
        data = torch.linspace(-30, 45, 20)
        pyro.sample("y", dist.Uniform(low, high).expand([20]).to_event(1), obs=data)

    lows, highs = torch.linspace(-90, -30, 4001)[:, None], torch.linspace(45, 105, 1001)
    lows = (lows[1:] + lows[:-1]) / 2
    log_density = -(lows**2 + highs**2) / 5000 - 20 * (highs - lows).log()
    return model, mean_on(lows[:, 0], log_density.logsumexp(1))


def onset_by_class():
    """Each value of a discrete site leans on a wall of its own."""

    def model():
        x = pyro.sample("x", dist.Normal(0.0, 3.0))
        is_late = pyro.sample("is_late", dist.Bernoulli(0.4))
        pyro.sample("wait", dist.Exponential(20.0), obs=1 + 2 * is_late - x)

    grid = torch.linspace(-1, 3, 400_001)
    ends, chances = torch.tensor([[1.0], [3.0]]), torch.tensor([[0.6], [0.4]])
    likelihood = (chances * (20 * (grid - ends)).exp() * (grid <= ends)).sum(0)
    return model, mean_on(grid, dist.Normal(0.0, 3.0).log_prob(grid) + likelihood.log())


SLOW = [slanted, opposite_limits, onset_by_class]


@pytest.mark.thorough
@pytest.mark.parametrize(
    "target",
    [flat, upper_limit, far_onset, *(pytest.param(each, marks=pytest.mark.slow) for each in SLOW)],
)
def test_pairs_meet_soon_and_give_the_mean(target):
    model, truth = target()
    result = sampler(CoupledMultinomialHMC(model), 64).run()
    assert result.k < 100
    assert all("divergent" in doubt for doubt in result.warnings)
    assert_near(result, truth, "x")

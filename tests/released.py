"""The runs of the files in `fixtures`.

They were written by commits c79fe11 (v1), 7c3d295 (v2), 21782c5 (v3), 3cc0391 (v4), 01e3685 (v5)
and b9773eb (v6). The v4 run of `two_levels` was made to fail an audit of each function that it has,
and of its fused steps. `clusters_v5` is a run of `hard_models.clusters(2)`. `shrunk_v7` was written
when format 7 was new.
"""

import copy
import enum

import pyro
import pyro.distributions as dist
import torch

from tests.helpers import sampler
from torch_coupled_hmc import CoupledMultinomialHMC

HEADS = torch.tensor([1.0, 0.0, 1.0, 1.0], dtype=torch.float64)
Side = enum.Enum("Side", "LEFT")


def coin(heads):
    chance = pyro.sample("chance", dist.Beta(2.0, 2.0))
    spread = torch.tensor([[1.0, 0.0], [0.5, 2.0]])
    pyro.sample("drift", dist.MultivariateNormal(chance.expand(2), scale_tril=spread))
    with pyro.plate("tosses", len(heads)):
        pyro.sample("heads", dist.Bernoulli(chance), obs=heads)


def coin_sampler(threshold=0.95, model=coin, **options):
    def h(point):
        return {"chance": point["chance"], "is_loaded": point["chance"] > threshold}

    return sampler(CoupledMultinomialHMC(model), 24, m=16, shard_size=8, h=h, **options)


def once_slow():
    """That release ran it on the loop path, which has smaller shards."""
    x = pyro.sample("x", dist.Normal(0.0, copy.deepcopy(torch.ones(1))).to_event(1))
    assert torch.equal(x / 2, x / 2) or x.isnan().any()


def once_slow_sampler(**options):
    return sampler(CoupledMultinomialHMC(once_slow), 64, m=6, **options)


def groups(y):
    """Later releases recentre it, and note its discrete site."""
    spread = pyro.sample("spread", dist.LogNormal(0.0, 0.3))
    with pyro.plate("groups", 4):
        effect = pyro.sample("effect", dist.Normal(0.0, spread))
        is_wide = pyro.sample("is_wide", dist.Bernoulli(0.2))
        pyro.sample("y", dist.Normal(effect, 1 + is_wide), obs=y)


def groups_sampler(**options):
    return sampler(
        CoupledMultinomialHMC(groups), 24, m=16, shard_size=8, max_draw_bytes=50_000, **options
    )


def two_levels(y):
    """It has a funnel, which is recentred, and two modes, which get a jump."""
    sides = dist.Normal(torch.tensor([-4.0, 4.0]), 0.5)
    pyro.sample("side", dist.MixtureSameFamily(dist.Categorical(torch.tensor([0.3, 0.7])), sides))
    spread = pyro.sample("spread", dist.LogNormal(0.0, 1.0))
    with pyro.plate("groups", 4):
        effect = pyro.sample("effect", dist.Normal(0.0, spread))
        pyro.sample("y", dist.Normal(effect, 5.0), obs=y)
    pyro.deterministic("is_huge", (spread > 1000).to(spread))


def two_levels_sampler(**options):
    kernel = CoupledMultinomialHMC(two_levels)
    return sampler(kernel, 24, m=24, shard_size=8, max_draw_bytes=50_000, **options)


def weak_groups(y):
    """Its funnel is recentred, and its rate is warped."""
    pyro.sample("rate", dist.Exponential(1.0))
    spread = pyro.sample("spread", dist.LogNormal(0.0, 1.0))
    with pyro.plate("groups", 4):
        effect = pyro.sample("effect", dist.Normal(0.0, spread))
        pyro.sample("y", dist.Normal(effect, 5.0), obs=y)


def weak_groups_sampler(**options):
    kernel = CoupledMultinomialHMC(weak_groups)
    return sampler(kernel, 24, m=24, shard_size=8, max_draw_bytes=50_000, **options)


def shrunk(y):
    """It is non-centred by hand, and gets an adaptive centring."""
    level = pyro.sample("level", dist.Normal(0.0, 0.1))
    with pyro.plate("rows", 4):
        scale = pyro.sample("scale", dist.LogNormal(-1.0, 1.0))
        effect = level + 2 * pyro.sample("z", dist.Normal(0.0, 1.0)) * scale / (1 + scale)
        pyro.sample("y", dist.Normal(effect, 0.05), obs=y)


def named_oddly_sampler(**options):
    """The parts of its h have names that are awkward to print and to parse."""

    def h(point):
        return {"a': (1,), ": point["chance"], 3: point["drift"], Side.LEFT: point["drift"][0]}

    return sampler(
        CoupledMultinomialHMC(coin), 8, m=8, shard_size=4, max_draw_bytes=0, h=h, **options
    )

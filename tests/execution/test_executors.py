import multiprocessing
import os
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.helpers import assert_near, normal_model, quick, sampler
from torch_coupled_hmc import CoupledMultinomialHMC, SlowPathWarning
from torch_coupled_hmc.execution import workers
from torch_coupled_hmc.execution.checkpoints import Checkpoints

pytestmark = pytest.mark.filterwarnings("error::torch_coupled_hmc.SlowPathWarning")


def replicates(**options):
    y = torch.tensor([1.0, 2.0, 3.0])
    kernel = CoupledMultinomialHMC(lambda: normal_model(y))
    return sampler(kernel, 96, shard_size=8, h=lambda p: p["mu"] ** 2, **options).run().replicates


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["threads", "fork", "spawn"])
def test_standard_executors_give_the_same_replicates(kind):
    if kind == "threads":
        executor = ThreadPoolExecutor(3)
    else:
        executor = ProcessPoolExecutor(2, multiprocessing.get_context(kind))
    with executor:
        assert torch.equal(replicates(executor=executor), replicates())


def count_prepared():
    return len(workers._PREPARED)


@pytest.mark.slow
def test_dask_gives_the_same_replicates_even_if_a_worker_is_killed(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    expected = replicates()
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=2, **local) as cluster, cluster.get_client() as client:
        assert torch.equal(replicates(executor=client), expected)
        assert max(client.run(count_prepared).values()) == 1

        victims, save_shard = [min(client.run(os.getpid).values())], Checkpoints.save_shard

        def kill_after_the_first_shard(*args):
            if victims:
                os.kill(victims.pop(), signal.SIGKILL)
            save_shard(*args)

        monkeypatch.setattr(Checkpoints, "save_shard", kill_after_the_first_shard)
        assert torch.equal(replicates(executor=client, checkpoint_dir=tmp_path), expected)
        assert not victims


class Forgetful(ThreadPoolExecutor):
    """Loses its first few tasks."""

    def __init__(self, num_losses):
        super().__init__(1)
        self.num_losses = num_losses

    def submit(self, function, *args):
        self.num_losses -= 1
        return super().submit(function if self.num_losses < 0 else lambda *_: 1 / 0, *args)


def test_lost_shards_are_run_again_and_at_worst_here():
    expected = quick(shard_size=16).run().replicates
    with Forgetful(5) as executor:
        assert torch.equal(quick(shard_size=16, executor=executor).run().replicates, expected)
    with Forgetful(100) as executor, pytest.warns(SlowPathWarning, match="4 of 4 shards"):
        assert torch.equal(quick(shard_size=16, executor=executor).run().replicates, expected)


def test_shards_shrink_to_the_memory_budget():
    result = quick(max_shard_bytes=50_000).run()
    assert result._num_shards > 1
    assert len(result.replicates.unique(dim=0)) == 64


SHIFT = 0.0


def fitted():
    scale = pyro.param("scale", torch.tensor(1.0), constraint=dist.constraints.positive)
    pyro.sample("mu", dist.Normal(pyro.param("loc", torch.tensor(0.0)) + SHIFT, scale))


@pytest.mark.thorough
def test_a_worker_gets_the_parameter_store_and_no_other_density_passes(monkeypatch):
    pyro.get_param_store()["loc"] = torch.tensor(3.0)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        driver = sampler(CoupledMultinomialHMC(fitted), 64, executor=executor)
        assert_near(driver.run(), 3.0, "mu")
        monkeypatch.setitem(globals(), "SHIFT", 1.0)
        with pytest.warns(SlowPathWarning, match="worker's model or data differs"):
            assert_near(driver.run(), 4.0, "mu")

import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

from tests.helpers import fixed, gaussian, normal_model, quick, sampler
from tests.released import (
    HEADS,
    coin_sampler,
    groups_sampler,
    named_oddly_sampler,
    once_slow_sampler,
    two_levels,
    two_levels_sampler,
    weak_groups_sampler,
)
from torch_coupled_hmc import ChainsDidNotMeet, CoupledMultinomialHMC, Result
from torch_coupled_hmc.execution import checkpoints
from torch_coupled_hmc.execution.shards import Runner

FIXTURES = Path(__file__).parents[1] / "fixtures"


def long_run(directory):
    torch.set_default_dtype(torch.float64)
    kernel = CoupledMultinomialHMC(normal_model)
    return sampler(kernel, 160, shard_size=8, checkpoint_dir=directory).run(torch.ones(3))


@pytest.fixture
def shards_run(monkeypatch):
    numbers, run = [], Runner.run

    def spy(runner, shard, report):
        numbers.append(shard.number)
        return run(runner, shard, report)

    monkeypatch.setattr(Runner, "run", spy)
    return numbers


@pytest.mark.thorough
def test_a_killed_run_resumes_to_the_same_replicates(tmp_path, shards_run):
    program = f"from {__name__} import long_run; long_run({str(tmp_path)!r})"
    with subprocess.Popen([sys.executable, "-c", program]) as child:
        while child.poll() is None and len(list(tmp_path.glob("shard-*"))) < 2:
            time.sleep(0.005)
        child.kill()
    assert child.returncode == -signal.SIGKILL
    resumed = long_run(tmp_path)
    assert 0 < len(shards_run) <= 18
    whole = long_run(None)
    assert torch.equal(resumed.replicates["mu"], whole.replicates["mu"])
    assert resumed.summary() == whole.summary()


def test_a_damaged_shard_is_run_again_and_no_seed_is_needed(tmp_path, shards_run):
    driver = quick(seed=None, shard_size=16, checkpoint_dir=tmp_path)
    first = driver.run()
    sorted(tmp_path.glob("shard-*"))[2].write_bytes(b"PK")
    assert torch.equal(driver.run().replicates, first.replicates)
    assert shards_run == [0, 1, 2, 3, 2]


def test_raising_max_steps_keeps_the_shards_that_met(tmp_path, shards_run):
    whole = quick(shard_size=8).run()
    with pytest.raises(ChainsDidNotMeet):
        too_few = int(whole.meeting_times.max()) - whole.lag - 1
        quick(shard_size=8, checkpoint_dir=tmp_path, max_steps=too_few).run()
    shards_run.clear()
    resumed = quick(shard_size=8, checkpoint_dir=tmp_path).run()
    assert len(shards_run) < 8
    assert torch.equal(resumed.replicates, whole.replicates)


def pulled_to(centre):
    return fixed(lambda x: gaussian(x - centre))


@pytest.mark.parametrize(
    ("change", "part"),
    [
        ({"kernel": pulled_to(torch.tensor([0.0, 1e-6]))}, "model or data"),
        ({"kernel": fixed(gaussian, step_size=0.3)}, "tuning"),
        ({"kernel": fixed(gaussian, coupling="quantile")}, "kernel"),
        ({"h": lambda x: x > 8}, "h"),
        ({"init": lambda n: 1 + torch.randn(n, 2)}, "initial distribution"),
        ({"seed": 1}, "seed"),
        ({"m": 13}, "m"),
        ({"num_pairs": 128}, "num_pairs"),
        ({"dtype": torch.float32}, "dtype or device"),
    ],
)
def test_the_directory_of_another_run_is_refused(tmp_path, change, part):
    options = {"checkpoint_dir": tmp_path, "h": lambda x: x > 9}
    quick(**options).run()
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ValueError, match=f"another run: its {part} differs"):
        quick(**options | change).run()
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_extending_adds_new_pairs_to_the_old(tmp_path):
    driver = sampler(CoupledMultinomialHMC(normal_model), 32, seed=None, checkpoint_dir=tmp_path)
    y = torch.tensor([1.0, 2.0, 3.0])
    first = driver.run(y)
    extended = driver.extend(driver.extend(first, 32, y), 448, y=y)
    replicates = extended.replicates["mu"]
    assert torch.equal(replicates[:32], first.replicates["mu"])
    assert len(replicates.unique()) == 512
    assert abs(extended.mean["mu"] - 1.5) < 4 * extended.stderr["mu"] < 2 * first.stderr["mu"]
    torch.testing.assert_close(extended.expectation(lambda p: p["mu"]).replicates, replicates)
    with pytest.raises(ValueError, match="data differs"):
        driver.extend(first, 32, y + 1)


def test_a_version_1_checkpoint_resumes(tmp_path, shards_run):
    directory = shutil.copytree(FIXTURES / "checkpoint_v1", tmp_path / "copy")
    (directory / "shard-000001-8.npz").unlink()
    with pytest.raises(ValueError, match="its h differs"):
        coin_sampler(threshold=0.9, checkpoint_dir=directory).run(HEADS)
    resumed = coin_sampler(checkpoint_dir=directory).run(HEADS)
    assert shards_run == [1]
    torch.testing.assert_close(resumed.replicates, Result.load(FIXTURES / "coin_v1.npz").replicates)


def test_a_version_2_checkpoint_resumes_and_so_does_its_extension(tmp_path, shards_run):
    directory = shutil.copytree(FIXTURES / "checkpoint_v2", tmp_path / "copy")
    (directory / "shard-000001-8.npz").unlink()
    driver, saved = (
        groups_sampler(checkpoint_dir=directory),
        Result.load(FIXTURES / "groups_v2.npz"),
    )
    torch.testing.assert_close(driver.run(HEADS).replicates, saved.replicates)
    assert driver.extend(saved, 8, HEADS).num_pairs == 32
    assert shards_run == [1]


@pytest.mark.filterwarnings("ignore:is_huge depends on a rare event")
@pytest.mark.parametrize("version", ["v3", "v5"])
def test_an_earlier_checkpoint_with_a_centring_and_a_jump_resumes(version, tmp_path, shards_run):
    directory = shutil.copytree(FIXTURES / f"checkpoint_{version}", tmp_path / "copy")
    (directory / "shard-000001-8.npz").unlink()
    resumed = two_levels_sampler(checkpoint_dir=directory).run(HEADS)
    assert shards_run == [1]
    saved = Result.load(FIXTURES / f"two_levels_{version}.npz")
    torch.testing.assert_close(resumed.replicates, saved.replicates)


def test_a_version_6_checkpoint_that_was_given_its_settings_resumes(tmp_path, shards_run):
    directory = shutil.copytree(FIXTURES / "checkpoint_v6", tmp_path / "copy")
    (directory / "shard-000001-8.npz").unlink()
    saved = Result.load(FIXTURES / "weak_groups_v6.npz")
    resumed = weak_groups_sampler(settings=saved.settings, checkpoint_dir=directory).run(HEADS)
    assert shards_run == [1]
    torch.testing.assert_close(resumed.replicates, saved.replicates)


@pytest.mark.filterwarnings("ignore:is_huge depends on a rare event")
def test_a_version_4_checkpoint_resumes_on_the_path_that_it_was_limited_to(tmp_path, shards_run):
    directory = shutil.copytree(FIXTURES / "checkpoint_v4", tmp_path / "copy")
    (directory / "shard-000001-8.npz").unlink()
    resumed = two_levels_sampler(checkpoint_dir=directory).run(HEADS)
    assert (shards_run, resumed.path) == ([1], "traced")
    saved = Result.load(FIXTURES / "two_levels_v4.npz")
    torch.testing.assert_close(resumed.replicates, saved.replicates)
    other = CoupledMultinomialHMC(two_levels, target_accept_prob=0.7)
    with pytest.raises(ValueError, match="its tuning differs"):
        sampler(other, checkpoint_dir=directory).run(HEADS)


@pytest.mark.filterwarnings("ignore::torch_coupled_hmc.ReliabilityWarning")
def test_an_h_with_odd_names_resumes_from_version_4_and_from_today(tmp_path, shards_run):
    old = shutil.copytree(FIXTURES / "checkpoint_names_v4", tmp_path / "old")
    for directory in (old, tmp_path / "new", tmp_path / "new"):
        named_oddly_sampler(checkpoint_dir=directory).run(HEADS)
    assert shards_run == [0, 1]


def test_its_shards_are_kept_though_the_model_is_now_on_a_faster_path(tmp_path, shards_run):
    directory = shutil.copytree(FIXTURES / "checkpoint_loop_v1", tmp_path / "copy")
    (directory / "shard-000001-32.npz").unlink()
    resumed = once_slow_sampler(checkpoint_dir=directory).run()
    assert (resumed.path, resumed.num_pairs, shards_run) == ("compiled", 64, [1])


def test_of_two_runs_that_claim_a_directory_at_once_one_is_refused(tmp_path, monkeypatch):
    origin_of = checkpoints.origin_of

    def let_a_rival_in(*args):
        monkeypatch.undo()
        quick(seed=1, checkpoint_dir=tmp_path).run()
        return origin_of(*args)

    monkeypatch.setattr(checkpoints, "origin_of", let_a_rival_in)
    with pytest.raises(ValueError, match="its seed differs"):
        quick(checkpoint_dir=tmp_path).run()

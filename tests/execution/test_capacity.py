"""Memory stays within its limits, and a run that could never finish does not start."""

import os
import subprocess
import sys

import pytest
import torch

from tests.helpers import fixed, gaussian, normal_init, quick, sampler
from tests.internals import problem_of
from torch_coupled_hmc import UnbiasedMCMC
from torch_coupled_hmc.compiler import scratch_limited_to, trace
from torch_coupled_hmc.execution import capacity, planning

CPU = torch.device("cpu")
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="It reads Linux's accounts.")


def never_called(point):
    raise AssertionError("The run has begun.")


@pytest.mark.parametrize(
    "options",
    [{"m": 10**12}, {"k": 10**12}, {"lag": 10**12}, {"precision": 1e-9}, {"precision": 1e-200}],
    ids=str,
)
def test_a_run_that_could_never_finish_is_refused_before_any_work(options):
    with pytest.raises(ValueError, match=r"could never finish: the limit is 10,000,000,000"):
        sampler(fixed(never_called), 64, init=normal_init(2), **options).run()


@pytest.mark.parametrize("options", [{"num_pairs": 10**7, "m": 10**9}, {"precision": 1e-200}])
def test_so_is_one_with_too_many_steps_in_all(options):
    with pytest.raises(ValueError, match=r"1e\+15 steps of all pairs"):
        UnbiasedMCMC(fixed(never_called), init=normal_init(2), **options).run()


def test_a_length_that_only_the_pilot_finds_is_refused_too(monkeypatch):
    monkeypatch.setattr(capacity, "MAX_STEPS", 1000)
    slow = fixed(gaussian, step_size=0.1, num_steps=4)
    with pytest.raises(ValueError, match=r"precision=0\.01 could never .* 1,000 steps"):
        sampler(slow, 64, init=normal_init(1), precision=0.01).run()


def test_a_limit_on_the_wait_may_be_as_large_as_one_likes():
    assert quick(max_steps=10**15).run().num_pairs == 64


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": 2**20}),
        ("0::/jobs/7", {"jobs/7/memory.max": "max", "jobs/memory.max": 2**20}),
        ("4:cpu:/a\n3:memory:/docker/abc", {"memory/memory.limit_in_bytes": 2**20}),
        ("3:cpu,memory:/a:b", {"memory/a:b/memory.limit_in_bytes": 2**20}),
    ],
    ids=["container", "parent", "version 1 in a container", "version 1"],
)
def test_the_limit_of_a_control_group_is_seen(membership, files, tmp_path, monkeypatch):
    for name, text in {"cgroup": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(capacity, "_OWN_PROCESS", tmp_path)
    monkeypatch.setattr(capacity, "_CONTROL_GROUPS", tmp_path)
    with pytest.raises(MemoryError, match=r"estimates .* cgroup allows this process 1\.0 MiB"):
        quick(num_pairs=10_000).run()
    with pytest.raises(MemoryError, match=r"A shard needs .* Lower max_shard_bytes"):
        quick(fixed(gaussian, num_steps=500)).run()
    assert quick().run().num_pairs == 64


@on_linux
@pytest.mark.parametrize(("name", "flag"), [("RLIMIT_AS", "-v"), ("RLIMIT_DATA", "-d")])
def test_ulimit_is_seen_less_what_is_in_use(name, flag, monkeypatch):
    import resource

    limit, others = getattr(resource, name), (resource.RLIM_INFINITY,) * 2
    monkeypatch.setattr(resource, "getrlimit", lambda x: (2**30, 2**40) if x == limit else others)
    memory = capacity.memory_of(CPU)
    assert f"ulimit {flag}" in str(memory) and memory.num_bytes < 2**30


def long_potential(num_rows):
    data = torch.randn(num_rows) / num_rows**0.5
    return lambda x: gaussian((data * x[:, None]).sin())


def test_the_traced_path_takes_fewer_rows_at_a_time_to_keep_to_its_limit():
    potential = problem_of(fixed(long_potential(1000)), init=normal_init(2)).potential
    graph, points = potential.batched.branches[0].trace, torch.randn(50, 2)
    expected = potential(points)
    with scratch_limited_to(5 * graph.bytes_per_row):
        assert graph.chunk_rows == 5 < graph.usual_rows
        torch.testing.assert_close(potential(points), expected)


def test_scratch_memory_counts_against_the_shard(monkeypatch):
    monkeypatch.setattr(planning, "_UNCOUNTED_SCRATCH", 2**16)
    evaluate, sizes = trace.Trace.evaluate, []

    def measured(self, points):
        sizes.append(len(points) * self.bytes_per_row)
        return evaluate(self, points)

    small = quick(max_shard_bytes=2**18).run()
    monkeypatch.setattr(trace.Trace, "evaluate", measured)
    large = quick(fixed(long_potential(500)), max_shard_bytes=2**18).run()
    assert 2**16 < max(sizes) <= 2**17
    assert large._num_shards > 1 and small.num_pairs == large.num_pairs


def test_a_checkpoint_from_before_scratch_was_counted_is_resumed(tmp_path, monkeypatch):
    kernel = fixed(long_potential(500))
    options = {"num_pairs": 256, "max_shard_bytes": 2**18, "checkpoint_dir": tmp_path}
    monkeypatch.setattr(planning, "_UNCOUNTED_SCRATCH", 2**40)
    first = quick(kernel, **options).run()
    monkeypatch.setattr(planning, "_UNCOUNTED_SCRATCH", 0)
    assert torch.equal(quick(kernel, **options).run().replicates, first.replicates)
    assert quick(kernel, 256, max_shard_bytes=2**18).run()._num_shards > first._num_shards


@on_linux
@pytest.mark.thorough
@pytest.mark.parametrize("model", ["logistic", "varying_slopes"])
def test_a_million_rows_take_under_eight_times_their_memory(model):
    program = f"from benchmarks.memory import ratio; print(ratio({model!r}, is_whole=False))"
    environment = {name: x for name, x in os.environ.items() if not name.startswith("MALLOC_")}
    assert float(subprocess.check_output([sys.executable, "-c", program], env=environment)) < 8

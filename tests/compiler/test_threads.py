"""Lanes in several threads and in rounds, and their manners towards the rest of the process."""

import multiprocessing
import os
import random
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
import torch

from tests.compiler.test_compiled import data_and_metric, run
from tests.compiler.test_lanes import FUNCTIONS, potential_of
from tests.helpers import fixed, gaussian, normal_init
from tests.internals import problem_of
from torch_coupled_hmc import SlowPathWarning
from torch_coupled_hmc.compiler import scratch_limited_to
from torch_coupled_hmc.compiler.lanes import program, threads


@pytest.fixture
def rounds(monkeypatch):
    """The number of threads in each round."""
    call, counts = threads.call_in_threads, []

    def counting(function, address, num_threads):
        counts.append(num_threads)
        call(function, address, num_threads)

    monkeypatch.setattr(threads, "call_in_threads", counting)
    return counts


@pytest.mark.filterwarnings("ignore::torch_coupled_hmc.ReliabilityWarning")
def test_neither_threads_nor_rounds_change_a_run(each_kind_of_thread, rounds, monkeypatch):
    data, metric = data_and_metric(1.5)
    with monkeypatch.context() as patch:
        patch.setattr(threads, "num_worthwhile", lambda work: 1)
        expected = run(None, data, metric, m=6).replicates
    num_whole = len(rounds)
    assert set(rounds) == {1}
    monkeypatch.setattr(program, "_WORK_IN_A_ROUND", 0)
    torch.testing.assert_close(run(None, data, metric, m=6).replicates, expected, rtol=0, atol=0)
    assert 2 in rounds and len(rounds) > 4 * num_whole


def test_threads_are_fewer_if_their_memory_is_limited(each_kind_of_thread, rounds):
    potential = potential_of(FUNCTIONS["a sum used again"])
    needed = potential.batched.branches[0].lanes.bytes_per_thread
    for limit, num_threads in [(0, 1), (2 * needed - 1, 1), (2 * needed, 2)]:
        with scratch_limited_to(limit):
            potential(torch.randn(64, 50))
        assert rounds[-1] == num_threads


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="Windows has no timer signals.")
def test_a_signal_is_heard_in_the_middle_of_a_long_call(each_kind_of_thread):
    data = torch.randn(100_000, 10)
    kernel = fixed(lambda x: (data @ x).tanh().sum(), jit_compile=None)
    lanes = problem_of(kernel, init=normal_init(10)).potential.batched.branches[0].lanes
    values, gradients = torch.full((20_000,), torch.nan), torch.empty(20_000, 10)

    def interrupt(*_):
        if not values[0].isnan():
            signal.setitimer(signal.ITIMER_REAL, 0)
            raise KeyboardInterrupt

    before = signal.signal(signal.SIGALRM, interrupt)
    signal.setitimer(signal.ITIMER_REAL, 0.01, 0.01)
    try:
        with pytest.raises(KeyboardInterrupt):
            lanes.run([torch.zeros(20_000, 10)], [values, gradients], 1)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
    assert values.isnan().float().mean() > 0.5


FORKING = """
import multiprocessing, numpy, torch

data = torch.from_numpy(numpy.full((40_000, 2), 0.002, numpy.float32))

def fit():
    from tests.helpers import fixed, gaussian, quick
    return quick(fixed(lambda x: gaussian(data @ x) + gaussian(x), jit_compile=None)).run().path

def child():
    assert fit() == "compiled"
    assert torch.ones(10**6).sum() == 10**6

{before}
process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
process.start()
process.join(60)
assert process.exitcode == 0 and torch.get_num_threads() == 2
"""


@pytest.mark.thorough
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="No fork.")
@pytest.mark.parametrize(
    "before",
    ["fit()", "import torch_coupled_hmc; torch.ones(10**6).sum()", "torch.ones(10**6).sum()"],
    ids=["after a fit", "after the import", "before the import"],
)
def test_a_forked_process_can_fit(before):
    program = FORKING.format(before=f"torch.set_num_threads(2); {before}")
    environment = os.environ | {"OMP_NUM_THREADS": "2", "MKL_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", program], env=environment, check=True)


DRAWS = {"Python": lambda: random.sample(range(9), 2), "NumPy": lambda: np.random.normal()}


def in_another_thread(call):
    thread = threading.Thread(target=call)
    thread.start()
    thread.join()


@pytest.mark.filterwarnings("error::torch_coupled_hmc.SlowPathWarning")
@pytest.mark.parametrize("name", DRAWS)
def test_draws_in_another_thread_are_not_the_models(name):
    """As Dask's heartbeat makes them, but in every call."""

    def function(x):
        in_another_thread(DRAWS[name])
        return gaussian(x)

    generator = np.random.get_bit_generator()
    assert potential_of(function).path == "compiled"
    assert np.random.get_bit_generator() is generator and sys.getprofile() is None


@pytest.mark.parametrize("other", DRAWS)
@pytest.mark.parametrize("name", DRAWS)
def test_a_functions_own_draws_are_seen_among_those_of_another_thread(name, other):
    def function(x):
        in_another_thread(DRAWS[other])
        DRAWS[name]()  # as for a branch that is seldom taken
        return gaussian(x)

    with pytest.warns(SlowPathWarning, match="draws random numbers"):
        assert potential_of(function).path == "loop"

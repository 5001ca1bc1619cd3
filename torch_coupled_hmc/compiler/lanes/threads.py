"""Call one native function in several threads at once."""

import ctypes
import functools
import os
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import torch

from ..internals import openmp_function

# Less work than this, in the unit of `LaneProgram.work`, is over before another thread would have
# begun. torch's threads spin while they wait, and Python's sleep. The exact values are arbitrary.
_WORK_FOR_A_THREAD_OF_TORCH = 10_000
_WORK_FOR_A_THREAD_OF_PYTHON = 200_000


def num_worthwhile(work: float) -> int:
    """Return how many threads so much work would keep busy."""
    if _shares_those_of_torch():
        return int(work // _WORK_FOR_A_THREAD_OF_TORCH)
    return int(work // _WORK_FOR_A_THREAD_OF_PYTHON)


def describe_threads() -> str:
    """Return how many threads a run may use, and whose they are."""
    kind = "torch's OpenMP threads" if _shares_those_of_torch() else "threads of their own"
    return f"{torch.get_num_threads()}; the kernels use {kind}"


def _shares_those_of_torch() -> bool:
    """Return whether the threads are torch's own, with which others would compete for cores."""
    return _openmp_parallel() is not None


def call_in_threads(function: Any, address: int, num_threads: int) -> None:
    """Call ``function(address)`` in at most so many threads, this one among them, and wait."""
    parallel = _openmp_parallel()
    if num_threads == 1:
        function(address)
    elif parallel is not None:
        parallel(function, address, num_threads, 0)
    else:
        pool = _pool(os.getpid())
        others = [pool.submit(function, address) for _ in range(num_threads - 1)]
        try:
            function(address)
        finally:
            # After Ctrl-C too, since they write to memory that the caller is about to free.
            _wait_through_interruptions([other for other in others if not other.cancel()])


@functools.cache
def _openmp_parallel() -> Any:
    """Return the entry to torch's threads, which each OpenMP runtime on Unix has."""
    parallel = openmp_function("GOMP_parallel")
    if parallel is not None:
        parallel.argtypes = ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint
        parallel.restype = None
    return parallel


@functools.cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """Return the threads of this process. A forked one does not inherit its parent's."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torch_coupled_hmc")


def _wait_through_interruptions(futures: list[Any]) -> None:
    try:
        wait(futures)
    except BaseException:
        _wait_through_interruptions(futures)
        raise

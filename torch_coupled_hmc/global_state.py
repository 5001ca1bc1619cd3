"""The process-wide settings that a run borrows, and gives back."""

import functools
import gc
import logging
import multiprocessing
import os
import random
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch

# Pyro's handler stack, torch's defaults, its tracer and the global generators are process-wide.
GLOBAL_STATE_LOCK = threading.RLock()
_IMPORTING_PROCESS = os.getpid()
_LOG = logging.getLogger("torch_coupled_hmc")


@contextmanager
def private_generators(seed: int, device: torch.device | None) -> Iterator[None]:
    """Seed the global generators of torch, Python and NumPy, and restore them afterwards."""
    generators = [torch.default_generator]
    if device is not None and device.type == "cuda" and torch.cuda.is_initialized():
        generators.append(torch.cuda.default_generators[device.index])
    with ExitStack() as stack:
        for generator in generators:
            stack.callback(generator.set_state, generator.get_state())
            generator.manual_seed(seed)
        stack.callback(random.setstate, random.getstate())
        random.seed(seed)
        stack.callback(np.random.set_state, np.random.get_state())
        np.random.seed([seed % 2**32, seed >> 32])  # NumPy takes words of 32 bits
        yield


@contextmanager
def collection_paused() -> Iterator[None]:
    """Pause Python's collector of reference cycles, for one call of a model or one pass over it.

    Such work holds thousands of objects until it ends. The collector would take them for lasting
    ones, and answer by searching the whole process, which takes a tenth of a second each time.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def survive_forks() -> None:
    """Keep torch to one thread if this process was forked, and in any that it forks from now on.

    A forked process inherits OpenMP's record of its threads but not the threads, and would wait
    for them for ever.
    """
    _watch_forks()
    if os.getpid() != _IMPORTING_PROCESS or _was_imported_after_a_fork():
        _use_one_thread()


@functools.cache
def _watch_forks() -> None:
    if hasattr(os, "register_at_fork"):  # Windows does not fork
        # A child would also inherit, for good, whatever another thread had borrowed just then.
        lock = GLOBAL_STATE_LOCK
        os.register_at_fork(
            before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
        )
        os.register_at_fork(after_in_child=_use_one_thread)


@functools.cache
def _was_imported_after_a_fork() -> bool:
    is_child = multiprocessing.parent_process() is not None
    return is_child and multiprocessing.get_start_method(allow_none=True) == "fork"


def _use_one_thread() -> None:
    if torch.get_num_threads() > 1:
        torch.set_num_threads(1)
        _LOG.info("Using one thread, because this process was forked. A spawned one may use more.")


# Runs in several threads end in any order, so the last one restores what the first one found.
_borrowed = ExitStack()
_num_borrowers = 0


@contextmanager
def exact_arithmetic(device: torch.device) -> Iterator[None]:
    """Turn off TF32, bfloat16 and autocast, and fix the order of an accelerator's scattered sums.

    Plain calls would have the same faults, so no comparison with them could find one.
    """
    global _num_borrowers
    survive_forks()  # all our work passes through here
    with GLOBAL_STATE_LOCK:
        _num_borrowers += 1
        _use_full_float32(_borrowed)
        if device.type != "cpu" and not torch.are_deterministic_algorithms_enabled():
            _borrowed.callback(torch.use_deterministic_algorithms, False)
            torch.use_deterministic_algorithms(True, warn_only=True)
            _set(_borrowed, torch.utils.deterministic, "fill_uninitialized_memory", False)
    try:
        with ExitStack() as stack:
            for kind in ("cpu", "cuda"):
                if torch.is_autocast_enabled(kind):
                    stack.enter_context(torch.autocast(kind, enabled=False))
            if torch.is_inference_mode_enabled():  # whose tensors could not be differentiated
                stack.enter_context(torch.inference_mode(False))
                stack.enter_context(torch.no_grad())
            yield
    finally:
        with GLOBAL_STATE_LOCK:
            _num_borrowers -= 1
            if _num_borrowers == 0:
                _borrowed.close()


def _use_full_float32(stack: ExitStack) -> None:
    """Make products and convolutions use all bits of float32, until the stack is closed.

    torch has two sets of switches, and refuses to read the older set once they disagree.
    """
    cuda = torch.backends.cuda
    cudnn = torch.backends.cudnn
    mkldnn = torch.backends.mkldnn
    parts: list[Any] = [cuda.matmul, mkldnn.matmul, mkldnn.conv]  # type: ignore[attr-defined]
    try:
        matmul_setting = torch.get_float32_matmul_precision()
        allows_tf32 = cudnn.allow_tf32
    except RuntimeError:
        parts += [cudnn.conv, cudnn.rnn]  # type: ignore[attr-defined]
    else:
        if matmul_setting != "highest":
            for part in parts:
                stack.callback(setattr, part, "fp32_precision", part.fp32_precision)
            stack.callback(torch.set_float32_matmul_precision, matmul_setting)
            torch.set_float32_matmul_precision("highest")
        if allows_tf32:
            _set(stack, cudnn, "allow_tf32", False)
    for part in parts:
        if part.fp32_precision in ("tf32", "bf16"):
            _set(stack, part, "fp32_precision", "ieee")


def _set(stack: ExitStack, owner: object, name: str, value: object) -> None:
    """Set an attribute, and restore its old value when the stack is closed."""
    stack.callback(setattr, owner, name, getattr(owner, name))
    setattr(owner, name, value)

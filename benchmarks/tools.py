"""Timing, fresh processes and tables."""

import json
import os
import subprocess
import sys
import tempfile
import time

import torch

# For torch and our kernels, the libraries beneath torch, JAX, and NumPy with its BLAS.
HELD_TO_AVX2 = {
    "ATEN_CPU_CAPABILITY": "avx2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
    "ONEDNN_MAX_CPU_ISA": "AVX2",
    "XLA_FLAGS": "--xla_cpu_max_isa=AVX2",
    "NPY_ENABLE_CPU_FEATURES": "X86_V3",
    "OPENBLAS_CORETYPE": "Haswell",
}


def instruction_sets(options):
    """Whether to hold a process to AVX2, by column. Only AVX-512 needs a second one."""
    own = torch.backends.cpu.get_cpu_capability()
    is_wanted = own == "AVX512" and options.device.type == "cpu" and not options.no_avx2
    return {own: False, "AVX2": True} if is_wanted else {own: False}


def use_device(device):
    """For Pyro's literals. Naming even the CPU as the default would slow every call it makes."""
    if torch.device(device).type != "cpu":
        torch.set_default_device(device)


def seconds(function):
    """Wall time of one call, including what a GPU still has queued."""
    start = time.perf_counter()
    function()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start


def seconds_per_call(function, budget=0.5):
    """The best of five rounds, after a warm-up call."""
    function()
    count = max(1, int(budget / 5 / seconds(function)))
    return min(seconds(lambda: [function() for _ in range(count)]) for _ in range(5)) / count


def in_fresh_process(function, *args, held_to_avx2=False, timeout=None):
    """Call a module-level function with a cold compiler cache. Arguments and answer are JSON."""
    program = (
        f"import json, {function.__module__} as module; "
        f"print(json.dumps(module.{function.__name__}(*json.loads({json.dumps(args)!r}))))"
    )
    with tempfile.TemporaryDirectory() as cache:
        # torch keeps precompiled headers in the temporary directory, outside its cache.
        environment = os.environ | {"TORCHINDUCTOR_CACHE_DIR": cache, "TMPDIR": cache}
        environment |= {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache},cxx="}
        if held_to_avx2:
            environment |= HELD_TO_AVX2
        command = [sys.executable, "-c", program]
        output = subprocess.check_output(command, env=environment, timeout=timeout)
    return json.loads(output.splitlines()[-1])


def print_header(*names):
    print()
    print_row(*names)
    print_row(*["---"] * len(names))


def print_row(*cells):
    def text(cell):
        if not isinstance(cell, float):
            return str(cell)
        return f"{cell:,.0f}" if cell >= 100 else f"{cell:#.3g}"

    print("| " + " | ".join(map(text, cells)) + " |", flush=True)

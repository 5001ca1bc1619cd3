"""Timing, fresh processes and tables."""

import json
import os
import subprocess
import sys
import tempfile
import time

import torch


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


def in_fresh_process(function, *args):
    """Call a module-level function with a cold compiler cache. Arguments and answer are JSON."""
    program = (
        f"import json, {function.__module__} as module; "
        f"print(json.dumps(module.{function.__name__}(*json.loads({json.dumps(args)!r}))))"
    )
    with tempfile.TemporaryDirectory() as cache:
        # torch keeps precompiled headers in the temporary directory, outside its cache.
        environment = os.environ | {"TORCHINDUCTOR_CACHE_DIR": cache, "TMPDIR": cache}
        environment |= {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache},cxx="}
        output = subprocess.check_output([sys.executable, "-c", program], env=environment)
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

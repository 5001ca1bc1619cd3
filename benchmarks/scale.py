"""Time and peak memory of large runs, each in a process of its own."""

import re
import resource
import sys
from pathlib import Path

import torch

from torch_coupled_hmc import CoupledMultinomialHMC, UnbiasedMCMC, targets

from . import eight_schools
from .tools import in_fresh_process, print_header, print_row, seconds

RUNS = [
    ("Eight schools", {"num_pairs": 10_000}),
    ("Eight schools", {"num_pairs": 100_000}),
    ("Eight schools", {"num_pairs": 2048, "m": 200, "max_draw_bytes": 0}),
    ("Eight schools", {"num_pairs": 2048, "m": 2000, "max_draw_bytes": 0}),
    ("Cox, 64 x 64", {"num_pairs": 32}),
]


def measure(name, options, device):
    torch.set_default_dtype(torch.float64)
    if name == "Eight schools":
        # Only the longer of two runs might compile, and the compiler's memory would hide theirs.
        compiles = False if "m" in options else None
        kernel = CoupledMultinomialHMC(eight_schools.model, jit_compile=compiles)
        args = eight_schools.data(device)
    else:
        target = targets.CoxProcess(64).to(device)
        kernel, args = CoupledMultinomialHMC(potential_fn=target), ()
        options["initial_params"] = target.origin
    sampler = UnbiasedMCMC(kernel, seed=0, disable_progbar=True, **options)
    elapsed = seconds(lambda: sampler.run(*args))
    return elapsed, peak_mebibytes()


def peak_mebibytes():
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    # Linux's `ru_maxrss` starts from the parent's peak.
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 2**10


def main(options):
    print_header("Target", "Options", "Seconds", "Peak host MiB")
    for name, keywords in RUNS:
        listed = ", ".join(f"{key}={value}" for key, value in keywords.items())
        print_row(name, listed, *in_fresh_process(measure, name, keywords, str(options.device)))

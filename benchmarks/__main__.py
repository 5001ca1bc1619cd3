"""Run some or all of the benchmarks, in float64, and print their tables."""

import argparse
import importlib
from pathlib import Path

import torch

NAMES = [
    "gradients",
    "paths",
    "throughput",
    "answers",
    "large_answers",
    "variant_answers",
    "long_runs",
    "defaults",
    "drop_in",
    "refits",
    "rows",
    "memory",
    "checks",
    "transport",
    "efficiency",
    "growth",
    "scale",
]

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", metavar="name", help=f"any of {', '.join(NAMES)}")
parser.add_argument("--device", type=torch.device, default="cpu")
parser.add_argument("--posteriordb", type=Path, help="a folder of data for the real posteriors")
parser.add_argument("--models", nargs="+", help="only these posteriors")
parser.add_argument("--no-avx2", action="store_true", help="skip the columns held to AVX2")
parser.add_argument("--baseline", type=Path, help="another checkout, for `defaults`")
options = parser.parse_args()
if unknown := set(options.names) - set(NAMES):
    parser.error(f"unknown benchmark {sorted(unknown)}; choose from {NAMES}")
if options.device.type == "cuda" and not torch.cuda.is_available():
    parser.error("torch finds no CUDA device; install a CUDA build of torch, or leave --device out")

torch.set_default_dtype(torch.float64)
print(f"torch {torch.__version__} on {options.device}, {torch.get_num_threads()} threads")
for name in options.names or NAMES:
    module = importlib.import_module(f"benchmarks.{name}")
    print(f"\n## {module.__doc__.splitlines()[0]}")
    module.main(options)

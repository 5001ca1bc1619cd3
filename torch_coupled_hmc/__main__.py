"""Print what a bug report needs, or check a GPU against the CPU."""

import argparse
import sys

import torch

from .device_check import USUAL_NUM_PAIRS, check_device
from .exceptions import first_line
from .versions import show_versions

# Arbitrary. With fewer pairs, a right device would too often seem wrong.
_MIN_PAIRS = 64


def main(arguments: list[str]) -> int:
    """Return the exit status."""
    parser = argparse.ArgumentParser(prog="python -m torch_coupled_hmc", description=__doc__)
    parser.add_argument("--check", metavar="DEVICE", help="fit three models there, as on the CPU")
    parser.add_argument("--num-pairs", type=int, default=USUAL_NUM_PAIRS, help="in each such fit")
    parser.add_argument("--no-compile", action="store_true", help="fit with jit_compile=False")
    options = parser.parse_args(arguments)
    if options.check is None:
        show_versions()
        return 0
    if options.num_pairs < _MIN_PAIRS:
        parser.error(f"--num-pairs must be at least {_MIN_PAIRS}, for the error bars to hold.")
    try:
        torch.zeros(1, dtype=torch.float64, device=options.check)
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        parser.error(
            f"torch cannot hold float64 on {options.check!r} ({first_line(error)}). Name a device "
            "such as 'cuda', and install a build of torch that supports it."
        )
    return 0 if check_device(options.check, options.num_pairs, not options.no_compile) else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

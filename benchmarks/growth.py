"""Milliseconds for a step of all chains on a Gaussian, as their number, dimension and L grow."""

import functools

from torch_coupled_hmc import targets

from .throughput import near, our_rate
from .tools import print_header, print_row

SHAPES = [
    (512, 100, 16),
    (32, 100, 16),
    (4096, 100, 16),
    (512, 10, 16),
    (512, 1000, 16),
    (512, 100, 4),
    (512, 100, 64),
]


def main(options):
    print_header("Chains", "Dimension", "L", "Milliseconds")
    for num_pairs, dimension, num_steps in SHAPES:
        target = targets.Gaussian(dimension).to(options.device)
        run = {"potential_fn": target}, (), functools.partial(near, target.origin), 0.2, 40
        rate = our_rate(*run, 0, num_steps, num_pairs=num_pairs, shard_size=num_pairs)
        print_row(num_pairs, dimension, num_steps, 1000 * num_pairs * (num_steps + 1) / rate)

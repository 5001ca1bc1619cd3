"""One chain under Pyro's interface, against Pyro's jitted NUTS with the same warm-up."""

import math
import os
import statistics
import time
import warnings

import pyro
import torch
from pyro.infer.autoguide import init_to_uniform

from torch_coupled_hmc import CoupledMultinomialHMC

from .cases import chosen, in_pyro, worst_effective_size
from .posteriors import SMALL
from .tools import in_fresh_process, print_header, print_row

CHAIN_SECONDS, PYRO_WARMUP_STEPS, PYRO_WARMUP_SECONDS = 6, 300, 45


def one_chain(kernel, patience=math.inf):
    """The rate on one thread, counted once for each core, and the seconds to the first draw.

    The rate is zero if the warm-up takes too long.
    """
    torch.set_num_threads(1)
    with pyro.validation_enabled(False):  # as it is under Pyro's MCMC
        start = time.perf_counter()
        kernel.setup(PYRO_WARMUP_STEPS)
        point, draws = kernel.initial_params, []
        for _ in range(PYRO_WARMUP_STEPS):
            point = kernel.sample(point)
            if time.perf_counter() - start > patience:
                return 0.0, math.inf
        warm_up, start = time.perf_counter() - start, time.perf_counter()
        while (elapsed := time.perf_counter() - start) < CHAIN_SECONDS or len(draws) < 300:
            draws.append(point := kernel.sample(point))
    sites = {name: torch.stack([draw[name] for draw in draws])[None] for name in point}
    sites |= {name: to.inv(sites[name]) for name, to in kernel.transforms.items()}
    return os.cpu_count() * worst_effective_size(
        {x: sites[x].cpu() for x in sites}
    ) / elapsed, warm_up


def drop_in(*case):
    return one_chain(CoupledMultinomialHMC(in_pyro(*case)))


def pyro_nuts(is_dense, patience, *case):
    warnings.simplefilter("ignore")
    options = {"init_strategy": uniform_or_one, "max_plate_nesting": 0, "jit_compile": True}
    kernel = pyro.infer.NUTS(in_pyro(*case), full_mass=is_dense, **options)
    return one_chain(kernel, patience)


def best_of_pyro(case):
    runs = [in_fresh_process(pyro_nuts, x, PYRO_WARMUP_SECONDS, *case) for x in (False, True)]
    if not max(runs)[0]:
        runs = [in_fresh_process(pyro_nuts, False, math.inf, *case)]
    return max(runs)[0], min(seconds for _, seconds in runs)


def uniform_or_one(site):
    """Pyro's default start, which draws from the prior and so fails on an improper one."""
    if isinstance(site["fn"], pyro.distributions.ImproperUniform):
        return torch.ones(site["fn"].shape())
    return init_to_uniform(site)


def main(options):
    rows, cases = [], chosen(options, [model.__name__ for model in SMALL])
    if not cases:
        return
    print_header("Posterior", "Our rate", "Pyro", "Ratio", "Our first draw", "Pyro", "Ratio")
    for case in cases:
        (rate, seconds), (their_rate, theirs) = in_fresh_process(drop_in, *case), best_of_pyro(case)
        rows.append([rate, their_rate, rate / their_rate, seconds, theirs, theirs / seconds])
        print_row(case[0], *rows[-1])
    print_row("Geometric mean", *map(statistics.geometric_mean, zip(*rows)))

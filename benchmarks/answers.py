"""Seconds to 1,000 effective draws from cold, and the rate of a long run, on fifteen posteriors.

Effective size is that of the worst coordinate or centred square.
"""

import math
import statistics
import subprocess
import time
import warnings

import torch

from torch_coupled_hmc import CoupledMultinomialHMC, UnbiasedMCMC

from .cases import chosen, in_pyro, judged
from .large import HEAVY_TAILED
from .peers import numpyro_nuts
from .tools import in_fresh_process, instruction_sets, print_header, print_row

SEEDS = 0, 1, 2
WANTED = 1000
PRECISION = 0.03
WARMUP_STEPS = 1000
LONG_SECONDS = 5


def flat(sites):
    return torch.cat([sites[name].flatten() for name in sorted(sites)])


def effective_size(result):
    """Variances are those of the plain draws, as a short run's unbiased ones can be negative."""
    posterior = result.to_arviz()["posterior"]
    sites = judged({name: torch.tensor(posterior[name].values) for name in posterior}, torch.log)
    draws = torch.cat([sites[name][..., None].flatten(2) for name in sorted(sites)], 2)
    means = result
    if HEAVY_TAILED & set(sites):
        means = result.expectation(lambda sites: judged(sites, torch.log))
    centre = flat(means.mean)
    squares = result.expectation(lambda sites: (flat(judged(sites, torch.log)) - centre).square())
    variances = torch.cat([draws, (draws - centre.cpu()).square()], 2).var((0, 1))
    errors = torch.cat([flat(means.stderr), squares.stderr]).cpu()
    return float((variances / errors.square()).min())


def unbiased(seed, precision, wanted, *case):
    """Return the seconds to the draws wanted, and the draws that the run gave.

    A run that falls short is charged for the rest at its own pace, and one that overshoots gets
    nothing back.
    """
    warnings.simplefilter("ignore")
    kernel = CoupledMultinomialHMC(in_pyro(*case))
    start = time.perf_counter()
    result = UnbiasedMCMC(kernel, precision=precision, seed=seed, disable_progbar=True).run()
    cold = time.perf_counter() - start
    size = effective_size(result)
    share = result.num_gradients / (result.num_gradients + result.num_pilot_gradients)
    return cold * (1 + share * max(0, wanted / size - 1)), size


def long_run(seed, *case):
    """Return the effective draws a second of a default run with many pairs, tuning included."""
    warnings.simplefilter("ignore")
    kernel = CoupledMultinomialHMC(in_pyro(*case))
    start = time.perf_counter()
    first = UnbiasedMCMC(kernel, precision=PRECISION, seed=seed, disable_progbar=True).run()
    # The pace of the first run's gradients, set-up and all, is a floor for a long run's.
    pace = (first.num_gradients + first.num_pilot_gradients) / (time.perf_counter() - start)
    gradients_per_pair = 8 * float((first.meeting_times - first.lag).max())
    gradients_per_pair *= first.settings.gradients_per_step
    num_pairs = 256 * max(2, math.ceil(LONG_SECONDS * pace / gradients_per_pair / 256))
    centre = flat(first.mean)

    def h(sites):
        return torch.cat([flat(sites), (flat(sites) - centre).square()])

    start = time.perf_counter()
    result = UnbiasedMCMC(
        kernel, num_pairs, h=h, seed=seed + len(SEEDS), disable_progbar=True
    ).run()
    elapsed = time.perf_counter() - start
    return float((result.variance / result.stderr**2).min()) / elapsed


def best_masses(theirs):
    """Return whether dense mass wins on the first seed: from cold, and in a long run."""
    start = time.perf_counter()
    diagonal = theirs(SEEDS[0], False, False)
    # To win, its warm-up must take less than `diagonal`. Its draws would then take no longer.
    patience = time.perf_counter() - start + 2 * diagonal[0]
    try:
        dense = theirs(SEEDS[0], True, False, timeout=patience)
    except subprocess.TimeoutExpired:
        return False, False
    return dense[0] < diagonal[0], dense[1] > diagonal[1]


def compare(cases, precision, wanted, warmup_steps, may_be_dense, options, with_rates=False):
    """Print both sides' seconds over the seeds. NumPyro keeps the mass that won on the first."""
    columns = instruction_sets(options)
    names = "ours", "NumPyro", "ratio", "worst seed"
    header = [f"{x}: {y}" for x in columns for y in names]
    if with_rates:
        header += [f"Long run: {name}" for name in names]
    print_header("Posterior", *header, "Our fewest draws")
    rows = []
    for case in cases:
        known = {}

        def theirs(seed, is_dense, held, case=case, known=known, **how):
            """Return NumPyro's seconds, and its rate."""
            if (seed, is_dense, held) not in known:
                arguments = seed, is_dense, warmup_steps, wanted, *case
                found = in_fresh_process(numpyro_nuts, *arguments, held_to_avx2=held, **how)
                known[seed, is_dense, held] = found
            return known[seed, is_dense, held]

        is_dense, is_dense_when_long = best_masses(theirs) if may_be_dense(case[0]) else [False] * 2
        row, sizes = [], []
        for held in columns.values():
            peer, ours = [], []
            for seed in SEEDS:
                peer.append(theirs(seed, is_dense, held)[0])
                arguments = seed, precision, wanted, *case
                seconds, size = in_fresh_process(unbiased, *arguments, held_to_avx2=held)
                ours.append(seconds)
                sizes.append(size)
            means = [statistics.geometric_mean(side) for side in (ours, peer)]
            row += [*means, means[1] / means[0], means[1] / max(ours)]
        if with_rates:
            ours = [in_fresh_process(long_run, seed, *case) for seed in SEEDS]
            peer = [theirs(seed, is_dense_when_long, False)[1] for seed in SEEDS]
            means = [statistics.geometric_mean(side) for side in (ours, peer)]
            row += [*means, means[0] / means[1], min(ours) / means[1]]
        rows.append(row)
        print_row(case[0], *row, math.floor(min(sizes)))
    print_row("Geometric mean", *map(statistics.geometric_mean, zip(*rows)), "")


def main(options):
    cases = chosen(options)
    if cases:
        compare(cases, PRECISION, WANTED, WARMUP_STEPS, lambda name: True, options, with_rates=True)

"""Seconds to 1,000 effective draws from cold, and effective draws a second in a long run.

Both are of the worst coordinate or centred square. Only we are charged for set-up in the second.
"""

import math
import statistics
import time
import warnings

import torch

from torch_coupled_hmc import CoupledMultinomialHMC, UnbiasedMCMC

from .cases import chosen, in_pyro
from .peers import WANTED, numpyro_nuts, nutpie_nuts
from .tools import in_fresh_process, print_header, print_row

PRECISION, LONG_SECONDS = 0.03, 8


def flat(sites):
    return torch.cat([sites[name].flatten() for name in sorted(sites)])


def effective_size(result, centre):
    """Variances are those of the plain draws, as a short run's unbiased ones can be negative."""
    squares = result.expectation(lambda sites: (flat(sites) - centre).square())
    sites = result.to_arviz()["posterior"]
    draws = torch.cat(
        [torch.tensor(sites[x].values)[..., None].flatten(2) for x in sorted(sites)], 2
    )
    variances = torch.cat([draws, (draws - centre.cpu()).square()], 2).var((0, 1))
    return float(
        (variances / torch.cat([flat(result.stderr), squares.stderr]).cpu().square()).min()
    )


def unbiased(*case):
    """A first run that falls short of the draws wanted is charged for the rest at its own pace."""
    warnings.simplefilter("ignore")
    kernel, start = CoupledMultinomialHMC(in_pyro(*case)), time.perf_counter()
    first = UnbiasedMCMC(kernel, precision=PRECISION, seed=0, disable_progbar=True).run()
    cold, centre = time.perf_counter() - start, flat(first.mean)
    size = effective_size(first, centre)
    share = first.num_gradients / (first.num_gradients + first.num_pilot_gradients)
    to_wanted = cold * (1 + share * max(0, WANTED / size - 1))

    def timed(num_pairs, **options):
        def h(sites):
            return torch.cat([flat(sites), (flat(sites) - centre).square()])

        sampler = UnbiasedMCMC(kernel, num_pairs, h=h, seed=1, disable_progbar=True, **options)
        start = time.perf_counter()
        return sampler.run(), time.perf_counter() - start

    # The pace of the first run's gradients, set-up and all, is a floor for a long run's.
    steps = 8 * first.k * (first.settings.num_steps + 1)
    pace = (first.num_gradients + first.num_pilot_gradients) / cold
    result, elapsed = timed(256 * max(2, math.ceil(LONG_SECONDS * pace / steps / 256)))
    return to_wanted, float((result.variance / result.stderr**2).min()) / elapsed, size


def main(options):
    rows, cases = [], chosen(options)
    if not cases:
        return
    peers = "NumPyro", "Ratio", "nutpie", "Ratio"
    print_header("Posterior", "Our seconds", *peers, "Our rate", *peers, "Our first run's draws")
    for case in cases:
        seconds, rate, size = in_fresh_process(unbiased, *case)
        by_mass = [in_fresh_process(numpyro_nuts, is_dense, *case) for is_dense in (False, True)]
        theirs = [
            (min(x for x, _ in by_mass), max(x for _, x in by_mass)),
            in_fresh_process(nutpie_nuts, *case),
        ]
        rows.append([seconds, *(x for their, _ in theirs for x in (their, their / seconds))])
        rows[-1] += [rate, *(x for _, their in theirs for x in (their, rate / their))]
        print_row(case[0], *rows[-1], size)
    columns = ([x for x in column if not math.isnan(x)] or [math.nan] for column in zip(*rows))
    print_row("Geometric mean", *map(statistics.geometric_mean, columns), "")

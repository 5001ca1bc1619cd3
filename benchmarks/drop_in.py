"""Effective draws a second from cold, under `pyro.infer.MCMC` and under NumPyro's.

Both take 1,000 warm-up steps and 4,000 draws. NumPyro shares the draws among a chain on each core.
"""

import contextlib
import statistics
import subprocess
import time
import warnings

import numpy as np
import pyro

from torch_coupled_hmc import CoupledMultinomialHMC

from .answers import SEEDS
from .cases import chosen, in_numpyro, in_pyro, worst_effective_size
from .tools import in_fresh_process, print_header, print_row

WARMUP_STEPS = 1000
NUM_DRAWS = 4000
# With more latents, NumPyro's warm-up has too few draws for a dense mass matrix.
MAX_DENSE_DIMENSION = 100


def drop_in(seed, *case):
    """Return the seconds, the effective draws, and the number of latent coordinates."""
    warnings.simplefilter("ignore")
    model = in_pyro(*case)
    pyro.set_rng_seed(seed)
    start = time.perf_counter()
    kernel = CoupledMultinomialHMC(model)
    mcmc = pyro.infer.MCMC(kernel, NUM_DRAWS, WARMUP_STEPS, disable_progbar=True)
    mcmc.run()
    elapsed = time.perf_counter() - start
    sites = {name: draws.cpu() for name, draws in mcmc.get_samples(group_by_chain=True).items()}
    return elapsed, worst_effective_size(sites), sum(x[0, 0].numel() for x in sites.values())


def numpyro_nuts(seed, is_dense, *case):
    """Return the seconds and the effective draws, of the latent sites alone as in Pyro."""
    import jax
    import numpyro

    model, start = in_numpyro(*case), time.perf_counter()
    num_chains = jax.device_count()
    lengths = {"num_warmup": WARMUP_STEPS, "num_samples": NUM_DRAWS // num_chains}
    kernel = numpyro.infer.NUTS(model, dense_mass=is_dense)
    mcmc = numpyro.infer.MCMC(kernel, num_chains=num_chains, progress_bar=False, **lengths)
    mcmc.run(jax.random.key(seed))
    sites = jax.block_until_ready(mcmc.get_samples(group_by_chain=True))
    elapsed = time.perf_counter() - start
    return elapsed, worst_effective_size({x: np.asarray(sites[x]) for x in mcmc.last_state.z})


def rate(run):
    return run[1] / run[0]


def geometric_means(rows):
    return [statistics.geometric_mean(column) for column in zip(*rows)]


def runs_of_numpyro(case, may_be_dense):
    """One for each seed, with the mass that won on the first."""
    first = {False: in_fresh_process(numpyro_nuts, SEEDS[0], False, *case)}
    if may_be_dense:
        # No run gives much over an effective draw for each draw.
        patience = 30 + 2 * NUM_DRAWS / rate(first[False])
        with contextlib.suppress(subprocess.TimeoutExpired):
            first[True] = in_fresh_process(numpyro_nuts, SEEDS[0], True, *case, timeout=patience)
    is_dense = max(first, key=lambda each: rate(first[each]))
    later = [in_fresh_process(numpyro_nuts, seed, is_dense, *case) for seed in SEEDS[1:]]
    return [first[is_dense], *later]


def main(options):
    rows, cases = [], chosen(options)
    if not cases:
        return
    sides = "Our seconds", "NumPyro's", "Our effective draws", "NumPyro's"
    print_header("Posterior", *sides, "Ratio of rates", "On our worst seed")
    for case in cases:
        ours = [in_fresh_process(drop_in, seed, *case) for seed in SEEDS]
        theirs = runs_of_numpyro(case, ours[0][2] <= MAX_DENSE_DIMENSION)
        our_means, their_means = geometric_means(ours), geometric_means(theirs)
        ratios = [each / rate(their_means) for each in (rate(our_means), min(map(rate, ours)))]
        rows.append([our_means[0], their_means[0], our_means[1], their_means[1], *ratios])
        print_row(case[0], *rows[-1])
    print_row("Geometric mean", *geometric_means(rows))

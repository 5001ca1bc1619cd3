"""Effective draws a second in a long run, of the worst coordinate or centred square.

Only the unbiased driver is charged for its tracing, tuning and compilation.
"""

import functools
import math
import os
import statistics
import time
import warnings

import pyro
import torch
from pyro.infer.autoguide import init_to_uniform

from torch_coupled_hmc import CoupledMultinomialHMC, UnbiasedMCMC

from .posteriors import POSTERIORDB, POSTERIORS, data_of
from .tools import in_fresh_process, print_header, print_row, use_device

DRIVER_SECONDS, CHAIN_SECONDS, NUMPYRO_SECONDS = 25, 12, 6
PYRO_WARMUP_STEPS, PYRO_WARMUP_SECONDS, NUMPYRO_STEPS = 300, 45, 1000


def torch_model(name, folder, device):
    torch.set_default_dtype(torch.float64)
    use_device(device)
    pyro.set_rng_seed(0)
    data = {key: torch.tensor(value).double() for key, value in data_of(name, folder).items()}
    return functools.partial(POSTERIORS[name], pyro, torch, data)


def flat(sites, batch_dims=0):
    return torch.cat([sites[name][..., None].flatten(batch_dims) for name in sorted(sites)], -1)


def worst_effective_size(sites):
    """By one estimator for every ordinary chain. Each site is ``[chains, draws, ...]``."""
    from numpyro.diagnostics import effective_sample_size  # Pyro's needs quadratic memory

    draws = flat(sites, 2).cpu()
    both = torch.cat([draws, (draws - draws.mean((0, 1))).square()], 2)
    return min(float(effective_sample_size(x.numpy()).min()) for x in both.split(16, 2))


def unbiased(*case):
    """A default run finds the centres, and how many pairs make a long one."""
    kernel, start = CoupledMultinomialHMC(torch_model(*case)), time.perf_counter()
    centre = flat(UnbiasedMCMC(kernel, seed=0, disable_progbar=True).run().mean)
    cold = time.perf_counter() - start
    sampler = UnbiasedMCMC(
        kernel,
        256 * math.ceil(DRIVER_SECONDS / cold),
        h=lambda sites: torch.cat([flat(sites), (flat(sites) - centre).square()]),
        seed=1,
        disable_progbar=True,
    )
    start = time.perf_counter()
    result = sampler.run()
    return float((result.variance / result.stderr**2).min()) / (time.perf_counter() - start), cold


def one_chain(kernel, patience=math.inf):
    """On one thread, and counted once for each core. Zero if the warm-up takes too long."""
    torch.set_num_threads(1)
    with pyro.validation_enabled(False):  # as it is under Pyro's MCMC
        kernel.setup(PYRO_WARMUP_STEPS)
        point, draws, start = kernel.initial_params, [], time.perf_counter()
        for _ in range(PYRO_WARMUP_STEPS):
            point = kernel.sample(point)
            if time.perf_counter() - start > patience:
                return 0.0
        start = time.perf_counter()
        while (elapsed := time.perf_counter() - start) < CHAIN_SECONDS or len(draws) < 300:
            draws.append(point := kernel.sample(point))
    sites = {name: torch.stack([draw[name] for draw in draws])[None] for name in point}
    sites |= {name: to.inv(sites[name]) for name, to in kernel.transforms.items()}
    return os.cpu_count() * worst_effective_size(sites) / elapsed


def drop_in(*case):
    return one_chain(CoupledMultinomialHMC(torch_model(*case)))


def pyro_nuts(is_dense, patience, *case):
    warnings.simplefilter("ignore")
    options = {"init_strategy": uniform_or_one, "max_plate_nesting": 0, "jit_compile": True}
    kernel = pyro.infer.NUTS(torch_model(*case), full_mass=is_dense, **options)
    return one_chain(kernel, patience)


def best_of_pyro(case):
    rates = [in_fresh_process(pyro_nuts, x, PYRO_WARMUP_SECONDS, *case) for x in (False, True)]
    return max(rates) or in_fresh_process(pyro_nuts, False, math.inf, *case)


def uniform_or_one(site):
    """Pyro's default start, which draws from the prior and so fails on an improper one."""
    if isinstance(site["fn"], pyro.distributions.ImproperUniform):
        return torch.ones(site["fn"].shape())
    return init_to_uniform(site)


def numpyro_nuts(is_dense, name, folder, device):
    """The rate, and the seconds of a first run with a thousand draws in each chain."""
    import jax
    import numpyro

    numpyro.set_platform(torch.device(device).type)
    numpyro.set_host_device_count(os.cpu_count())
    numpyro.enable_x64()
    data = {key: jax.numpy.array(value, float) for key, value in data_of(name, folder).items()}
    model = functools.partial(POSTERIORS[name], numpyro, jax.numpy, data)
    kernel, start = numpyro.infer.NUTS(model, dense_mass=is_dense), time.perf_counter()
    lengths = {"num_warmup": NUMPYRO_STEPS, "num_samples": NUMPYRO_STEPS}
    mcmc = numpyro.infer.MCMC(kernel, num_chains=jax.device_count(), progress_bar=False, **lengths)
    mcmc.run(jax.random.key(0))
    state = jax.block_until_ready(mcmc.last_state)
    cold = time.perf_counter() - start

    def step(state, _):
        state = kernel.sample(state, (), {})
        return state, kernel.postprocess_fn((), {})(state.z)

    go_on = jax.pmap(lambda state: jax.lax.scan(step, state, length=NUMPYRO_STEPS))
    for _ in range(2):  # which compiles it
        state, _ = jax.block_until_ready(go_on(state))
    blocks, start = [], time.perf_counter()
    while (elapsed := time.perf_counter() - start) < NUMPYRO_SECONDS and len(blocks) < 100:
        state, block = jax.block_until_ready(go_on(state))
        blocks.append(block)
    sites = {key: torch.cat([torch.tensor(b[key].tolist()) for b in blocks], 1) for key in block}
    return worst_effective_size(sites) / elapsed, cold


def main(options):
    names, folder = [model.__name__ for model in POSTERIORDB], options.posteriordb
    if not (folder and all((folder / f"{name}.json").exists() for name in names)):
        print(f"Skipped: --posteriordb must name a folder with NAME.json for each of {names}.")
        return
    columns = "Unbiased", "NumPyro", "Ratio", "Drop-in", "Pyro", "Ratio"
    print_header("Posterior", *columns, "Seconds from cold: unbiased; NumPyro")
    rows = []
    for name in POSTERIORS:
        case = name, str(folder), str(options.device)
        ours, our_cold = in_fresh_process(unbiased, *case)
        theirs, cold = max(in_fresh_process(numpyro_nuts, x, *case) for x in (False, True))
        single, in_pyro = in_fresh_process(drop_in, *case), best_of_pyro(case)
        rows.append([ours, theirs, ours / theirs, single, in_pyro, single / in_pyro])
        print_row(name, *rows[-1], f"{our_cold:.1f}; {cold:.1f}")
    means = [*map(statistics.geometric_mean, zip(*rows))]
    print_row("Geometric mean", *means, "")
    print(f"\nThe unbiased driver gives {means[0] / means[4]:,.0f} times Pyro's rate.")

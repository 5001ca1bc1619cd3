"""Effective draws a second of the worst coordinate, from a cold start with default settings."""

import functools
import json
import statistics
import time
from pathlib import Path

import pyro
import torch
from pyro.infer.autoguide import init_to_uniform

from torch_coupled_hmc import CoupledMultinomialHMC, UnbiasedMCMC

from .posteriors import POSTERIORS
from .tools import in_fresh_process, print_header, print_row, use_device


def torch_model(path, device):
    torch.set_default_dtype(torch.float64)
    use_device(device)
    pyro.set_rng_seed(0)
    data = json.loads(Path(path).read_text())["data"]
    data = {name: torch.tensor(value, dtype=torch.float64) for name, value in data.items()}
    return functools.partial(POSTERIORS[Path(path).stem], pyro, torch, data)


def worst_effective_size(samples):
    """By one estimator for every ordinary chain."""
    return min(float(pyro.ops.stats.effective_sample_size(draws).min()) for draws in samples)


def unbiased(path, device):
    sampler = UnbiasedMCMC(CoupledMultinomialHMC(torch_model(path, device)), disable_progbar=True)
    start = time.perf_counter()
    result = sampler.run()
    sizes = [
        float((result.variance[name] / result.stderr[name] ** 2).min()) for name in result.mean
    ]
    return min(sizes), time.perf_counter() - start


def under_pyro(kernel):
    mcmc = pyro.infer.MCMC(kernel, num_samples=500, warmup_steps=250, disable_progbar=True)
    start = time.perf_counter()
    mcmc.run()
    elapsed = time.perf_counter() - start
    return worst_effective_size(mcmc.get_samples(group_by_chain=True).values()), elapsed


def drop_in(path, device):
    return under_pyro(CoupledMultinomialHMC(torch_model(path, device)))


def pyro_nuts(path, device):
    model = torch_model(path, device)
    return under_pyro(pyro.infer.NUTS(model, init_strategy=uniform_or_one, max_plate_nesting=0))


def uniform_or_one(site):
    """Pyro's default start, which draws from the prior and so fails on an improper one."""
    if isinstance(site["fn"], pyro.distributions.ImproperUniform):
        return torch.ones(site["fn"].shape())
    return init_to_uniform(site)


def numpyro_nuts(path, device):
    import jax
    import numpyro

    numpyro.set_platform(torch.device(device).type)
    numpyro.set_host_device_count(4)
    numpyro.enable_x64()
    data = json.loads(Path(path).read_text())["data"]
    data = {name: jax.numpy.array(value, float) for name, value in data.items()}
    kernel = numpyro.infer.NUTS(
        functools.partial(POSTERIORS[Path(path).stem], numpyro, jax.numpy, data)
    )
    lengths = {"num_warmup": 500, "num_samples": 1000, "num_chains": 4}
    mcmc = numpyro.infer.MCMC(kernel, progress_bar=False, **lengths)
    start = time.perf_counter()
    mcmc.run(jax.random.key(0))
    samples = jax.block_until_ready(mcmc.get_samples(group_by_chain=True))
    elapsed = time.perf_counter() - start
    return worst_effective_size(torch.tensor(x.tolist()) for x in samples.values()), elapsed


def main(options):
    paths = [options.posteriordb / f"{name}.json" for name in POSTERIORS if options.posteriordb]
    if not paths or not all(path.exists() for path in paths):
        print(
            f"Skipped: --posteriordb must name a folder with NAME.json for each of {[*POSTERIORS]}."
        )
        return
    samplers = [unbiased, drop_in, pyro_nuts, numpyro_nuts]
    print_header("Posterior", "Unbiased", "Drop-in", "Pyro NUTS", "NumPyro NUTS")
    rates = []
    for path in paths:
        runs = [in_fresh_process(run, str(path), str(options.device)) for run in samplers]
        rates.append([size / elapsed for size, elapsed in runs])
        print_row(path.stem, *(f"{size / took:,.1f} ({took:.1f} s)" for size, took in runs))
    ours, single, in_pyro, in_numpyro = means = [*map(statistics.geometric_mean, zip(*rates))]
    print_row("Geometric mean", *means)
    print(f"\nUnbiased: {ours / in_pyro:,.0f} times Pyro, {ours / in_numpyro:.1f} times NumPyro.")
    print(f"Drop-in: {single / in_pyro:.1f} times Pyro.")

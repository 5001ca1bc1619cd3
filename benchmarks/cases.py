"""The posteriors by name, ready for Pyro or NumPyro, and the measure that all samplers share."""

import functools
import json
from pathlib import Path

import numpy as np

from . import posteriors
from .applied import APPLIED
from .large import HEAVY_TAILED, SIMULATIONS
from .variants import VARIANTS

FIFTEEN = {model.__name__: model for model in (*posteriors.SMALL, *APPLIED, posteriors.volatility)}
LARGE = {model.__name__: model for model in SIMULATIONS}
OTHER_LARGE = {model.__name__: model for model in VARIANTS}
SIMULATED = {model.__name__: simulate for model, simulate in (SIMULATIONS | VARIANTS).items()}
MODELS = FIFTEEN | LARGE | OTHER_LARGE


def chosen(options, usual=FIFTEEN):
    """Each name with the folder and the device, or nothing if data are missing."""
    names, folder = options.models or list(usual), options.posteriordb
    files = [f"{name}.json" for name in names if name != "volatility" and name not in SIMULATED]
    if not all(folder and (folder / file).exists() for file in files):
        print(f"Skipped: --posteriordb must name a folder that holds {', '.join(files)}.")
        return []
    return [(name, str(folder), str(options.device)) for name in names]


def data_of(name, folder, as_array):
    if name == "volatility":
        steps, noise = np.random.default_rng(0).normal(size=(2, 300))
        return {"y": as_array(np.exp(0.05 * steps.cumsum()) * noise)}
    if name in SIMULATED:
        data = SIMULATED[name](np.random.default_rng(0))
        return {key: as_array(np.array(x, float)) for key, x in data.items()}
    data = json.loads((Path(folder) / f"{name}.json").read_text())["data"]
    return {
        key: x if isinstance(x, int) else as_array(np.array(x, float)) for key, x in data.items()
    }


def in_pyro(name, folder, device, dtype="float64"):
    import pyro
    import torch

    from .tools import use_device

    torch.set_default_dtype(getattr(torch, dtype))
    use_device(device)
    pyro.set_rng_seed(0)
    data = data_of(name, folder, functools.partial(torch.tensor, dtype=torch.get_default_dtype()))
    return functools.partial(MODELS[name], pyro, torch, data)


def in_numpyro(name, folder, device):
    import os

    import jax
    import numpyro

    numpyro.set_platform(device.partition(":")[0])
    numpyro.set_host_device_count(os.cpu_count())
    numpyro.enable_x64()
    return functools.partial(
        MODELS[name], numpyro, jax.numpy, data_of(name, folder, jax.numpy.array)
    )


def judged(sites, log):
    return {name: log(site) if name in HEAVY_TAILED else site for name, site in sites.items()}


def worst_effective_size(sites):
    """By one estimator for every ordinary chain. Each site is ``[chains, draws, ...]``."""
    from numpyro.diagnostics import effective_sample_size  # Pyro's needs quadratic memory

    parts = [np.asarray(site) for site in judged(sites, np.log).values()]
    draws = np.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], 2)
    both = np.concatenate([draws, (draws - draws.mean((0, 1))) ** 2], 2)
    sizes = np.concatenate(
        [effective_sample_size(x) for x in np.array_split(both, 1 + both.shape[2] // 16, 2)]
    )
    return float(sizes[sizes > 0].min())  # a strongly antithetic chain can give a negative one

"""The peak memory of a fit to a million rows, on top of the imports, with the data included."""

import re
import warnings
from pathlib import Path

import pyro
import pyro.distributions as dist
import torch
from pyro.infer.mcmc.util import initialize_model

from torch_coupled_hmc import CoupledMultinomialHMC, UnbiasedMCMC

from .tools import in_fresh_process, print_header, print_row

NUM_ROWS = 10**6
NUM_GROUPS = 100
NUM_COLUMNS = 10


def logistic():
    x = torch.randn(NUM_ROWS, NUM_COLUMNS, dtype=torch.float32)
    y = x[:, 0].sigmoid().bernoulli()

    def model(x, y):
        w = pyro.sample("w", dist.Normal(0.0, 1.0).expand([NUM_COLUMNS]).to_event(1))
        with pyro.plate("rows", NUM_ROWS):
            pyro.sample("y", dist.Bernoulli(logits=x @ w), obs=y)

    return model, (x, y), {"w": (NUM_COLUMNS,)}


def varying_slopes():
    groups = torch.randint(NUM_GROUPS, (NUM_ROWS,))
    x = torch.randn(NUM_ROWS, dtype=torch.float64)
    y = torch.randn(NUM_GROUPS, dtype=torch.float64)[groups].sub_(x).add_(torch.randn_like(x))

    def model(groups, x, y):
        noise = pyro.sample("noise", dist.HalfNormal(1.0))
        with pyro.plate("groups", NUM_GROUPS):
            level = pyro.sample("level", dist.Normal(0.0, 1.0))
            slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", NUM_ROWS):
            pyro.sample("y", dist.Normal(level[groups] + slope[groups] * x, noise), obs=y)

    return model, (groups, x, y), {"noise": (), "level": (NUM_GROUPS,), "slope": (NUM_GROUPS,)}


def line():
    x = torch.randn(NUM_ROWS, dtype=torch.float32)
    y = torch.randn_like(x).add_(x)

    def model(x, y):
        slope = pyro.sample("slope", dist.Normal(0.0, 5.0))
        noise = pyro.sample("noise", dist.HalfNormal(1.0))
        with pyro.plate("rows", NUM_ROWS):
            pyro.sample("y", dist.Normal(slope * x, noise), obs=y)

    return model, (x, y), {"slope": (), "noise": ()}


MODELS = {each.__name__: each for each in (logistic, varying_slopes, line)}


def bytes_of(field):
    """From Linux's account of this process. `getrusage` would count its parent's peak too."""
    status = Path("/proc/self/status").read_text()
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", status)[1])


def ratio(name, is_whole):
    """Return the peak over the data's size: in a whole default run, or else in a few steps."""
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    before = bytes_of("VmRSS")
    model, data, shapes = MODELS[name]()
    options = {"seed": 0, "disable_progbar": True}
    if is_whole:
        UnbiasedMCMC(CoupledMultinomialHMC(model), precision=0.2, **options).run(*data)
    else:
        fixed = {"adapt_step_size": False, "adapt_mass_matrix": False}
        kernel = CoupledMultinomialHMC(model, step_size=1e-5, num_steps=2, **fixed)

        def init(count):
            return {site: 0.1 * torch.randn(count, *shape) for site, shape in shapes.items()}

        UnbiasedMCMC(kernel, 16, init=init, max_steps=2, **options).meeting_times(*data)
    return (bytes_of("VmHWM") - before) / sum(part.nbytes for part in data)


def ratio_of_one_gradient(name):
    """Return the same for a single gradient by plain Pyro, which any fit has to take."""
    before = bytes_of("VmRSS")
    model, data, _ = MODELS[name]()
    torch.set_default_dtype(data[-1].dtype)
    with pyro.validation_enabled(False):
        initialize_model(model, data)
    return (bytes_of("VmHWM") - before) / sum(part.nbytes for part in data)


def main(options):
    print_header("Model", "MiB of data", "Our peak over the data", "One gradient by Pyro")
    for name, make in MODELS.items():
        size = sum(part.nbytes for part in make()[1]) / 2**20
        ours = in_fresh_process(ratio, name, True)
        print_row(name, size, ours, in_fresh_process(ratio_of_one_gradient, name))

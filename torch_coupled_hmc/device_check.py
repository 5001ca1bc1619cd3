"""Check a device's answers against the CPU's, and measure how much faster it gives them."""

import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from .exceptions import ReliabilityWarning
from .kernels import CoupledMultinomialHMC
from .results.result import Result
from .sampler import UnbiasedMCMC

# Derived: with some 100 means in all, a right device passes this in all but 1 check in 10,000.
MAX_STANDARD_ERRORS = 5.0
# Arbitrary: a run that fills a GPU, and takes a laptop a minute or so.
USUAL_NUM_PAIRS = 4096
_NUM_DRAWS = 50
_NUM_ROWS = 1000
_NUM_FEATURES = 25
_NUM_GROUPS = 50


class Comparison(NamedTuple):
    """One model on the CPU and on a device.

    Attributes:
        distance: The largest difference of a mean, in standard errors of that difference.
        first_seconds: Those of the device's first run, which also compiles.
        seconds, cpu_seconds: Those of a later run, without the pilot.
    """

    distance: float
    first_seconds: float
    seconds: float
    cpu_seconds: float

    @property
    def agrees(self) -> bool:
        return self.distance <= MAX_STANDARD_ERRORS


def _line(features: Tensor, groups: Tensor, y: Tensor) -> None:
    slope = pyro.sample("slope", dist.Normal(y.new_zeros(()), 5.0))
    noise = pyro.sample("noise", dist.HalfNormal(y.new_ones(())))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(slope * features[:, 0], noise), obs=y)


def _logistic_regression(features: Tensor, groups: Tensor, y: Tensor) -> None:
    weights = pyro.sample("weights", dist.Normal(y.new_zeros(_NUM_FEATURES), 1.0).to_event(1))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Bernoulli(logits=features @ weights), obs=(y > 0).to(y))


def _grouped_effects(features: Tensor, groups: Tensor, y: Tensor) -> None:
    spread = pyro.sample("spread", dist.LogNormal(y.new_zeros(()), 1.0))
    with pyro.plate("groups", _NUM_GROUPS):
        effects = pyro.sample("effects", dist.Normal(y.new_zeros(()), spread))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(features[:, 0] + effects[groups], 1.0), obs=y)


_MODELS = {"line": _line, "logistic": _logistic_regression, "grouped": _grouped_effects}


def check_device(device: str, num_pairs: int, jit_compile: bool) -> bool:
    """Print a table with a row for each model, and return whether all answers agreed."""
    columns = "Model", "Largest difference", "First run", "Later run", "On the CPU", "Speed-up"
    print("".join(f"{column:<20}" for column in columns).rstrip())
    comparisons = []
    for name, model in _MODELS.items():
        found = compare(model, device, num_pairs, jit_compile)
        comparisons.append(found)
        times = [
            f"{each:.1f} s" for each in (found.first_seconds, found.seconds, found.cpu_seconds)
        ]
        speed_up = f"{found.cpu_seconds / found.seconds:.2f}"
        cells = name, f"{found.distance:.1f} stderr", *times, speed_up
        print("".join(f"{cell:<20}" for cell in cells).rstrip(), flush=True)
    if all(found.agrees for found in comparisons):
        print(f"The answers on {device} agree with the CPU's.")
        return True
    print(
        f"The answers on {device} are over {MAX_STANDARD_ERRORS:g} standard errors from the CPU's. "
        "Use device='cpu', and report this with the output of `python -m torch_coupled_hmc`."
    )
    return False


def compare(
    model: Callable[..., None], device: str, num_pairs: int, jit_compile: bool
) -> Comparison:
    """Tune the model on the device, and then run it with those settings on both."""
    data = _simulated_data()

    def timed_run(where: str, seed: int, **options: Any) -> tuple[Result, float]:
        kernel = CoupledMultinomialHMC(model, jit_compile=jit_compile)
        sampler = UnbiasedMCMC(kernel, num_pairs, seed=seed, disable_progbar=True, **options)
        arguments = [part.to(where) for part in data]
        start = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ReliabilityWarning)
            result = sampler.run(*arguments)
        _flat(result.mean)  # which waits for the device
        return result, time.perf_counter() - start

    first, first_seconds = timed_run(device, seed=0, m=_NUM_DRAWS)
    later, seconds = timed_run(device, seed=1, settings=first.settings)
    on_cpu, cpu_seconds = timed_run("cpu", seed=2, settings=first.settings)
    errors = torch.hypot(_flat(later.stderr), _flat(on_cpu.stderr))
    distances = (_flat(later.mean) - _flat(on_cpu.mean)).abs() / errors
    return Comparison(float(distances.max()), first_seconds, seconds, cpu_seconds)


def _simulated_data() -> tuple[Tensor, Tensor, Tensor]:
    generator = torch.Generator("cpu").manual_seed(0)

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")

    features = normal(_NUM_ROWS, _NUM_FEATURES)
    groups = torch.randint(_NUM_GROUPS, (_NUM_ROWS,), generator=generator, device="cpu")
    return features, groups, features[:, 0] + normal(_NUM_GROUPS)[groups] + normal(_NUM_ROWS)


def _flat(sites: Any) -> Tensor:
    return torch.cat([sites[name].flatten().cpu() for name in sorted(sites)])

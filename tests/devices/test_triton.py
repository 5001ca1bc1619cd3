"""A whole transition compiles to Triton kernels, and takes few launches."""

import sys

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from tests.devices.triton_target import compile_for_cuda_too
from tests.helpers import sampler
from tests.internals import problem_of, refuse_lanes
from torch_coupled_hmc import CoupledMultinomialHMC, fusion
from torch_coupled_hmc.compiler import backends
from torch_coupled_hmc.compiler.inductor import compiling
from torch_coupled_hmc.compiler.passes import vectorising
from torch_coupled_hmc.kernels import ingredients_of
from torch_coupled_hmc.randomness import Stream
from torch_coupled_hmc.transitions.records import Pairing

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(torch.version.cuda is None, reason="Triton comes with torch's CUDA build"),
    pytest.mark.filterwarnings("error::torch_coupled_hmc.SlowPathWarning"),
]
MAX_LAUNCHES = 40


def raise_again(*_):
    raise sys.exception()


def line(x, y):
    """The README's model."""
    slope = pyro.sample("slope", dist.Normal(0.0, 5.0))
    noise = pyro.sample("noise", dist.HalfNormal(1.0))
    with pyro.plate("rows", len(x)):
        pyro.sample("y", dist.Normal(slope * x, noise), obs=y)


def grouped(x, y):
    effects = pyro.sample("effects", dist.Normal(torch.zeros(5), 5.0).to_event(1))
    with pyro.plate("rows", len(x)):
        pyro.sample("y", dist.Normal(effects[(x + 2).long()], 1.0), obs=y)


class Launches(TorchDispatchMode):
    """Lists what torch launches between the compiled parts, and what each of those does."""

    def __init__(self):
        super().__init__()
        self.between, self.compiled = [], []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if not (op.is_view or "empty" in str(op)):
            self.between.append(str(op))
        return op(*args, **(kwargs or {}))

    def on_call(self, made, run):
        self.compiled.append(made)
        with _disable_current_modes():
            return run()


@pytest.mark.parametrize("model", [line, grouped])
def test_a_default_transition_takes_few_launches_besides_its_leapfrog_steps(model, monkeypatch):
    torch.set_default_dtype(torch.float32)
    x = torch.linspace(-2, 2, 100)
    data = x, 2 * x + 0.3 * torch.randn(100)
    settings = sampler(CoupledMultinomialHMC(model), None, precision=0.03).run(*data).settings

    launches = Launches()
    compile_for_cuda_too(monkeypatch, launches.on_call)
    monkeypatch.setattr(backends, "LaneProgram", refuse_lanes)
    monkeypatch.setattr(compiling, "_compile_publicly", raise_again)
    monkeypatch.setattr(compiling, "_KNOWN", type(compiling._KNOWN)())
    monkeypatch.setattr(vectorising, "_sorts_to_scatter", lambda device: True)
    kernel = CoupledMultinomialHMC(model, jit_compile=True)
    problem, algorithm = problem_of(kernel, *data), ingredients_of(kernel)[1].algorithm
    pairing = Pairing(6, torch.arange(3), problem.generator(Stream.SHARD))
    torch.use_deterministic_algorithms(True)  # as in a run on a GPU
    try:
        chart, level = settings.chart_of(problem), fusion.Fusion.TRANSITION
        chart.potential.batched.chooser.compile()
        transition = settings.transition(algorithm, chart.potential, level)
        maps = [each.batched for each in (chart.outward, problem.h) if each is not None]
        step, _ = fusion.step_at(level, transition, maps)
        state, _ = step(transition.dynamics.state_at(chart.from_own(settings.starts[:9])), pairing)
        launches.compiled.clear()
        with launches:
            _, info = step(state, pairing)
    finally:
        torch.use_deterministic_algorithms(False)

    before, *leapfrog_steps, after = launches.compiled
    assert len(leapfrog_steps) == transition.num_steps and info.averages is not None
    assert all(made.num_binaries for made in launches.compiled)
    others = [*launches.between, *before.launches, *after.launches]
    print(f"{len(others)} launches, and {len(leapfrog_steps[0].launches)} in a leapfrog step")
    assert len(others) <= MAX_LAUNCHES, others
    assert not [name for made in launches.compiled for name in made.launches if "aten." in name]

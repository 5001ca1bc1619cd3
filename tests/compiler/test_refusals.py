"""Whenever a faster path is not taken, the log says why."""

import logging
import math

import pytest
import torch

from tests.helpers import fixed, gaussian, normal_init, quick, standard_model
from tests.internals import problem_of
from torch_coupled_hmc import CoupledMetropolisHMC, CoupledMultinomialHMC, SlowPathWarning
from torch_coupled_hmc.compiler import Limit
from torch_coupled_hmc.compiler.lanes import library
from torch_coupled_hmc.compiler.lanes.program import LaneProgram

pytestmark = pytest.mark.filterwarnings("ignore::torch_coupled_hmc.ReliabilityWarning")


@pytest.fixture
def log(caplog):
    caplog.set_level(logging.INFO, logger="torch_coupled_hmc")
    return caplog


def sorts(x):
    return gaussian(x.sort().values)


def branches(x):
    return gaussian(x) if x[0] > 0 else 2 * gaussian(x)


def cuts_its_gradient(x):
    return gaussian(x[:1]) + gaussian(x[1:].detach())


@pytest.mark.filterwarnings("ignore::torch_coupled_hmc.SlowPathWarning")
@pytest.mark.parametrize(
    ("function", "options", "reason"),
    [
        (gaussian, {"jit_compile": False}, "not using lanes, because jit_compile is False"),
        (sorts, {}, "not using lanes, because aten.sort"),
        (sorts, {}, "not using Inductor, because the work so far would not repay"),
        (
            lambda x: gaussian(x) + 0 * math.sin(x[0].item()),
            {},
            "not using tracing, because it takes a latent value out",
        ),
        (branches, {}, ": using lanes for branch 2"),
        (gaussian, {}, ": using fused leapfrog steps"),
        (branches, {}, "because it branches in Python"),
        (cuts_its_gradient, {}, "because finite differences mend its gradient"),
        (gaussian, {"kernel": CoupledMetropolisHMC}, "because this kernel takes its steps one"),
    ],
)
def test_each_reason_is_logged_once(function, options, reason, log):
    quick(fixed(function, **{"jit_compile": None} | options), 8, shard_size=4).run()
    said = [text for text in log.messages if text.startswith("potential_fn: ")]
    assert sum(reason in text for text in said) == 1, said


def test_a_missing_compiler_is_logged_and_kept(log, monkeypatch, tmp_path):
    monkeypatch.setattr(library, "_FOLDER", tmp_path)  # which holds no installed kernels
    monkeypatch.setenv("CXX", str(tmp_path / "none"))
    function = problem_of(fixed(gaussian, jit_compile=None), init=normal_init(2)).potential.batched
    assert function.path == "traced" and "C++ compiler" in function.refusals.reasons["lanes"]
    assert "C++ compiler" in log.text


def test_the_fastest_path_has_no_refusal(log):
    function = problem_of(fixed(gaussian, jit_compile=None), init=normal_init(2)).potential.batched
    assert not function.refusals.reasons and log.messages[-1] == "potential_fn: using lanes."


def test_a_limit_outlasts_tracing_again():
    function = problem_of(fixed(gaussian, jit_compile=None), init=normal_init(2)).potential.batched
    function.chooser.limit_to(Limit("traced", "it failed an audit"))
    function.chooser.suspend("its data have changed")
    assert function.path == "loop"
    function.chooser.trace_at(function.probes)
    assert function.path == "traced"
    assert function.refusals.reasons == dict.fromkeys(["lanes", "Inductor"], "it failed an audit")


@pytest.mark.parametrize("warmup_steps", [0, 100, 1000])
def test_the_drop_in_does_not_use_a_trajectory_that_is_wrong(warmup_steps, monkeypatch, log):
    """Its gradients are wrong and its potentials right, so no check of a draw would show it."""
    run, num_calls = LaneProgram.run, [0]

    def spoiled(self, inputs, outputs, num_steps):
        run(self, inputs, outputs, num_steps)
        if len(inputs) > 1:
            num_calls[0] += 1
            outputs[1].add_(1)

    monkeypatch.setattr(LaneProgram, "run", spoiled)
    kernel = CoupledMultinomialHMC(standard_model)
    with pytest.warns(SlowPathWarning, match="arithmetic around the model"):
        kernel.setup(warmup_steps)
    assert "because a faster path failed an audit" in log.text
    num_calls[0] = 0
    sample = kernel.initial_params
    for _ in range(5):
        sample = kernel.sample(sample)
    assert num_calls[0] == 0


@pytest.mark.filterwarnings("error::torch_coupled_hmc.SlowPathWarning")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("potential_fn", "warmup_steps"),
    [
        (lambda x: gaussian(x / 1e-6), 0),
        (lambda x: gaussian(x) + gaussian(x.diff() / 1e-5), 0),
        (lambda x: gaussian(x) + gaussian(x.diff() / 1e-5), 10),
        (lambda x: gaussian(x) + gaussian(x.diff() / 1e-4), 100),
        (lambda x: gaussian(x - 3) + gaussian((x.sum() - 6) / 1e-4), 500),
    ],
    ids=["narrow", "ridge, no warm-up", "ridge, short", "ridge", "sum"],
)
def test_a_stiff_potential_in_float32_keeps_its_fused_trajectory(potential_fn, warmup_steps, seed):
    torch.set_default_dtype(torch.float32)
    torch.manual_seed(seed)
    kernel = CoupledMultinomialHMC(potential_fn=potential_fn, max_tree_depth=4)
    kernel.initial_params = torch.randn(2)
    kernel.setup(warmup_steps)
    assert kernel._chain._transition.dynamics.fused_steps

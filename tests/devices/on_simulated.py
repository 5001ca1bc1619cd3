"""What users do, on an accelerator that refuses CPU tensors. test_simulated.py runs this file."""

import os
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.devices.simulated import NAME, Device
from tests.helpers import assert_near, sampler
from tests.internals import problem_of, stand_in_for_inductor
from torch_coupled_hmc import (
    CoupledMetropolisHMC,
    CoupledMultinomialHMC,
    CoupledNUTS,
    Result,
    device_check,
    fusion,
)
from torch_coupled_hmc.__main__ import main
from torch_coupled_hmc.kernels import ingredients_of
from torch_coupled_hmc.randomness import Stream
from torch_coupled_hmc.transitions.records import Pairing
from torch_coupled_hmc.tuning.settings import Settings

# With deterministic algorithms, CUDA warns of the first two, and sorts an index for the others.
SHUNNED = [f"aten::{name}.dim_values" for name in ("median", "nanmedian")]
SORTING = ["aten::_index_put_impl_", "aten::index_add.out", "aten::scatter_add.out"]

pytestmark = pytest.mark.filterwarnings("error::torch_coupled_hmc.SlowPathWarning")


def grouped(groups, y=None):
    zero = torch.zeros((), device=groups.device)
    with pyro.plate("groups", 3):
        effects = pyro.sample("effects", dist.Normal(zero, 1.0))
    with pyro.plate("rows", len(groups)):
        pyro.sample("y", dist.Normal(effects[groups], 1.0), obs=y)


@pytest.fixture(scope="module", autouse=True)
def device():
    return Device(os.environ["SIMULATED_DEVICE"])


@pytest.fixture
def data():
    return torch.tensor([0, 0, 0, 1, 2], device=NAME), torch.arange(5.0, device=NAME)


@pytest.fixture
def means():
    return torch.tensor([3 / 4, 3 / 2, 2], device=NAME)


def test_it_refuses_and_counts_as_a_gpu_would(device, data):
    with pytest.raises(RuntimeError, match="same device"):
        data[1] + torch.ones(5)
    with pytest.raises(RuntimeError, match="generator of the CPU"):
        torch.rand(2, device=NAME, generator=torch.Generator())
    with device.counting("launches", "reads") as counts:
        float(data[1].exp().sum())
    assert counts == {"launches": 2, "reads": 1}
    with device.counting(*SHUNNED, *SORTING) as counts:
        groups, y = data
        y.median(0), y.nanmedian(0), y.index_put((groups,), y, accumulate=True)
        y.index_add(0, groups, y), y.scatter_add(0, groups, y)
    assert all(counts.values()), counts


def test_a_refit_and_its_gradients(device, data, means, caplog):
    caplog.set_level("INFO", "torch_coupled_hmc.refit")
    groups, y = data
    driver = sampler(CoupledMultinomialHMC(grouped), None, precision=0.03)
    result = driver.run(groups, (y - 0.5).requires_grad_())
    result = driver.refit(result, groups, y.requires_grad_())
    assert not caplog.records
    assert_near(result, means, "effects")
    driver.differentiable_loss(result, groups, y).backward()
    # The sum over the draws is exactly that of result.expectation.
    effects = result.expectation(lambda sites: sites["effects"]).mean
    assert torch.allclose(y.grad, y - effects[groups])
    mean = driver.differentiable_mean(result, groups, y)["effects"][2]
    assert (torch.autograd.grad(mean, y)[0][4] - 0.5).abs() < 0.1
    changes = driver.sensitivity(result, groups, y)
    assert changes.mean["y"]["effects"].device == y.device and "effects[2]" in str(changes)


def test_a_fit_and_all_that_follows_it(device, data, means, tmp_path):
    driver = sampler(CoupledMultinomialHMC(grouped), None, precision=0.1, checkpoint_dir=tmp_path)
    with device.counting(*SHUNNED) as counts:
        result = driver.run(*data)
    assert not any(counts.values())
    assert result.mean["effects"].device.type == NAME
    assert_near(result, means, "effects")
    assert "effects[2]" in str(result.summary())
    assert_near(result.expectation(lambda x: x["effects"].sum()), means.sum())
    assert_near(driver.predict(result, data[0][3:]), means[1:], "y")
    assert torch.equal(driver.run(*data).mean["effects"], result.mean["effects"])

    result.save(tmp_path / "result.npz")
    more = driver.extend(Result.load(tmp_path / "result.npz"), 16, *data)
    assert more.num_pairs == result.num_pairs + 16
    assert_near(more, means, "effects")

    groups, y = (part.cpu() for part in data)
    covariance = (groups[:, None] == groups) + torch.eye(5)
    exact = dist.MultivariateNormal(torch.zeros(5), covariance).log_prob(y)
    evidence = driver.log_evidence(result, *data)
    assert abs(evidence.value - float(exact)) < 4 * evidence.stderr
    assert driver.to_arviz(result, *data)["log_likelihood"]["y"].shape[-1] == 5


def test_a_mixture_with_summed_out_labels():
    def model(y):
        loc = pyro.sample("loc", dist.Normal(y.new_zeros(()), 3.0))
        sign = pyro.sample("sign", dist.Bernoulli(y.new_tensor(0.25)))
        pyro.sample("y", dist.Normal(loc * (2 * sign - 1), 0.5), obs=y)

    y = torch.tensor(4.0, device=NAME)
    driver = sampler(CoupledMultinomialHMC(model), None, precision=0.1)
    result = driver.run(y)
    assert result.settings.jump is not None
    assert_near(result, (0.25 - 0.75) * 4 * 9 / 9.25, "loc")
    assert driver.discrete_marginals(result, y).mean["sign"].device.type == NAME


@pytest.mark.parametrize(
    "kernel",
    [
        CoupledNUTS(grouped, step_size=0.5, adapt_step_size=False, adapt_mass_matrix=False),
        CoupledMetropolisHMC(grouped),
        CoupledMultinomialHMC(grouped, coupling="w2", momentum="contractive"),
    ],
    ids=["nuts", "metropolis", "w2"],
)
def test_the_other_kernels(kernel, data, means):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A few pairs")
        assert_near(sampler(kernel, 32, k=5, m=15).run(*data), means, "effects")


@pytest.mark.parametrize("hook", [None, lambda *_: None], ids=["ahead", "step by step"])
def test_the_drop_in(hook, data, means):
    count = 100 if hook else 800
    mcmc = pyro.infer.MCMC(
        CoupledMultinomialHMC(grouped), count, 10, hook_fn=hook, disable_progbar=True
    )
    mcmc.run(*data)
    draws = mcmc.get_samples()["effects"]
    assert ((draws.mean(0) - means).abs() < 4 * draws.std(0) / (count / 2) ** 0.5).all()


def test_a_whole_transition_keeps_to_the_device(data, means, monkeypatch):
    compiled = stand_in_for_inductor(monkeypatch)
    kernel = CoupledMultinomialHMC(grouped, jit_compile=True)
    assert_near(sampler(kernel, 64, m=30, max_draw_bytes=0).run(*data), means, "effects")
    assert any("_finish" in repr(program.source) for program in compiled)


def test_an_uncompiled_transition_neither_reads_nor_sorts(device, data):
    kernel = CoupledMultinomialHMC(grouped, jit_compile=False)
    problem = problem_of(kernel, *data)
    algorithm = ingredients_of(kernel)[1].algorithm
    pairing = Pairing(4, torch.arange(2, device=NAME), problem.generator(Stream.SHARD))
    launches = {}
    for num_steps in (4, 8):
        settings = Settings(0.3, num_steps, 0.3, jitter=0.2)
        transition = settings.transition(algorithm, problem.potential, fusion.Fusion.NONE)
        state = transition.dynamics.state_at(problem.probes[:1].repeat(6, 1))
        with device.counting("launches", "reads", *SORTING) as counts:
            transition(state, pairing)
        launches[num_steps] = counts.pop("launches")
        assert not any(counts.values()), counts
    for_each_step = (launches[8] - launches[4]) / 4
    # A little above today's counts, so that a change which adds many is noticed.
    assert for_each_step < 50 and launches[4] - 4 * for_each_step < 260


def test_the_command_that_checks_a_device(capsys, monkeypatch):
    monkeypatch.setattr(device_check, "_NUM_ROWS", 200)
    monkeypatch.setattr(device_check, "_MODELS", {"line": device_check._line})
    assert main(["--check", NAME, "--num-pairs", "64", "--no-compile"]) == 0
    assert "agree with the CPU's" in capsys.readouterr().out

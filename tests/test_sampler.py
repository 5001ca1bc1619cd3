import random
import subprocess
import sys

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.mcmc.util import initialize_model

from tests.helpers import fixed, gaussian, normal_init, normal_model, quick, sampler
from tests.models import MODELS
from torch_coupled_hmc import CoupledMetropolisHMC, CoupledMultinomialHMC, CoupledNUTS, targets
from torch_coupled_hmc.randomness import make_generator

Y = torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64)


def test_one_seed_gives_one_result_and_global_randomness_is_left_alone():
    def states():
        return torch.get_rng_state().tolist(), random.getstate(), np.random.get_state()[1].tolist()

    before = states()
    first, again, other = (
        sampler(CoupledMultinomialHMC(normal_model), 32, seed=seed).run(Y) for seed in (1, 1, 2)
    )
    assert states() == before
    assert torch.equal(first.replicates["mu"], again.replicates["mu"])
    assert not torch.equal(first.replicates["mu"], other.replicates["mu"])


def test_a_run_without_a_seed_can_be_repeated():
    first = quick(seed=None).run()
    assert first.seed != quick(seed=None).run().seed
    assert torch.equal(quick(seed=first.seed).run().replicates, first.replicates)


def test_seeds_that_differ_only_in_their_high_bits_give_other_streams():
    generators = [make_generator(seed, torch.device("cpu")) for seed in (5, 5 + 2**40, 5)]
    first, other, again = (torch.rand(4, generator=generator) for generator in generators)
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_keyword_arguments_and_a_second_run_with_other_data():
    driver = sampler(CoupledMultinomialHMC(normal_model))
    for y, mean in ((Y, 1.5), (-Y[:1], -0.5)):
        result = driver.run(y=y)
        assert abs(result.mean["mu"] - mean) < 4 * result.stderr["mu"]
        assert torch.allclose(result.mean["twice"], 2 * result.mean["mu"])


def test_pyros_own_potential_with_its_transforms():
    model, args, truth = MODELS["multinomial_counts"]()
    params, potential_fn, transforms, _ = initialize_model(model, args)
    kernel = CoupledMultinomialHMC(potential_fn=potential_fn, transforms=transforms)
    result = sampler(kernel, initial_params=params).run()
    assert result.path == "compiled"
    assert ((result.mean["shares"] - truth["shares"]).abs() < 4 * result.stderr["shares"]).all()


def test_h_shapes_the_result():
    result = quick(h=lambda x: {"outer": x.outer(x), "positive": x[0] > 0}).run()
    assert result.replicates["outer"].shape == (64, 2, 2)
    assert ((result.mean["outer"] - torch.eye(2)).abs() < 4 * result.stderr["outer"]).all()
    assert abs(result.mean["positive"] - 0.5) < 4 * result.stderr["positive"]


@pytest.mark.parametrize("given", [{}, {"k": 0}, {"m": 3}, {"lag": 2}, {"k": 40, "lag": 1}])
def test_what_is_left_out_of_the_window_comes_from_a_pilot(given):
    result = sampler(fixed(gaussian), 16, init=normal_init(2), **given).run()
    assert {name: getattr(result, name) for name in given} == given
    assert result.k < result.m
    assert result.num_pilot_gradients > 0
    assert quick().run().num_pilot_gradients == 0


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_is_a_bar_in_a_terminal_and_lines_in_a_log(is_terminal, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    sampler(CoupledMultinomialHMC(normal_model), 32, disable_progbar=False).run(Y)
    shown = capsys.readouterr().err
    assert all(text in shown for text in ("Pilot", "Sampling", "32 pairs met"))
    assert ("\r" in shown) == (" left" in shown) == is_terminal
    assert is_terminal or len(shown.splitlines()) == len({*shown.splitlines()}) == 5
    quick().run()
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("default", [torch.float32, torch.float64])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_dtype_follows_the_request_or_else_the_module(default, dtype):
    torch.set_default_dtype(default)
    asked = sampler(CoupledMultinomialHMC(normal_model), 64, dtype=dtype).run(Y.to(default))
    assert asked.mean["mu"].dtype == asked.meeting_times.dtype == dtype
    assert abs(asked.mean["mu"] - 1.5) < 4 * asked.stderr["mu"]
    module = targets.Gaussian(3).to(dtype)
    assert quick(fixed(module), init=module.init).run().stderr.dtype == dtype


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("kernel", "options"),
    [
        (CoupledMultinomialHMC, {"coupling": "exact", "momentum": "contractive"}),
        (CoupledMultinomialHMC, {"coupling": "sinkhorn", "meeting": "random_walk"}),
        (CoupledMetropolisHMC, {"full_mass": True}),
        (CoupledNUTS, {}),
    ],
)
def test_nothing_is_made_on_the_default_device(kernel, options):
    def run():
        result = sampler(kernel(normal_model, **options), 16, m=10).run(Y)
        later = result.expectation(lambda point: point["mu"] ** 2).mean
        bounds = result.tv_bound(0), result.wasserstein_bound(0)
        return result.summary(), later, result.histogram("mu").mass.tolist(), bounds

    with torch.device("meta"):
        elsewhere = run()
    assert elsewhere == run()


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("compiles", [False, True])
@pytest.mark.parametrize("coupling", ["maximal", "exact", "sinkhorn"])
@pytest.mark.parametrize("kernel", [CoupledMultinomialHMC, CoupledNUTS])
def test_on_cuda(kernel, coupling, compiles, dtype):
    kernel = kernel(normal_model, coupling=coupling, jit_compile=compiles)
    result = sampler(kernel, device="cuda", dtype=dtype).run(Y)
    assert result.mean["mu"].is_cuda
    assert abs(result.mean["mu"] - 1.5) < 4 * result.stderr["mu"]


def test_importing_changes_no_global_state():
    program = """
import torch, pyro, sys
def state():
    return (torch.get_rng_state().tolist(), torch.get_default_dtype(), torch.get_num_threads(),
            torch.is_grad_enabled(), pyro.distributions.is_validation_enabled())
before = state()
import torch_coupled_hmc
print(state() == before, "torch_coupled_hmc.targets" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", program]).split() == [b"True", b"False"]


def test_a_random_h_gets_fresh_noise_at_every_point():
    def predictive(point):
        return pyro.sample("new", dist.Normal(point[0], 1.0)).square()

    with pytest.warns(UserWarning, match="draws random numbers"):
        result = quick(num_pairs=200, h=predictive).run()
    assert abs(result.mean - 2) < 4 * result.stderr

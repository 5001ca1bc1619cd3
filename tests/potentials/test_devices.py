"""What a GPU would meet, as far as a CPU can show it."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.helpers import fixed, gaussian, quick, sampler
from torch_coupled_hmc import CoupledMultinomialHMC
from torch_coupled_hmc.global_state import exact_arithmetic
from torch_coupled_hmc.potentials.placement import accelerator_used_by


def closing_over(data):
    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(mu, 1.0).expand([3]).to_event(1), obs=data)

    return model


def test_data_in_a_closure_choose_the_device():
    with pytest.raises(ValueError, match="on device meta"):
        sampler(CoupledMultinomialHMC(closing_over(torch.ones(3, device="meta")))).run()


@pytest.mark.skipif(torch.version.cuda is None, reason="fake CUDA tensors need a CUDA build")
def test_cuda_data_in_a_closure_are_found():
    from torch._subclasses import FakeTensorMode

    with FakeTensorMode():
        data = torch.ones(3, device="cuda")
    assert accelerator_used_by(lambda: data * torch.ones(3)).type == "cuda"
    assert accelerator_used_by(lambda: 2 * torch.ones(3)) is None


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_on_cuda_a_closure_is_followed_and_one_seed_gives_one_result():
    driver = sampler(CoupledMultinomialHMC(closing_over(torch.ones(3, device="cuda"))))
    first, again = driver.run().replicates["mu"], driver.run().replicates["mu"]
    assert first.is_cuda and torch.equal(first, again)


def test_mps_is_refused():
    with pytest.raises(ValueError, match="mps has no float64"):
        quick(device="mps")


def switches():
    backends = torch.backends
    return backends.cuda.matmul.fp32_precision, backends.mkldnn.matmul.fp32_precision


@pytest.mark.parametrize("is_new_switch", [False, True])
def test_reduced_precision_is_off_within_a_run_and_back_after_it(is_new_switch, request):
    def potential(x):
        seen.add((*switches(), torch.is_autocast_enabled("cpu")))
        return gaussian(x)

    request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    if is_new_switch:
        torch.backends.cuda.matmul.fp32_precision = "tf32"
    else:
        torch.set_float32_matmul_precision("medium")
    before, seen = switches(), set()
    with torch.autocast("cpu"):
        quick(fixed(potential)).run()
    assert seen and not any({"tf32", "bf16", True} & {*each} for each in seen)
    assert switches() == before and "tf32" in before


def test_an_accelerator_sums_in_a_fixed_order_within_a_run():
    with exact_arithmetic(torch.device("cuda")):
        assert torch.are_deterministic_algorithms_enabled()
    assert not torch.are_deterministic_algorithms_enabled()

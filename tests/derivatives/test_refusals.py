"""A gradient that would be missing or wrong is refused, and a right one is not."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.helpers import normal_model
from torch_coupled_hmc import ReliabilityWarning
from torch_coupled_hmc.derivatives.schedule import CheckSchedule

from .cases import observe, scaled
from .test_gradients import sampler_of


def with_mean(mean_of):
    def model(theta):
        other = pyro.param("other", torch.tensor(0.3))
        observe(mean_of(pyro.sample("z", dist.Normal(other, 1.0)), theta))

    return model


def without_gradient(theta):
    with torch.no_grad():
        return 2 * theta


def walled(theta):
    z = pyro.sample("z", dist.Exponential(1.0))
    pyro.sample("y", dist.Uniform(0.0, theta * z), obs=torch.tensor(0.7))


def soft_edge(theta):
    z = pyro.sample("z", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Gamma(3.0, 2.0), obs=theta - z)


def counts(theta):
    z = pyro.sample("z", dist.Gamma(2.0, theta))
    pyro.sample("y", dist.Poisson(3000 * z), obs=torch.full((200,), 3100.0))


REFUSED = {
    "detach": (with_mean(lambda z, t: z + t.detach()), "cannot reach"),
    "item": (with_mean(lambda z, t: z + t.item()), "cannot reach"),
    "tolist": (with_mean(lambda z, t: z + t.tolist()), "cannot reach"),
    "data": (with_mean(lambda z, t: z + t.data), "cannot reach"),
    "no_grad": (with_mean(lambda z, t: z + without_gradient(t)), "cannot reach"),
    "comparison": (with_mean(lambda z, t: z + (z > t)), "cannot reach"),
    "half detached": (with_mean(lambda z, t: t * z + t.detach()), "finite differences"),
    "half read": (with_mean(lambda z, t: t * z + t.item()), "finite differences"),
    "jump": (with_mean(lambda z, t: z + t * (z > t)), "density jumps"),
    "rounding": (with_mean(lambda z, t: z + (z + t).floor() / 2), "density jumps"),
    "wall": (walled, "density jumps"),
}
ALLOWED = {
    "kink": with_mean(lambda z, t: (z - t).abs() + torch.where(z > t, z - t, 0)),
    "jump that stays": with_mean(lambda z, t: t * z + (z > 0.5)),
    "jump in the input alone": with_mean(lambda z, t: t * z + (t > 0.9)),
    "waves": with_mean(lambda z, t: z + (40 * t + z).sin() / 5),
    "overflow": with_mean(lambda z, t: z + (300 * (t - 1) + z).exp()),
    "shift by a detached maximum": with_mean(lambda z, t: z + (t - t.detach()) + t.detach()),
    "scale that may turn negative": lambda theta: scaled(theta - 0.7),
    "density that fades at its edge": soft_edge,
    "noisy density": counts,
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", REFUSED)
@pytest.mark.filterwarnings("ignore::torch_coupled_hmc.ReliabilityWarning")
def test_a_wrong_gradient_is_refused_by_name(name, dtype):
    torch.set_default_dtype(dtype)
    model, complaint = REFUSED[name]
    theta = torch.tensor(0.8, requires_grad=True)
    sampler = sampler_of(model)
    result = sampler.run(theta)
    for _ in range(2):  # a refusal must not count as a test that was passed
        with pytest.raises(ValueError, match=complaint) as caught:
            sampler.differentiable_loss(result, theta)
        assert "argument 1" in str(caught.value)
    with pytest.raises(ValueError, match=complaint):
        sampler.differentiable_mean(result, theta)
    if "other" in pyro.get_param_store():
        sampler.differentiable_loss(result, theta.requires_grad_(False)).backward()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", ALLOWED)
@pytest.mark.filterwarnings("ignore::torch_coupled_hmc.ReliabilityWarning")
def test_a_right_gradient_is_not_refused(name, dtype):
    torch.set_default_dtype(dtype)
    theta = torch.tensor(0.8, requires_grad=True)
    sampler = sampler_of(ALLOWED[name])
    sampler.differentiable_loss(sampler.run(theta), theta).backward()
    assert theta.grad.isfinite()


def test_counts_that_require_a_gradient_hide_no_other_flaw():
    def model(theta, y):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Bernoulli(logits=3 * theta * (z > theta)), obs=y)

    args = torch.tensor(0.8, requires_grad=True), torch.ones(3, requires_grad=True)
    sampler = sampler_of(model)
    with pytest.raises(ValueError, match=r"argument 1.*density jumps"):
        sampler.differentiable_loss(sampler.run(*args), *args)


def test_an_h_that_jumps_with_a_moving_support_is_refused():
    theta = torch.tensor(0.8, requires_grad=True)
    model = lambda: pyro.sample("z", dist.Uniform(0.0, theta))  # noqa: E731
    sampler = sampler_of(model, h=lambda point: point["z"] > 0.4)
    with pytest.raises(ValueError, match="h or a deterministic site jumps"):
        sampler.differentiable_mean(sampler.run())


def test_an_unused_tensor_keeps_no_gradient():
    theta, unused = torch.tensor(0.8, requires_grad=True), torch.ones(2, requires_grad=True)
    sampler = sampler_of(lambda theta, unused: scaled(theta + len(unused) - 2))
    sampler.differentiable_loss(sampler.run(theta, unused), theta, unused).backward()
    assert theta.grad is not None and unused.grad is None


def test_a_result_must_be_of_the_present_values():
    y = torch.tensor([1.0, 2.0, 3.0])
    sampler = sampler_of(lambda y: normal_model(y + pyro.param("shift", torch.tensor(0.0))))
    result = sampler.run(y)
    with pytest.raises(ValueError, match="refit"):
        sampler.differentiable_loss(result, y + 0.1)
    mean = sampler.differentiable_mean(result, y)
    with torch.no_grad():
        pyro.param("shift").add_(0.01)
    with pytest.raises(ValueError, match="before the optimiser's step"):
        mean["mu"].backward()
    for method in (sampler.differentiable_loss, sampler.differentiable_mean, sampler.sensitivity):
        with pytest.raises(ValueError, match="refit"):
            method(result, y)


def test_a_result_must_be_of_the_samplers_h():
    theta = torch.tensor(0.8, requires_grad=True)
    result = sampler_of(scaled, h=lambda point: point["z"]).run(theta)
    with pytest.raises(ValueError, match="another h"):
        sampler_of(scaled, h=lambda point: 2 * point["z"]).differentiable_mean(result, theta)


def test_there_must_be_something_to_differentiate():
    sampler = sampler_of(scaled)
    with pytest.raises(ValueError, match="requires_grad_"):
        sampler.differentiable_loss(sampler.run(torch.tensor(0.8)), torch.tensor(0.8))


def test_a_gradient_that_is_not_finite_is_refused():
    sampler = sampler_of(with_mean(lambda z, t: z + t.sqrt()))
    theta = torch.tensor(0.0, requires_grad=True)
    with pytest.raises(ValueError, match="argument 1 is not finite"):
        sampler.differentiable_loss(sampler.run(theta), theta)


def test_draws_that_round_to_an_edge_give_a_warning():
    torch.set_default_dtype(torch.float32)
    theta = torch.tensor(0.1, requires_grad=True)
    sampler = sampler_of(lambda: pyro.sample("z", dist.Beta(2.0, theta)))
    result = sampler.run()
    with pytest.warns(ReliabilityWarning, match="site 'z'.*float64"):
        sampler.differentiable_loss(result)


def test_the_test_of_smoothness_is_repeated_at_growing_intervals():
    schedule = CheckSchedule()
    due = []
    for call in range(1, 70):
        if schedule.is_due("one model"):
            due.append(call)
            schedule.passed("one model")
    assert due == [1, 4, 16, 64] and schedule.is_due("another")

"""When something is wrong with the density, the user soon hears what, and where."""

import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.helpers import assert_near, fixed, gaussian, normal_init, quick, sampler
from tests.internals import problem_of
from torch_coupled_hmc import ChainsDidNotMeet, CoupledMultinomialHMC, SlowPathWarning


def all_that_is_said(model, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            sampler(CoupledMultinomialHMC(model, jit_compile=False), 32, **options).run()
        except ChainsDidNotMeet as error:
            assert error.num_gradients < 200_000
            return str(error)
    return " ".join(str(warning.message) for warning in caught)


def flat(name, family=dist.Normal):
    law = dist.Normal(0.0, 1.0) if family is dist.Normal else family(1.0)
    return pyro.sample(name, law.mask(False))


def observe(law, value=1.0):
    pyro.sample("y", law, obs=torch.as_tensor(value))


@pytest.mark.thorough
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "model",
    [
        lambda: (flat("culprit"), pyro.sample("other", dist.Normal(0.0, 1.0))),
        lambda: flat("culprit", dist.HalfNormal),
        lambda: observe(dist.Bernoulli(logits=flat("culprit"))),
        lambda: observe(dist.Normal(flat("culprit") + 3 * flat("other"), 1.0)),
        lambda: observe(dist.Normal(0.0, flat("culprit", dist.HalfNormal))),
        lambda: pyro.factor("periodic", 3 * flat("culprit").cos()),
    ],
    ids=["unused", "positive", "separated", "ridge", "scale", "periodic"],
)
def test_an_improper_posterior_is_called_that(model, dtype):
    said = all_that_is_said(model, dtype=dtype)
    assert "is improper" in said and "culprit" in said
    assert not any(advice in said for advice in ("float64", "modes", "Raise"))


@pytest.mark.parametrize(
    "build",
    [
        lambda: dist.Cauchy(0.0, 100.0),
        lambda: dist.Normal(0.0, 1e7),
        lambda: dist.LogNormal(100.0, 1.0),
        lambda: dist.Gamma(0.02, 1.0),
    ],
)
def test_a_wide_or_far_one_is_not(build):
    assert "improper" not in all_that_is_said(lambda: pyro.sample("x", build()), m=10)


def test_rounding_is_measured_where_the_potential_is_small():
    counts = torch.tensor(np.round(np.random.default_rng(0).gamma(20, 5e4, 12)))

    def model():
        mean = pyro.sample("mean", dist.LogNormal(12.0, 3.0))
        shape = pyro.sample("shape", dist.LogNormal(2.0, 1.0))
        observe(dist.GammaPoisson(shape, shape / mean).expand([12]).to_event(1), counts.to(mean))

    said = all_that_is_said(model, dtype=torch.float32)
    assert "float64" in said and "modes" not in said
    assert all_that_is_said(model, dtype=torch.float64) == ""


def with_slope(passage):
    def model():
        other, slope = (pyro.sample(name, dist.Normal(0.0, 1.0)) for name in ("other", "slope"))
        observe(dist.Normal(passage(slope) + other, 1.0), 3.0)

    return model


class ThroughNumpy(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        context.save_for_backward(x)
        return torch.as_tensor(np.sinh(x.detach().numpy()))

    @staticmethod
    def backward(context, gradient):
        return gradient * torch.as_tensor(np.cosh(context.saved_tensors[0].detach().numpy()))


def flaws_reported(kernel, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        problem_of(kernel, **options)
    return [str(warning.message) for warning in caught if "gradient" in str(warning.message)]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("passage", "is_cut"),
    [
        (torch.Tensor.detach, True),
        (lambda x: torch.Tensor([x])[0], True),
        (lambda x: x + 0.3 * x.item(), True),
        (ThroughNumpy.apply, False),
        (lambda x: x.abs() + (3 * x).floor(), False),
        (lambda x: (40 * x).sin(), False),
    ],
)
def test_a_cut_gradient_is_named_and_no_other(passage, is_cut, dtype):
    torch.set_default_dtype(dtype)
    said = flaws_reported(CoupledMultinomialHMC(with_slope(passage)))
    assert ["'slope' is cut" in text for text in said] == [True] * is_cut


def test_a_cut_coordinate_of_a_bare_tensor_is_named():
    (said,) = flaws_reported(fixed(lambda x: gaussian(x) + x[27].detach()), init=normal_init(50))
    assert "'x[27]'" in said


@pytest.mark.thorough
@pytest.mark.parametrize(("size", "upshot"), [(2, "stand in"), (5, "meet slowly")])
def test_with_a_cut_gradient_the_answer_is_still_right_and_soon(size, upshot):
    def model():
        slope = pyro.sample("slope", dist.Normal(torch.zeros(size), 1.0).to_event(1))
        observe(dist.Normal(slope.detach(), 1.0).to_event(1), torch.ones(size))

    with pytest.warns(SlowPathWarning, match=f"'slope' is cut.*{upshot}"):
        result = sampler(CoupledMultinomialHMC(model, mode_jumps=False)).run()
    assert_near(result, 0.5, "slope")
    assert result.num_pilot_gradients < (60_000 if upshot == "stand in" else 400_000)


@pytest.mark.parametrize(
    ("law", "value", "advice"),
    [
        (lambda mu: dist.Bernoulli(logits=mu), torch.tensor([1, 0]), "int64 data.*float"),
        (lambda mu: dist.Normal(mu.expand(3), 1.0), torch.zeros(2), r"shape \(2,\).*\(3,\)"),
        (lambda mu: dist.Normal(mu, -1.0), torch.zeros(2), "is NaN"),
        (lambda mu: dist.Normal(mu.expand(2) @ torch.ones(3), 1.0), torch.zeros(2), "size"),
        (lambda mu: dist.MultivariateNormal(mu.expand(2), -torch.eye(2)), torch.zeros(2), "'mu'"),
    ],
)
def test_an_error_names_its_site_in_the_first_line(law, value, advice):
    def model():
        observe(law(pyro.sample("mu", dist.Normal(0.0, 1.0))), value)

    with pytest.raises((ValueError, RuntimeError), match=advice) as caught:
        quick(CoupledMultinomialHMC(model), init=None).run()
    first_line = str(caught.value).partition("\n")[0]
    assert "site 'y'" in first_line or "after site 'mu'" in first_line
    assert "has the shape, dtype" not in first_line


@pytest.mark.parametrize(("dtype", "is_blamed"), [(torch.float32, True), (torch.float64, False)])
def test_pyros_own_jitter_is_named_and_not_called_harmless(dtype, is_blamed):
    def model():
        noise = pyro.sample("noise", dist.LogNormal(-2.0, 1.0))
        start = dist.Normal(torch.zeros(2), torch.tensor([100.0, 1.0])).to_event(1)
        moves = dist.Normal(torch.zeros(2), noise * torch.tensor([1.0, 0.1])).to_event(1)
        errors = dist.Normal(torch.zeros(1), 0.5).to_event(1)
        trend = torch.tensor([[1.0, 0.0], [1.0, 1.0]])
        law = dist.GaussianHMM(start, trend, moves, torch.eye(2)[:, :1], errors, duration=100)
        pyro.sample("y", law, obs=y)

    torch.set_default_dtype(dtype)
    y = 100 + 0.5 * torch.randn(100, 1)
    said = flaws_reported(CoupledMultinomialHMC(model))
    assert ["jitter" in text and "not affected" not in text for text in said] == [True] * is_blamed

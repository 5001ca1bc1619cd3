"""Gradients against closed forms. Their standard errors come from independent refits."""

import logging

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.helpers import fixed, normal_init, normal_model, z_score
from torch_coupled_hmc import CoupledMultinomialHMC, Result, UnbiasedMCMC
from torch_coupled_hmc.derivatives import batching

from .cases import CASES, Y, observe, scaled

NUM_FITS = 16


def sampler_of(model=None, potential_fn=None, **options):
    options = {"precision": 0.1, "seed": 0, "disable_progbar": True} | options
    return UnbiasedMCMC(CoupledMultinomialHMC(model, potential_fn=potential_fn), **options)


def both_gradients(sampler, result, theta, *args):
    mean = sampler.differentiable_mean(result, *args)
    mean = mean["z"] if isinstance(mean, dict) else mean
    outputs = sampler.differentiable_loss(result, *args), mean.flatten()[0]
    return torch.stack([torch.autograd.grad(each, theta, retain_graph=True)[0] for each in outputs])


def over_refits(sampler, theta, *args, count=NUM_FITS):
    result = sampler.run(*args)
    gradients = []
    for _ in range(count):
        result = sampler.refit(result, *args)
        gradients.append(both_gradients(sampler, result, theta, *args))
    return torch.stack(gradients)


def assert_unbiased(gradients, exact):
    assert z_score(gradients, exact) < 4, (gradients.mean(0), exact)
    # The test would see an error of a quarter.
    assert (4 * gradients.std(0) / len(gradients) ** 0.5 < exact.abs() / 4).all()


@pytest.mark.parametrize("name", CASES)
def test_gradients_are_unbiased(name):
    case = CASES[name]
    theta = torch.tensor(case.value, requires_grad=True)
    gradients = over_refits(sampler_of(case.model, precision=0.01), theta, theta)
    assert_unbiased(gradients, case.exact_gradients())


@pytest.mark.thorough
def test_eight_pairs_from_a_far_start_with_no_burn_in_are_unbiased():
    """Plain averages would miss by many errors, and so would a product of two means."""
    theta = torch.tensor(1.5, requires_grad=True)

    def potential(point):
        return theta * point.square().sum() / 2 - point.sum()

    kernel = fixed(potential, jit_compile=None)
    options = {"k": 0, "m": 4, "lag": 1, "init": normal_init(1, 3.0), "disable_progbar": True}
    gradients = []
    for seed in range(500):
        sampler = UnbiasedMCMC(kernel, 8, seed=seed, **options)
        gradients.append(both_gradients(sampler, sampler.run(), theta))
    exact = torch.tensor([(1 / 1.5 + 1 / 1.5**2) / 2, -1 / 1.5**2])
    assert z_score(torch.stack(gradients), exact) < 4


def test_the_covariance_has_no_bias_from_few_pairs():
    """Here it is the variance. With two draws, a product of means would give half of that."""
    theta = torch.tensor(0.0, requires_grad=True)
    kernel = fixed(lambda point: (point - theta).square().sum() / 2, jit_compile=None)
    options = {"k": 1, "m": 1, "lag": 9, "init": normal_init(1), "disable_progbar": True}
    sampler = UnbiasedMCMC(kernel, 2, seed=0, estimator="point", **options)
    result = sampler.run()
    mean = sampler.differentiable_mean(result)
    assert torch.allclose(torch.autograd.grad(mean.sum(), theta)[0], result.variance[0])


class Scale(torch.nn.Module):
    def __init__(self, dtype):
        super().__init__()
        self.theta = torch.nn.Parameter(torch.tensor(0.8, dtype=dtype))

    def forward(self):
        scaled(self.theta)


class Same(torch.autograd.Function):
    @staticmethod
    def forward(ctx, value):
        return value.clone()

    @staticmethod
    def backward(ctx, gradient):
        return gradient


def filled(theta):
    scale = torch.zeros(2)
    scale[0] = pyro.sample("z", dist.Normal(0.0, theta))
    observe(scale.sum())


def branching(theta):
    z = pyro.sample("z", dist.Normal(0.0, theta))
    observe(z if z > 0.3 else z + 0)


def way_in(name):
    """Return a model of the "scale" case, the leaf that stands for its scale, and arguments."""
    leaf = torch.tensor(0.8, requires_grad=True)
    derived = leaf.exp().log()
    if name.endswith("module"):
        module = Scale(torch.float32 if name == "converted module" else torch.float64)
        return module, module.theta, ()
    if name == "pyro.param":
        pyro.param("theta", torch.tensor(0.8))
        return lambda: scaled(pyro.param("theta")), pyro.param("theta").unconstrained(), ()
    ways = {
        "closure": (lambda: scaled(leaf), ()),
        "derived closure": (lambda: scaled(derived), ()),
        "derived argument beside its leaf": (lambda t: scaled((t + leaf) / 2), (derived,)),
        "converted argument": (scaled, (leaf.float(),)),
        "literal": (lambda: scaled(torch.tensor([leaf])[0]), ()),
        "custom function": (lambda: scaled((Same.apply(derived) + leaf) / 2), ()),
        "in-place write": (filled, (leaf,)),
        "branch": (branching, (leaf,)),
    }
    model, args = ways[name]
    return model, leaf, args


@pytest.mark.parametrize(
    "name",
    [
        *("pyro.param", "module", "converted module", "closure", "derived closure", "literal"),
        *("derived argument beside its leaf", "converted argument", "custom function"),
        *("in-place write", "branch"),
    ],
)
def test_every_way_into_the_model_gets_its_gradient(name):
    model, leaf, args = way_in(name)
    sampler = sampler_of(model, dtype=torch.float64)
    result = sampler.run(*args)
    # The same sums over the same atoms, with the derivative of the potential worked out by hand
    score = result.expectation(lambda point: 1 / 0.8 - point["z"] ** 2 / 0.8**3)
    product = result.expectation(lambda point: point["z"] * (1 / 0.8 - point["z"] ** 2 / 0.8**3))
    between = torch.stack([score.replicates, result.replicates["z"]]).cov()[0, 1]
    covariance = product.mean - score.mean * result.mean["z"] + between / result.num_pairs
    expected = torch.stack([score.mean, -covariance])
    found = both_gradients(sampler, result, leaf, *args)
    assert torch.allclose(found.double(), expected, rtol=1e-4)


def test_a_parameter_that_only_a_rare_branch_takes_is_reached():
    usual, rare = torch.tensor(0.0, requires_grad=True), torch.tensor(0.0, requires_grad=True)

    def potential(point):
        extra = rare * (point[0] - 2.5) if point[0] > 2.5 else 0
        return (point[0] - usual).square() / 2 + extra

    sampler = sampler_of(potential_fn=potential, initial_params=torch.zeros(1), precision=0.03)
    result = sampler.run()
    sampler.differentiable_loss(result).backward()
    expected = result.expectation(lambda point: (point[0] - 2.5).clamp(min=0)).mean
    assert expected > 0 and torch.allclose(rare.grad, expected)


def test_the_only_parameter_may_be_in_a_branch_that_the_probes_miss():
    rare = torch.tensor(0.0, requires_grad=True)

    def potential(point):
        return point[0].square() / 2 + (rare * (point[0] - 2) if point[0] > 2 else 0)

    sampler = sampler_of(potential_fn=potential, initial_params=torch.zeros(1))
    result = sampler.run()
    sampler.differentiable_loss(result).backward()
    assert torch.allclose(rare.grad, result.expectation(lambda x: (x[0] - 2).relu()).mean)


def test_the_mean_is_the_results_and_h_has_its_own_gradient(tmp_path):
    y = torch.tensor([1.0, 2.0, 3.0], requires_grad=True)
    factor = torch.tensor(3.0, requires_grad=True)
    sampler = sampler_of(normal_model, h=lambda point: factor * point["twice"], precision=0.01)
    sampler.run(y).save(tmp_path / "result.npz")
    result = Result.load(tmp_path / "result.npz")
    mean = sampler.differentiable_mean(result, y)
    assert torch.equal(mean, result.mean)
    (2 * mean).backward()
    assert torch.allclose(factor.grad, 2 * result.mean / 3)
    assert torch.allclose(y.grad, 2 * result.variance / 6)
    assert (result.variance / 6 - 1.5).abs() < 4 * result.variance_stderr / 6


def test_the_users_hooks_and_graph_are_used_once():
    leaf = torch.tensor(0.8, requires_grad=True)
    calls = []
    leaf.register_hook(calls.append)
    theta = leaf.exp().log()
    sampler = sampler_of(scaled)
    loss = sampler.differentiable_loss(sampler.run(theta), theta)
    assert not calls and leaf.grad is None
    (loss + theta).backward()
    assert len(calls) == 1


def test_chunks_change_nothing_and_bound_the_batch(monkeypatch, caplog):
    caplog.set_level(logging.INFO, "torch_coupled_hmc.compiler")
    theta = torch.tensor(0.8, requires_grad=True)
    sampler = sampler_of(CASES["discrete mixture"].model)
    result = sampler.run(theta)
    whole = both_gradients(sampler, result, theta, theta)
    sizes = []
    vmap = torch.vmap
    monkeypatch.setitem(batching._CHUNK_ELEMENTS, "cpu", 20_000)
    monkeypatch.setattr(torch, "vmap", lambda f: lambda x: sizes.append(len(x)) or vmap(f)(x))
    assert torch.allclose(both_gradients(sampler, result, theta, theta), whole)
    assert 1 < max(sizes) < len(result._measure.points) / 4
    assert "not using vmap" not in caplog.text


def test_an_energy_network_gets_the_negative_phase():
    """A network with kinks, against the same gradient by quadrature."""
    layers = torch.nn.Linear(1, 8), torch.nn.ReLU(), torch.nn.Linear(8, 1, bias=False)

    class Energy(torch.nn.Sequential):
        def forward(self, point):
            return super().forward(point)[..., 0] + point.square().sum(-1) / 2

    energy = Energy(*layers)
    sampler = sampler_of(potential_fn=energy, init=normal_init(1), precision=0.03)
    result = sampler.run()
    gradients = []
    for _ in range(4 * NUM_FITS):
        result = sampler.refit(result)
        parts = torch.autograd.grad(sampler.differentiable_loss(result), energy.parameters())
        gradients.append(torch.cat([part.flatten() for part in parts]))
    log_mass = (-energy(torch.linspace(-9, 9, 200_001)[:, None])).logsumexp(0)
    exact = torch.cat([x.flatten() for x in torch.autograd.grad(-log_mass, energy.parameters())])
    is_seen = exact.abs() > 1e-3
    assert z_score(torch.stack(gradients)[:, is_seen], exact[is_seen]) < 4.5


def test_training_reaches_the_maximum_of_the_marginal_likelihood():
    def model(y):
        loc = pyro.param("loc", torch.tensor(0.0))
        scale = pyro.param("scale", torch.tensor(1.0), constraint=dist.constraints.positive)
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(loc, scale)), 1.0), obs=y)

    y = Y + 2.5 * torch.randn(12)
    sampler = sampler_of(model)
    result = sampler.run(y)
    optimiser = torch.optim.SGD(dict(pyro.get_param_store().named_parameters()).values(), lr=0.02)
    path = []
    for _ in range(200):
        optimiser.zero_grad()
        sampler.differentiable_loss(result, y).backward()
        optimiser.step()
        result = sampler.refit(result, y)
        path.append([pyro.param("loc").item(), pyro.param("scale").item()])
    exact = torch.stack([y.mean(), (y.var(correction=0) - 1).sqrt()])
    # A step's noise is about 0.001, and the last steps have come within 0.001 of their limit.
    assert torch.allclose(torch.tensor(path[-20:]).mean(0), exact, atol=0.015)

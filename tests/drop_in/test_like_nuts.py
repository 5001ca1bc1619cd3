"""What scripts written for Pyro's NUTS do to a kernel."""

import copy
import io
import math
import multiprocessing

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, reparam
from pyro.infer.autoguide import init_to_median, init_to_value
from pyro.infer.mcmc.api import StreamingMCMC
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.stats import effective_sample_size

from tests.drop_in.test_drivers import assert_right, run
from tests.helpers import fixed, sampler, standard_model
from tests.internals import problem_of
from tests.models import MODELS
from torch_coupled_hmc import CoupledMultinomialHMC, CoupledNUTS

COUNTS = torch.tensor([3.0, 1.0, 4.0], dtype=torch.float64)


def rate_model(counts):
    rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
    with pyro.plate("rows", len(counts)):
        pyro.sample("counts", dist.Poisson(rate), obs=counts)


def draws_from(kernel, count, between=lambda point: None):
    point, draws = kernel.initial_params, []
    for _ in range(count):
        between(point)
        point = kernel.sample(point)
        draws.append(point["x"])
    return torch.stack(draws)


def assert_mean(draws, truth):
    size = effective_sample_size(draws[None]).clamp(max=len(draws))
    assert abs(draws.mean() - truth) < 4 * draws.std() / size.sqrt()


@pytest.mark.thorough
@pytest.mark.parametrize("clears", [False, True])
@pytest.mark.parametrize("how", ["in place", "rebound", "converted"])
def test_data_that_change_between_steps_are_followed(how, clears):
    data = {"centre": torch.zeros((), dtype=torch.float32 if how == "converted" else None)}
    kernel = CoupledNUTS(
        lambda data: pyro.sample("x", dist.Normal(2 * data["centre"], torch.ones(())))
    )
    kernel.setup(20, data)
    draws_from(kernel, 25)
    if how == "rebound":
        data["centre"] = torch.tensor(1.5)
    else:
        data["centre"].fill_(1.5)
    if clears:
        kernel.clear_cache()
    assert_mean(draws_from(kernel, 150)[10:], 3.0)
    assert kernel._chain._problem.potential.path == "compiled"


@pytest.mark.thorough
@pytest.mark.parametrize("clears", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_gibbs_sampler_around_the_kernel(clears):
    """x is normal with mean and variance 1, and y is its mean given another normal variable."""
    y = torch.zeros(())
    kernel = CoupledMultinomialHMC(lambda: pyro.sample("x", dist.Normal(y, 0.8)))

    def draw_y(point):
        y.copy_(1 + 0.6 * (0.6 * (point["x"] - 1) + 0.8 * torch.randn(())))
        if clears:
            kernel.clear_cache()

    kernel.setup(20)
    draws = draws_from(kernel, 500, draw_y)[20:]
    assert_mean(draws, 1.0)
    assert_mean((draws - 1) ** 2, 1.0)


def test_a_step_starts_from_the_potential_under_the_new_data():
    """The graph reads this tensor itself, so only the chain's own state goes stale."""
    centre = torch.zeros(())
    kernel = fixed(model=lambda: pyro.sample("x", dist.Normal(centre, 1.0)), step_size=1e-3)
    kernel.setup(0)
    draws_from(kernel, 5, lambda _: centre.add_(10))
    assert kernel.diagnostics()["acceptance rate"] > 0.99


def test_a_gibbs_sampler_that_moves_the_support_starts_from_the_sample_given():
    def draw_y(point):
        y.copy_(point["x"] + (1 - point["x"]) * torch.rand(()))
        kernel.clear_cache()

    y = torch.ones(())
    kernel = fixed(model=lambda: pyro.sample("x", dist.Uniform(0.0, y)), step_size=1e-6)
    kernel.setup(0)
    start = kernel.initial_params["x"]
    torch.testing.assert_close(draws_from(kernel, 5, draw_y), start.expand(5), atol=1e-4, rtol=0)


def test_data_that_leave_the_chain_outside_the_support():
    y = torch.tensor(0.01)

    def model():
        x = pyro.sample("x", dist.Exponential(1.0))
        pyro.sample("y", dist.Uniform(0.0, x), obs=y)

    kernel = CoupledMultinomialHMC(model)
    kernel.setup(5)
    y.fill_(5.0)
    assert (draws_from(kernel, 10) > 5).all()


def test_a_wall_that_is_moved_away_is_noticed():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("wall", torch.where(x > float(wall), -math.inf, 0.0))

    wall, kernel = torch.zeros(()), CoupledMultinomialHMC(model)
    kernel.setup(5)
    wall.fill_(9)
    kernel.clear_cache()
    assert (draws_from(kernel, 25) > 0).any()


@pytest.mark.thorough
def test_arguments_to_run_beside_a_potential_fn():
    start, potential_fn, transforms, _ = initialize_model(rate_model, (COUNTS,))
    kernel = CoupledNUTS(potential_fn=potential_fn)
    assert_right(run(kernel, COUNTS, initial_params=start, transforms=transforms), {"rate": 2.5})


@pytest.mark.parametrize("by_potential", [False, True])
def test_a_model_with_no_latent(by_potential):
    def model():
        pyro.sample("y", dist.Normal(0.0, 1.0), obs=COUNTS[0])

    start, potential_fn, _, _ = initialize_model(model)
    kernel = CoupledNUTS(potential_fn=potential_fn) if by_potential else CoupledNUTS(model)
    mcmc = run(kernel, num_samples=5, initial_params=start if by_potential else None)
    assert mcmc.get_samples() == {}
    assert mcmc.diagnostics()["divergences"] == {"chain 0": []}


@pytest.mark.thorough
def test_transforms_given_to_the_driver():
    transforms = initialize_model(rate_model, (COUNTS,))[2]
    assert_right(run(CoupledNUTS(rate_model), COUNTS, transforms=transforms), {"rate": 2.5})
    mcmc = StreamingMCMC(
        CoupledNUTS(rate_model), 200, 5, transforms=transforms, disable_progbar=True
    )
    mcmc.run(COUNTS)
    assert abs(mcmc.get_statistics(False)["rate"]["mean"] - 2.5) < 4 * 0.8 / 100**0.5


def test_transforms_that_freeze_a_moving_support_are_refused():
    model, args, _ = MODELS["dependent_support"]()
    with pytest.raises(ValueError, match=r"transforms given to MCMC.*'level'"):
        run(CoupledNUTS(model), *args, transforms=initialize_model(model, args)[2])


@pytest.mark.parametrize("full_mass", [False, True])
def test_the_mass_matrix_is_a_tensor_and_a_dict(full_mass):
    def model():
        pyro.sample("b", dist.Normal(torch.zeros(2), 3.0).to_event(1))
        pyro.sample("a", dist.Normal(0.0, 0.5))

    kernel = CoupledNUTS(model, full_mass=full_mass)
    run(kernel, num_samples=1)
    matrix, variances = kernel.inverse_mass_matrix, torch.tensor([0.25, 9, 9])
    expected = variances.diag() if full_mass else variances
    torch.testing.assert_close(matrix["a", "b"], expected, atol=0.1, rtol=0)
    assert matrix[("b",)].shape == (2,) * matrix.ndim
    assert list(dict(copy.deepcopy(matrix))) == [("a", "b")]
    assert type(2 * matrix) is type(matrix[1:]) is torch.Tensor
    assert CoupledNUTS(model, inverse_mass_matrix=matrix).inverse_mass_matrix.shape == matrix.shape
    torch.save(matrix, file := io.BytesIO())
    assert torch.equal(torch.load(io.BytesIO(file.getvalue())), matrix)
    with pytest.raises(KeyError, match="latent sites"):
        matrix[("c",)]


@pytest.mark.parametrize("full_mass", [None, False, True, [("c", "a")]])
def test_the_mass_matrix_has_pyros_keys_and_shapes(full_mass):
    def model():
        a = pyro.sample("a", dist.Normal(0.0, 1.0))
        pyro.sample("b", dist.Normal(torch.zeros(2), 3.0).to_event(1))
        pyro.sample("c", dist.Normal(a, 1.0))
        d = pyro.sample("d", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(a + d, 0.1), obs=COUNTS[1])

    options = {} if full_mass is None else {"full_mass": full_mass}
    shapes = []
    for kernel in CoupledNUTS(model, **options), pyro.infer.NUTS(model, **options):
        kernel.setup(20)
        shapes.append({key: block.shape for key, block in kernel.inverse_mass_matrix.items()})
    assert shapes[0] == shapes[1]


def test_a_hook_reads_the_potential():
    def hook(kernel, sample, stage, step):
        seen.append((kernel.potential_fn(sample), potential_fn({"rate": sample["rate"].log()})))

    seen, potential_fn = [], initialize_model(rate_model, (COUNTS,))[1]
    run(CoupledNUTS(rate_model), COUNTS, num_samples=3, warmup_steps=2, hook_fn=hook)
    assert len(seen) == 5
    torch.testing.assert_close(*zip(*seen))


@pytest.mark.parametrize("fallback", [{}, {"fallback": None}], ids=["default", "no fallback"])
@pytest.mark.parametrize(
    "configs",
    [
        [{"x": reparam.HaarReparam()}],
        [{"x": reparam.LocScaleReparam(0.0)}],
        [{"x": reparam.LocScaleReparam(1.0)}],
        [{"x": reparam.DiscreteCosineReparam()}, {"x_dct": reparam.SplitReparam([1, 3], -1)}],
    ],
    ids=["haar", "decentred", "unchanged", "nested"],
)
def test_an_init_strategy_passes_through_reparam_as_in_pyro(configs, fallback):
    def model():
        scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
        x = pyro.sample("x", dist.Normal(torch.ones(4), scale).to_event(1))
        pyro.sample("child", dist.Normal(x.sum(), 1.0))

    for config in configs:
        model = pyro.poutine.reparam(model, config)
    values = {"scale": torch.tensor(30.0), "x": 50 + torch.arange(4.0), "child": torch.tensor(9.0)}
    strategy = init_to_value(values=values, **fallback)
    start, _, transforms, _ = initialize_model(model, init_strategy=strategy, max_plate_nesting=0)
    kernel = fixed(model=model, init_strategy=strategy)
    kernel.setup(0)
    expected = {name: transforms[name].inv(value) for name, value in start.items()}
    torch.testing.assert_close(kernel.initial_params, expected)
    plain = problem_of(CoupledNUTS(model)).density
    assert kernel._chain._problem.density.centrable_names == plain.centrable_names


def test_an_init_strategy_is_called_no_more_than_needed():
    def counted(strategy):
        return lambda site: calls.append(site["name"]) or strategy(site)

    calls = []
    run(CoupledNUTS(standard_model, init_strategy=counted(init_to_median)), num_samples=1)
    assert len(calls) == 1
    fixed_point = counted(init_to_value(values={"mu": torch.ones(())}))
    sampler(CoupledNUTS(standard_model, init_strategy=fixed_point), 8).run()
    assert len(calls) == 1 + 2


@pytest.mark.thorough
def test_a_local_model_its_parameters_and_the_drivers_transforms_reach_spawned_chains(monkeypatch):
    def model():
        pyro.sample("x", dist.Gamma(pyro.param("shape", torch.tensor(2.0)), 1.0))

    monkeypatch.setattr(multiprocessing, "cpu_count", lambda: 4)
    monkeypatch.setattr(torch.multiprocessing, "cpu_count", lambda: 4)
    pyro.get_param_store()["shape"] = torch.tensor(9.0)
    options = {"mp_context": "spawn", "transforms": initialize_model(model)[2]}
    mcmc = MCMC(CoupledMultinomialHMC(model), 150, 5, num_chains=2, disable_progbar=True, **options)
    mcmc.run()
    assert_right(mcmc, {"x": 9.0})


@pytest.mark.parametrize("warmup_steps", [0, 20], ids=["own coordinates", "recentred"])
def test_a_hook_reads_pyros_energy_and_gradient(warmup_steps):
    def model():
        scale = pyro.sample("scale", dist.LogNormal(0.0, 1.5))
        pyro.sample("x", dist.Normal(torch.zeros(4), scale).to_event(1))

    potential_fn, transforms = initialize_model(model)[1:3]
    rates = []

    def hook(kernel, sample, *_):
        free = {name: transforms[name](sample[name]).requires_grad_() for name in sample}
        energy = potential_fn(free)
        gradients = dict(zip(free, torch.autograd.grad(energy, [*free.values()])))
        torch.testing.assert_close(kernel._potential_energy_last, energy)
        torch.testing.assert_close(kernel._z_grads_last, gradients)
        torch.testing.assert_close(kernel._z_last, sample)
        assert kernel._divergences == kernel.diagnostics()["divergences"]
        rates.append(kernel._mean_accept_prob)

    kernel = CoupledMultinomialHMC(model)
    MCMC(kernel, 3, warmup_steps, hook_fn=hook, disable_progbar=True).run()
    assert (kernel._settings.centring is not None) == bool(warmup_steps)
    assert 0 < rates[-1] <= 1 and kernel._potential_energy_last is None

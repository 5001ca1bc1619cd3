"""The kernels under Pyro's own drivers."""

import multiprocessing

import pyro
import pytest
import torch
from pyro.infer import MCMC, Predictive
from pyro.infer.autoguide import init_to_value
from pyro.infer.mcmc.api import StreamingMCMC
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.stats import effective_sample_size

from tests.helpers import fixed, normal_model
from tests.models import MODELS
from torch_coupled_hmc import CoupledMetropolisHMC, CoupledMultinomialHMC, CoupledNUTS

Y = torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64)


def run(kernel, *args, num_samples=400, warmup_steps=20, **options):
    mcmc = MCMC(kernel, num_samples, warmup_steps, disable_progbar=True, **options)
    mcmc.run(*args)
    return mcmc


def assert_right(mcmc, truth):
    for name, mean in truth.items():
        draws = mcmc.get_samples(group_by_chain=True)[name]
        size = effective_sample_size(draws).clamp(max=draws.shape[:2].numel())
        assert ((draws.mean((0, 1)) - mean).abs() < 4 * draws.std((0, 1)) / size.sqrt()).all()


@pytest.mark.parametrize(
    ("kernel", "name"),
    [
        (CoupledMultinomialHMC, "dependent_support"),
        (CoupledMultinomialHMC, "multinomial_counts"),
        (CoupledMetropolisHMC, "pyro_module"),
        (CoupledNUTS, "enumerated_mixture"),
    ],
)
def test_samples_have_the_right_means(kernel, name):
    model, args, truth = MODELS[name]()
    mcmc = run(kernel(model), *args)
    assert set(mcmc.get_samples()) == set(truth)
    assert_right(mcmc, truth)


def test_diagnostics_summary_and_predictive(capsys):
    mcmc = run(CoupledMultinomialHMC(normal_model), Y, num_samples=100, num_chains=2)
    draws = mcmc.get_samples(group_by_chain=True)["mu"]
    assert not torch.equal(*draws)
    diagnostics = mcmc.diagnostics()
    assert diagnostics["divergences"] == {"chain 0": [], "chain 1": []}
    assert diagnostics["companion met"] == {"chain 0": True, "chain 1": True}
    assert 1 <= diagnostics["meeting time"]["chain 1"] < 30
    assert 0.7 < diagnostics["acceptance rate"]["chain 0"] < 1
    mcmc.summary()
    assert "mu" in capsys.readouterr().out
    assert torch.equal(
        Predictive(normal_model, mcmc.get_samples())(Y)["twice"].flatten(), 2 * draws.flatten()
    )


def test_a_companion_that_cannot_meet_says_so():
    mcmc = run(fixed(model=normal_model, step_size=1e-4), Y, num_samples=10)
    assert mcmc.diagnostics()["companion met"] == {"chain 0": False}
    assert mcmc.diagnostics()["meeting time"] == {"chain 0": None}


def test_arviz_reads_it():
    arviz = pytest.importorskip("arviz")
    if not hasattr(arviz, "from_pyro"):
        pytest.skip("ArviZ 1 has no from_pyro")
    data = arviz.from_pyro(run(CoupledMultinomialHMC(normal_model), Y, num_samples=20))
    assert data.posterior["mu"].shape == data.sample_stats["diverging"].shape == (1, 20)


@pytest.mark.thorough
@pytest.mark.parametrize("context", ["fork", pytest.param("spawn", marks=pytest.mark.slow)])
def test_chains_in_processes(context, monkeypatch):
    monkeypatch.setattr(multiprocessing, "cpu_count", lambda: 4)
    monkeypatch.setattr(torch.multiprocessing, "cpu_count", lambda: 4)
    mcmc = run(CoupledMultinomialHMC(normal_model), Y, num_chains=2, mp_context=context)
    assert not isinstance(mcmc.sampler, pyro.infer.mcmc.api._UnarySampler)
    assert not torch.equal(*mcmc.get_samples(group_by_chain=True)["mu"])
    assert_right(mcmc, {"mu": 1.5})


def test_save_params_in_any_order():
    model, args, _ = MODELS["dependent_support"]()
    draws = run(
        CoupledMultinomialHMC(model), *args, num_samples=20, save_params=["level", "ceiling"]
    ).get_samples()
    assert (draws["level"] < draws["ceiling"]).all()
    mcmc = run(CoupledMultinomialHMC(model), *args, num_samples=5, save_params=["level"])
    assert list(mcmc.get_samples()) == ["level"]


@pytest.mark.parametrize("by_strategy", [False, True])
def test_the_chain_starts_where_it_is_told_and_calls_the_hook(by_strategy):
    start, seen = {"mu": torch.tensor(40.0)}, []
    strategy = init_to_value(values=start) if by_strategy else None
    run(
        fixed(model=normal_model, step_size=1e-5, init_strategy=strategy),
        Y,
        num_samples=2,
        warmup_steps=1,
        initial_params=None if by_strategy else start,
        hook_fn=lambda kernel, sample, stage, i: seen.append((stage, round(float(sample["mu"])))),
    )
    assert seen == [("Warmup", 40), ("Sample", 40), ("Sample", 40)]


def test_a_potential_fn_with_transforms():
    model, args, truth = MODELS["gaussian_process"]()
    params, potential_fn, transforms, _ = initialize_model(model, args)
    kernel = CoupledMultinomialHMC(potential_fn=potential_fn)
    assert_right(run(kernel, initial_params=params, transforms=transforms), truth)
    with pytest.raises(ValueError, match="initial_params"):
        run(CoupledMultinomialHMC(potential_fn=potential_fn))


@pytest.mark.thorough
def test_no_warm_up_and_a_second_run_with_other_data():
    mcmc = run(CoupledMultinomialHMC(normal_model), Y, warmup_steps=0)
    assert_right(mcmc, {"mu": 1.5})
    mcmc.run(-Y)
    assert_right(mcmc, {"mu": -1.5})


def test_streaming():
    mcmc = StreamingMCMC(CoupledMultinomialHMC(normal_model), 400, 20, disable_progbar=True)
    mcmc.run(Y)
    # The posterior deviation is 0.5, and at least half of the draws count.
    assert abs(mcmc.get_statistics(group_by_chain=False)["mu"]["mean"] - 1.5) < 4 * 0.5 / 200**0.5


def test_sample_moves_from_the_point_given_and_leaves_it_alone():
    model, args, _ = MODELS["dependent_support"]()
    kernel = fixed(model=model, step_size=1e-5)
    kernel.setup(0, *args)
    given = {"ceiling": torch.tensor(50.0), "level": torch.tensor(20.0)}
    moved = kernel.sample(given)
    assert (given["ceiling"], given["level"]) == (50, 20)
    torch.testing.assert_close(moved, given, rtol=1e-2, atol=0)

"""`refit` gives the answer of the new data, whatever it reuses."""

import copy
import logging
import pickle
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests import released
from tests.helpers import (
    assert_are_standard,
    assert_near,
    fixed,
    gaussian,
    normal_init,
    normal_model,
    quick,
    z_score,
)
from tests.internals import stand_in_for_inductor
from torch_coupled_hmc import CoupledMultinomialHMC, CoupledNUTS, Result, UnbiasedMCMC

Y = torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64)


def sampler_of(model=None, kernel=CoupledMultinomialHMC, potential_fn=None, **options):
    options = {"precision": 0.1, "seed": 0, "disable_progbar": True} | options
    return UnbiasedMCMC(kernel(model, potential_fn=potential_fn), **options)


@pytest.fixture
def log(caplog):
    """Return what refits have said since the last look: "Compiling", "Tuning", both or neither."""
    caplog.set_level(logging.INFO, "torch_coupled_hmc.refit")

    def look():
        ours = [each for each in caplog.records if each.name == "torch_coupled_hmc.refit"]
        words = [each.getMessage().split()[0] for each in ours]
        caplog.clear()
        return words

    return look


def regression(x, y, group=None, sd=1.0, mask=None):
    beta = pyro.sample("beta", dist.Normal(0.0, 1.0).expand([x.shape[1]]).to_event(1))
    mean = x @ beta if group is None else beta[group]
    if mask is not None:
        mean = mean[mask]
        y = y[mask]
    pyro.deterministic("fit", mean.sum())
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(mean, sd), obs=y)


def assert_is_exact(result, x, y, group=None, sd=1.0, mask=None):
    if group is not None:
        x = torch.nn.functional.one_hot(group, x.shape[1]).to(y)
    weights = torch.ones_like(y) / sd**2
    kept = torch.ones_like(y) if mask is None else mask.to(y)
    weighted = x.T * weights * kept
    mean = torch.linalg.solve(weighted @ x + torch.eye(x.shape[1]), weighted @ y)
    assert_near(result, mean, "beta")
    assert_near(result, kept @ x @ mean, "fit")


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kernel", [CoupledMultinomialHMC, CoupledNUTS])
def test_new_values_need_neither_compiling_nor_tuning(log, kernel, dtype):
    torch.set_default_dtype(dtype)
    sampler = sampler_of(regression, kernel)
    result = sampler.run(torch.randn(300, 3), torch.randn(300), sd=1 + torch.rand(300))
    for _ in range(3):
        x, y, sd = torch.randn(300, 3), torch.randn(300), 1 + torch.rand(300)
        refitted = sampler.refit(result, x, y, sd=sd)
        assert_is_exact(refitted, x, y, sd=sd)
        assert refitted.num_pairs == result.num_pairs
        assert refitted.num_pilot_gradients < result.num_pilot_gradients / 4
    assert not log()


def changes():
    """Each entry has the keywords of a first fit, and those of a second."""
    generator = torch.Generator().manual_seed(1)
    mask = torch.arange(40) < 20
    group = torch.arange(40) % 2
    uneven = 0.7 + 0.6 * torch.rand(40, generator=generator, dtype=torch.float64)
    return {
        "a Python number": ({"sd": 1.0}, {"sd": 1.5}),
        "a mask with as many rows": ({"mask": mask}, {"mask": ~mask}),
        "an index": ({"group": group}, {"group": 1 - group}),
        "a branch": ({"group": None}, {"group": group}),
        "a scale that was one": ({"sd": torch.tensor(1.0)}, {"sd": torch.tensor(1.5)}),
        "scales that were equal": ({"sd": torch.full_like(uneven, 1.2)}, {"sd": uneven}),
    }


@pytest.mark.parametrize("name", changes())
def test_a_change_that_the_program_cannot_take_is_never_stale(log, name):
    before, after = changes()[name]
    x = torch.randn(40, 2)
    y = x[:, 0] + torch.arange(40) % 2 + 2 * (torch.arange(40) < 20) * x[:, 1]
    sampler = sampler_of(regression, precision=0.02)
    refitted = sampler.refit(sampler.run(x, y, **before), x, y, **after)
    assert_is_exact(refitted, x, y, **after)
    assert "Compiling" in log()


def test_a_broken_assumption_costs_one_compilation(log):
    x = torch.randn(40, 2)
    sampler = sampler_of(regression)
    result = sampler.run(x, x[:, 0], sd=torch.ones(40))
    for expected in (["Compiling"], [], []):
        sd = 0.9 + 0.2 * torch.rand(40)
        result = sampler.refit(result, x, x[:, 0], sd=sd)
        assert_is_exact(result, x, x[:, 0], sd=sd)
        assert log() == expected


def test_more_rows_keep_the_tuning(log):
    x = torch.randn(60, 2)
    y = torch.randn(60)
    sampler = sampler_of(regression)
    assert_is_exact(sampler.refit(sampler.run(x[:50], y[:50]), x, y), x, y)
    assert log() == ["Compiling"]


@pytest.mark.parametrize("way", ["in place", "rebound", "numpy", "float", "parameter"])
def test_data_in_a_closure_are_followed(way):
    state = {"y": Y.clone()}
    read = {
        "numpy": lambda: torch.from_numpy(state["y"].numpy().copy()),
        "float": lambda: torch.zeros(3) + float(state["y"].mean()),
        "parameter": lambda: pyro.param("y_value", Y.clone()),
    }.get(way, lambda: state["y"])
    sampler = sampler_of(lambda: normal_model(read()), precision=0.03)
    result = sampler.run()
    if way == "in place":
        state["y"] += 1
    else:
        state["y"] = Y + 1
        pyro.get_param_store()["y_value"] = Y + 1
    assert_near(sampler.refit(result), 2.25, "mu")


def test_a_large_tensor_that_is_written_to_is_followed():
    y = torch.zeros(70_000)
    sampler = sampler_of(normal_model)
    result = sampler.run(y)
    copy = y.clone()
    y += 0.01
    assert_near(sampler.refit(result, copy), 0.0, "mu")
    assert_near(sampler.refit(result, y), 0.01, "mu")


class Bowl(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.centre = torch.nn.Parameter(torch.zeros(2, dtype=torch.float32))

    def forward(self, point):
        return (point - self.centre).square().sum() / 2


@pytest.mark.parametrize("path", ["lanes", "traced", "Inductor"])
def test_modules_are_followed_even_as_converted_copies(log, monkeypatch, path):
    programs = stand_in_for_inductor(monkeypatch) if path == "Inductor" else None
    bowl, h = Bowl(), torch.nn.Linear(2, 1, dtype=torch.float32)
    jit_compile = {"traced": False, "Inductor": True}.get(path)
    kernel = CoupledMultinomialHMC(potential_fn=bowl, jit_compile=jit_compile)
    options = {"init": normal_init(2), "h": h, "dtype": torch.float64, "disable_progbar": True}
    sampler = UnbiasedMCMC(kernel, 128, seed=0, **options)
    result = sampler.run()
    for _ in range(3):
        with torch.no_grad():
            bowl.centre += 0.5
            h.bias += 1
        result = sampler.refit(result)
        assert_near(result, h(bowl.centre).detach())
    assert not log() and programs != []


def test_a_hierarchy_in_new_coordinates_takes_new_values(log):
    def model(y):
        tau = pyro.sample("tau", dist.LogNormal(-1.0, 1.0))
        with pyro.plate("groups", len(y)):
            pyro.sample("y", dist.Normal(pyro.sample("effect", dist.Normal(0.0, tau)), 1.0), obs=y)

    sampler = sampler_of(model, precision=0.05)
    result = sampler.run(torch.randn(8))
    assert result.settings.centring is not None
    y = torch.randn(8)
    grid = torch.linspace(-8, 5, 4001)
    marginal = dist.Normal(0.0, (1 + (2 * grid).exp()).sqrt()[:, None])
    weights = (marginal.log_prob(y).sum(1) - (grid + 1).square() / 2).softmax(0)
    refitted = sampler.refit(result, y)
    assert_near(refitted, weights @ grid.exp(), "tau")
    assert_near(refitted, weights @ (2 * grid).sigmoid() * y, "effect")
    assert not log()


def test_a_function_that_branches_on_the_point_is_traced_again():
    def model(upper):
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        pyro.deterministic("step", torch.tensor(upper if mu > 1 else 0.0))

    sampler = sampler_of(model, precision=0.05)
    assert_near(sampler.refit(sampler.run(1.0), 3.0), 3 * 0.158655, "step")


@pytest.mark.parametrize(
    ("sd", "shift"),
    [(1.0, 300.0), (0.02, 0.0), (30.0, 0.0)],
    ids=["far", "narrower", "wider"],
)
def test_it_tunes_again_when_the_posterior_has_changed_much(log, sd, shift):
    def model(y, sd):
        mu = pyro.sample("mu", dist.Normal(0.0, 1000.0))
        pyro.sample("y", dist.Normal(mu, sd), obs=y)

    sampler = sampler_of(model)
    result = sampler.run(torch.tensor(0.5), torch.tensor(1.1))
    refitted = sampler.refit(result, torch.tensor(0.5 + shift), torch.tensor(sd))
    assert_near(refitted, (0.5 + shift) / (1 + (sd / 1000) ** 2), "mu")
    assert refitted.effective_sample_size["mu"] > 50
    assert "Tuning" in log()


def test_small_steps_add_up_to_a_new_tuning(log):
    sampler = sampler_of(normal_model)
    result = sampler.run(Y)
    for step in range(1, 9):
        result = pickle.loads(pickle.dumps(sampler.refit(result, Y + 1.5 * step)))
        assert_near(result, 0.75 * (2 + 1.5 * step), "mu")
    assert log() == ["Tuning"]


def test_a_mode_that_the_new_data_raise_is_found(log):
    def potential(point):
        terms = torch.stack([-(point - 6).square().sum(), depth - (point + 6).square().sum()])
        return -terms.logsumexp(0)

    depth = torch.tensor(-40.0)
    sampler = sampler_of(potential_fn=potential, initial_params=torch.full((2,), 6.0))
    result = sampler.run()
    assert_near(result, 6.0)
    depth = torch.tensor(1.0)
    assert_near(sampler.refit(result), 6 - 12 * depth.sigmoid())
    assert log() == ["Tuning"]


@pytest.mark.parametrize("num_others", [0, 20])
@pytest.mark.parametrize("path", [(0, 2), (1, 2), (0, 3), (0, 0.5, 1, 1.5, 2)])
def test_a_mode_that_splits_in_two_is_tuned_again(path, num_others):
    def model(y):
        z = pyro.sample("z", dist.Normal(0.0, 1.0).expand([1 + num_others]).to_event(1))
        along = pyro.deterministic("along", z.sum() / len(z) ** 0.5)
        pyro.sample("y", dist.Normal(along**2, 0.5), obs=y)

    sampler = sampler_of(model)
    first, *later = (torch.tensor(float(y)) for y in path)
    result = sampler.run(first)
    for y in later:
        result = sampler.refit(result, y)
    assert_near(result, 0.0, "along")
    assert result.effective_sample_size["along"] > 25


def test_a_spike_that_the_new_data_reach_is_found():
    def model(y):
        is_slab = pyro.sample("is_slab", dist.Bernoulli(0.5))
        mu = pyro.sample("mu", dist.Normal(0.0, 0.001 + 2.999 * is_slab))
        pyro.sample("y", dist.Normal(mu, 1.0), obs=y)

    sampler = sampler_of(model, precision=0.05)
    y = torch.tensor(1.5)
    odds = dist.Normal(0.0, torch.tensor([1.0, 10.0]).sqrt()).log_prob(y).softmax(0)
    assert_near(sampler.refit(sampler.run(torch.tensor(7.0)), y), odds[1] * 0.9 * y, "mu")


@pytest.mark.parametrize("spread", [1.0, pytest.param(100.0, marks=pytest.mark.thorough)])
def test_intervals_cover_and_refits_are_independent(spread):
    sampler = sampler_of(normal_model)
    result = sampler.run(Y)
    scores = []
    for _ in range(100):
        y = Y + spread * torch.randn(3)
        refitted = sampler.refit(result, y)
        scores.append((refitted.mean["mu"] - y.sum() / 4) / refitted.stderr["mu"])
    scores = torch.stack(scores)
    assert z_score(scores, 0) < 4
    assert_are_standard(scores)


def test_the_stream_is_new_and_yet_reproducible():
    first, second = quick(), quick()
    result = first.run()
    refitted = first.refit(result)
    assert refitted.seed not in (result.seed, first.refit(refitted).seed)
    assert torch.equal(refitted.replicates, second.refit(second.run()).replicates)
    assert (refitted.k, refitted.m, refitted.lag) == (3, 12, 2)
    unseeded = quick(seed=None)
    assert unseeded.refit(result).seed != unseeded.refit(result).seed


def test_a_loaded_result_refits_and_a_refit_is_a_whole_result(tmp_path, log):
    sampler_of(normal_model).run(Y).save(tmp_path / "first.npz")
    sampler = sampler_of(normal_model, checkpoint_dir=tmp_path / "checkpoints")
    refitted = sampler.refit(Result.load(tmp_path / "first.npz"), Y + 1)
    refitted = sampler.refit(refitted, Y + 0.5)
    assert log() == ["Compiling"] and not (tmp_path / "checkpoints").exists()
    refitted.save(tmp_path / "second.npz")
    loaded = Result.load(tmp_path / "second.npz")
    extended = sampler_of(normal_model).extend(loaded, 64, Y + 0.5)
    assert extended.num_pairs == refitted.num_pairs + 64
    assert_near(sampler.predict(extended, Y + 0.5), 3.75, "twice")
    assert_near(sampler.refit(extended, Y), 1.5, "mu")
    with pytest.raises(ValueError, match="another run"):
        sampler_of(normal_model).extend(loaded, 64, Y)


@pytest.mark.filterwarnings("ignore::torch_coupled_hmc.ReliabilityWarning")
@pytest.mark.parametrize("version", [1, 3, 6, 7])
def test_a_file_of_an_earlier_format_refits_and_gives_gradients(version):
    name, model = {
        1: ("coin_v1", released.coin),
        3: ("two_levels_v3", released.two_levels),
        6: ("weak_groups_v6", released.weak_groups),
        7: ("shrunk_v7", released.shrunk),
    }[version]
    result = Result.load(Path(released.__file__).parent / "fixtures" / f"{name}.npz")
    sampler = sampler_of(model, precision=0.05)
    heads = released.HEADS.clone().requires_grad_()
    sampler.differentiable_loss(result, heads).backward()
    assert heads.grad.isfinite().all() and heads.grad.any()
    refitted, fresh = sampler.refit(result, 1 - heads), sampler.run(1 - heads)
    for site, mean in fresh.mean.items():
        error = fresh.stderr[site].hypot(refitted.stderr[site])
        assert ((refitted.mean[site] - mean).abs() <= 4.5 * error).all()


def test_another_precision_sizes_the_run_again():
    result = sampler_of(normal_model).run(Y)
    refitted = sampler_of(normal_model, precision=0.01).refit(result, Y + 0.3)
    assert refitted.stderr["mu"] < 1.5 * 0.01 * 0.5


def test_bad_input_is_explained_and_leaves_the_sampler_usable():
    sampler = sampler_of(regression)
    x = torch.randn(20, 2)
    result = sampler.run(x, x[:, 0])
    with pytest.raises(ValueError, match=r"observes NaN"):
        sampler.refit(result, x, x[:, 0] * torch.nan)
    with pytest.raises(ValueError, match=r"\(2,\).*\(3,\).*Call run"):
        sampler.refit(result, torch.randn(20, 3), x[:, 0])
    with pytest.raises(TypeError, match="refit takes a Result"):
        sampler.refit(x, x[:, 0])
    assert_is_exact(sampler.refit(result, x, x[:, 1]), x, x[:, 1])


@pytest.mark.filterwarnings("ignore::torch_coupled_hmc.SlowPathWarning")
def test_a_model_on_the_loop_path_refits():
    centre = torch.zeros(2)
    sampler = quick(fixed(lambda x: gaussian(x - centre) + 0 * x[0].item()), num_pairs=16)
    result = sampler.run()
    centre += 1
    assert_near(sampler.refit(result), 1.0)
    assert result.path == "loop"


def test_every_call_works_in_inference_mode():
    sampler = sampler_of(normal_model)
    with torch.inference_mode():
        result = sampler.refit(sampler.run(Y), Y)
        assert_near(sampler.predict(result, Y), 3.0, "twice")
        assert sampler.sensitivity(result, Y).mean["y"]["mu"] > 0.3
        assert torch.is_inference_mode_enabled()


def test_a_used_sampler_can_be_pickled_and_copied():
    sampler = quick(fixed(gaussian))
    result = sampler.refit(sampler.run())
    for twin in (pickle.loads(pickle.dumps(sampler)), copy.copy(sampler)):
        assert twin._kept is None
        assert_near(twin.refit(result), 0.0)

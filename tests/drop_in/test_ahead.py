"""With no hook, the kernel draws its samples ahead of Pyro's driver."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC
from pyro.infer.mcmc.api import StreamingMCMC
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel

from tests.compiler.test_auditing import plant  # noqa: F401
from tests.drop_in.test_drivers import Y, assert_right, run
from tests.helpers import fixed, gaussian, normal_model, z_score
from tests.internals import problem_of
from torch_coupled_hmc import CoupledMultinomialHMC, CoupledNUTS, Langevin, SlowPathWarning
from torch_coupled_hmc.drop_in import ahead, chain
from torch_coupled_hmc.drop_in.blocks import Blocks, plan_blocks
from torch_coupled_hmc.potentials.warp import Warp, WarpedDensity


@pytest.fixture
def plans(monkeypatch):
    made = []

    def watched(*arguments, **options):
        made.append(plan_blocks(*arguments, **options))
        return made[-1]

    monkeypatch.setattr(chain, "plan_blocks", watched)
    return made


def test_neither_draws_nor_warm_up_steps_call_the_model(plans):
    def counted(y):
        calls.append(1)
        normal_model(y)

    calls = []
    mcmc = run(CoupledMultinomialHMC(counted), Y, num_samples=4000, warmup_steps=4000)
    assert len(calls) < 600
    assert plans[0].num_chains == 31 and plans[0].burn_in < 50
    assert mcmc.get_samples()["mu"].shape == (4000,)
    assert_right(mcmc, {"mu": 1.5})


class Talkative(CoupledMultinomialHMC):
    def logging(self):
        return {}


class Subclassed(CoupledMultinomialHMC):
    def sample(self, params):
        return super().sample(params)


class Wrapper(MCMCKernel):
    def __init__(self, model):
        self.inner = CoupledMultinomialHMC(model)
        self.setup, self.transforms = self.inner.setup, {}

    initial_params = property(lambda self: self.inner.initial_params)

    def sample(self, params):
        return self.inner.sample(params)


@pytest.mark.parametrize(
    ("kernel", "hook"),
    [(CoupledNUTS, lambda *_: None), (Talkative, None), (Subclassed, None), (Wrapper, None)],
)
def test_no_step_is_taken_ahead_of_the_users_code(kernel, hook, plans):
    mcmc = run(kernel(normal_model), Y, num_samples=100, warmup_steps=2, hook_fn=hook)
    assert len(mcmc.get_samples()["mu"]) == 100 and not plans


@pytest.mark.parametrize(("num_samples", "is_ahead"), [(10, False), (100, True)])
def test_a_short_run_is_spared_the_preparations(num_samples, is_ahead, plans):
    kernel = CoupledMultinomialHMC(lambda: pyro.sample("x", dist.Gamma(0.4, 1.0)))
    run(kernel, num_samples=num_samples, warmup_steps=10)
    assert bool(plans) == is_ahead and kernel._settings.warp is None


def test_after_an_interruption_steps_by_hand_follow_the_data(monkeypatch):
    def interrupted(tally, *report):
        if tally.time == 50:
            monkeypatch.undo()
            raise KeyboardInterrupt
        count(tally, *report)

    y, count, kernel = Y.clone(), chain.Tally.count, CoupledMultinomialHMC(normal_model)
    monkeypatch.setattr(chain.Tally, "count", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(kernel, y)
    point = kernel.initial_params
    torch.testing.assert_close(kernel._potential_energy_last, kernel.potential_fn(point))
    y -= 10
    for _ in range(30):
        point = kernel.sample(point)
    assert abs(point["mu"] + 6) < 4 * 0.5


@pytest.mark.filterwarnings("error::torch_coupled_hmc.SlowPathWarning")
def test_a_kernel_without_adaptation_is_one_chain_with_its_whole_warm_up():
    """Steps of variance 2e-6 add up, so a block's edge or a skipped warm-up would show."""
    kernel = fixed(lambda x: 0 * x["x"].sum(), step_size=1e-3, num_steps=1, jit_compile=None)
    start = {"x": torch.zeros(500)}
    draws = run(kernel, num_samples=1000, warmup_steps=600, initial_params=start).get_samples()["x"]
    for_one_step = draws.diff(dim=0).square().mean()
    assert draws.diff(dim=0).square().mean(1).max() < 2 * for_one_step
    assert z_score(draws[0].square(), 601 * for_one_step) < 4


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ((4000, 1000, 5.0, 3, True), Blocks(31, 130, 15, True)),
        ((4000, 1000, 50.0, None, True), Blocks(15, 267, 150, True)),
        ((4000, 1000, 19.0, 1, True), Blocks(31, 130, 57, True, steps_per_draw=4)),
        ((10**6, 10, 5.0, 3, True), Blocks(63, 15874, 15, True)),
        ((250, 1000, 5.0, 3, True), Blocks(1, 250, 15, False)),
        ((1, 1000, 5.0, 3, True), Blocks(1, 1, 15, False)),
        ((4000, 1000, 5.0, 3, False), Blocks(1, 4000, 15, False)),
        ((4000, 1000, None, 3, True), Blocks(7, 572, 1000, False)),
        ((4000, 100, None, 3, True), Blocks(1, 4000, 100, False)),
    ],
)
def test_blocks_are_long_beside_the_time_to_mix(arguments, expected):
    assert plan_blocks(*arguments) == expected


def test_rounds_keep_the_memory_bounded(monkeypatch, plans):
    monkeypatch.setattr(chain, "_BYTES_AHEAD", 8 * 400)
    mcmc = run(CoupledMultinomialHMC(normal_model), Y, num_samples=3000, warmup_steps=200)
    assert (plans[0].num_chains, plans[0].length) == (3, 134)
    assert len(mcmc.get_samples()["mu"].unique()) > 2700
    assert mcmc.diagnostics()["companion met"]["chain 0"]
    assert_right(mcmc, {"mu": 1.5})
    streaming = StreamingMCMC(CoupledMultinomialHMC(normal_model), 900, 20, disable_progbar=True)
    streaming.run(Y)
    assert streaming.get_statistics(False)["mu"]["count"] == 900


def test_the_companion_may_meet_after_the_first_block(monkeypatch):
    monkeypatch.setattr(chain, "plan_blocks", lambda *_, **__: Blocks(63, 2, 5, True))
    kernel = CoupledMultinomialHMC(normal_model, num_steps=1, max_stepsize=0.3)
    told = run(kernel, Y + 20, num_samples=126).diagnostics()
    assert 2 < told["meeting time"]["chain 0"] < 126


@pytest.mark.parametrize("hook", [None, lambda *_: None], ids=["ahead", "step by step"])
def test_a_companion_comes_down_from_where_the_tuned_step_diverges(hook):
    def model(y):
        noise = pyro.sample("noise", dist.LogNormal(0.0, 5.0))
        level = pyro.sample("level", dist.Normal(0.0, 200.0))
        pyro.sample("y", dist.Normal(level, noise).expand(y.shape).to_event(1), obs=y)

    y = 90 + 20 * torch.randn(400)
    mcmc = run(CoupledMultinomialHMC(model), y, num_samples=200, warmup_steps=100, hook_fn=hook)
    assert mcmc.diagnostics()["companion met"]["chain 0"]


def test_a_draw_may_take_several_steps(monkeypatch):
    def correlation(steps_per_draw):
        plan = Blocks(7, 400, 30, True, steps_per_draw)
        monkeypatch.setattr(chain, "plan_blocks", lambda *_, **__: plan)
        kernel = CoupledMultinomialHMC(normal_model, num_steps=1, max_stepsize=0.25)
        mcmc = run(kernel, Y, num_samples=2800)
        assert_right(mcmc, {"mu": 1.5})
        return pyro.ops.stats.autocorrelation(mcmc.get_samples()["mu"])

    # The standard error of each is under 0.04.
    single, thinned = correlation(1), correlation(4)
    assert single[1] > 0.7 and abs(thinned[1] - single[4]) < 4 * 0.04


def test_only_an_unwatched_chain_is_warped():
    def model():
        pyro.sample("x", dist.Gamma(torch.full((3,), 0.4), 1.0).to_event(1))

    watched, unwatched = CoupledMultinomialHMC(model), CoupledMultinomialHMC(model)
    watched.setup(500)
    assert_right(run(unwatched, num_samples=2000, warmup_steps=500), {"x": 0.4})
    assert watched._settings.warp is None and unwatched._settings.warp is not None
    own = watched.potential_fn({"x": torch.ones(3)})
    torch.testing.assert_close(unwatched.potential_fn({"x": torch.ones(3)}), own)


def test_a_warped_density_gives_and_takes_samples():
    problem = problem_of(CoupledMultinomialHMC(skewed_hierarchy))
    warp = Warp(torch.tensor([0, 2]), *(0.5 + torch.rand(4, 2)))
    density, position = WarpedDensity(problem.density, warp), torch.randn(4)
    potential, sample = density.with_sample(position)
    torch.testing.assert_close(potential, density.potential(position))
    torch.testing.assert_close(sample, density.constrain(position))
    torch.testing.assert_close(density.from_sample(sample), position)


def test_divergences_are_those_of_the_draws_given_out(monkeypatch):
    def marking(self, *arguments):
        def step(state, pairing):
            state, info = inner(state, pairing)
            return state, info._replace(is_divergent=state.position[:, 0] > 2)

        transition, inner, auditor = prepare(self, *arguments)
        return transition, step, auditor

    prepare = ahead.RunAhead._prepare
    monkeypatch.setattr(ahead.RunAhead, "_prepare", marking)
    mcmc = run(CoupledMultinomialHMC(normal_model), Y, num_samples=800)
    expected = (mcmc.get_samples()["mu"] > 2).nonzero().flatten().tolist()
    assert expected and mcmc.diagnostics()["divergences"]["chain 0"] == expected


@pytest.mark.parametrize("num_outputs", [1, 2], ids=["sample", "potential"])
def test_a_fast_path_that_is_wrong_in_the_tail_gives_no_draws(plant, num_outputs):  # noqa: F811
    def draws():
        kernel = fixed(lambda x: gaussian(x["x"]))
        return run(kernel, num_samples=300, initial_params={"x": torch.zeros(2)}).get_samples()["x"]

    plant(num_outputs, 50.0)
    with pytest.warns(SlowPathWarning, match="done again"):
        assert 2 < draws()[:, 0].max() < 10


def skewed_hierarchy():
    scale = pyro.sample("scale", dist.Gamma(3.0, 3.0))
    pyro.sample("x", dist.Normal(torch.zeros(3), scale).to_event(1))


def sticky():
    pyro.sample("x", dist.Normal(torch.zeros(3), 1.0).to_event(1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options", "truth"),
    [
        (skewed_hierarchy, {}, {"scale": 1.0, "x": 0.0}),
        (sticky, {"num_steps": 2, "max_stepsize": 0.4}, {"x": 0.0}),
        (sticky, {"num_steps": 1, "max_stepsize": 0.2}, {"x": 0.0}),
        (sticky, {"num_steps": 1, "max_stepsize": 0.2, "meeting": Langevin(0.01)}, {"x": 0.0}),
    ],
    ids=["quick", "slow", "slower", "too slow for the pilot to measure"],
)
def test_n_eff_agrees_with_the_real_error_over_100_seeds(model, options, truth, plans):
    scores = []
    for seed in range(100):
        pyro.set_rng_seed(seed)
        mcmc = MCMC(CoupledMultinomialHMC(model, **options), 4000, 1000, disable_progbar=True)
        mcmc.run()
        draws, told = mcmc.get_samples(), mcmc.diagnostics()
        errors = {name: draws[name].std(0) / told[name]["n_eff"].sqrt() for name in truth}
        parts = [(draws[name].mean(0) - truth[name]) / errors[name] for name in truth]
        scores.append(torch.cat([part.flatten() for part in parts]))
    scores = torch.stack(scores)
    print(f"Errors are {scores.square().mean().sqrt():.2f} of what n_eff implies, with {plans[0]}")
    assert min(plan.num_chains for plan in plans) > 1
    assert z_score(scores, 0) < 4 and z_score(scores.square().mean(1), 1) < 4

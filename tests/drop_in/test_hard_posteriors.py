import pyro
import pytest
import torch

from tests.hard_models import clusters, funnel, two_modes
from tests.helpers import z_score
from tests.tuning.test_hard_posteriors import network
from torch_coupled_hmc import CoupledMultinomialHMC, ReliabilityWarning


def run(model, num_samples, warmup_steps, **options):
    kernel = CoupledMultinomialHMC(model)
    mcmc = pyro.infer.MCMC(kernel, num_samples, warmup_steps, **{"disable_progbar": True} | options)
    mcmc.run()
    return mcmc


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("build", "site"), [(funnel, "depth"), (two_modes, "x"), (lambda: clusters(2), "loc")]
)
def test_one_chain_has_the_right_mean(build, site):
    model, truth = build()
    mcmc = run(model, 1000, 50)
    assert z_score(mcmc.get_samples()[site].unflatten(0, (40, -1)).mean(1), truth[site]) < 4
    assert mcmc.diagnostics()["companion met"]["chain 0"]


def test_hooks_and_draws_are_in_the_models_own_coordinates():
    model, gaps = funnel()[0], []

    def hook(kernel, sample, *_):
        trace = pyro.poutine.trace(pyro.condition(model, sample)).get_trace()
        gaps.append(kernel.potential_fn(sample) + trace.log_prob_sum())

    samples = run(model, 200, 10, hook_fn=hook).get_samples()
    assert torch.stack(gaps).abs().max() < 1e-9
    assert (samples["x"] * (-samples["depth"][:, None] / 2).exp()).std() == pytest.approx(
        1, abs=0.1
    )


@pytest.mark.slow
def test_a_network_gives_its_draws_with_a_warning_and_the_pilot_follows_the_warm_up(capsys):
    def pilot_gradients(warmup_steps):
        kernel = CoupledMultinomialHMC(network)
        kernel.setup(warmup_steps)
        return kernel._chain._problem.num_gradients

    with pytest.warns(ReliabilityWarning, match="modes"):
        assert (
            len(run(network, 20, 10, disable_progbar=False).get_samples()["bias"].unique(dim=0))
            > 10
        )
        assert pilot_gradients(10) < pilot_gradients(1000)
    assert "Pilot" in capsys.readouterr().err

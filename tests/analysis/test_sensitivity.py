"""Power-scaling sensitivity, against derivatives of exact posterior means."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.helpers import assert_are_standard, normal_model, quick, z_score
from torch_coupled_hmc import CoupledMultinomialHMC, UnbiasedMCMC
from torch_coupled_hmc.analysis import sensitivity

Y = torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64)


def sampler_of(model, **options):
    options = {"precision": 0.05, "seed": 0, "disable_progbar": True} | options
    return UnbiasedMCMC(CoupledMultinomialHMC(model), **options)


def test_the_changes_are_right_and_their_errors_honest():
    # With powers a and b the mean is 6 b / (a + 3 b), and the standard deviation is 1 / 2.
    exact = torch.tensor([-0.75, 0.75])
    sampler = sampler_of(normal_model)
    result = sampler.run(Y)
    scores = []
    for _ in range(40):
        result = sampler.refit(result, Y)
        found = sampler.sensitivity(result, Y)
        assert list(found.mean) == ["mu", "y"]
        assert torch.allclose(found.mean["y"]["mu"], found.mean["y"]["twice"])
        parts = [[table[a]["mu"] for a in ("mu", "y")] for table in (found.mean, found.stderr)]
        means, errors = torch.tensor(parts)
        scores.append((means - exact) / errors)
    scores = torch.stack(scores)
    assert z_score(scores, 0) < 4
    assert_are_standard(scores)


def mixture(y):
    scale = pyro.sample("scale", dist.Gamma(3.0, 2.0))
    pyro.factor("pull", -scale)
    with pyro.plate("rows", len(y)):
        label = pyro.sample("label", dist.Bernoulli(0.3))
        pyro.sample("y", dist.Normal(2 * label * scale, scale), obs=y)


def test_discrete_sites_and_factors_are_scaled_inside_the_sum(monkeypatch):
    grid = torch.linspace(0.01, 12, 6000)
    labels = torch.tensor([0.0, 1.0])[:, None, None]
    powers = torch.ones(4, requires_grad=True)
    rows = powers[2] * dist.Bernoulli(0.3).log_prob(labels)
    rows = rows + powers[3] * dist.Normal(2 * labels * grid, grid).log_prob(Y[:, None])
    priors = powers[0] * dist.Gamma(3.0, 2.0).log_prob(grid) - powers[1] * grid
    weights = (priors + rows.logsumexp(0).sum(0)).softmax(0)
    mean = weights @ grid
    exact = torch.autograd.grad(mean, powers)[0] / (weights @ (grid - mean).square()).sqrt()

    monkeypatch.setattr(sensitivity, "_CHUNK_ELEMENTS", 2**14)
    sampler = sampler_of(mixture, precision=0.01, h=lambda point: point["scale"])
    found = sampler.sensitivity(sampler.run(Y), Y)
    assert list(found.mean) == ["scale", "pull", "label", "y"]
    for site, truth in zip(found.mean, exact):
        assert (found.mean[site] - truth).abs() < 4 * found.stderr[site] < 0.06


def test_it_prints_and_plots_the_largest_changes():
    def model():
        mu = pyro.sample("mu", dist.Normal(torch.zeros(3), 1.0).to_event(1))
        pyro.deterministic("constant", torch.tensor(2.0))
        pyro.sample("y", dist.Normal(mu[1], 1.0), obs=torch.tensor(6.0))

    sampler = sampler_of(model)
    found = sampler.sensitivity(sampler.run())
    assert found.mean["y"]["mu"].shape == (3,) and found.mean["y"]["constant"] == 0
    lines = str(found).splitlines()
    assert [line.split()[:2] for line in lines[1:6:4]] == [["mu", "mu[1]"], ["y", "mu[1]"]]
    assert "2 of 8" in found.table(max_rows=2) and "<table>" in found._repr_html_()
    bars = found.plot(max_rows=2).patches
    assert sorted(bar.get_width() for bar in bars) == pytest.approx([-2.12, 2.12], abs=0.4)


def test_a_potential_fn_has_no_sites():
    sampler = quick()
    with pytest.raises(TypeError, match="needs a Pyro model"):
        sampler.sensitivity(sampler.run())


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_gets_the_log_prior_of_each_latent_site():
    sampler = sampler_of(mixture)
    data = sampler.to_arviz(sampler.run(Y), Y)
    scale = torch.tensor(data.posterior["scale"].values)
    assert set(data.log_prior.data_vars) == {"scale", "label"}
    found = {name: torch.tensor(part.values) for name, part in data.log_prior.data_vars.items()}
    assert torch.allclose(found["scale"], dist.Gamma(3.0, 2.0).log_prob(scale))
    labels = torch.tensor([0.0, 1.0]).view(2, 1, 1, 1)
    priors = dist.Bernoulli(0.3).log_prob(labels)
    terms = priors + dist.Normal(2 * labels * scale[..., None], scale[..., None]).log_prob(Y)
    assert torch.allclose(found["label"], (terms.softmax(0) * priors).sum(0))
    assert data.log_prior["label"].dims[-1] == "rows"

"""These run on ArviZ 0.23 and 1.x alike."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from matplotlib import pyplot

from tests.analysis import regression
from tests.analysis.test_predict import SEEN, chain, fit, mixture, paths_and_chances
from tests.helpers import sampler
from torch_coupled_hmc import CoupledMultinomialHMC

arviz = pytest.importorskip("arviz")
pytestmark = pytest.mark.filterwarnings("error::torch_coupled_hmc.SlowPathWarning")
GROUPS = "posterior", "log_likelihood", "posterior_predictive", "observed_data", "sample_stats"


def elpd(data):
    found = arviz.loo(data)
    return float(found["elpd_loo"] if arviz.__version__.startswith("0.") else found.elpd)


def exact_elpd(x, y):
    others = ~torch.eye(len(y), dtype=torch.bool)
    return sum(regression.log_evidence(x, y) - regression.log_evidence(x[o], y[o]) for o in others)


def test_loo_compare_and_predictive_checks():
    x, y = regression.data()
    full, poor = (
        driver.to_arviz(result, each, y)
        for each in (x, x[:, :1])
        for driver, result in [fit(regression.model, each, y)]
    )
    assert all(len(full[group].data_vars) for group in GROUPS)
    assert (
        full["log_likelihood"]["y"].dims
        == full["posterior"]["fit"].dims
        == ("chain", "draw", "rows")
    )
    assert full["observed_data"]["y"].dims == ("rows",)
    assert abs(elpd(full) - exact_elpd(x, y)) < 0.3
    assert [*arviz.compare({"poor": poor, "full": full}).index] == ["full", "poor"]
    noise = full["posterior_predictive"]["y"].values - full["posterior"]["fit"].values
    assert abs(noise.std() - 0.5) < 4 * 0.5 / (2 * noise.size) ** 0.5
    if arviz.__version__.startswith("0."):
        arviz.plot_ppc(full, num_pp_samples=5)
    else:
        arviz.plot_ppc_dist(full, num_samples=5)
    pyplot.close("all")


@pytest.mark.parametrize("model", [mixture, chain])
def test_discrete_sites_are_summed_out_of_each_likelihood(model):
    driver, result = fit(model, SEEN)
    data = driver.to_arviz(result, SEEN)
    found = torch.cat(
        [
            torch.tensor(x.values).flatten(2) if x.ndim > 2 else torch.tensor(x.values)[..., None]
            for x in data["log_likelihood"].data_vars.values()
        ],
        2,
    )
    # The posterior mean of an inverse likelihood is the inverse of the leave-one-out density.
    evidence = [
        paths_and_chances(model is chain, SEEN.where(torch.arange(4) != n, torch.nan))[1].sum()
        for n in range(5)
    ]
    inverses = (-found).exp().mean(1)
    errors = inverses.mean(0) - torch.stack(evidence[:4]) / evidence[4]
    assert (errors.abs() < 4 * inverses.std(0) / len(inverses) ** 0.5).all()
    assert len(data["posterior_predictive"].data_vars) == (4 if model is chain else 1)


def test_events_are_split_and_masks_kept():
    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        law = dist.Normal(mu, 1.0).expand([2, 2]).to_event(1).mask(torch.tensor([True, False]))
        pyro.sample("y", law.to_event(1), obs=SEEN.view(2, 2))

    driver, result = fit(model, num_pairs=8, m=20)
    data = driver.to_arviz(result)
    mu, found = (
        torch.tensor(data["posterior"]["mu"].values),
        torch.tensor(data["log_likelihood"]["y"].values),
    )
    torch.testing.assert_close(found[:, :, 0], dist.Normal(mu[..., None], 1.0).log_prob(SEEN[:2]))
    assert not found[:, :, 1].any()
    joint = dist.Normal(0.0, 1.0).log_prob(mu) + found.sum((2, 3))
    torch.testing.assert_close(torch.tensor(data["sample_stats"]["lp"].values), joint)


def test_draws_are_thinned_to_the_budget():
    x, y = regression.data(500)
    _, result = fit(regression.model, x, y, k=10, m=89)
    driver = sampler(CoupledMultinomialHMC(regression.model), max_draw_bytes=2**24)
    data = driver.to_arviz(result, x, y)
    assert 2**23 < sum(data[group].nbytes for group in GROUPS[:3]) <= 2**24


def test_the_drop_in_has_a_route_too():
    x, y = regression.data()
    kernel = CoupledMultinomialHMC(regression.model)
    mcmc = pyro.infer.MCMC(kernel, num_samples=1000, warmup_steps=20, disable_progbar=True)
    mcmc.run(x, y)
    data = kernel.to_arviz(mcmc, x, y)
    assert data["sample_stats"]["diverging"].shape == (1, 1000)
    assert abs(elpd(data) - exact_elpd(x, y)) < 0.6

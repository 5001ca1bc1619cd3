import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.hard_models import centred_schools, two_modes
from tests.helpers import assert_near, gaussian, normal_init, normal_model, sampler
from tests.tuning.pilots import geometry_of, pilot_of
from torch_coupled_hmc import CoupledMultinomialHMC
from torch_coupled_hmc.potentials.layout import Layout
from torch_coupled_hmc.tuning.first_guess import guess_settings
from torch_coupled_hmc.tuning.records import EstimateGoal, Goal
from torch_coupled_hmc.tuning.run_length import Meetings, run_length_for
from torch_coupled_hmc.tuning.steps_needed import measure_afresh
from torch_coupled_hmc.tuning.taming import taming_for

pytestmark = pytest.mark.filterwarnings("ignore::torch_coupled_hmc.ReliabilityWarning")
Y = torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64)


def precision_of(result):
    def flat(sites):
        return torch.cat([sites[name].flatten() for name in result.mean])

    powers = result.expectation(
        lambda x: torch.stack([(flat(x) - flat(result.mean)) ** n for n in (2, 4)])
    )
    of_squares = powers.stderr[0] / (powers.mean[1] - powers.mean[0] ** 2).sqrt()
    return float(max(of_squares.max(), (flat(result.stderr) / flat(result.variance).sqrt()).max()))


@pytest.mark.parametrize("given", [{}, {"num_pairs": 48}, {"m": 20}])
@pytest.mark.parametrize("precision", [0.025, 0.01])
def test_it_is_met_with_whatever_is_left_to_choose(precision, given):
    options = {"num_pairs": None, "precision": precision} | given
    result = sampler(CoupledMultinomialHMC(normal_model), **options).run(Y)
    assert {name: getattr(result, name) for name in given} == given
    assert 1 / 1.3 < precision_of(result) / precision < 1.3
    assert_near(result, 1.5, "mu")


@pytest.mark.parametrize("options", [{"precision": 0.1}, {"precision": 0.05, "num_pairs": 200}])
def test_chains_are_long_enough_for_arviz(options):
    arviz = pytest.importorskip("arviz")
    driver = sampler(CoupledMultinomialHMC(normal_model), **{"num_pairs": None} | options)
    result = driver.run(Y)
    data = driver.to_arviz(result, Y)
    assert arviz.ess(data)["mu"] > 100
    assert arviz.rhat(data)["mu"] < 1.05
    assert arviz.loo(data).se > 0
    assert result.num_gradients < 25_000 and result.num_pilot_gradients < 50_000


def test_a_tight_budget_leaves_chains_long_enough_for_arviz():
    k, m, _ = run_length_for(Meetings(Y, (1.0, 0.1)), 1, None, None, None)
    assert m - k + 1 >= 8


@pytest.mark.slow
@pytest.mark.parametrize(("build", "site"), [(centred_schools, "centre"), (two_modes, "x")])
def test_it_is_met_for_nine_seeds_in_ten_and_intervals_cover(build, site):
    (model, truth), met, covered = build(), [], []
    for seed in range(100):
        result = sampler(CoupledMultinomialHMC(model), None, precision=0.03, seed=seed).run()
        met.append(1 / 1.3 < precision_of(result) / 0.03 < 1.3)
        covered.append((result.mean[site] - truth[site]).abs() < 1.98 * result.stderr[site])
    print("met", sum(met), "covered", torch.stack(covered).double().mean())
    assert sum(met) >= 90
    assert 0.9 <= torch.stack(covered).double().mean() <= 0.99


def test_a_resumed_run_keeps_its_size(tmp_path):
    def run(precision):
        kernel, options = CoupledMultinomialHMC(potential_fn=gaussian), {"init": normal_init(3)}
        return sampler(kernel, None, precision=precision, checkpoint_dir=tmp_path, **options).run()

    assert torch.equal(run(0.05).replicates, run(0.05).replicates)
    with pytest.raises(ValueError, match="its precision differs"):
        run(0.04)


def test_without_it_there_are_256_pairs():
    assert sampler(CoupledMultinomialHMC(normal_model), None, m=3).run(Y).num_pairs == 256


@pytest.mark.parametrize(
    ("options", "complaint"),
    [({"precision": 0}, "between 0 and 1"), ({"precision": 0.1, "m": 9}, "Leave one out")],
)
def test_bad_requests(options, complaint):
    with pytest.raises(ValueError, match=complaint):
        sampler(CoupledMultinomialHMC(normal_model), **options)


def test_a_site_with_no_variance_is_sized_by_a_stand_in():
    def model():
        pyro.sample("x", dist.HalfCauchy(1.0).expand([30]).to_event(1))

    pilot = pilot_of(CoupledMultinomialHMC(model), Goal(estimate=EstimateGoal(precision=0.05)))
    settings = guess_settings(pilot, geometry_of(pilot)).settings
    needed = measure_afresh(pilot, settings, 128, max_length=64).steps_needed()
    assert needed.per_draw < 5
    # The real site is still as skewed as ever.
    assert needed.is_irregular and needed.for_normality > 50_000


def test_only_heavy_tailed_sites_get_stand_ins():
    sites = {"light": torch.randn(256, 5).exp().log1p(), "heavy": torch.randn(256, 5).reciprocal()}
    layout = Layout.of(sites, batch_dims=1)
    values = torch.cat(list(sites.values()), 1)
    tamed = taming_for(values, layout)(values)
    assert torch.equal(tamed[:, :5], values[:, :5])
    assert torch.equal(tamed.argsort(0), values.argsort(0)) and tamed.abs().max() < 12
    assert taming_for(values[:, :5], Layout.of(sites["light"], batch_dims=1)) is None

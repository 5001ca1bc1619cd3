import math

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.hard_models import clusters, modes, signed_units
from tests.helpers import assert_near, gaussian, normal_init, sampler
from tests.internals import problem_of
from tests.switching_models import switch
from tests.tuning.pilots import pilot_for, pilot_of
from torch_coupled_hmc import CoupledMultinomialHMC, ReliabilityWarning
from torch_coupled_hmc.dynamics.metric import DiagonalMetric, UnitMetric
from torch_coupled_hmc.tuning import thresholds
from torch_coupled_hmc.tuning.chains.basins import are_parted, basins_of
from torch_coupled_hmc.tuning.geometry import measure_geometry
from torch_coupled_hmc.tuning.modes import fitting
from torch_coupled_hmc.tuning.modes.stage import ModeSearch, search_modes
from torch_coupled_hmc.tuning.modes.unseen_scales import scale_with_unseen_mass
from torch_coupled_hmc.tuning.warmup.stage import warm_up

CENTRES = torch.tensor([[0.0, 0.0], [12.0, 0.0], [-3.0, 14.0]], dtype=torch.float64)
WEIGHTS = [0.6, 0.3, 0.1]


def three_modes(**keywords):
    """The chains all start in the first."""
    model, _ = modes(WEIGHTS, CENTRES, [1.0, 0.5, 1.5])
    return pilot_of(CoupledMultinomialHMC(model, **keywords), init=normal_init(2, scale=0.5))


def searched(pilot):
    return search_modes(pilot, warm_up(pilot))


def test_one_mode_gets_no_landscape():
    found = searched(pilot_for(gaussian, 4))
    assert found.landscape is None and found.unreached is None


def test_modes_that_no_chain_is_in_are_found_and_weighed():
    pilot = three_modes()
    landscape = searched(pilot).landscape
    torch.testing.assert_close(landscape.jump.mixture.means, CENTRES, atol=0.02, rtol=0)
    generator = torch.Generator().manual_seed(0)
    potential = pilot.problem.potential
    masses = torch.stack(
        [fitting.log_masses(potential, landscape.modes, generator)[:, 0].exp() for _ in range(16)]
    )
    assert ((masses.mean(0) - torch.tensor(WEIGHTS)).abs() < 4 * masses.std(0) / 4).all()


def test_without_jumps_another_mode_is_only_reported():
    found = searched(three_modes(mode_jumps=False))
    assert found.landscape is None
    assert torch.cdist(found.unreached.centres(), CENTRES[1:]).amin(1).max() < 4


def test_a_hopeless_warm_up_is_not_searched():
    pilot = three_modes()
    warm = warm_up(pilot)._replace(improper_coordinate=0)
    spent = pilot.problem.num_gradients
    assert search_modes(pilot, warm).landscape is None and pilot.problem.num_gradients == spent


def test_exchangeable_labels_become_one_mode_and_a_relabelling():
    jump = searched(pilot_of(CoupledMultinomialHMC(clusters(3)[0]))).landscape.jump
    assert (jump.num_modes, jump.relabelling.num_labels) == (1, 3)
    assert set(jump.exchangeable) == {"loc", "shares"}


def test_a_spike_is_found_through_its_label_and_bounds_the_step_size():
    landscape = searched(pilot_of(CoupledMultinomialHMC(switch([1e-4, 2.0])[0]))).landscape
    widths = sorted(float(mode.metric.inverse_mass_matrix().sqrt()) for mode in landscape.modes)
    assert widths == pytest.approx([1e-4, 0.8**0.5], rel=0.02)
    scale = float(landscape.metric.inverse_mass_matrix().sqrt())
    assert landscape.max_step_size * scale < 2 * 1e-4  # the limit of leapfrog in the spike


@pytest.mark.parametrize("excess", [-0.5, 0.5])
def test_only_a_high_barrier_parts_two_points(excess):
    height = thresholds.BARRIER + excess
    potential = pilot_for(lambda x: height * (x.square() - 1).square().sum(), 1).problem.potential
    wells = torch.tensor([[-1.0], [1.0]])
    assert are_parted(potential, wells[:1], wells[1:]).item() == (excess > 0)
    assert basins_of(potential, wells, UnitMetric()).max() == (excess > 0)


@pytest.mark.parametrize("count", [2, 3])
def test_units_that_change_sign_are_one_mode_with_the_exact_means_and_evidence(count):
    model, truth = signed_units(count)
    driver = sampler(CoupledMultinomialHMC(model))
    result = driver.run()
    jump = result.settings.jump
    assert jump.num_modes == 1 and jump.relabelling.is_odd.all()
    assert "can be exchanged and change sign" in result.summary()
    for site, value in truth.items():
        assert_near(result, value, site)
    # Each of the signed orders is a normalised Gaussian.
    evidence = driver.log_evidence(result)
    expected = torch.tensor({2: 8.0, 3: 48.0}[count]).log()
    assert abs(evidence.value - expected) < 4 * evidence.stderr


@pytest.mark.parametrize("has_a_mode", [False, True])
def test_in_a_high_dimension_chains_slide_down_a_tail_but_stay_in_a_mode(has_a_mode):
    seen = 2**0.5 * torch.special.ndtri(torch.linspace(0.005, 0.995, 99))

    def potential(point):
        """A non-centred hierarchy. The logarithm of its scale is near 0, with a long left tail."""
        log_scale, noise = point[0], point[1:]
        prior = gaussian(log_scale.exp()) - log_scale
        if has_a_mode:
            prior = -torch.logaddexp(-prior, 20 - gaussian(log_scale + 15))
        return prior + gaussian(noise) + gaussian(seen - log_scale.exp() * noise)

    pilot = pilot_for(potential, 100)
    scales = torch.ones(100).index_fill(0, torch.tensor(0), 0.03)
    found = torch.randn(1, 100).index_fill(1, torch.tensor(0), -15)
    mode = fitting.settle(
        pilot.problem.potential, DiagonalMetric(scales), found, None, pilot.generator
    )
    assert abs(mode.points[:, 0].median() - (-15 if has_a_mode else 0)) < 0.5


def tight_horseshoe(is_centred, overall, seen):
    def model():
        with pyro.plate("rows", len(seen)):
            scale = overall * pyro.sample("local", dist.HalfCauchy(1.0))
            z = pyro.sample("z", dist.Normal(0.0, scale if is_centred else 1.0))
            pyro.sample("seen", dist.Normal(z if is_centred else z * scale, 1.0), obs=seen)

    return problem_of(CoupledMultinomialHMC(model))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("is_centred", [False, True])
@pytest.mark.parametrize(
    ("overall", "seen", "num_far", "expected"),
    [
        (1e-5, 6.0, 0, 2),  # the far mode holds 93% of the mass
        (1e-5, 6.0, 128, 2),  # and the near one 7%
        (1e-5, 6.0, 64, None),
        (1e-5, 3.0, 0, None),
        (1e-5, 10.0, 128, None),
        (0.3, 3.0, 0, None),  # there is no barrier
    ],
)
def test_a_local_scale_is_doubted_if_draws_miss_a_likely_mode_of_it(
    dtype, is_centred, overall, seen, num_far, expected
):
    torch.set_default_dtype(dtype)
    problem = tight_horseshoe(is_centred, overall, torch.tensor([0, 1, seen, -1, 0.5, 2]))
    log_locals, noise = torch.randn(2, 128, 6)
    log_locals[0] = 0
    log_locals[:num_far, 2] += math.log(seen / overall)
    z = noise * overall * log_locals.exp() if is_centred else noise
    draws = torch.cat([log_locals, z], 1)
    for max_scales in (256, 4):
        assert scale_with_unseen_mass(problem, draws, max_scales) == expected


def test_a_run_warns_of_such_a_scale():
    recipe = tight_horseshoe(False, 1e-5, torch.tensor([0, 0, 6.0])).recipe
    pilot = pilot_of(CoupledMultinomialHMC(recipe.model))
    with pytest.warns(ReliabilityWarning, match=r"local\[2\] has another likely mode"):
        assert measure_geometry(pilot, ModeSearch(warm_up(pilot))).doubts

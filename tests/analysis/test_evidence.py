import math

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.analysis import regression
from tests.analysis.test_predict import SEEN, chain, paths_and_chances
from tests.hard_models import centred_schools, schools_by_spread, two_modes
from tests.helpers import fixed, gaussian, normal_init, quick, sampler
from torch_coupled_hmc import CoupledMultinomialHMC, ReliabilityWarning
from torch_coupled_hmc.analysis import evidence

pytestmark = pytest.mark.filterwarnings("ignore:(A few pairs|.*divergent)")


def wide_regression():
    data = regression.data(60, 40)
    return regression.model, data, regression.log_evidence(*data)


def counts():
    weights, seen = torch.tensor([0.5, 1, 2, 3]), torch.tensor([0.0, 7, 3, 10])

    def model():
        pyro.sample(
            "seen", dist.Multinomial(20, pyro.sample("shares", dist.Dirichlet(weights))), obs=seen
        )

    return model, (), dist.DirichletMultinomial(weights, 20).log_prob(seen)


def stated_by_a_factor():
    law = pyro.poutine.trace(two_modes()[0]).get_trace().nodes["x"]["fn"]

    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(5), 1.0).to_event(1).mask(False))
        pyro.factor("density", law.log_prob(x) + 3)

    return model, (), 3.0


def three_labels():
    seen = torch.tensor([-6.0, 0, 6])

    def model():
        loc = pyro.sample("loc", dist.Normal(torch.zeros(3), 5.0).to_event(1))
        with pyro.plate("rows", 3):
            pyro.sample(
                "seen",
                dist.Normal(loc[pyro.sample("label", dist.Categorical(torch.ones(3)))], 0.3),
                obs=seen,
            )

    return model, (), dist.Normal(0.0, 25.09**0.5).log_prob(seen).sum() + math.log(6 / 27)


def nearly_equal_labels():
    """In float32 the large potential hides that one order has e**0.24 times the other's mass."""
    seen, count = torch.tensor([-7.0, -5.0, 5.0, 7.0]).float(), 5000

    def model():
        prior = dist.Normal(torch.tensor([-1.0, 1.0]).float(), 10.0).to_event(1)
        parts = dist.Normal(pyro.sample("mu", prior), 1.0)
        law = dist.MixtureSameFamily(dist.Categorical(torch.ones(2).float()), parts)
        with pyro.plate("values", 4), pyro.poutine.scale(scale=count):
            pyro.sample("seen", law, obs=seen)

    peak = -4 * count * (math.log(2) + (1 + math.log(2 * math.pi)) / 2) + math.log(math.pi / count)
    orders = 2 * dist.Normal(0.0, 10.0).log_prob(torch.tensor([5.0, 7.0]))
    return model, (), float(peak + orders.logsumexp(0))


def missing_flag():
    """The third row is as likely under either flag, and the fourth is masked with its flag."""
    flags, seen = torch.tensor([1.0, 0, 0, 0]), torch.tensor([2.0, 0, 1, -99])

    def model():
        chance = pyro.sample("chance", dist.Beta(1.0, 1.0))
        with pyro.plate("rows", 4), pyro.poutine.mask(mask=seen > -99):
            flag = pyro.sample("flag", dist.Bernoulli(chance), obs=flags, obs_mask=seen != 1)
            pyro.sample("seen", dist.Normal(2 * flag, 1.0), obs=seen)

    return model, (), math.log(1 / 6) - 1.5 * math.log(2 * math.pi) - 0.5


CASES = {
    "regression": wide_regression,
    "counts": counts,
    "centred hierarchy": lambda: (centred_schools()[0], (), schools_by_spread()[1].logsumexp(0)),
    "two modes": stated_by_a_factor,
    "three labels": three_labels,
    "hidden states": lambda: (chain, (SEEN,), paths_and_chances(True)[1].sum().log()),
    "nearly equal labels": nearly_equal_labels,
    "missing flag": missing_flag,
}


def error_and_stderr(model, args, exact, **options):
    driver = sampler(CoupledMultinomialHMC(model), **options)
    found = driver.log_evidence(driver.run(*args), *args)
    rounding = torch.finfo(found.value.dtype).eps * found.value.abs()
    return abs(found.value.double() - exact), found.stderr.hypot(rounding)


@pytest.mark.filterwarnings("error:The bridge")
@pytest.mark.parametrize("name", CASES)
def test_it_is_near_the_exact_value(name):
    error, stderr = error_and_stderr(*CASES[name]())
    assert error < 4 * stderr and stderr < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("name", [*CASES][:4])
def test_its_intervals_cover(name):
    case = CASES[name]()
    found = [error_and_stderr(*case, seed=seed, num_pairs=64, m=40) for seed in range(100)]
    covered = sum(error < 1.97 * stderr for error, stderr in found)
    print("covered", covered, "largest stderr", max(stderr for _, stderr in found))
    assert 90 <= covered <= 99


def test_a_potential_has_the_mass_of_its_density():
    found = quick(fixed(gaussian)).log_evidence(quick().run())
    assert abs(found.value - math.log(2 * math.pi)) < 4 * found.stderr


class Flat(dist.Normal):
    def log_prob(self, value):
        return 0 * value


def shifted(law):
    return dist.TransformedDistribution(law, dist.transforms.AffineTransform(1.0, 1.0))


@pytest.mark.parametrize(
    ("law", "flaw"),
    [
        (dist.Normal(0.0, 1.0).mask(False), "masked"),
        (dist.ImproperUniform(dist.constraints.real, (), ()), "improper"),
        (shifted(dist.ImproperUniform(dist.constraints.real, (), ())), "improper"),
        (shifted(dist.Normal(0.0, 1.0).mask(False)), "masked"),
        (Flat(0.0, 1.0), "improper"),
    ],
)
def test_a_prior_without_mass_one_is_named(law, flaw):
    def model():
        mu = pyro.sample("mu", law)
        pyro.factor("pull", -(mu**2))
        pyro.sample("y", dist.Normal(mu, 1.0), obs=torch.tensor(1.0))

    driver = quick(CoupledMultinomialHMC(model), init=normal_init(1))
    with pytest.raises(ValueError, match=f"site 'mu' is {flaw}"):
        driver.log_evidence(driver.run())


def test_too_little_overlap_is_reported(monkeypatch):
    fit = evidence._Bridge._fit
    monkeypatch.setattr(
        evidence._Bridge, "_fit", lambda *args: (x := fit(*args))._replace(means=x.means + 30)
    )
    with pytest.warns(ReliabilityWarning, match="too little overlap"):
        quick().log_evidence(quick().run())

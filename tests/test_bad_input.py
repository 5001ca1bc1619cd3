import math
import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.helpers import fixed, gaussian, normal_init, normal_model, quick, sampler
from torch_coupled_hmc import (
    ChainsDidNotMeet,
    CoupledMetropolisHMC,
    CoupledMultinomialHMC,
    CoupledNUTS,
    ReliabilityWarning,
)


@pytest.mark.parametrize(
    ("potential", "message"),
    [
        (lambda x: x.square(), "must return a scalar"),
        (lambda x: x.sum().item(), "no gradient"),
        (lambda x: x.sum() * math.nan, "not finite at any start"),
        (lambda x: gaussian(x.detach()), "no gradient"),
        (lambda x: gaussian(x + torch.randn(2)), "is random"),
        (lambda x: gaussian(torch.nn.functional.dropout(x)), "is random"),
        (lambda x: x @ torch.ones(3), "shape"),
    ],
)
def test_bad_potentials(potential, message):
    with pytest.raises((ValueError, TypeError), match=message):
        quick(fixed(potential)).run()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step_size": 0}, "step_size must be a positive"),
        ({"step_size": math.nan}, "step_size must be a positive"),
        ({"num_steps": 2.5}, "num_steps must be an integer"),
        ({"coupling": "best"}, "Unknown coupling 'best'. Choose one of 'maximal'"),
        ({"momentum": "own"}, "Unknown momentum"),
        ({"meeting": "soon"}, "Unknown meeting"),
        ({"stepsize": 1}, "stepsize"),
        ({"model": normal_model}, "exactly one"),
        ({"target_accept_prob": 1}, "target_accept_prob"),
        ({"inverse_mass_matrix": torch.ones(2, 2)}, "positive definite"),
        ({"inverse_mass_matrix": torch.ones(3)}, "dimension 3"),
        ({"kernel": CoupledMetropolisHMC, "coupling": "w2"}, "takes no coupling"),
        ({"kernel": CoupledNUTS, "num_steps": 3}, "takes no num_steps"),
    ],
)
def test_bad_kernel_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        quick(fixed(gaussian, **options)).run()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 5, "m": 4}, "k must not exceed m"),
        ({"lag": 0}, "lag must be an integer of at least 1"),
        ({"num_pairs": 1}, "at least 2"),
        ({"init": None}, "initial_params"),
        ({"init": torch.zeros(2)}, "init must be a distribution"),
        ({"init": lambda n: torch.zeros(2)}, "first dimension"),
        ({"init": lambda n: torch.zeros(n, 2, device="meta"), "device": "cpu"}, "device meta"),
        ({"initial_params": torch.zeros(3)}, "init gives points of shape"),
        ({"dtype": torch.int64}, "dtype must be"),
        ({"device": "abacus"}, "device 'abacus'"),
        ({"h": lambda x: "text"}, "h must return"),
        ({"estimator": "best"}, "Unknown estimator"),
        ({"executor": 4}, "executor must be"),
        ({"num_pairs": 10**13}, "need .* TiB"),
        ({"max_shard_bytes": 100}, "One pair.*needs .* KiB"),
    ],
)
def test_bad_driver_options(options, message):
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        quick(**options).run()


def observing(distribution, value, **plate):
    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 2, **plate) as rows:
            pyro.sample("culprit", distribution(mu), obs=torch.tensor(value)[rows])

    return model


def with_latent(distribution):
    def model():
        pyro.sample("mu", dist.Normal(0.0, 1.0))
        pyro.sample("culprit", distribution)

    return model


def one_branch_only():
    if pyro.sample("mu", dist.Normal(0.0, 1.0)) > 0:
        pyro.sample("culprit", dist.Normal(0.0, 1.0))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (
            observing(lambda mu: dist.Normal(mu, 1), [1.0, 2.0], subsample_size=1),
            "'rows' subsamples",
        ),
        (observing(lambda mu: dist.Normal(mu, 1), [1.0, math.nan]), "'culprit' observes NaN"),
        (
            observing(lambda mu: dist.Poisson(mu.exp()), [1.0, -2.0]),
            "'culprit' observes data outside",
        ),
        (with_latent(dist.Poisson(3.0)), "'culprit' is discrete"),
        (lambda: pyro.sample("culprit", dist.Bernoulli(0.5)), "no continuous latent.*culprit"),
        (one_branch_only, "'culprit' appears in some"),
    ],
)
def test_models_that_cannot_work_are_refused_by_site(model, message):
    with pytest.raises(ValueError, match=message):
        sampler(CoupledMultinomialHMC(model)).run()


def test_unmet_pairs_are_neither_dropped_nor_averaged():
    with pytest.raises(ChainsDidNotMeet, match=r"of 64 pairs.*Raise max_steps") as caught:
        quick(max_steps=3).run()
    error = pickle.loads(pickle.dumps(caught.value))
    is_met = error.meeting_times.isfinite()
    assert 0 < is_met.sum() < 64
    assert error.meeting_times[is_met].max() == 2 + 3
    assert torch.equal(error.replicates.isfinite().all(1), is_met)
    assert error.settings.step_size == 0.4
    assert error.num_gradients > 0


def test_unmet_pairs_have_infinite_meeting_times():
    kernel = fixed(gaussian, step_size=1e-4)
    times = sampler(kernel, 5, init=normal_init(2), max_steps=3).meeting_times()
    assert times.tolist() == [math.inf] * 5
    with pytest.raises(ChainsDidNotMeet, match="5 of 5 pairs"):
        quick(kernel, 5, k=9, max_steps=3).run()
    with pytest.raises(ChainsDidNotMeet, match="pilot pairs"):
        sampler(kernel, init=normal_init(2), max_steps=3).run()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": fixed(lambda x: gaussian(x) + (2 - x[0]).sqrt())}, "divergent"),
        ({"h": torch.log}, "not finite"),
        ({"h": lambda x: (3 * x.square()).exp(), "num_pairs": 256}, "few pairs"),
    ],
)
def test_doubtful_results_warn(options, message):
    with pytest.warns(ReliabilityWarning) as caught:
        result = quick(**options).run()
    assert any(message in str(warning.message) for warning in caught)
    assert message in " ".join(result.summary().split())

"""The generator is repeatable, and writes every construct that it is meant to test."""

import collections

import pytest
import torch

from . import vocabulary
from .generator import NUM_MODELS, STRUCTURES, generate

# Enough that a feature also meets the calls that are made on only a fraction of the models.
MIN_OCCURRENCES = 4
TABLES = [
    STRUCTURES,
    vocabulary.LOCATION_PRIORS,
    vocabulary.IMPROPER_PRIORS,
    vocabulary.NOISE_PRIORS,
    vocabulary.DEPENDENT_PRIORS,
    vocabulary.LIKELIHOODS,
]
# What each of the other features must leave in the source.
EVIDENCE = {
    "float32": "set_default_dtype(torch.float32)",
    "float64": "set_default_dtype(torch.float64)",
    "float64_dates": "np.array",
    "plate": 'pyro.plate("rows"',
    "nested_plates": "dim=-2",
    "to_event": ".to_event(1), obs=",
    "broadcast": "\n    loc = ",
    "scalar_distribution": "loc = alpha\n",
    "mask_method": ".mask(seen",
    "mask_handler": "poutine.mask(",
    "masked_discrete": "dim=-1), poutine.mask(",
    "ragged_mask": "seen=torch.tensor([[",
    "junk_under_mask": "seen=",
    "continuous_obs_mask": "obs=value, obs_mask=seen",
    "discrete_obs_mask": "Bernoulli(logits=loc), obs=value, obs_mask=seen",
    "scalar_scale": "poutine.scale(",
    "row_scale": "poutine.scale(scale=weight",
    "scaled_discrete": "), poutine.scale(scale=weight)",
    "scaled_prior": "poutine.scale(scale=2.0):\n        alpha",
    "factor": "pyro.factor(",
    "global_deterministic": '"derived"',
    "row_deterministic": '"signal',
    "vector_latent": '"coefficients"',
    "categorical": "dist.Categorical(",
    "global_and_row_discrete": '"switch"',
    "second_observation": '"marker"',
    "chain": "pyro.markov(",
    "forecast": "t >= len(y)",
    "new_observations": "y=torch.tensor(",
    "positive_residual": " - loc",
}


@pytest.fixture(scope="module")
def programs():
    return [generate(seed) for seed in range(NUM_MODELS)]


def test_every_feature_occurs(programs):
    counts = collections.Counter(name for program in programs for name in program.features)
    names = [*EVIDENCE, *(name for table in TABLES for name in table)]
    assert not {name: counts[name] for name in names if counts[name] < MIN_OCCURRENCES}


def test_a_feature_shows_in_the_source(programs):
    for program in programs:
        for name in program.features & EVIDENCE.keys():
            assert EVIDENCE[name] in program.source, (program.seed, name)


def test_junk_lies_under_the_mask_and_nowhere_else(programs):
    for program in programs:
        if "junk_under_mask" in program.features:
            arguments = program.load()[1]
            run, tidy = arguments["run"], arguments["tidy"]
            assert torch.equal(run["y"] == tidy["y"], run["seen"].expand(run["y"].shape))


def test_a_seed_fixes_the_program(programs):
    assert generate(7) == programs[7]
    assert len({program.source for program in programs}) == len(programs)


def test_the_source_runs_as_a_script(programs):
    for program in programs[:50]:
        namespace = {}
        exec(program.source, namespace)
        assert namespace["arguments"]["run"]["y"].dtype == program.dtype

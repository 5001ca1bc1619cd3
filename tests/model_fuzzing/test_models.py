"""The library against the oracle, on generated models."""

import pytest

from .generator import NUM_MODELS, generate
from .runner import CHECKS, check, describe, sampled_checks

CHUNK_SIZE = 25
# The quick set: the first model with each group of features, and the calls that they bear on most.
QUICK = [
    ({"shifted_prior", "positive_residual", "no_discrete"}, ["log_evidence"]),
    ({"censored", "junk_under_mask", "broadcast"}, ["to_arviz"]),
    ({"masked_discrete", "scaled_discrete", "row_deterministic"}, ["discrete_marginals"]),
    ({"row_discrete_beside_latent", "student"}, ["gradients"]),
    ({"separated_chain", "forecast"}, ["to_arviz"]),
    ({"missing_flag", "normal", "factor"}, ["log_evidence"]),
    ({"linear_probability", "to_event"}, ["gradients"]),
]
CHEAP_CHECKS = [name for name in CHECKS if name.startswith(("mean", "predict", "refit", "sens"))]


@pytest.mark.parametrize(
    ("features", "names"), QUICK, ids=["-".join(sorted(features)) for features, _ in QUICK]
)
def test_a_model_with(features, names):
    programs = map(generate, range(10 * NUM_MODELS))
    program = next(program for program in programs if features <= program.features)
    report = check(program, CHEAP_CHECKS + names)
    assert not report.findings, describe(program, report)
    assert all(report.comparisons[name] for name in ["mean", *names])


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, NUM_MODELS, CHUNK_SIZE))
def test_many_models(first):
    failures = []
    for program in map(generate, range(first, first + CHUNK_SIZE)):
        report = check(program, sampled_checks(program))
        if report.findings:
            failures.append(describe(program, report))
    assert not failures, "\n".join(failures)

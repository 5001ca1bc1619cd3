"""The comparisons can fail: each kind of wrong answer is reported."""

import pytest
import torch

from torch_coupled_hmc import UnbiasedMCMC

from .program import Program
from .runner import check
from .verdicts import Report

# The posterior of `level` is normal, with this standard deviation.
POSTERIOR_SD = 0.5
LEVEL = Program("""
def model(y=None):
    level = pyro.sample("level", dist.Normal(0.0, 1.0))
    pyro.deterministic("copy", level, event_dim=0)
    with pyro.plate("rows", 3):
        pyro.sample("outcome", dist.Normal(level, 1.0), obs=y)

run = dict(y=torch.tensor([0.5, 1.0, 2.0]))
arguments = dict(run=run, tidy=run, left_out={})
""")


class Faulty(UnbiasedMCMC):
    def predict(self, result, **arguments):
        prediction = super().predict(result, **arguments)
        prediction.mean["copy"] += POSTERIOR_SD / 5
        return prediction

    def log_evidence(self, result, **arguments):
        raise ValueError("Site 'level' is improper. Use another prior.")

    def to_arviz(self, result, **arguments):
        data = super().to_arviz(result, **arguments)
        data["log_likelihood"]["outcome"].values[..., 1] += 0.01
        return data


def test_planted_faults_are_found_and_nothing_else():
    report = check(LEVEL, ["mean", "predict left_out", "log_evidence", "to_arviz"], Faulty)
    assert {(each.call, each.subject) for each in report.findings} == {
        ("predict left_out", "mean of copy[0]"),
        ("log_evidence", "refusal"),
        ("to_arviz", "log_likelihood/outcome[1]"),
    }


@pytest.mark.parametrize(
    ("message", "num_findings"),
    [
        ("Site 'level' is improper. Use a proper prior.", 0),
        ("A site is improper. Use a proper prior.", 1),
        ("Site 'level' is improper.", 1),
    ],
)
def test_a_refusal_needs_a_site_and_a_remedy(message, num_findings):
    report = Report()
    report.refusal(ValueError(message), ["level"], is_allowed=True)
    assert len(report.findings) == num_findings


@pytest.mark.parametrize(
    ("value", "stderr"), [(0.1, 0.01), (0.2, 10.0), (torch.nan, 0.01), (0.0, torch.nan)]
)
def test_neither_a_large_error_nor_nan_hides_a_suspect(value, stderr):
    report = Report()
    zero, one = torch.tensor(0.0), torch.tensor(1.0)
    report.estimate("level", torch.tensor(value), torch.tensor(stderr), zero, one, 0.0)
    assert report.findings

"""The oracle against closed forms, and its quadrature against a finer one."""

import ast
import math
from pathlib import Path

import pytest
import torch
from scipy import stats

from . import batched
from .generator import generate
from .oracle import FINE_LATTICE, QUADRATURE_ERROR, NoAnswer, Oracle
from .program import Program

REGRESSION = """
def model(x, y=None):
    slope = pyro.sample("slope", dist.Normal(0.0, 2.0))
    with pyro.plate("rows", len(x)), poutine.mask(mask=x < 5):
        pyro.sample("y", dist.Normal(slope * x, 1.0), obs=y)

run = dict(x=torch.tensor([1.0, 2.0, 9.0]), y=torch.tensor([1.0, 3.0, -99.0]))
arguments = dict(run=run, tidy=run, new=dict(x=torch.tensor([3.0])))
"""
# Two independent standard normal likelihoods, each cut at 1: by a prior, and by a residual.
WALLS = """
def model():
    shifted = dist.TransformedDistribution(dist.Exponential(1.0), AffineTransform(1.0, 1.0))
    above = pyro.sample("above", shifted)
    pyro.sample("y", dist.Normal(above, 1.0), obs=torch.tensor(1.0))
    below = pyro.sample("below", dist.Normal(-1.0, 1.0))
    pyro.sample("wait", dist.Exponential(1.0), obs=1.0 - below)

arguments = dict(run={}, tidy={})
"""
# The discrete sites are independent of the continuous one.
LABELS = """
def model(y=None, scale=1.0):
    pyro.sample("unused", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", 2), poutine.scale(scale=scale):
        label = pyro.sample("label", dist.Bernoulli(0.2))
        pyro.deterministic("copy", label, event_dim=0)
        pyro.sample("y", dist.Bernoulli(0.1 + 0.8 * label), obs=y)

run = dict(y=torch.tensor([1.0, 0.0]), scale=SCALE)
arguments = dict(run=run, tidy=run, left_out=dict(scale=SCALE), new=run | dict(y=1 - run["y"]))
"""
SHARED_SWITCH = """
def model():
    pyro.sample("unused", dist.Normal(0.0, 1.0))
    switch = pyro.sample("switch", dist.Bernoulli(0.5))
    with pyro.plate("rows", 2):
        pyro.sample("y", dist.Bernoulli(0.1 + 0.8 * switch), obs=torch.ones(2))

arguments = dict(run={}, tidy={})
"""


def assert_mean(moments, expected):
    allowed = 4.5 * moments.relative_error * moments.variance.sqrt()
    assert ((moments.mean - torch.as_tensor(expected)).abs() <= allowed).all()


def test_a_conjugate_regression_with_a_masked_row():
    oracle = Oracle(Program(REGRESSION))
    precision = 1 / 4 + 5
    assert_mean(oracle.moments("run")["slope"], 7 / precision)
    prediction = oracle.moments("new")["y"]
    assert_mean(prediction, 3 * 7 / precision)
    assert float(prediction.variance) == pytest.approx(1 + 9 / precision, rel=0.05)
    evidence = stats.multivariate_normal(cov=[[5, 8], [8, 17]]).logpdf([1, 3])
    assert float(oracle.log_evidence()) == pytest.approx(evidence, abs=1e-6)


def test_walls_in_both_coordinates():
    oracle = Oracle(Program(WALLS))
    moments = oracle.moments("run")
    assert_mean(moments["above"], stats.truncnorm(1, math.inf).mean())
    assert_mean(moments["below"], stats.truncnorm(-math.inf, 1).mean())
    evidence = (0.5 + stats.norm.logsf(1)) + (-1.5 + stats.norm.logcdf(1))
    assert float(oracle.log_evidence()) == pytest.approx(evidence, abs=QUADRATURE_ERROR)
    assert oracle.computed_observations() == {"wait"}


@pytest.mark.parametrize("scale", [1.0, 2.0])
def test_labels_follow_bayes_rule_with_the_scale_inside_the_sum(scale):
    new_sites = (("left_out", ("label",)), ("new", ("label",)))
    oracle = Oracle(Program(LABELS.replace("SCALE", str(scale)), new_sites=new_sites))
    odds = torch.tensor([0.2 * 0.9 / (0.8 * 0.1), 0.2 * 0.1 / (0.8 * 0.9)]) ** scale
    expected = odds / (1 + odds)
    torch.testing.assert_close(oracle.marginals()["label"][:, 1], expected)
    assert_mean(oracle.moments("run")["copy"], expected)
    assert_mean(oracle.moments("new")["copy"], expected.flip(0))
    assert_mean(oracle.moments("left_out")["copy"], [0.2, 0.2])


def test_a_scaled_prior_has_no_evidence():
    with pytest.raises(NoAnswer, match="label"):
        Oracle(Program(LABELS.replace("SCALE", "2.0"))).log_evidence()


def test_a_likelihood_term_and_a_replicate_are_conditioned_on_the_data():
    oracle = Oracle(Program(SHARED_SWITCH))
    terms = oracle.log_likelihood({"unused": torch.zeros(1, 1)})["y"]
    torch.testing.assert_close(terms.exp(), torch.full((1, 2), 0.9 * 0.9 + 0.1 * 0.1))
    assert_mean(oracle.replicates()["y"], 0.1 + 0.8 * 0.81 / 0.82)


def test_the_audit_notices_a_missing_wall(monkeypatch):
    monkeypatch.setattr(batched, "is_valid", lambda fn, value: torch.tensor(True))
    with pytest.raises(AssertionError):
        Oracle(Program(WALLS)).audit()


def mean_and_sd(oracle):
    weights = oracle.weights.sum(1)
    mean = weights @ oracle.nodes
    return mean, (weights @ (oracle.nodes - mean) ** 2).sqrt()


@pytest.mark.parametrize(
    "seeds", [range(20), pytest.param(range(20, 1000), marks=pytest.mark.slow)], ids=str
)
def test_the_quadrature_is_within_its_stated_error(seeds):
    for seed in seeds:
        coarse = Oracle(generate(seed))
        coarse.audit()
        fine = Oracle(generate(seed), FINE_LATTICE)
        mean, sd = mean_and_sd(fine)
        assert ((mean_and_sd(coarse)[0] - mean).abs() < QUADRATURE_ERROR * sd).all(), seed
        assert abs(coarse.log_mass - fine.log_mass) < QUADRATURE_ERROR, seed


@pytest.mark.parametrize("module", ["batched", "oracle", "plain", "program"])
def test_the_oracle_imports_nothing_from_the_library(module):
    tree = ast.parse((Path(__file__).parent / f"{module}.py").read_text(encoding="utf-8"))
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.Import | ast.ImportFrom)]
    assert not any("torch_coupled_hmc" in ast.unparse(node) for node in imports)

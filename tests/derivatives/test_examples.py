"""The two examples of training run, and their claims hold."""

import argparse
import importlib
from pathlib import Path

import pytest

pytestmark = [
    pytest.mark.thorough,
    pytest.mark.filterwarnings("ignore::torch_coupled_hmc.ReliabilityWarning"),
]


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    monkeypatch.setattr("torch.set_default_device", lambda device: None)

    def run(name):
        options = argparse.Namespace(device="cpu", quick=True, output=tmp_path)
        figures = importlib.import_module(name).main(options)
        assert (tmp_path / f"{name}.png").exists()
        exact = figures["Exact gradient"]
        return abs(figures["Coupled pairs"] - exact), abs(
            figures["Uncoupled chains of length 1"] - exact
        )

    return run


@pytest.mark.parametrize("name", ["empirical_bayes", "energy_model"])
def test_pairs_follow_the_exact_gradient_and_short_chains_do_not(run, name):
    error_of_pairs, error_of_short_chains = run(name)
    assert error_of_pairs < 0.03 < error_of_short_chains

"""The command that checks a device, and the sums that stand in for a scatter on one."""

import numpy as np
import pytest
import torch

from tests.compiler.test_tracing import trace_of
from torch_coupled_hmc import device_check
from torch_coupled_hmc.__main__ import main
from torch_coupled_hmc.compiler.passes import vectorising
from torch_coupled_hmc.compiler.passes.summing import summing_tables


@pytest.mark.parametrize("error", [0.0, 0.01])
def test_the_check_finds_a_device_that_is_wrong(error, monkeypatch, capsys):
    def line(features, groups, y):
        is_on_device = len(runs) < 3
        device_check._line(features, groups, y + is_on_device * error * features[:, 0])

    def counted(*arguments, **options):
        runs.append(options)
        return driver(*arguments, **options)

    runs, driver = [], device_check.UnbiasedMCMC
    monkeypatch.setattr(device_check, "UnbiasedMCMC", counted)
    monkeypatch.setattr(device_check, "_MODELS", {"line": line})
    assert main(["--check", "cpu", "--num-pairs", "256"]) == bool(error)
    assert ("agree with the CPU's" in capsys.readouterr().out) == (not error)


@pytest.mark.parametrize("arguments", [["abacus"], ["cuda:99"], ["cpu", "--num-pairs", "2"]])
def test_the_check_refuses_what_it_cannot_do(arguments, capsys):
    with pytest.raises(SystemExit):
        main(["--check", *arguments])
    assert arguments[-1] in (told := capsys.readouterr().err) or "at least" in told


@pytest.mark.parametrize("seed", range(20))
def test_tables_give_each_targets_sum_and_stay_small(seed):
    random = np.random.default_rng(seed)
    num_targets, num_terms = random.integers(1, 300), random.integers(1, 3000)
    shares = random.dirichlet(np.full(num_targets, random.choice([0.01, 0.3, 30])))
    targets, terms = random.choice(num_targets, num_terms, p=shares), random.normal(size=num_terms)
    sums, tables = terms, summing_tables(targets, num_targets)
    for table in tables:
        sums = np.append(sums, 0)[table].sum(1)
    np.testing.assert_allclose(sums, np.bincount(targets, terms, num_targets), atol=1e-10)
    assert max(table.size for table in tables) <= 3 * (num_terms + num_targets)


INDEX = torch.tensor([2, 0, 0, -1, 0, 0, 0, 0])


@pytest.mark.parametrize(
    "picked",
    [
        lambda x: x[INDEX],
        lambda x: x.view(3, 2)[INDEX.view(2, 4)],
        lambda x: x.view(2, 3)[:, INDEX],
        lambda x: x.view(2, 3)[INDEX % 2, INDEX],
        lambda x: x.view(2, 3).index_select(1, INDEX % 3),
        lambda x: x.view(2, 3).gather(1, INDEX.view(2, 4) % 3),
    ],
)
def test_no_gradient_of_indexing_by_data_scatters_on_an_accelerator(picked, monkeypatch):
    def gradient(x):
        x = x.detach().requires_grad_()
        return torch.autograd.grad(picked(x).flatten().cumsum(0).sin().sum(), x)[0]

    monkeypatch.setattr(vectorising, "_sorts_to_scatter", lambda device: True)
    trace, points = trace_of(gradient), torch.randn(3, 6)
    torch.testing.assert_close(trace(points)[0], torch.stack([gradient(x) for x in points]))
    assert "constant_pad_nd" in str(trace._listing.text)

import pytest
import torch

from torch_coupled_hmc.compiler.lanes import building, library, threads


@pytest.fixture(params=building.INSTRUCTION_SETS)
def each_instruction_set(request, monkeypatch):
    if request.param not in library.usable_instruction_sets():
        pytest.skip("This processor cannot run it.")
    monkeypatch.setattr(library, "usable_instruction_sets", lambda: (request.param,))
    assert library.kernels().instruction_set == request.param


@pytest.fixture(params=["of torch", "of Python"])
def each_kind_of_thread(request, monkeypatch):
    """Two threads, which even little work is shared among."""
    if request.param == "of Python":
        monkeypatch.setattr(threads, "_openmp_parallel", lambda: None)
    monkeypatch.setattr(threads, "num_worthwhile", lambda work: 2)
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)

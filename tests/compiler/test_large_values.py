"""A graph lets go of its large values, and can compute them again."""

import weakref

import torch

from torch_coupled_hmc.compiler import large_values
from torch_coupled_hmc.compiler.capture.graphs import pure_graph_of
from torch_coupled_hmc.compiler.large_values import TensorNotes, exact_value
from torch_coupled_hmc.compiler.passes.folding import fold

DATA = torch.linspace(0, 1, 100_000, dtype=torch.float64)


def steps(x):
    wave = (DATA * x).sin()
    first, second = (wave * wave.flip(0)).split(50_000)
    return wave, first, (first - second).sum()


def test_forgotten_values_take_no_memory_and_can_be_had_again():
    point = torch.tensor([3.0])
    graph = fold(pure_graph_of(lambda x: steps(x)[2:], [point]), point)
    assert not any(map(large_values._has_large_value, graph.calls))
    wave, first, total = steps(point)
    for name, expected in [("sin", wave), ("getitem", first), ("sum", total)]:
        node = next(node for node in graph.calls if name in node.target.__name__)
        assert node.value.shape == expected.shape
        assert torch.equal(exact_value(node), expected)


def test_a_note_keeps_only_a_small_tensor_alive():
    notes, small, large = TensorNotes(), torch.zeros(3), DATA + 1
    notes[small], notes[large] = "small", "large"
    assert (notes[small], notes[large]) == ("small", "large")
    references = weakref.ref(small), weakref.ref(large)
    del small, large
    assert references[0]() is not None and references[1]() is None
    assert len(notes._entries) == 1

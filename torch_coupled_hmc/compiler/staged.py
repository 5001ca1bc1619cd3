"""Run a graph's large matrix operations by BLAS on the whole batch, and the rest in lanes."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..trees import tensors
from .graph import Graph, Node
from .internals import is_view
from .lanes import matrices
from .lanes.program import LaneProgram
from .passes.counting import MATRIX_OPERATORS, PRODUCTS
from .passes.listing import Listing
from .passes.staging import Stage, cut, stage_numbers
from .passes.vectorising import vectorise

# In elements that torch writes for one row: the time that lanes take to read or write an element
# at the edge of a stage, and Python's time for an operation and for a program, in a batch of 64.
# They are rough, and were measured on Gaussian processes and logistic regressions.
_COST_AT_AN_EDGE = 2
_COST_OF_AN_OPERATION = 150
_COST_OF_A_PROGRAM = 1500

Runner = Callable[..., tuple[Tensor, ...]]


class _Turn(NamedTuple):
    """A stage, ready to run, and the values that no later one reads."""

    run: Runner
    inputs: list[Node]
    outputs: list[Node]
    finished: list[Node]


def is_for_blas(node: Node) -> bool:
    """Return whether the node multiplies or factorises matrices that are too large for lanes."""
    packet = getattr(node.target, "overloadpacket", None)
    if packet in PRODUCTS:
        left, right = node.args[PRODUCTS[packet] :][:2]
        rows, inner = left.value.shape[-2:]
        columns = right.value.shape[-1] if right.value.ndim > 1 else 1
        if right.is_constant:  # lanes would take the transposed product
            return matrices.is_wide_product(columns, inner, rows, left_is_data=True)
        return matrices.is_wide_product(rows, inner, columns, left.is_constant)
    if packet is None or not (packet in MATRIX_OPERATORS or "linalg" in packet.__name__):
        return False
    shapes = [each.value.shape for each in node.operands if isinstance(each.value, Tensor)]
    squares = [shape for shape in shapes if len(shape) > 1 and shape[-1] == shape[-2]]
    return any(map(matrices.is_large, squares))


class StagedProgram:
    """Maps points ``[B, d]`` to the outputs of the graph of one point.

    The constructor raises `Unsupported` if lanes cannot run a stage that is meant for them.

    Attributes:
        programs: The stages that run in lanes. There are none if no stage would gain by that.
    """

    def __init__(self, graph: Graph) -> None:
        self._point = graph.inputs[0]
        numbers = stage_numbers(graph, is_for_blas)
        in_lanes = [
            number
            for number, stage in cut(graph, numbers).items()
            if number % 2 == 0 and _gains_in_lanes(stage)
        ]
        # All that lies between two stages in lanes becomes one stage.
        merged = {
            node: 2 * sum(each < number for each in in_lanes) + (number in in_lanes)
            for node, number in numbers.items()
        }
        self.programs: list[LaneProgram] = []
        self._turns: list[_Turn] = []
        read_later: set[Node] = set()
        for number, stage in reversed(cut(graph, merged).items()):
            run = self._in_lanes(stage) if number % 2 else _by_torch(stage)
            finished = [node for node in stage.inputs if node not in read_later]
            read_later.update(finished)
            self._turns.insert(0, _Turn(run, stage.inputs, stage.outputs, finished))

    def __call__(self, points: Tensor) -> tuple[Tensor, ...]:
        values = {self._point: points}
        for turn in self._turns:
            outputs = turn.run(*[values[node] for node in turn.inputs])
            for node in turn.finished:
                del values[node]
            values.update(zip(turn.outputs, outputs))
        return outputs

    def _in_lanes(self, stage: Stage) -> Runner:
        program = LaneProgram(stage.graph, streams=True)
        self.programs.append(program)
        # A program's arrays have one dtype, which must hold all their values.
        dtypes = {node.value.dtype for node in stage.inputs + stage.outputs}
        dtype = torch.float32 if dtypes <= {torch.float32, torch.bool} else torch.float64
        return lambda *inputs: program(*[each.to(dtype) for each in inputs])


def _by_torch(stage: Stage) -> Runner:
    return Listing(vectorise(stage.graph)).function()


def _gains_in_lanes(stage: Stage) -> bool:
    """Return whether the work that lanes would keep in cache outweighs moving to them and back."""
    results = tensors([node.value for node in stage.graph.calls])
    written = sum(result.numel() for result in results if not is_view(result))
    by_torch = written + _COST_OF_AN_OPERATION * len(stage.graph.calls)
    at_edges = sum(node.value.numel() for node in stage.inputs + stage.outputs)
    return by_torch > _COST_AT_AN_EDGE * at_edges + _COST_OF_A_PROGRAM

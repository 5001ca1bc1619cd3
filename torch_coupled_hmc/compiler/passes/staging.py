"""Cut a graph into stages, so that two ways of running it can take turns."""

import operator
from collections.abc import Callable
from typing import NamedTuple

from ..graph import Graph, Node
from ..internals import aten
from ..large_values import exact_value
from ..live import LiveData

# These cost nothing, and some would be far larger than their operand if they were stored. So each
# stage that needs one makes it again.
_VIEWS = {
    aten.expand,
    aten.permute,
    aten.reshape,
    aten.select,
    aten.slice,
    aten.squeeze,
    aten.t,
    aten.transpose,
    aten.unsqueeze,
}


class Stage(NamedTuple):
    """A part of a graph, and the nodes of the whole graph that its inputs and outputs stand for."""

    graph: Graph
    inputs: list[Node]
    outputs: list[Node]


def stage_numbers(graph: Graph, is_chosen: Callable[[Node], bool]) -> dict[Node, int]:
    """Return the earliest stage for each call: an odd one if it is chosen, and else an even one."""
    numbers: dict[Node, int] = {}
    for node in graph.calls:
        earliest = max((numbers.get(operand, 0) for operand in node.operands), default=0)
        if node.target is operator.getitem or _is_view(node):
            numbers[node] = earliest
        else:
            numbers[node] = earliest + (earliest % 2 != is_chosen(node))
    return numbers


def cut(graph: Graph, numbers: dict[Node, int]) -> dict[int, Stage]:
    """Return the stages that have work, by rising number. The last gives the graph's outputs.

    No call may have a lower number than its operands.
    """
    calls_by_number: dict[int, list[Node]] = {}
    for node in graph.calls:
        if not _is_view(node):
            calls_by_number.setdefault(numbers[node], []).append(node)
    stages: dict[int, Stage] = {}
    wanted_later: dict[Node, None] = {}  # a set that keeps its order
    for number in sorted(calls_by_number, reverse=True):
        calls = calls_by_number[number]
        outputs = [node for node in calls if node in wanted_later] if stages else [*graph.outputs]
        stages[number] = _stage_of(calls, outputs, graph.live)
        wanted_later.update(dict.fromkeys(stages[number].inputs))
    return dict(reversed(stages.items()))


def _is_view(node: Node) -> bool:
    return getattr(node.target, "overloadpacket", None) in _VIEWS


def _stage_of(calls: list[Node], outputs: list[Node], live: LiveData) -> Stage:
    graph = Graph(live)
    copies: dict[Node, Node] = {}
    inputs = []

    def add_call(node: Node) -> Node:
        copy = graph.add_call(node.value, node.target, *node.arguments(copy_of))
        copy.is_forgotten = node.is_forgotten
        return copy

    def copy_of(node: Node) -> Node:
        if node in copies:
            return copies[node]
        if node.is_constant:
            copies[node] = graph.add_constant(node.value)
        elif _is_view(node):
            copies[node] = add_call(node)
        else:
            copies[node] = graph.add_input(exact_value(node))
            inputs.append(node)
        return copies[node]

    for node in calls:
        copies[node] = add_call(node)
    graph.outputs = tuple(map(copy_of, outputs))
    return Stage(graph, inputs, outputs)

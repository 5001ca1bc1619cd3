"""Write down the operations that a call makes, as a graph whose nodes hold their values.

`make_fx` does the same, but spends time on inferring the shapes and types that we already know.
"""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ...trees import map_tensors
from ..graph import Graph, Node, map_arguments
from ..identities import logistic_loss
from ..internals import DispatchMode, aten, traits_of, unwatched
from ..large_values import TensorNotes, forget

# Maps an operation to a function that is recorded in its place.
Forms = Mapping[Any, Callable[..., Any]]
# Replaced in the first pass, since removing writes would decompose it in a more expensive way.
_EARLY_FORMS = {aten.binary_cross_entropy_with_logits.default: logistic_loss}
_OUT_OF_PLACE = {
    aten.abs_.default: aten.abs.default,
    aten.add_.Tensor: aten.add.Tensor,
    aten.div_.Tensor: aten.div.Tensor,
    aten.logical_and_.default: aten.logical_and.default,
    aten.logical_or_.default: aten.logical_or.default,
    aten.masked_fill_.Scalar: aten.masked_fill.Scalar,
    aten.masked_fill_.Tensor: aten.masked_fill.Tensor,
    aten.mul_.Tensor: aten.mul.Tensor,
    aten.neg_.default: aten.neg.default,
    aten.sub_.Tensor: aten.sub.Tensor,
}


def pure_graph_of(
    function: Callable[..., Any], inputs: Sequence[Tensor], forms: Forms | None = None
) -> Graph:
    """Return the graph of ``function(*inputs)``, without in-place writes or dead code.

    Each operation that is a key of `forms` is replaced by the operations of its form.
    """
    graph = _Recorder(_EARLY_FORMS).record(function, inputs)
    forms = forms or {}
    if any(node.target in forms or traits_of(node.target).writes for node in graph.nodes):
        graph = _Recorder(forms).record(_without_mutation(graph), inputs)
    graph.drop_dead_nodes()
    return graph


def graph_around(
    functions: Sequence[Callable[..., Any]], caller: Callable[..., Any], inputs: Sequence[Tensor]
) -> Graph:
    """Return the graph of ``caller(functions, *inputs)``, which must not write in place.

    Each call of one of the `functions` becomes a single `opaque` node.
    """
    recorder = _Recorder({})

    def call(number: int, *tensors: Tensor, **options: int) -> Any:
        with unwatched():
            outputs = functions[number](*tensors, **options)
        arguments = [number, [recorder.node_of(tensor) for tensor in tensors]]
        recorder.note(recorder.graph.add_call(outputs, opaque, arguments, options))
        return outputs

    calls = [functools.partial(call, number) for number in range(len(functions))]
    return recorder.record(functools.partial(caller, calls), inputs)


def opaque(number: int, inputs: Sequence[Tensor], num_steps: int = 1) -> Any:
    """Mark, as a node's target, a call whose own operations are not in the graph.

    Its inputs have their rows first. Its outputs hold those rows for each of `num_steps` in turn.
    """
    raise NotImplementedError("It only marks a node.")


class _Recorder(DispatchMode):
    """Adds a node to `graph` for each operation that runs while this mode is active."""

    def __init__(self, forms: Forms) -> None:
        super().__init__()
        self.graph = Graph()
        self._forms = forms
        self._nodes: TensorNotes[Node] = TensorNotes()

    def record(self, function: Callable[..., Any], inputs: Sequence[Tensor]) -> Graph:
        """Call `function` on copies of `inputs`, and return the finished graph."""
        inputs = [tensor.clone() for tensor in inputs]
        for tensor in inputs:
            self.note(self.graph.add_input(tensor))
        with self:
            outputs = function(*inputs)
        self.graph.outputs = map_tensors(self.node_of, outputs)
        return self.graph

    def dispatch(self, func: Any, args: Any, kwargs: Any) -> Any:
        if func in self._forms:
            with self:
                return self._forms[func](*args, **kwargs)
        result = func(*args, **kwargs)
        if func is aten.lift_fresh.default:  # a literal, which the caller may write to
            func = aten.clone.default
            args = (args[0].clone(),)
        args, kwargs = map_arguments(Tensor, self.node_of, args, kwargs)
        self.note(self.graph.add_call(result, func, args, kwargs))
        return result

    def node_of(self, tensor: Tensor) -> Node:
        """Return the node that holds `tensor`. A tensor from outside gets a constant node."""
        if tensor not in self._nodes:
            self.note(self.graph.add_constant(tensor))
        return self._nodes[tensor]

    def note(self, node: Node) -> None:
        """Note which tensor a new node holds. Each item of a tuple or list gets its own node."""
        value = node.value
        if isinstance(value, Tensor):
            self._nodes[value] = node
        elif isinstance(value, tuple | list):
            for position, item in enumerate(value):
                self.note(self.graph.add_call(item, operator.getitem, [node, position]))
        if node.target is not None:
            forget(node)


def _without_mutation(graph: Graph) -> Callable[..., Any]:
    """Return a function that computes what `graph` does, with no in-place writes."""
    constant_nodes = graph.constants

    # The constants are arguments, since `functionalize` allows writes only to its arguments and
    # to what derives from them.
    def replay(inputs: Sequence[Tensor], constants: list[Tensor]) -> Any:
        values = dict(zip(graph.inputs, inputs))
        values.update(zip(constant_nodes, constants))
        for node, finished in graph.with_last_uses():
            if not node.is_constant:
                values[node] = _call_by_copy(node.target, *node.arguments(values.__getitem__))
            for operand in finished:
                del values[operand]
        return graph.map_outputs(values.__getitem__)

    pure_replay = torch.func.functionalize(replay, remove="mutations")

    def call(*inputs: Tensor) -> Any:
        constants = [node.value.detach() for node in constant_nodes]
        return pure_replay(inputs, constants)

    return call


def _call_by_copy(op: Any, args: Any, kwargs: Any) -> Any:
    """Return the result of `op`, with in-place arithmetic done as a copy of its plain form.

    `functionalize` would check such a call by code that first imports SymPy or Dynamo.
    """
    plain = _OUT_OF_PLACE.get(op)
    if plain is None:
        return op(*args, **kwargs)
    return args[0].copy_(plain(*args, **kwargs))

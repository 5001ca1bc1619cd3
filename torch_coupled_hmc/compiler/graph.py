"""A graph of torch operations whose nodes hold their values.

`torch.fx` has such graphs too, but making one of its nodes takes ten times as long as running a
small operation.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from ..trees import leaves, map_leaves
from .live import NOTHING_LIVE, LiveData


class Node:
    """An input, a constant, or a call of `target`. Nodes stand for the call's tensors.

    Attributes:
        value: The result at the point where the graph was made.
        is_forgotten: Whether `value` has only the right shape and dtype; see `large_values`.
        operands: The nodes among the arguments, in order and with any repeats.
    """

    __slots__ = ("args", "is_constant", "is_forgotten", "kwargs", "operands", "target", "value")

    def __init__(
        self,
        value: Any,
        target: Any = None,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
        is_constant: bool = False,
    ) -> None:
        self.value = value
        self.target = target
        self.args = args
        self.kwargs = kwargs or {}
        self.is_constant = is_constant
        self.is_forgotten = False
        self.operands: list[Node] = among_arguments(Node, args, self.kwargs)

    def arguments(self, replace: Callable[["Node"], Any]) -> tuple[list[Any], dict[str, Any]]:
        """Return the call's arguments, with `replace` applied to each node."""
        return map_arguments(Node, replace, self.args, self.kwargs)


class Graph:
    """The methods that add a node return it.

    Attributes:
        nodes: The constants and the calls, each after its operands.
        outputs: A tree of nodes.
        live: Tells which constants may take new values later.
    """

    def __init__(self, live: LiveData = NOTHING_LIVE) -> None:
        self.live = live
        self.inputs: list[Node] = []
        self.nodes: list[Node] = []
        self.outputs: Any = ()

    def add_input(self, value: Any) -> Node:
        self.inputs.append(Node(value))
        return self.inputs[-1]

    def add_constant(self, value: Any) -> Node:
        self.nodes.append(Node(value, is_constant=True))
        return self.nodes[-1]

    def add_call(
        self, value: Any, target: Any, args: Sequence[Any], kwargs: Mapping[str, Any] | None = None
    ) -> Node:
        self.nodes.append(Node(value, target, args, kwargs))
        return self.nodes[-1]

    @property
    def constants(self) -> list[Node]:
        return [node for node in self.nodes if node.is_constant]

    @property
    def calls(self) -> list[Node]:
        return [node for node in self.nodes if not node.is_constant]

    def map_outputs(self, replace: Callable[[Node], Any]) -> Any:
        """Return the outputs, with `replace` applied to each node."""
        return map_leaves(
            lambda leaf: replace(leaf) if isinstance(leaf, Node) else leaf, self.outputs
        )

    def with_last_uses(self) -> list[tuple[Node, list[Node]]]:
        """Return each node with those of its operands that no later node or output reads."""
        used_later = {leaf for leaf in leaves(self.outputs) if isinstance(leaf, Node)}
        pairs = []
        for node in reversed(self.nodes):
            finished = [each for each in dict.fromkeys(node.operands) if each not in used_later]
            used_later.update(finished)
            pairs.append((node, finished))
        return pairs[::-1]

    def drop_dead_nodes(self) -> None:
        """Remove the nodes that the outputs do not need. No call may write in place."""
        needed = {leaf for leaf in leaves(self.outputs) if isinstance(leaf, Node)}
        for node in reversed(self.nodes):
            if node in needed:
                needed.update(node.operands)
        self.nodes = [node for node in self.nodes if node in needed]


# An operator's arguments nest only in plain lists and tuples. So these two functions can be several
# times quicker than those of `trees`, which matters as each pass calls them for each operation.
_NESTS = (list, tuple)


def among_arguments(kind: type, args: Iterable[Any], kwargs: Mapping[str, Any]) -> list[Any]:
    """Return the instances of `kind` among an operator's arguments, in order."""
    found = []
    for argument in (*args, *kwargs.values()) if kwargs else args:
        if type(argument) in _NESTS:
            found += among_arguments(kind, argument, {})
        elif isinstance(argument, kind):
            found.append(argument)
    return found


def map_arguments(
    kind: Any, replace: Callable[[Any], Any], args: Iterable[Any], kwargs: Mapping[str, Any]
) -> tuple[list[Any], dict[str, Any]]:
    """Return an operator's arguments, with `replace` applied to each instance of `kind`."""
    new_args = _mapped(kind, replace, args)
    if not kwargs:
        return new_args, {}
    return new_args, dict(zip(kwargs, _mapped(kind, replace, kwargs.values())))


def _mapped(kind: Any, replace: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    mapped = []
    for item in items:
        if type(item) in _NESTS:
            item = type(item)(_mapped(kind, replace, item))
        elif isinstance(item, kind):
            item = replace(item)
        mapped.append(item)
    return mapped

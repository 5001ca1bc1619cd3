"""Write a graph as a Python function."""

import functools
import math
import re
from collections.abc import Callable, Hashable
from types import CodeType
from typing import Any

from ..graph import Graph, Node

Function = Callable[..., Any]


class Listing:
    """The source of a function that computes a graph whose outputs are a tuple of nodes.

    It holds the graph's constants, but none of the other values.

    Attributes:
        text: The source. Constants, operators and other objects appear in it by name.
    """

    def __init__(self, graph: Graph) -> None:
        self._constants = {f"c{place}": node.value for place, node in enumerate(graph.constants)}
        self._operators: dict[Function, str] = {}
        self._objects: dict[str, Any] = {}
        self.text = self._text_of(graph)

    @property
    def key(self) -> Hashable:
        """Equal for two graphs that differ only in their constant tensors."""
        return self.text, tuple(self._operators), tuple(map(repr, self._objects.values()))

    def function(
        self,
        wrap: Callable[[Function], Function] = lambda op: op,
        convert: Callable[[Any], Any] = lambda constant: constant,
    ) -> Function:
        """Return the function, after applying `wrap` to operators and `convert` to constants."""
        operators = {name: wrap(op) for op, name in self._operators.items()}
        constants = {name: convert(constant) for name, constant in self._constants.items()}
        namespace = {**constants, **self._objects, **operators}
        exec(self._code, namespace)
        return namespace.pop("run")

    @functools.cached_property
    def _code(self) -> CodeType:
        return compile(self.text, "<traced graph>", "exec")

    def _text_of(self, graph: Graph) -> str:
        names = dict(zip(graph.constants, self._constants))
        calls = graph.calls
        names.update({node: f"v{place}" for place, node in enumerate(graph.inputs + calls)})
        # Each value is deleted after its last use, so that its memory is reused while in cache.
        lines = [f"def run({', '.join(names[node] for node in graph.inputs)}):"]
        for node, finished in graph.with_last_uses():
            if node.is_constant:
                continue
            arguments = [self._spelled(argument, names) for argument in node.args]
            for keyword, argument in node.kwargs.items():
                arguments.append(f"{keyword}={self._spelled(argument, names)}")
            lines.append(f"{names[node]} = {self._name_of(node.target)}({', '.join(arguments)})")
            unneeded = [names[each] for each in finished if not each.is_constant]
            if unneeded:
                lines.append(f"del {', '.join(unneeded)}")
        lines.append(f"return {self._spelled(graph.outputs, names)}")
        return "\n ".join(lines)

    def _name_of(self, op: Function) -> str:
        name = self._operators.get(op)
        if name is None:
            hint = re.sub(r"\W", "_", op.__name__)
            name = f"{hint}_{len(self._operators)}"
            self._operators[op] = name
        return name

    def _spelled(self, argument: Any, names: dict[Node, str]) -> str:
        """Return an expression for one argument."""
        kind = type(argument)
        if kind is Node:
            return names[argument]
        if kind in (list, tuple):
            items = "".join([f"{self._spelled(item, names)}, " for item in argument])
            return f"[{items}]" if kind is list else f"({items})"
        if argument is None or kind in (int, bool, str):
            return repr(argument)
        if kind is float and math.isfinite(argument):
            return repr(argument)
        name = f"o{len(self._objects)}"
        self._objects[name] = argument
        return name

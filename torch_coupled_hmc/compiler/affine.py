"""Find where a function uses part of its point only as ``shift + factor * part``.

The shift and the factor are functions of the rest of the point. They are cut out of the traced
graph, so that they can be evaluated without the function.
"""

import operator
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..allocator import large_blocks_returned
from .branches import BranchedFunction
from .graph import Graph, Node
from .internals import aten
from .large_values import exact_value

# They copy elements of their first argument, and compute nothing.
_MOVES = {
    operator.getitem,
    aten.clone.default,
    aten.expand.default,
    aten.gather.default,
    aten.index.Tensor,
    aten.index_select.default,
    aten.permute.default,
    aten.reshape.default,
    aten.select.int,
    aten.slice.Tensor,
    aten.split_with_sizes.default,
    aten.squeeze.dim,
    aten.t.default,
    aten.transpose.int,
    aten.unbind.int,
    aten.unsqueeze.default,
}
_SUMS = {aten.add.Tensor, aten.sub.Tensor}
_PRODUCTS = {aten.mul.Tensor, aten.div.Tensor}
# Arbitrary: more than a formula for one effect has. A recurrence would go on to its last time step.
_MAX_STEPS = 12


class Affine(NamedTuple):
    """The coefficients of ``shift + factor * part``."""

    shift: Tensor
    factor: Tensor


class _Step(NamedTuple):
    """One arithmetic operation, whose other `operand` is a node or a number.

    Attributes:
        is_second: Whether the followed value is the operation's second argument.
        entries: The entry of the flat operand for each of the chain's columns.
    """

    op: Any
    is_second: bool
    operand: Any
    entries: Tensor | None


class _Chain(NamedTuple):
    """The operations that some `columns` of the point go through, in ascending order of those."""

    columns: Tensor
    steps: tuple[_Step, ...]

    @property
    def is_scaled(self) -> bool:
        """Whether a factor depends on the point."""
        return any(step.op in _PRODUCTS and _varies(step.operand) for step in self.steps)


class _Place(NamedTuple):
    """How far a search has come: to `node`, whose entries stem from the columns in `sources`."""

    node: Node
    sources: Any
    chain: _Chain | None  # None until the first arithmetic


class AffineUses:
    """Maps a point to an `Affine` for each part whose factor depends on the point.

    Args:
        parts: The columns of each part to look for, by name.
        barred: Further columns that no shift or factor may depend on. None depends on a part in
            `names` either, so those can all be changed at once.

    Attributes:
        names: The parts that were found. There are none unless the function has one graph.
    """

    @large_blocks_returned()
    def __init__(
        self, function: BranchedFunction, parts: Mapping[str, range], barred: Sequence[range]
    ) -> None:
        self._parts = parts
        self._chains: dict[str, list[_Chain]] = {}
        self._nodes: list[Node] = []
        branch = function.sole_branch
        if branch is not None and parts:
            graph = branch.trace.row_graph
            candidates = _Search(graph, barred).chains_of(parts)
            if candidates:
                scaled = {name: parts[name] for name in candidates}
                self._chains = _Search(graph, [*barred, *scaled.values()]).chains_of(scaled)
            steps = [step for site in self._chains.values() for one in site for step in one.steps]
            needed = _ancestors(step.operand for step in steps)
            self._nodes = [node for node in graph.inputs + graph.nodes if node in needed]
        self.names = list(self._chains)

    def __call__(self, point: Tensor) -> dict[str, Affine]:
        """Return flat coefficients. A column that is not scaled has shift 0 and factor 1."""
        values: dict[Node, Any] = {}
        for node in self._nodes:
            if node.target is not None:
                args, kwargs = node.arguments(values.__getitem__)
                values[node] = node.target(*args, **kwargs)
            else:
                values[node] = node.value if node.is_constant else point
        return {name: self._of_part(name, values, point) for name in self.names}

    def _of_part(self, name: str, values: Mapping[Node, Any], like: Tensor) -> Affine:
        part = self._parts[name]
        chains = self._chains[name]
        pieces = [_coefficients(chain, values, like) for chain in chains]
        if len(chains[0].columns) == len(part):
            return pieces[0]
        columns = torch.cat([chain.columns for chain in chains]) - part.start
        places = torch.arange(len(columns), device=columns.device)
        places = columns.new_full((len(part),), len(columns)).index_copy(0, columns, places)
        pieces.append(Affine(like.new_zeros(1), like.new_ones(1)))
        return Affine(*(torch.cat(field)[places] for field in zip(*pieces)))


def _coefficients(chain: _Chain, values: Mapping[Node, Any], like: Tensor) -> Affine:
    shift = None  # for a zero, which then needs no arithmetic
    factor = like.new_ones(1)
    for op, is_second, operand, entries in chain.steps:
        if isinstance(operand, Node):
            operand = values[operand].reshape(-1).to(like)
            operand = operand if entries is None else operand[entries]
        if op in _PRODUCTS:
            factor = op(factor, operand)
            shift = None if shift is None else op(shift, operand)
            continue
        shift = like.new_zeros(1) if shift is None else shift
        if op is aten.sub.Tensor and is_second:
            factor = -factor
            shift = operand - shift
        else:
            shift = op(shift, operand)
    shift = like.new_zeros(1) if shift is None else shift
    return Affine(shift.expand(len(chain.columns)), factor.expand(len(chain.columns)))


class _Search:
    """Follows columns of the point through the part of a graph that gives its first output."""

    def __init__(self, graph: Graph, barred: Sequence[range]) -> None:
        self._relevant = _ancestors(graph.outputs[:1])
        self._users: dict[Node, list[Node]] = defaultdict(list)
        for node in graph.nodes:
            if node in self._relevant:
                for operand in dict.fromkeys(node.operands):
                    self._users[operand].append(node)
        (self._point,) = graph.inputs
        point = self._point.value
        self._columns = torch.arange(len(point), device=point.device)
        is_barred = torch.zeros_like(self._columns, dtype=torch.bool)
        for span in barred:
            is_barred[span.start : span.stop] = True
        self._tainted = self._dependants(graph, is_barred)

    def chains_of(self, parts: Mapping[str, range]) -> dict[str, list[_Chain]]:
        """Return, for each part that has any, scaled chains of which no two share a column."""
        found: dict[str, list[_Chain]] = {}
        is_taken = torch.zeros_like(self._columns, dtype=torch.bool)
        for chain in self._chains(parts):
            name = _part_holding(chain.columns, parts)
            if name is not None and not is_taken[chain.columns].any():
                is_taken[chain.columns] = True
                found.setdefault(name, []).append(chain)
        return found

    def _dependants(self, graph: Graph, is_barred: Tensor) -> set[Node]:
        """Return the nodes that depend on a barred column."""
        marks: dict[Node, Any] = {self._point: is_barred}  # for those that only move columns
        tainted = {self._point}
        for node in graph.nodes:
            if node not in self._relevant:
                continue
            if node.args and _only_moves(node, node.args[0]) and node.args[0] in marks:
                marks[node] = _moved(node, marks[node.args[0]])
                if not isinstance(marks[node], Tensor) or marks[node].any():
                    tainted.add(node)
            elif not tainted.isdisjoint(node.operands):
                tainted.add(node)
        return tainted

    def _chains(self, parts: Mapping[str, range]) -> Iterator[_Chain]:
        """Yield each scaled chain, up to its last operand that depends on the point.

        A value may have several uses before it is scaled, since its prior is one. From then on the
        chain goes only as far as all that the function does with the value passes through it.
        """
        waiting = [_Place(self._point, self._columns, None)]
        seen = set()  # or the ways through a recurrence would double at each of its steps
        while waiting:
            place = waiting.pop()
            node, sources, chain = place
            if chain is not None:
                key = node, int(chain.columns[0])
                if key in seen:
                    continue
                seen.add(key)
            is_sought = chain is not None or _part_holding(sources, parts) is not None
            is_scaled = chain is not None and chain.is_scaled
            users = self._users[node]
            onward: list[_Place] = []
            for user in [] if is_scaled and len(users) > 1 else users:
                if _only_moves(user, node):
                    moved = _moved(user, sources)
                    if chain is None or _holds_all(moved, chain.columns):
                        onward.append(_Place(user, moved, chain))
                elif is_sought:
                    onward += self._through(user, place)
            waiting += onward
            if chain is not None and is_scaled and not onward:
                last = max(n for n, step in enumerate(chain.steps) if _varies(step.operand))
                yield chain._replace(steps=chain.steps[: last + 1])

    def _through(self, user: Node, place: _Place) -> list[_Place]:
        """Return the place after `user`, in a list that is empty unless that is an affine step."""
        node, sources, chain = place
        if user.target not in _SUMS | _PRODUCTS or user.kwargs or len(user.args) != 2:
            return []
        is_second = user.args[1] is node
        operand = user.args[0 if is_second else 1]
        if operand is node or operand in self._tainted:
            return []
        if is_second and user.target is aten.div.Tensor:
            return []
        chain = chain or _Chain(sources.unique(), ())
        # A missing datum may be NaN or infinite here, and be masked only later.
        if len(chain.steps) == _MAX_STEPS or not exact_value(user).isfinite().all():
            return []
        sources = sources.expand(user.value.shape)
        entries = None
        if isinstance(operand, Node) and operand.value.numel() > 1:
            entries = _entries(exact_value(operand), sources, chain.columns)
            if entries is None:
                return []
        step = _Step(user.target, is_second, operand, entries)
        return [_Place(user, sources, chain._replace(steps=(*chain.steps, step)))]


def _entries(operand: Tensor, sources: Tensor, columns: Tensor) -> Tensor | None:
    """Return the entry of `operand` that each column meets, or None if it meets several values."""
    met = torch.arange(operand.numel(), device=sources.device).view(operand.shape)
    met = met.expand(sources.shape).flatten()
    places = torch.searchsorted(columns, sources.flatten().contiguous())
    entries = torch.zeros_like(columns).scatter_reduce(0, places, met, "amax")
    values = operand.flatten()
    return entries if torch.equal(values[entries[places]], values[met]) else None


def _holds_all(sources: Any, columns: Tensor) -> bool:
    return isinstance(sources, Tensor) and len(sources.unique()) == len(columns)


def _part_holding(columns: Any, parts: Mapping[str, range]) -> str | None:
    if not isinstance(columns, Tensor) or not columns.numel():
        return None
    lowest, highest = map(int, columns.aminmax())
    return next((name for name, part in parts.items() if lowest in part and highest in part), None)


def _only_moves(user: Node, node: Any) -> bool:
    """Return whether `user` copies elements of `node`, to places that the point does not decide."""
    if user.target not in _MOVES or user.args[0] is not node:
        return False
    return all(other is node or not _varies(other) for other in user.operands)


def _moved(user: Node, labels: Any) -> Any:
    """Return `labels`, which are shaped like the first argument, as `user` moves them."""
    args, kwargs = user.arguments(lambda node: node.value)
    return user.target(labels, *args[1:], **kwargs)


def _varies(operand: Any) -> bool:
    return isinstance(operand, Node) and not operand.is_constant


def _ancestors(operands: Iterable[Any]) -> set[Node]:
    """Return those of the operands that are nodes, and all that they are computed from."""
    waiting = [operand for operand in operands if isinstance(operand, Node)]
    found = set(waiting)
    while waiting:
        new = [node for node in waiting.pop().operands if node not in found]
        found.update(new)
        waiting += new
    return found

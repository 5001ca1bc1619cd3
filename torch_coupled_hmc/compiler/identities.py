"""Rewrite logistic terms so that a value and its gradient share one exponential.

As torch writes them, a Bernoulli likelihood and its gradient take three.
"""

from typing import Any

from torch import fx

from .internals import aten


def share_exponentials(graph: fx.Graph) -> None:
    """Both rewrites use exp(-|x|), which the compiler then computes once."""
    for node in list(graph.nodes):
        is_sigmoid = node.target is aten.sigmoid.default
        logits = node.args[0] if is_sigmoid else _logits_of_shifted_sum(node)
        if logits is None:
            continue
        with graph.inserting_before(node):
            x: Any = fx.Proxy(logits, fx.proxy.GraphAppendingTracer(graph))
            small = x.abs().neg().exp()
            new = small.masked_fill(x >= 0, 1) / (1 + small) if is_sigmoid else 1 + small
        node.replace_all_uses_with(new.node)
        graph.erase_node(node)


def _logits_of_shifted_sum(node: fx.Node) -> fx.Node | None:
    """The x of ``exp(-top) + exp(-x - top)``, with ``top = max(-x, 0)``."""
    first, second = _operands(node, aten.add.Tensor, 2)
    (minus_top,), (difference,) = (_operands(term, aten.exp.default, 1) for term in (first, second))
    (top,) = _operands(minus_top, aten.neg.default, 1)
    minus_x, floor = _operands(top, aten.clamp_min.default, 2)
    if floor != 0 or _operands(difference, aten.sub.Tensor, 2) != (minus_x, top):
        return None
    return _operands(minus_x, aten.neg.default, 1)[0]


def _operands(node: object, operation: object, count: int) -> tuple[Any, ...]:
    """Those of `node` if it is this operation, and else as many Nones."""
    if isinstance(node, fx.Node) and node.target is operation and not node.kwargs:
        return node.args
    return (None,) * count

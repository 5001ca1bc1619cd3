"""Write logistic terms so that a value and its gradient share one exponential.

As torch writes them, a Bernoulli likelihood and its gradient take three.
"""

from typing import Any

from torch import Tensor, fx

from .internals import aten


def small_exponential(x: Tensor) -> Tensor:
    return x.abs().neg().exp()


def sigmoid(x: Tensor) -> Tensor:
    small = small_exponential(x)
    return small.masked_fill(x >= 0, 1) / (1 + small)


def log_sigmoid(x: Tensor) -> Tensor:
    return x.clamp(max=0) - small_exponential(x).log1p()


def logistic_loss(
    x: Tensor, y: Tensor, weight: Any = None, pos_weight: Any = None, reduction: int = 1
) -> Tensor:
    """`binary_cross_entropy_with_logits`."""
    fit = log_sigmoid(x) if pos_weight is None else log_sigmoid(x) * ((pos_weight - 1) * y + 1)
    loss = (1 - y) * x - fit
    loss = (loss if weight is None else loss * weight).to(y.dtype)
    return loss if reduction == 0 else loss.mean() if reduction == 1 else loss.sum()


def share_exponentials(graph: fx.Graph) -> None:
    """For a compiler, which then computes it once. Uncompiled, torch's own sigmoid is faster."""
    for node in graph.find_nodes(op="call_function", target=aten.sigmoid.default):
        with graph.inserting_before(node):
            logits: Any = fx.Proxy(node.args[0], fx.proxy.GraphAppendingTracer(graph))
            new: Any = sigmoid(logits)
        node.replace_all_uses_with(new.node)
        graph.erase_node(node)

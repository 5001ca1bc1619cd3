"""Compile a function of tensors once, for every batch size."""

import functools
import warnings
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.fx.experimental.proxy_tensor import make_fx

from .placement import GLOBAL_STATE_LOCK

TensorFunction = Callable[..., tuple[Tensor, ...]]


def compile_for_any_rows(function: TensorFunction, examples: Sequence[Tensor]) -> TensorFunction:
    """Hand `function` to the compiler behind `torch.compile`, to be called without its guards.

    The guards cost more than a small model's gradient. In their place callers promise tensors
    like `examples`, contiguous, with any number of rows above one.
    """

    def with_fixed_sizes(*tensors: Tensor) -> tuple[Tensor, ...]:
        for tensor, example in zip(tensors, examples):
            for dimension, size in enumerate(example.shape):
                if dimension:
                    torch._check(tensor.shape[dimension] == size)
        return function(*tensors)

    with GLOBAL_STATE_LOCK, warnings.catch_warnings(), torch.no_grad():
        warnings.simplefilter("ignore")  # torch's notes on its own internals
        tracer = make_fx(with_fixed_sizes, tracing_mode="symbolic", _allow_non_fake_inputs=True)
        graph = tracer(*examples)
        inputs = [node.meta["val"] for node in graph.graph.find_nodes(op="placeholder")]
        if inputs[0].shape[0].node.expr.is_number:
            raise NotImplementedError("one of its operations fixes the batch size")
        with torch._guards.tracing(torch._guards.TracingContext(inputs[0].fake_mode)):
            compiled = torch._inductor.compile(graph, inputs, options=_OPTIONS)
    symbol = inputs[0].shape[0].node._expr
    assumptions = [guard.expr for guard in inputs[0].fake_mode.shape_env.guards]

    @functools.cache
    def suits(rows: int) -> bool:
        """Whether what the compiler assumed of the batch size holds for this one."""
        return rows > 1 and all(
            fact.subs(symbol, rows) for fact in assumptions if fact.free_symbols == {symbol}
        )

    return lambda *tensors: (compiled if suits(tensors[0].shape[0]) else function)(*tensors)


_OPTIONS = {"size_asserts": False, "alignment_asserts": False, "compile_threads": 1}

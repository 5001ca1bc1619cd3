"""Compile a function of tensors once, for every batch size."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, fx
from torch.fx.experimental.proxy_tensor import make_fx

from .placement import GLOBAL_STATE_LOCK

TensorFunction = Callable[..., Sequence[Tensor]]

_OPTIONS = {"size_asserts": False, "alignment_asserts": False, "compile_threads": 1}
# Shorter rows are mostly the ragged end of a vector loop, which is slower than scalar code.
_MIN_VECTOR_LOOP = 16


def example_rows(*sizes: int) -> int:
    """The batch size that the compiler tunes for. It must not be mistaken for one of `sizes`."""
    return next(rows for rows in range(251, 252 + len(sizes)) if rows not in sizes)


def compile_for_any_rows(
    function: TensorFunction, examples: Sequence[Tensor], longest_loop: float
) -> TensorFunction:
    """Hand `function` to the compiler behind `torch.compile`, to be called without its guards.

    The guards cost more than a small model's gradient. In their place callers promise tensors
    like `examples`, and contiguous. Only the length of the first may change, along with every size
    that equals it. `longest_loop` is that of the function's innermost loops.
    """
    with GLOBAL_STATE_LOCK, warnings.catch_warnings(), torch.no_grad():
        warnings.simplefilter("ignore")  # torch's notes on its own internals
        graph = _trace(function, examples)
        first = next(iter(graph.graph.nodes)).meta["val"]
        if first.shape[0].node.expr.is_number:
            raise NotImplementedError("one of its operations fixes the batch size")
        scalar = {"cpp.simdlen": 1} if longest_loop < _MIN_VECTOR_LOOP else {}
        constants = _lift_constants(graph)
        compiled = _compile(graph, _OPTIONS | scalar)
    symbol = first.shape[0].node._expr
    assumptions = [guard.expr for guard in first.fake_mode.shape_env.guards]

    @functools.cache
    def suits(rows: int) -> bool:
        """Whether what the compiler assumed of the batch size holds for this one."""
        return rows > 1 and all(
            fact.subs(symbol, rows) for fact in assumptions if fact.free_symbols == {symbol}
        )

    def call(*tensors: Tensor) -> Sequence[Tensor]:
        if suits(tensors[0].shape[0]):
            return compiled([*tensors, *constants])
        return function(*tensors)

    return call


def _trace(function: TensorFunction, examples: Sequence[Tensor]) -> fx.GraphModule:
    def with_fixed_sizes(*tensors: Tensor) -> Sequence[Tensor]:
        for tensor, example in zip(tensors, examples):
            for found, size in zip(tensor.shape, example.shape):
                if size != len(examples[0]):
                    torch._check(found == size)
        return function(*tensors)

    return make_fx(with_fixed_sizes, tracing_mode="symbolic", _allow_non_fake_inputs=True)(
        *examples
    )


def _lift_constants(graph: fx.GraphModule) -> list[Tensor]:
    """Make the graph's data its last arguments, so that cached code serves other data too."""
    last = graph.graph.find_nodes(op="placeholder")[-1]
    fake_mode, constants = last.meta["val"].fake_mode, []
    for node in graph.graph.find_nodes(op="get_attr"):
        constants.append(getattr(graph, node.target))
        with graph.graph.inserting_after(last):
            last = graph.graph.placeholder(f"constant_{len(constants)}")
        last.meta["val"] = fake_mode.from_tensor(constants[-1], static_shapes=True)
        node.replace_all_uses_with(last)
        graph.graph.erase_node(node)
    return constants


def _compile(graph: fx.GraphModule, options: dict[str, Any]) -> Callable[..., Sequence[Tensor]]:
    """Inductor's own code where possible: autograd's wrappers take as long as a small step."""
    from torch._inductor.compile_fx import compile_fx, compile_fx_inner

    graph.graph.set_codegen(fx.CodeGen())
    inputs = [node.meta["val"] for node in graph.graph.find_nodes(op="placeholder")]
    arity, unwrapped = _arity(graph), []

    def compile_and_keep(lowered: fx.GraphModule, *args: Any, **kwargs: Any) -> Any:
        needs_no_wrapper = _arity(lowered) == arity
        code = compile_fx_inner(lowered, *args, **kwargs)
        if needs_no_wrapper:
            unwrapped.append(getattr(code, "current_callable", code))
        return code

    with (
        torch._guards.tracing(torch._guards.TracingContext(inputs[0].fake_mode)),
        torch._functorch.config.patch(enable_autograd_cache=False),  # a hit would pass us by
    ):
        module = fx.GraphModule(torch.nn.Module(), graph.graph)
        wrapped: Any = compile_fx(module, inputs, compile_and_keep, options)
    return unwrapped[0] if unwrapped else lambda tensors: wrapped(*tensors)


def _arity(graph: fx.GraphModule) -> tuple[int, int]:
    return len(graph.graph.find_nodes(op="placeholder")), len(graph.graph.output_node().args[0])  # type: ignore

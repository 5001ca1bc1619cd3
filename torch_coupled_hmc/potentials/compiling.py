"""Compile a function of tensors once, for every batch size."""

import functools
import warnings
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, fx
from torch.fx.experimental.proxy_tensor import make_fx
from torch.fx.experimental.symbolic_shapes import is_concrete_int

from .identities import share_exponentials
from .parallel_loops import threads_split_rows
from .placement import GLOBAL_STATE_LOCK

TensorFunction = Callable[..., Sequence[Tensor]]

_OPTIONS = {"size_asserts": False, "alignment_asserts": False, "compile_threads": 1}
# Shorter rows are mostly the ragged end of a vector loop, which is slower than scalar code.
_MIN_VECTOR_LOOP = 16


def example_rows(*sizes: int) -> int:
    """The batch size that the compiler tunes for. It must not be mistaken for one of `sizes`."""
    return next(rows for rows in range(251, 252 + len(sizes)) if rows not in sizes)


class Program(NamedTuple):
    """A function of tensors. Two with equal `source` differ only in the values of their `data`."""

    function: TensorFunction
    source: Hashable
    data: Sequence[Tensor] = ()


class _Code(NamedTuple):
    run: Callable[[list[Tensor]], Sequence[Tensor]]
    suits: Callable[[int], bool]  # whether what the compiler assumed of the batch size holds


# Each with the places, in a program's data, of its last arguments. Tracing a small model again
# would take longer than its run.
_KNOWN: OrderedDict[Hashable, tuple[_Code, list[int]]] = OrderedDict()
_MAX_KNOWN = 64


def compile_for_any_rows(
    program: Program, examples: Sequence[Tensor], longest_loop: float
) -> TensorFunction:
    """Hand `program` to the compiler behind `torch.compile`, to be called without its guards.

    The guards cost more than a small model's gradient. In their place callers promise tensors
    laid out like `examples`. Only the length of the first may change, along with every size that
    equals it. `longest_loop` is that of the function's innermost loops.
    """
    with GLOBAL_STATE_LOCK:
        (run, suits), constants = _code_for(program, examples, longest_loop < _MIN_VECTOR_LOOP)

    def call(*tensors: Tensor) -> Sequence[Tensor]:
        if suits(tensors[0].shape[0]):
            return run([*tensors, *constants])
        return program.function(*tensors)

    return call


def _code_for(
    program: Program, examples: Sequence[Tensor], is_scalar: bool
) -> tuple[_Code, list[Tensor]]:
    identities = [id(tensor) for tensor in program.data]
    key = (
        program.source,
        *map(_kind_of, [*examples, *program.data]),
        *map(identities.index, identities),
        torch.get_default_dtype(),
        torch.get_num_threads(),  # code for several threads would hang a forked worker
    )
    if key in _KNOWN:
        code, places = _KNOWN[key]
        return code, [program.data[place] for place in places]
    with warnings.catch_warnings(), torch.no_grad():
        warnings.simplefilter("ignore")  # torch's notes on its own internals
        graph = _trace(program.function, examples)
        _check_free(graph, examples)
        share_exponentials(graph.graph)
        constants = _lift_constants(graph)
        code = _compile(graph, _OPTIONS | ({"cpp.simdlen": 1} if is_scalar else {}))
    if all(id(tensor) in identities for tensor in constants):
        _KNOWN[key] = code, [identities.index(id(tensor)) for tensor in constants]
        if len(_KNOWN) > _MAX_KNOWN:
            _KNOWN.popitem(last=False)
    return code, constants


def _kind_of(tensor: Tensor) -> Hashable:
    layout = tensor.stride() if tensor.layout == torch.strided else tensor.layout
    return tensor.shape, layout, tensor.dtype, tensor.device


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


def _check_free(graph: fx.GraphModule, examples: Sequence[Tensor]) -> None:
    """The batch size must stay a symbol, and so must the stride of a slice of a larger batch."""
    inputs = [node.meta["val"] for node in graph.graph.find_nodes(op="placeholder")]
    strides = [fake.stride(0) for fake, real in zip(inputs, examples) if not real.is_contiguous()]
    if any(map(is_concrete_int, [inputs[0].shape[0], *strides])):
        raise NotImplementedError("one of its operations fixes the batch size")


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


def _compile(graph: fx.GraphModule, options: dict[str, Any]) -> _Code:
    from torch._inductor.compile_fx import compile_fx, compile_fx_inner

    graph.graph.set_codegen(fx.CodeGen())
    inputs = [node.meta["val"] for node in graph.graph.find_nodes(op="placeholder")]
    rows, fake_mode = inputs[0].shape[0].node, inputs[0].fake_mode
    arity, unwrapped = _arity(graph), []

    def compile_and_keep(lowered: fx.GraphModule, *args: Any, **kwargs: Any) -> Any:
        """Keep Inductor's own code, because autograd's wrappers take as long as a small step."""
        needs_no_wrapper = _arity(lowered) == arity
        code = compile_fx_inner(lowered, *args, **kwargs)
        if needs_no_wrapper:
            unwrapped.append(getattr(code, "current_callable", code))
        return code

    with (
        torch._guards.tracing(torch._guards.TracingContext(fake_mode)),
        torch._functorch.config.patch(enable_autograd_cache=False),  # a hit would pass us by
        threads_split_rows(),
    ):
        module = fx.GraphModule(torch.nn.Module(), graph.graph)
        wrapped: Any = compile_fx(module, inputs, compile_and_keep, options)
    symbol, facts = rows._expr, [guard.expr for guard in fake_mode.shape_env.guards]
    facts = [fact for fact in facts if fact.free_symbols == {symbol}]
    suits = functools.cache(lambda count: count > 1 and all(f.subs(symbol, count) for f in facts))
    return _Code(unwrapped[0] if unwrapped else lambda tensors: wrapped(*tensors), suits)


def _arity(graph: fx.GraphModule) -> tuple[int, int]:
    return len(graph.graph.find_nodes(op="placeholder")), len(graph.graph.output_node().args[0])  # type: ignore

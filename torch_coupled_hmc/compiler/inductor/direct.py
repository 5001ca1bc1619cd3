"""Call Inductor, the compiler behind `torch.compile`, directly.

All of this is private to torch. It saves the guards of `torch.compile`, which cost more than a
small model's gradient. If any of it fails, `compiling` takes the public way.
"""

import functools
import os
import shutil
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, fx

from ...trees import leaves
from ..identities import share_exponentials
from ..internals import find, make_fx

_OPTIONS = {"size_asserts": False, "alignment_asserts": False}
# As Inductor chooses them.
_USUAL_COMPILERS = {"darwin": "clang++", "win32": "cl"}


class Code(NamedTuple):
    """A compiled function.

    Attributes:
        run: Runs the code on one list, of the function's arguments and then the constants.
        suits: Tells whether a batch size meets what the compiler assumed.
    """

    run: Callable[[list[Any]], Sequence[Tensor]]
    suits: Callable[[int], bool]


class FixedBatchSize(Exception):
    """No code could serve every number of rows."""


class _SizeSource(NamedTuple):
    """Where to find a size that the code takes: ``read(arguments[position], dimension)``."""

    read: Callable[..., Any]
    position: int
    dimension: int


def missing_compiler(device: torch.device) -> str | None:
    """Return the name of the C++ compiler that Inductor needs for this device, if it is missing.

    Inductor itself finds that out only after many seconds of work.
    """
    name = os.environ.get("CXX", _USUAL_COMPILERS.get(sys.platform, "g++"))
    # Importing the module is slow and needless: until it is imported, nobody has changed it.
    settings = getattr(sys.modules.get("torch._inductor.config"), "cpp", None)
    chosen = [each for each in leaves(getattr(settings, "cxx", None)) if isinstance(each, str)]
    if sys.platform == "win32" or not chosen:
        chosen = [name]
    return None if device.type != "cpu" or any(map(shutil.which, chosen)) else chosen[-1]


def compile_directly(
    function: Callable[..., Sequence[Tensor]], examples: Sequence[Tensor], options: dict[str, Any]
) -> tuple[Code, list[Tensor]]:
    """Return the code, and the constants that it takes after the function's own arguments."""
    graph = _trace(function, examples)
    if not _is_free(_inputs(graph)[0].shape[0]):
        raise FixedBatchSize("one of its operations fixes the batch size")
    share_exponentials(graph.graph)
    constants = _lift_constants(graph)
    batch_size = _inputs(graph)[0].shape[0].node
    size_sources = _lift_sizes(graph)
    run = _compile(graph, _OPTIONS | options)
    symbol = batch_size.expr
    guards = batch_size.shape_env.guards
    assumptions = [guard.expr for guard in guards if guard.expr.free_symbols == {symbol}]

    def run_with_sizes(arguments: list[Any]) -> Sequence[Tensor]:
        for read, position, dimension in size_sources:
            arguments.append(read(arguments[position], dimension))
        return run(arguments)

    @functools.cache
    def suits(num_rows: int) -> bool:
        if num_rows <= 1:  # torch assumes that no free size is 0 or 1
            return False
        return all(assumption.subs(symbol, num_rows) for assumption in assumptions)

    return Code(run_with_sizes, suits), constants


def _inputs(graph: fx.GraphModule) -> list[Any]:
    """Return the fake tensors and symbolic sizes that stand for the graph's arguments."""
    return [node.meta["val"] for node in graph.graph.find_nodes(op="placeholder")]


def _add_input(graph: fx.GraphModule, name: str, value: Any) -> fx.Node:
    """Give the graph a new last argument, and return its node."""
    last_input = graph.graph.find_nodes(op="placeholder")[-1]
    with graph.graph.inserting_after(last_input):
        node = graph.graph.placeholder(name)
    node.meta["val"] = value
    return node


def _trace(function: Callable[..., Sequence[Tensor]], examples: Sequence[Tensor]) -> fx.GraphModule:
    """Return the function's graph, with a symbol for the batch size and all other sizes fixed."""
    batch_size = len(examples[0])

    def with_fixed_sizes(*tensors: Tensor) -> Sequence[Tensor]:
        for tensor, example in zip(tensors, examples):
            for symbolic_size, size in zip(tensor.shape, example.shape):
                if size != batch_size:
                    torch._check(symbolic_size == size)
        return function(*tensors)

    tracer = make_fx(with_fixed_sizes, tracing_mode="symbolic", _allow_non_fake_inputs=True)
    return tracer(*examples)


def _is_free(size: Any) -> bool:
    """Return whether `size` is still symbolic, and has not been fixed to a number."""
    return isinstance(size, torch.SymInt) and bool(size.node.expr.free_symbols)


def _lift_constants(graph: fx.GraphModule) -> list[Tensor]:
    """Make the graph's data its last arguments, and return the data.

    Cached code then serves other data too.
    """
    fake_mode = _inputs(graph)[0].fake_mode
    constants = []
    for node in graph.graph.find_nodes(op="get_attr"):
        constant = getattr(graph, node.target)
        constants.append(constant)
        fake = fake_mode.from_tensor(constant, static_shapes=True)
        argument = _add_input(graph, f"constant_{len(constants)}", fake)
        node.replace_all_uses_with(argument)
        graph.graph.erase_node(node)
    return constants


def _lift_sizes(graph: fx.GraphModule) -> list[_SizeSource]:
    """Make each free size or stride an argument, as Dynamo does, and return where to read each."""
    sources: dict[Any, _SizeSource] = {}
    for position, fake in enumerate(_inputs(graph)):
        reads: list[Callable[..., Any]] = [Tensor.size]
        if fake.layout == torch.strided:
            reads.append(Tensor.stride)
        for read in reads:
            for dimension, size in enumerate(read(fake)):
                if _is_free(size) and size.node.expr.is_Symbol and size.node.expr not in sources:
                    sources[size.node.expr] = _SizeSource(read, position, dimension)
                    _add_input(graph, f"size_{len(sources)}", size)
    return list(sources.values())


def _compile(graph: fx.GraphModule, options: dict[str, Any]) -> Callable[[list[Any]], Any]:
    """Return Inductor's code for `graph`, which takes all its arguments in one list."""
    from torch._inductor.compile_fx import compile_fx, compile_fx_inner

    graph.graph.set_codegen(fx.CodeGen())
    inputs = _inputs(graph)
    arity = _arity(graph)
    unwrapped = []

    def compile_and_keep(lowered: fx.GraphModule, *args: Any, **kwargs: Any) -> Any:
        """Keep Inductor's own code, because autograd's wrappers take as long as a small step."""
        needs_no_wrapper = _arity(lowered) == arity
        code = compile_fx_inner(lowered, *args, **kwargs)
        if needs_no_wrapper:
            unwrapped.append(getattr(code, "current_callable", code))
        return code

    with (
        torch._guards.tracing(torch._guards.TracingContext(inputs[0].fake_mode)),
        torch._functorch.config.patch(enable_autograd_cache=False),  # a hit skips our callback
        _threads_split_rows(),
    ):
        module = fx.GraphModule(torch.nn.Module(), graph.graph)
        wrapped: Any = compile_fx(module, inputs, compile_and_keep, options)
    if unwrapped:
        return unwrapped[0]
    return lambda arguments: wrapped(*arguments)


def _arity(graph: fx.GraphModule) -> tuple[int, int]:
    """Return the numbers of the graph's inputs and outputs."""
    outputs: Any = graph.graph.output_node().args[0]
    return len(_inputs(graph)), len(outputs)


@contextmanager
def _threads_split_rows() -> Iterator[None]:
    """Make Inductor split a loop over rows among threads, and never a loop inside it.

    Inductor counts a loop shorter than one vector as no steps. The rows around such a loop then
    look too few, so it splits each row's sum, which is many times slower. No option prevents that.
    """
    nest_type = find("torch._inductor.codegen.cpp", "LoopNest")
    choose = getattr(nest_type, "max_parallel_depth", None)
    if choose is None:  # a torch that chooses otherwise
        yield
        return

    def choose_rows(nest: Any) -> Any:
        depth = choose(nest)
        if depth.start_depth and not nest.loops[0].size.is_number:
            return replace(depth, start_depth=0, parallel_depth=depth.start_depth)
        return depth

    nest_type.max_parallel_depth = choose_rows
    try:
        yield
    finally:
        nest_type.max_parallel_depth = choose

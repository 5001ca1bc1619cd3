"""The private and experimental parts of torch that recording uses. Inductor's are in `inductor`.

Each part is looked up by name, so that the package imports without it. Without dispatch modes,
functions run on the loop path. The other parts only make some functions faster.
"""

import ctypes
import functools
import importlib
import operator
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple, ParamSpec, TypeVar

import torch
from torch import Tensor

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


@functools.cache
def find(module: str, name: str, otherwise: Any = None) -> Any:
    """Return the attribute `name` of `module`, or `otherwise` if this torch lacks either."""
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        return otherwise


class _Absent:
    """Stands for a part that this torch lacks. It equals nothing else, and raises when used."""

    def __getattr__(self, name: str) -> "_Absent":
        return self

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        raise NotImplementedError(f"torch {torch.__version__} lacks a part that recording needs")

    __enter__ = __call__
    __exit__ = __call__


class _Operators:
    """Stands for `torch.ops.aten`, whose members differ between versions of torch."""

    def __getattr__(self, name: str) -> Any:
        packet = getattr(torch.ops.aten, name, _Absent())
        setattr(self, name, packet)  # so that the next look-up does not come here
        return packet


aten = _Operators()
_TorchMode: Any = find("torch.utils._python_dispatch", "TorchDispatchMode", _Absent)
# The samplers of the Gamma, Beta and Dirichlet distributions, and of those that are made of them.
GAMMA_SAMPLERS = (find("torch", "_standard_gamma"), find("torch", "_sample_dirichlet"))
# A context manager within which no dispatch mode sees the operations.
unwatched = find("torch.utils._python_dispatch", "_disable_current_modes", _Absent())


class DispatchMode(_TorchMode):
    """Sends each operation to `dispatch`, out of the sight of a `torch.compile` in users' code.

    torch would hide `dispatch` too, but by importing Dynamo, which takes as long as a small run.
    """

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        call = _hidden_call() if "torch._dynamo" in sys.modules else operator.call
        return call(self.dispatch, func, args, kwargs or {})


@functools.cache
def _hidden_call() -> Callable[..., Any]:
    """Return a form of `operator.call` that `torch.compile` does not look into."""
    return torch.compiler.disable(lambda function, *args: function(*args))


def without_function_modes(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Decorate arithmetic of our own that runs among users' code, so that it runs twice as fast.

    Function modes look at each call of torch, for users' literals, random draws, new tensors and
    values that leave torch. The function must have none of those that a trace would need to know
    of. Dispatch modes still record it.
    """
    modes_off = find("torch._C", "DisableTorchFunction", nullcontext)

    @functools.wraps(function)
    def call(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        with modes_off():
            return function(*args, **kwargs)

    return call


def make_fx(function: Callable[..., Any], **options: Any) -> Any:
    """Return torch's tracer for `function`, which maps example inputs to a graph module."""
    torch_make_fx = find("torch.fx.experimental.proxy_tensor", "make_fx", _Absent())
    return torch_make_fx(function, **options)


class Traits(NamedTuple):
    """What torch says of an operator. Asking torch each time takes longer than a small operation.

    Attributes:
        defaults: The default of each parameter, or None, by name and in order.
        keywords: The parameters that cannot be given by position.
        reads_values: Whether its operands' values decide a shape or a Python number.
    """

    defaults: dict[str, Any]
    keywords: frozenset[str]
    writes: bool
    is_pointwise: bool
    is_random: bool
    reads_values: bool


@functools.cache
def traits_of(op: Any) -> Traits:
    """Return the traits of an operator. A Python function such as `getitem` has none of them."""
    schema = getattr(op, "_schema", None)
    parameters = [] if schema is None else schema.arguments
    tags = getattr(op, "tags", ())
    return Traits(
        defaults={parameter.name: parameter.default_value for parameter in parameters},
        keywords=frozenset(parameter.name for parameter in parameters if parameter.kwarg_only),
        writes=schema is not None and schema.is_mutable,
        is_pointwise=torch.Tag.pointwise in tags,
        is_random=torch.Tag.nondeterministic_seeded in tags,
        reads_values=(
            torch.Tag.data_dependent_output in tags or torch.Tag.dynamic_output_shape in tags
        ),
    )


def arguments_by_name(op: Any, args: Any, kwargs: Any) -> dict[str, Any]:
    """Return all of an operator's arguments by name and in order, with defaults filled in."""
    defaults = traits_of(op).defaults
    return {**defaults, **dict(zip(defaults, args)), **kwargs}


def split_arguments(op: Any, given: dict[str, Any]) -> tuple[list[Any], dict[str, Any]]:
    """Return the positional and keyword arguments in `given`, undoing `arguments_by_name`."""
    traits = traits_of(op)
    args = []
    kwargs = {}
    for name in traits.defaults:
        if name in traits.keywords:
            kwargs[name] = given[name]
        else:
            args.append(given[name])
    return args, kwargs


def call_by_name(op: Any, given: dict[str, Any]) -> Any:
    """Call an operator with arguments as `arguments_by_name` returns them."""
    args, kwargs = split_arguments(op, given)
    return op(*args, **kwargs)


def decomposition_of(op: Any) -> Callable[..., Any] | None:
    """Return torch's formula for `op` in terms of simpler operators, or None if it has none."""
    decompositions = find("torch._decomp", "decomposition_table")
    if decompositions is None:
        return None
    return decompositions.get(op)


def openmp_function(name: str) -> Any:
    """Return a C function of the OpenMP runtime that torch uses, or None if there is none."""
    try:
        # On Unix, a library also answers for those that it links to.
        return ctypes.CDLL(find("torch._C", "__file__", "missing"))[name]
    except (OSError, AttributeError):
        return None


def is_view(tensor: Tensor) -> bool:
    """Return whether `tensor` uses the memory of another tensor."""
    return getattr(tensor, "_base", None) is not None


@contextmanager
def vmap_never_loops() -> Iterator[None]:
    """Make vmap raise where it has no rule, instead of looping and printing from C++."""
    set_enabled = find("torch._C._functorch", "_set_vmap_fallback_enabled", lambda _: None)
    is_enabled = find("torch._C._functorch", "_is_vmap_fallback_enabled", lambda: True)
    was_enabled = is_enabled()
    set_enabled(False)
    try:
        yield
    finally:
        set_enabled(was_enabled)

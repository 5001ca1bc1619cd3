"""The private and experimental parts of torch that recording uses. Inductor's are in `inductor`.

Each is looked up by name, so that the package imports without it. Without dispatch modes,
functions run on the loop path; the others only make some of them faster.
"""

import functools
import importlib
import operator
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor


@functools.cache
def find(module: str, name: str, otherwise: Any = None) -> Any:
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        return otherwise


class _Absent:
    """Stands for something that this torch lacks: equal to nothing, and an error to use."""

    def __getattr__(self, name: str) -> "_Absent":
        return self

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        raise NotImplementedError(f"torch {torch.__version__} lacks a part that recording needs")

    __enter__ = __exit__ = __call__


class _Operators:
    """`torch.ops.aten`, whose members come and go."""

    def __getattr__(self, name: str) -> Any:
        return getattr(torch.ops.aten, name, _Absent())


aten = _Operators()
_TorchMode: Any = find("torch.utils._python_dispatch", "TorchDispatchMode", _Absent)
# Behind the Gamma, Beta and Dirichlet laws, and so behind those made of them.
GAMMA_SAMPLERS = find("torch", "_standard_gamma"), find("torch", "_sample_dirichlet")
unwatched = find("torch.utils._python_dispatch", "_disable_current_modes", _Absent())


class DispatchMode(_TorchMode):
    """Sends each operation to `dispatch`, out of the sight of a `torch.compile` in users' code.

    torch would see to that too, but by importing Dynamo, which takes as long as a small run.
    """

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        call = _hidden_call() if "torch._dynamo" in sys.modules else operator.call
        return call(self.dispatch, func, args, kwargs or {})


@functools.cache
def _hidden_call() -> Callable[..., Any]:
    return torch.compiler.disable(lambda function, *args: function(*args))


def make_fx(function: Callable[..., Any], **options: Any) -> Any:
    return find("torch.fx.experimental.proxy_tensor", "make_fx", _Absent())(function, **options)


def schema_of(op: Any) -> Any:
    """None for a Python function, such as `getitem`."""
    return getattr(op, "_schema", None)


def arguments_by_name(op: Any, args: Any, kwargs: Any) -> dict[str, Any]:
    """All of an operator's arguments in order, with their defaults."""
    schema = schema_of(op).arguments
    given = dict(zip((argument.name for argument in schema), args)) | dict(kwargs)
    return {entry.name: given.get(entry.name, entry.default_value) for entry in schema}


def call_by_name(op: Any, given: dict[str, Any]) -> Any:
    """With what `arguments_by_name` returns."""
    keywords = {
        entry.name: given[entry.name] for entry in schema_of(op).arguments if entry.kwarg_only
    }
    return op(*(value for name, value in given.items() if name not in keywords), **keywords)


def decomposition_of(op: Any) -> Callable[..., Any] | None:
    return (find("torch._decomp", "decomposition_table") or {}).get(op)


def is_view(tensor: Tensor) -> bool:
    return getattr(tensor, "_base", None) is not None


@contextmanager
def vmap_never_loops() -> Iterator[None]:
    """Within this vmap raises where it has no rule, instead of looping and printing from C++."""
    enable = find("torch._C._functorch", "_set_vmap_fallback_enabled", lambda _: None)
    was_enabled = find("torch._C._functorch", "_is_vmap_fallback_enabled", lambda: True)()
    enable(False)
    try:
        yield
    finally:
        enable(was_enabled)

"""The private and experimental parts of torch that recording uses. Inductor's are in `inductor`.

Each is looked up by name, so that the package imports without it. Without the tracer or dispatch
modes, functions run on the loop path; the others only make some of them faster.
"""

import importlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor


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
DispatchMode: Any = find("torch.utils._python_dispatch", "TorchDispatchMode", _Absent)
unwatched = find("torch.utils._python_dispatch", "_disable_current_modes", _Absent())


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


def decomposition_of(op: Any) -> Callable[..., Any] | None:
    return find("torch._decomp", "decomposition_table", {}).get(op)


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

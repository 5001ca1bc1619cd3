"""Tell whether two runs are of the same model, data and kernel, so that they may be joined."""

import dataclasses
import hashlib
from typing import Any

import torch
from torch import Tensor

from ..potentials.placement import tensors_in
from .problem import Problem


def origin_of(problem: Problem, averages: bool) -> dict[str, Any]:
    """Keyed by what a message should call each part. Functions are known by what they compute."""
    recipe, target = problem.recipe, problem.target
    origin = {
        "dtype or device": f"{target.density.dtype} {problem.device.type}",
        "model": str(target.density.layout),
        "data": _digest(*tensors_in(recipe.args, dict(sorted(recipe.kwargs.items())))),
        "kernel": describe(recipe.algorithm),
        "initial distribution": [recipe.init is None, target.probes],
    }
    functions = {"model or data": problem.potential} | ({"h": problem.h} if averages else {})
    for name, function in functions.items():
        code, numbers = function.batched.signature()
        origin[name] = [_digest(code, str(getattr(function, "layout", ""))), numbers]
    return origin


def describe(value: Any) -> Any:
    """An option, as plain values that are the same in every process."""
    if isinstance(value, Tensor):
        return _digest(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, tuple | list):
        return [describe(item) for item in value]
    if dataclasses.is_dataclass(value):
        parts = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return [type(value).__name__, {name: describe(part) for name, part in parts.items()}]
    return type(value).__name__


def first_difference(stored: dict[str, Any], current: dict[str, Any]) -> str | None:
    """Parts that only a later release records are not held against an earlier run."""
    return next((name for name in stored if not _same(stored[name], current.get(name))), None)


def _same(stored: Any, current: Any) -> bool:
    if isinstance(stored, list) and isinstance(current, list):
        return len(stored) == len(current) and all(map(_same, stored, current))
    if isinstance(stored, Tensor) and isinstance(current, Tensor):
        # Another processor or thread count rounds differently.
        return stored.shape == current.shape and torch.allclose(
            stored.cpu(), current.cpu(), rtol=_TOLERANCE[stored.dtype], atol=0
        )
    return type(stored) is type(current) and stored == current


_TOLERANCE = {torch.float32: 1e-5, torch.float64: 1e-11}


def _digest(*parts: str | Tensor) -> str:
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, Tensor):
            digest.update(f"{part.dtype}{tuple(part.shape)}".encode())
            flat = (
                part.detach()
                .to_dense()
                .cpu()
                .flatten()
                .clone(memory_format=torch.contiguous_format)
            )
            digest.update(flat.view(torch.uint8).numpy().data)
        else:
            digest.update(part.encode())
    return digest.hexdigest()

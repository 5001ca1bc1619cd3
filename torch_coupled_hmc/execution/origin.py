"""Tell whether two runs are of the same model and data, so that they may be joined."""

import dataclasses
import hashlib
from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor

from ..compiler import BatchedFunction, bytes_of, fingerprint, matches, plainly_matches
from ..potentials.density import Density
from ..potentials.placement import tensors_in
from ..potentials.recipe import Recipe
from ..problem.problem import Problem
from ..results import origin_keys as keys
from ..trees import leaves
from . import arguments, format1, format3


def origin_of(problem: Problem, averages: bool, anchors: Tensor | None = None) -> dict[str, Any]:
    """Return what identifies the problem, by `origin_keys`. Functions are known by their values.

    `anchors` are points of the posterior, once there are any.
    """
    anchors = problem.probes if anchors is None else anchors
    origin = _plain_parts(problem, averages)
    for key, function in _functions(problem, averages).items():
        origin[key] = fingerprint(function, anchors)
    return origin


def arguments_of(problem: Problem) -> dict[str, Any]:
    """Return the part of an origin that holds the run's arguments, if `predict` may need them."""
    if not (problem.density.discrete_names or problem.density.imputed_names):
        return {}
    return {keys.ARGUMENTS: arguments.to_record((problem.recipe.args, problem.recipe.kwargs))}


def as_in(stored: dict[str, Any], recipe: Recipe) -> Recipe:
    """Return the recipe, with the unconstrained space of the stored run."""
    return dataclasses.replace(recipe, maps_real_supports=bool(stored.get(keys.NARROWED_SITES)))


def has_same_data(stored: dict[str, Any], recipe: Recipe) -> bool:
    """Return whether the tensors among the arguments are those of the stored run."""
    return stored.get(keys.DATA) == _digest_of_data(recipe)


def digest_of_arguments(recipe: Recipe) -> str:
    """Return a digest of the tensors and the Python numbers among the arguments."""
    plain = [leaf for leaf in leaves((recipe.args, recipe.kwargs)) if isinstance(leaf, int | float)]
    return hashlib.sha256(f"{_digest_of_data(recipe)}{plain}".encode()).hexdigest()


def is_plainly_the_same(stored: dict[str, Any], recipe: Recipe, density: Density) -> bool:
    """Return whether model and data are the stored run's, without tracing. A no is not final."""
    is_comparable = (
        not _is_before_format_4(stored)
        and has_same_data(stored, recipe)
        and stored[keys.LAYOUT] == density.layout.to_record()
        and stored[keys.POTENTIAL]["points"].dtype == density.dtype
    )
    like = torch.empty(0, dtype=density.dtype, device=density.device)
    return is_comparable and plainly_matches(density.plain, stored[keys.POTENTIAL], like)


def first_difference(
    stored: dict[str, Any],
    problem: Problem,
    averages: bool,
    more: dict[str, Any] | None = None,
    only: Collection[str] | None = None,
) -> str | None:
    """Return the key of the first stored part that differs, if any does.

    Parts that only a later release records are not held against an earlier run.

    Args:
        more: The current values of whatever else was stored beside `origin_of`.
        only: The keys to compare, if not all.
    """
    current = _plain_parts(problem, averages) | (more or {})
    functions = _functions(problem, averages)
    is_early = _is_before_format_4(stored)
    for key, part in stored.items():
        if only is not None and key not in only:
            continue
        if key in functions:
            is_same = _function_matches(part, functions[key], is_early)
        elif key == keys.STARTS and is_early:
            has_no_init, probes = part
            is_same = has_no_init == (problem.recipe.init is None)
            is_same = is_same and format3.probes_match(probes, problem.potential.batched)
        else:
            is_same = _same(part, current.get(key))
        if not is_same:
            return key
    return None


def describe(value: Any) -> Any:
    """Return an option as plain values that are the same in every process."""
    if isinstance(value, Tensor):
        return _digest(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, tuple | list):
        return [describe(item) for item in value]
    if dataclasses.is_dataclass(value):
        return [type(value).__name__, described_fields(value)]
    return type(value).__name__


def described_fields(record: Any) -> dict[str, Any]:
    """Return `describe` of each field of a dataclass."""
    names = [field.name for field in dataclasses.fields(record)]
    return {name: describe(getattr(record, name)) for name in names}


def _is_before_format_4(stored: dict[str, Any]) -> bool:
    return keys.NARROWED_SITES not in stored


def _function_matches(stored: Any, function: BatchedFunction, is_before_format_4: bool) -> bool:
    if format1.is_signature(stored):
        return format1.signature_matches(stored, function)
    if is_before_format_4 and function.plain.is_potential:
        return format3.potential_matches(stored, function)
    return matches(function, stored)


def _plain_parts(problem: Problem, averages: bool) -> dict[str, Any]:
    density = problem.density
    return {
        keys.PLACEMENT: f"{density.dtype} {problem.device.type}",
        keys.LAYOUT: density.layout.to_record(),
        keys.DISCRETE_SITES: list(density.discrete_names),
        keys.NARROWED_SITES: list(density.narrowed_names),
        keys.DATA: _digest_of_data(problem.recipe),
        keys.STARTS: [problem.recipe.init is None, problem.probes],
        keys.H_LAYOUT: problem.h.layout.to_record() if averages else None,
    }


def _functions(problem: Problem, averages: bool) -> dict[str, BatchedFunction]:
    functions = {keys.POTENTIAL: problem.potential.batched}
    if averages:
        functions[keys.H] = problem.h.batched
    return functions


def _same(stored: Any, current: Any) -> bool:
    if isinstance(stored, list) and isinstance(current, list):
        # A record may have gained fields, which are None for what an earlier release made.
        is_covered = all(part is None for part in current[len(stored) :])
        return len(stored) <= len(current) and is_covered and all(map(_same, stored, current))
    if isinstance(stored, dict) and isinstance(current, dict):  # which may have new options
        return all(name in current and _same(part, current[name]) for name, part in stored.items())
    if isinstance(stored, Tensor) and isinstance(current, Tensor):
        return stored.shape == current.shape and torch.allclose(
            stored.cpu(), current.cpu(), rtol=format1.TOLERANCE[stored.dtype], atol=0
        )
    return type(stored) is type(current) and stored == current


def _digest_of_data(recipe: Recipe) -> str:
    return _digest(*tensors_in(recipe.args, dict(sorted(recipe.kwargs.items()))))


def _digest(*parts: Tensor) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(f"{part.dtype}{tuple(part.shape)}".encode())
        digest.update(bytes_of(part))
    return digest.hexdigest()

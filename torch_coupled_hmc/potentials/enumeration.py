"""Check that summing out discrete sites all at once means what running the model means.

Pyro gives each such site all its values on a new dimension. A model that mixes that dimension with
another computes something else, and nothing raises.
"""

from collections.abc import Callable
from typing import Any

import torch
from pyro.poutine import Trace
from torch import Tensor

from ..exceptions import first_line
from .failures import is_numerical_failure
from .pyro_sites import Site, UnsupportedModel, density_sites, log_prob_of

_NUM_EXECUTIONS = 8
_REMEDY = (
    "Use it only inside its own plates, by broadcasting, torch.where and pyro.ops.indexing.Vindex; "
    "or sum it out by hand in a pyro.factor."
)


def cannot_sum_out(names: list[str], reason: str) -> UnsupportedModel:
    listed = " or ".join(map(repr, names[:4])) + " or another" * (len(names) > 4)
    return UnsupportedModel(f"Discrete site {listed} cannot be summed out: {reason}. {_REMEDY}")


def failed_with_all_values(names: list[str], error: Exception) -> UnsupportedModel:
    reason = f"the model fails when given all its values at once ({first_line(error)})"
    return cannot_sum_out(names, reason)


def check_enumeration(
    enumerated: Trace, names: list[str], execute: Callable[[dict[str, Tensor]], Trace]
) -> set[str]:
    """Compare each site with plain executions. Returns those whose values vary among them.

    Args:
        names: The discrete sites.
        execute: Runs the model at the same continuous point, with these indices into each
            discrete site's support. It draws and fills in those that are missing.
    """
    by_id = {}
    for name in names:
        notes: Any = enumerated.nodes[name]["infer"]
        by_id[notes["_dim_to_id"][notes["_enumerate_dim"]]] = enumerated.nodes[name]
    varying = set()
    for _ in range(_NUM_EXECUTIONS):
        indices: dict[str, Tensor] = {}
        try:
            plain = execute(indices)
            expected = {site["name"]: log_prob_of(site) for site in density_sites(plain)}
        except Exception as error:
            if is_numerical_failure(error):
                continue
            raise
        if expected.keys() != {site["name"] for site in density_sites(enumerated)}:
            raise cannot_sum_out(names, "its value decides which sites the model has")
        for site in density_sites(enumerated):
            _check_site(site, expected[site["name"]], by_id, indices)
            if not _are_close(site["value"], plain.nodes[site["name"]]["value"]):
                varying.add(site["name"])
    return varying


def _check_site(
    site: Site, expected: Tensor, by_id: dict[int, Site], indices: dict[str, Tensor]
) -> None:
    everything = [each["name"] for each in by_id.values()]
    try:
        found = log_prob_of(site)
    except (RuntimeError, IndexError, ValueError) as error:
        raise failed_with_all_values(everything, error) from error
    parents = {
        dimension: by_id[number]
        for dimension, number in site["infer"].get("_dim_to_id", {}).items()
        if found.ndim >= -dimension and found.shape[dimension] > 1
    }
    for dimension, parent in parents.items():
        index, plates = indices[parent["name"]], _plates(parent)
        if not plates.items() <= _plates(site).items():
            reason = f"site {site['name']!r} depends on it from outside its plates"
            raise cannot_sum_out([parent["name"]], reason)
        if any(
            size > 1 and axis not in plates for axis, size in enumerate(index.shape, -index.ndim)
        ):
            raise cannot_sum_out([parent["name"]], "it has a batch dimension that is in no plate")
        found, index = torch.broadcast_tensors(found, index)
        found = found.gather(dimension, index.narrow(dimension, 0, 1))
    if found.numel() != expected.numel() or not _are_close(found.flatten(), expected.flatten()):
        reason = f"site {site['name']!r} gets another density from all its values at once"
        raise cannot_sum_out([each["name"] for each in parents.values()] or everything, reason)


def _plates(site: Site) -> dict[int, str]:
    return {frame.dim: frame.name for frame in site["cond_indep_stack"] if frame.vectorized}


def _are_close(first: Any, second: Any) -> bool:
    if first.shape != second.shape:
        return False
    slack = 10 * torch.finfo(first.dtype).eps ** 0.5 if first.is_floating_point() else 0
    return torch.allclose(first, second.to(first), rtol=slack / 10, atol=slack, equal_nan=True)

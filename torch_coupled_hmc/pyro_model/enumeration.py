"""Sum out discrete sites, and check that doing so means what running the model means.

Pyro gives each such site all its values on a new dimension. A model that mixes that dimension with
another computes something else, and nothing raises.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from pyro.poutine import Trace
from torch import Tensor

from ..compiler import without_function_modes
from ..exceptions import first_line
from ..global_state import collection_paused
from ..user_code.failures import is_numerical_failure
from .elimination import CrossedPlates, Elimination, Term, Variable
from .log_probs import log_prob_of
from .sites import Site, UnsupportedModel, density_sites, plates_of

# The plain executions of the model that an enumerated one is compared with. Arbitrary.
_NUM_EXECUTIONS = 8
# The absolute tolerance of that comparison, as a multiple of its relative tolerance, which is the
# square root of the dtype's epsilon. Arbitrary.
_ABSOLUTE_OVER_RELATIVE_TOLERANCE = 10
# The most sites that an error message names. Arbitrary.
_MAX_LISTED_SITES = 4
_REMEDY = (
    "Use it only inside its own plates, by broadcasting, torch.where and pyro.ops.indexing.Vindex; "
    "or sum it out by hand in a pyro.factor."
)


class Enumerated:
    """A trace in which the discrete sites `names` have all their values at once.

    Those values lie on axes to the left of the `rank` batch axes.

    Attributes:
        variables: The discrete sites that have more than one value, by name.
    """

    def __init__(self, trace: Any, names: Sequence[str], rank: int) -> None:
        self.trace = trace
        self.rank = rank
        self._sites_by_id = _sites_by_id(trace, names)
        self.variables = {}
        for site in self._sites_by_id.values():
            axis = site["infer"]["_enumerate_dim"] - len(site["fn"].event_shape)
            value = site["value"]
            size = value.shape[axis] if value.ndim >= -axis else 1
            if size > 1:
                self.variables[site["name"]] = Variable(size, plates_of(site))

    @without_function_modes
    def term(self, name: str, log_prob: Tensor, event_rank: int = 0) -> Term:
        """Return a site's `log_prob` as a term. Its last `event_rank` axes are not batch axes."""
        num_kept_axes = self.rank + event_rank
        shape = tuple(log_prob.shape)
        shape = (1,) * (num_kept_axes - len(shape)) + shape
        num_enumerated_axes = len(shape) - num_kept_axes
        enumerated_shape = shape[:num_enumerated_axes]
        kept_shape = shape[num_enumerated_axes:]
        id_by_axis = self.trace.nodes[name]["infer"].get("_dim_to_id", {})
        sizes = {}
        for axis, size in enumerate(enumerated_shape, start=-num_enumerated_axes - self.rank):
            if size > 1:
                if id_by_axis.get(axis) not in self._sites_by_id:
                    reason = f"site {name!r} has a dimension that is in no plate"
                    raise cannot_sum_out(list(self.variables), reason)
                parent = self._sites_by_id[id_by_axis[axis]]
                sizes[parent["name"]] = size
        return Term(tuple(sizes), log_prob.reshape((*sizes.values(), *kept_shape)))

    def eliminate(self, terms: Iterable[Term]) -> Elimination:
        """Return the joint distribution of the discrete sites that these terms define."""
        try:
            return Elimination(self.variables, list(terms))
        except CrossedPlates as crossing:
            reason = "one site depends on both, and neither's plates contain the other's"
            raise cannot_sum_out(list(crossing.args), reason) from None


def _sites_by_id(trace: Any, names: Sequence[str]) -> dict[int, Site]:
    """Return the enumerated sites `names`, by the ids that Pyro gives their dimensions."""
    sites_by_id = {}
    for name in names:
        site = trace.nodes[name]
        axis = site["infer"]["_enumerate_dim"]
        site_id = site["infer"]["_dim_to_id"][axis]
        sites_by_id[site_id] = site
    return sites_by_id


def cannot_sum_out(names: list[str], reason: str) -> UnsupportedModel:
    """Return the error that says why one of the discrete sites `names` cannot be summed out."""
    listed = " or ".join(repr(name) for name in names[:_MAX_LISTED_SITES])
    if len(names) > _MAX_LISTED_SITES:
        listed += " or another"
    return UnsupportedModel(f"Discrete site {listed} cannot be summed out: {reason}. {_REMEDY}")


def failed_with_all_values(names: list[str], error: Exception) -> UnsupportedModel:
    """Return the error for a model that raised `error` while the sites `names` were enumerated."""
    reason = f"the model fails when given all its values at once ({first_line(error)})"
    return cannot_sum_out(names, reason)


@collection_paused()
def check_enumeration(
    enumerated: Trace, names: list[str], execute: Callable[[dict[str, Tensor]], Trace]
) -> set[str]:
    """Raise unless each site of the enumerated trace has the density of plain executions.

    Args:
        enumerated: The trace in which the discrete sites have all their values.
        names: The discrete sites.
        execute: Runs the model at the same continuous point, with a random value for each discrete
            site. It notes each value's index into the site's support in the dict that it is given.

    Returns:
        The names of the sites whose values vary among the executions.
    """
    sites_by_id = _sites_by_id(enumerated, names)
    tables: dict[str, _Table] = {}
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
            name = site["name"]
            if name not in tables:
                tables[name] = _table_of(site, sites_by_id)
            _check_site(site, tables[name], expected[name], names, indices)
            if name not in varying and not _are_close(site["value"], plain.nodes[name]["value"]):
                varying.add(name)
    return varying


class _Table(NamedTuple):
    """A site's enumerated log density, and the discrete site on each of its enumerated axes."""

    log_prob: Tensor
    parents: dict[int, Site]


def _table_of(site: Site, sites_by_id: dict[int, Site]) -> _Table:
    try:
        log_prob = log_prob_of(site)
    except (RuntimeError, IndexError, ValueError) as error:
        discrete_names = [discrete["name"] for discrete in sites_by_id.values()]
        raise failed_with_all_values(discrete_names, error) from error

    parents = {}
    for axis, site_id in site["infer"].get("_dim_to_id", {}).items():
        if log_prob.ndim >= -axis and log_prob.shape[axis] > 1:
            parents[axis] = sites_by_id[site_id]
    return _Table(log_prob, parents)


@without_function_modes
def _check_site(
    site: Site,
    table: _Table,
    expected: Tensor,
    discrete_names: list[str],
    indices: dict[str, Tensor],
) -> None:
    """Raise unless the site's enumerated log density, taken at `indices`, is the `expected` one."""
    log_prob, parents = table
    for axis, parent in parents.items():
        index = indices[parent["name"]]
        _check_plates(site, parent, index)
        log_prob, index = torch.broadcast_tensors(log_prob, index)
        log_prob = log_prob.gather(axis, index.narrow(axis, 0, 1))

    has_same_size = log_prob.numel() == expected.numel()
    if has_same_size and _are_close(log_prob.flatten(), expected.flatten()):
        return
    reason = f"site {site['name']!r} gets another density from all its values at once"
    parent_names = [parent["name"] for parent in parents.values()]
    raise cannot_sum_out(parent_names or discrete_names, reason)


def _check_plates(site: Site, parent: Site, parent_index: Tensor) -> None:
    """Raise unless the site is in all its parent's plates, and each parent axis is a plate."""
    parent_plates = plates_of(parent)
    if not parent_plates <= plates_of(site):
        reason = f"site {site['name']!r} depends on it from outside its plates"
        raise cannot_sum_out([parent["name"]], reason)
    plate_axes = {axis for axis, _ in parent_plates}
    for axis, size in enumerate(parent_index.shape, start=-parent_index.ndim):
        if size > 1 and axis not in plate_axes:
            raise cannot_sum_out([parent["name"]], "it has a batch dimension that is in no plate")


def _are_close(first: Any, second: Any) -> bool:
    """Return whether two tensors have one shape, and equal values but for rounding."""
    if first.shape != second.shape:
        return False
    if first is second or (first.dtype == second.dtype and torch.equal(first, second)):
        return True  # as is usual, and ten times quicker to find
    atol = 0
    if first.is_floating_point():
        atol = _ABSOLUTE_OVER_RELATIVE_TOLERANCE * torch.finfo(first.dtype).eps ** 0.5
    rtol = atol / _ABSOLUTE_OVER_RELATIVE_TOLERANCE
    return torch.allclose(first, second.to(first), rtol=rtol, atol=atol, equal_nan=True)

"""Find the distribution of a model's data and discrete sites, given its other sites."""

import functools
import math
from collections.abc import Collection, Sequence
from typing import Any

import torch
from pyro.poutine.enum_messenger import EnumMessenger
from torch import Tensor

from ...compiler import without_function_modes
from ...global_state import collection_paused
from .. import enumeration, log_probs, sites
from ..density import ModelCall
from ..elimination import Elimination, Term
from ..enumeration import Enumerated
from ..handlers import values_in_support
from ..sites import Site
from .replaying import Discrete, Fix, Values

# An observation is left out by subtracting its term, which must therefore be finite. So no value
# of a discrete site may lie more than this many nats below the best. Float64 then loses 1e-10.
_DEEPEST_TERM = 1e6


class Conditionals:
    """The probabilities of a model's data and discrete sites, given its other unobserved sites.

    Each method's `values` are the values of those other sites. Call the methods under
    `Placement.user_code`.

    Args:
        call: The model with its arguments.
        names: The discrete sites.
        example: Typical values, at which the model's structure is read.
        ignored: Sites whose terms do not count.

    Attributes:
        sites: The sites of one plain execution at the example, by name.
    """

    def __init__(
        self, call: ModelCall, names: Sequence[str], example: Values, ignored: Collection[str] = ()
    ) -> None:
        self._call = call
        self.names = names
        self._example = example
        plain = self._plain_trace(indices={})
        self.sites: dict[str, Site] = {site["name"]: site for site in sites.density_sites(plain)}
        self._rank = max(call.max_plate_nesting, sites.batch_rank(plain))
        self._counted = [
            name
            for name, site in self.sites.items()
            if not (name in ignored or sites.is_derived(site))
        ]
        self._term_shapes = {
            name: log_probs.stated_log_prob(self.sites[name]).shape for name in self._counted
        }
        self._supports = {name: values_in_support(self.sites[name]["fn"]) for name in names}
        try:
            enumerated = self._enumerate(example)
        except (ValueError, RuntimeError, IndexError, TypeError, AssertionError) as error:
            raise enumeration.failed_with_all_values(list(names), error) from error
        self._influences = self._influences_in(enumerated)
        self._idle = {
            name: self._find_idle_entries(enumerated, name) for name in enumerated.variables
        }

    def check(self) -> None:
        """Raise if enumeration does not mean what running the model means."""
        trace = self._enumerate(self._example).trace
        enumeration.check_enumeration(trace, list(self.names), self._plain_trace)

    @property
    def parents(self) -> dict[str, set[str]]:
        """For each site that counts, the other discrete sites that change its term."""
        parents = {}
        for name, changes in self._influences.items():
            parents[name] = {parent for parent, is_changed in changes.items() if is_changed.any()}
        return parents

    def idle_entries(self, name: str) -> Tensor | None:
        """Return which entries of a discrete site are idle, or None if no entry is.

        An entry is idle if it is masked, and its value changes no term.
        """
        is_idle = self._idle.get(name)
        return None if is_idle is None else self._over_batch(name, is_idle)

    def marginals(self, values: Values) -> dict[str, Tensor]:
        """Return the probabilities ``[*site shape, K]`` of each discrete site's K values."""
        enumerated = self._enumerate(values)
        joint = self._joint(enumerated)
        marginals = {}
        for name in self.names:
            if name in enumerated.variables:
                probabilities = joint.log_marginal([name]).table.exp()
                by_value = [self._over_batch(name, table) for table in probabilities]
                marginals[name] = torch.stack(by_value, -1)
            else:  # the site has only one value
                marginals[name] = torch.ones(*sites.batch_shape_of(self.sites[name]), 1)
        return marginals

    def draw(self, values: Values) -> dict[str, Tensor]:
        """Return one joint draw of the discrete sites."""
        enumerated = self._enumerate(values)
        indices = self._joint(enumerated).draw()
        drawn = {}
        for name, support in self._supports.items():
            if name not in indices:  # the site has only one value
                drawn[name] = self.sites[name]["value"]
            elif name in self._counting_from_zero:
                # The index is the value. Without a look-up in a table, the draw can run in lanes.
                drawn[name] = self._over_batch(name, indices[name]).to(support.dtype)
            else:
                drawn[name] = support[self._over_batch(name, indices[name])]
        return drawn

    def log_densities(self, values: Values) -> tuple[Tensor, dict[str, Tensor]]:
        """Return the log joint density, and the log likelihood of each observation by site.

        The joint density is as Pyro defines it, with the discrete sites summed out. Where those
        join observations, each one's likelihood is given all the others.
        """
        enumerated = self._enumerate(values)
        terms = {name: self._term(enumerated, name) for name in self._counted}
        log_joint = enumerated.eliminate(terms.values()).total
        return log_joint, self._log_likelihoods(enumerated, terms)

    def site_terms(self, values: Values) -> dict[str, Tensor]:
        """Return each site's term in the log joint density, over the site's batch.

        A term that depends on discrete sites is averaged over their posterior, given `values`.
        """
        enumerated = self._enumerate(values)
        terms = {name: self._term(enumerated, name) for name in self._counted}
        joint = enumerated.eliminate(terms.values())
        averaged = {}
        for name, term in terms.items():
            table = term.table
            if term.names:
                probabilities = joint.log_marginal(term.names).table.exp()
                weighted = (probabilities * table).where(probabilities > 0, 0)
                table = weighted.flatten(0, len(term.names) - 1).sum(0)
            averaged[name] = _reshaped(table, self._term_shapes[name])
        return averaged

    def _log_likelihoods(
        self, enumerated: Enumerated, whole_terms: dict[str, Term]
    ) -> dict[str, Tensor]:
        pointwise_terms = {}
        terms = []
        for name in self._counted:
            site = enumerated.trace.nodes[name]
            if not sites.is_data(site):
                terms.append(whole_terms[name])
                continue
            split_rank = log_probs.split_rank(site)
            log_prob = log_probs.pointwise_log_prob(site).double()
            pointwise = _floored(enumerated.term(name, log_prob, split_rank))
            pointwise_terms[name] = pointwise
            table = pointwise.table
            if split_rank > 0:
                table = table.flatten(-split_rank).sum(-1)
            terms.append(Term(pointwise.names, table))
        joint = enumerated.eliminate(terms)
        log_likelihoods = {}
        for name, pointwise in pointwise_terms.items():
            table = _given_the_rest(pointwise, joint)
            log_likelihoods[name] = _reshaped(table, self.pointwise_shape(name))
        return log_likelihoods

    def pointwise_shape(self, name: str) -> torch.Size:
        """Return the shape of a site's log likelihoods."""
        return self._pointwise_shapes[name]

    @collection_paused()
    def observations(self, values: Values) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """Return each site's data, and its entries that some value of the discrete sites unmasks.

        Data that depend on a discrete site have an axis for it.
        """
        trace = self._enumerate(values).trace
        data = {}
        entries = {}
        for name, shape in self._pointwise_shapes.items():
            data[name] = trace.nodes[name]["value"].detach()
            is_observed = log_probs.observed_entries(trace.nodes[name])
            if is_observed is None:
                is_observed = torch.ones((), dtype=torch.bool)
            while is_observed.ndim > len(shape):
                is_observed = is_observed.any(0)
            entries[name] = is_observed.expand(shape)
        return data, entries

    @functools.cached_property
    def _pointwise_shapes(self) -> dict[str, torch.Size]:
        data = {name: site for name, site in self.sites.items() if sites.is_data(site)}
        return {name: log_probs.pointwise_log_prob(site).shape for name, site in data.items()}

    @functools.cached_property
    def _counting_from_zero(self) -> set[str]:
        """The discrete sites whose values are 0, 1, 2 and so on."""
        return {
            name
            for name, support in self._supports.items()
            if support.tolist() == list(range(len(support)))
        }

    def _plain_trace(self, indices: dict[str, Tensor]) -> Any:
        """Return a trace at the example with random discrete values, noted in `indices`."""
        fix = Fix(self._example, checks_shapes=False)
        return self._call.trace(fix, Discrete(self.names, indices))

    def _enumerate(self, values: Values) -> Enumerated:
        """Run the model at these values, with all the values of each discrete site at once."""
        trace = self._call.trace(
            Fix(values, checks_shapes=False),
            Discrete(self.names),
            EnumMessenger(-1 - self._rank),
        )
        return Enumerated(trace, self.names, self._rank)

    def _term(self, enumerated: Enumerated, name: str) -> Term:
        """Return the site's term in the log joint density, in float64."""
        log_prob = log_probs.stated_log_prob(enumerated.trace.nodes[name])
        return enumerated.term(name, log_prob.double())

    def _joint(self, enumerated: Enumerated) -> Elimination:
        """Return the joint distribution of the discrete sites.

        A mask would leave idle entries uniform. Here they follow their own distribution instead.
        """
        terms = [self._term(enumerated, name) for name in self._counted]
        for name, is_idle in self._idle.items():
            if is_idle is not None:
                site = enumerated.trace.nodes[name]
                unmasked = sites.core_of(site["fn"]).log_prob(site["value"]).double()
                idle_log_prob = unmasked.where(is_idle & ~unmasked.isnan(), 0)
                terms.append(enumerated.term(name, idle_log_prob))
        return enumerated.eliminate(terms)

    def _influences_in(self, enumerated: Enumerated) -> dict[str, dict[str, Tensor]]:
        """Return the rows in which a discrete site changes another site's term.

        The outer key is the site with the term, and the inner key is the discrete site.
        """
        influences: dict[str, dict[str, Tensor]] = {}
        for name in self._counted:
            term = self._term(enumerated, name)
            influences[name] = {}
            for axis, parent in enumerate(term.names):
                if parent != name:
                    differs = term.table != term.table.narrow(axis, 0, 1)
                    influences[name][parent] = differs.flatten(0, len(term.names) - 1).any(0)
        return influences

    def _find_idle_entries(self, enumerated: Enumerated, name: str) -> Tensor | None:
        """Return `idle_entries`, over the batch axes of the enumerated trace."""
        matters = log_probs.counted(enumerated.trace.nodes[name])
        if matters is None:
            return None
        while matters.ndim > self._rank:
            matters = matters.any(0)
        foreign_axes = set(range(-self._rank, 0)) - enumerated.variables[name].axes
        for changes in self._influences.values():
            if name in changes:
                is_changed = changes[name]
                for axis in foreign_axes:
                    is_changed = is_changed.any(axis, keepdim=True)
                matters = matters | is_changed
        if matters.all():
            return None
        return ~matters

    def _over_batch(self, name: str, table: Tensor) -> Tensor:
        """Return the table in the batch shape of the site `name`."""
        return _reshaped(table, sites.batch_shape_of(self.sites[name]))


@without_function_modes
def _given_the_rest(pointwise: Term, joint: Elimination) -> Tensor:
    """Return the log likelihood of each observation in `pointwise`, given all the others.

    That likelihood's inverse is the mean of the inverse likelihood under the discrete sites'
    posterior.
    """
    if not pointwise.names:
        return pointwise.table
    log_posterior = joint.log_marginal(pointwise.names).table
    split_rank = pointwise.table.ndim - log_posterior.ndim
    log_posterior = log_probs.with_trailing_axes(log_posterior, split_rank)
    weighted_inverses = Term(pointwise.names, log_posterior - pointwise.table)
    return -weighted_inverses.marginal(names=()).table


@without_function_modes
def _floored(term: Term) -> Term:
    """Return the term, with no entry more than `_DEEPEST_TERM` below the best one of its row."""
    if not term.names:
        return term
    best = term.table.flatten(0, len(term.names) - 1).amax(0)
    return Term(term.names, term.table.maximum(best - _DEEPEST_TERM))


def _reshaped(table: Tensor, shape: Sequence[int]) -> Tensor:
    """Return the table broadcast to `shape`, without the leading unit axes from enumeration."""
    num_extra_axes = max(0, table.ndim - len(shape))
    assert math.prod(table.shape[:num_extra_axes]) == 1
    return table.reshape(table.shape[num_extra_axes:]).expand(shape)

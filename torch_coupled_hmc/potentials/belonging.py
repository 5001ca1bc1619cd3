"""Decide which sites of a call belong to the run, and so keep its posterior, and which are new.

docs/analysis.md states the rule.
"""

import functools
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from . import log_probs
from . import pyro_sites as sites
from .conditionals import Conditionals
from .pyro_handlers import values_in_support
from .pyro_model import ModelCall
from .pyro_sites import Site
from .replaying import sites_at, values_of

Values = dict[str, Tensor]
Plate = tuple[int, str]


class TheRun(Protocol):
    """What is known of the run that made the draws. Asking may be slow."""

    @property
    def discrete_names(self) -> Collection[str]:
        """The sites that it summed out."""

    @property
    def has_these_arguments(self) -> bool:
        """Whether the call in hand is the run's own."""

    @property
    def call(self) -> ModelCall | None:
        """The model with the run's arguments, if those can be recovered."""


class Roles(NamedTuple):
    """The unobserved sites of a call, in the order in which they get their values.

    Any that is in none of the lists is drawn from its own distribution as the model runs.

    Attributes:
        latent: Continuous sites that take the run's draws.
        kept: Discrete sites that are drawn given the run's data.
        early: New sites that are drawn from their prior first, as an observation depends on them.
        conditioned: New discrete sites that are drawn given what this call observes.
        doubts: Warnings for the user.
    """

    latent: list[str]
    kept: list[str]
    early: list[str]
    conditioned: list[str]
    doubts: list[str]


def roles_in(
    call: ModelCall, example: Mapping[str, Site], draws: tuple[Values, Values], run: TheRun
) -> Roles:
    """`example` is an execution at the first of two different `draws` of the run's latents."""
    return _Casting(call, example, draws, run).roles()


class _Casting:
    def __init__(
        self,
        call: ModelCall,
        example: Mapping[str, Site],
        draws: tuple[Values, Values],
        run: TheRun,
    ) -> None:
        self._call, self._sites, self._run = call, example, run
        self._draw, self._other_draw = draws
        self._values = values_of(example)
        self._doubts: list[str] = []

    def roles(self) -> Roles:
        latent = [name for name in self._values if name in self._draw]
        summed_out = [name for name in self._values if name in self._run.discrete_names]
        imputed = [x for x in (*latent, *summed_out) if sites.holds_missing_values(self._sites[x])]
        if (summed_out or imputed) and self._run.has_these_arguments:
            return Roles(latent, summed_out, [], [], [])

        new = {name for name in imputed if not self._has_the_runs_gaps(name)}
        latent = [name for name in latent if name not in new]
        self._values |= {name: self._draw[name] for name in latent}
        anchors = {*latent, *imputed} - new
        candidates = [
            x for x in summed_out if x not in new and self._is_in_fitted_plates(x, anchors)
        ]
        steps = self._new_steps(candidates, summed_out)
        kept = self._recoverable([name for name in candidates if name not in steps])

        evidence = {*latent, *kept, *self._observations}
        fresh = [name for name in self._values if name not in evidence]
        early, conditioned = self._informed(fresh, summed_out, evidence)
        self._warn_of_priors([x for x in summed_out if x in fresh and x not in conditioned], fresh)
        return Roles(latent, kept, early, conditioned, self._doubts)

    @functools.cached_property
    def _observations(self) -> set[str]:
        """Sites with data, and factors."""
        observed = (site for site in self._sites.values() if site["is_observed"])
        return {site["name"] for site in observed if not sites.is_derived(site)}

    @functools.cached_property
    def _run_sites(self) -> dict[str, Site] | None:
        return None if self._run.call is None else sites_at(self._run.call, self._draw)

    def _has_the_runs_gaps(self, name: str) -> bool:
        """Whether a site of missing values has the run's mask, observed values and distribution."""
        if self._run.call is None or self._run_sites is None:
            if name in self._draw and self._draw[name].shape == self._values[name].shape:
                self._doubt_for_want_of_the_run(name)
            return False
        sibling = name.removesuffix("_unobserved") + "_observed"
        for values in _assignments(self._run_sites):
            theirs, ours = sites_at(self._run.call, values), sites_at(self._call, values)
            if not all(_is_alike(theirs.get(x), ours.get(x)) for x in (name, sibling)):
                return False
        return True

    def _is_in_fitted_plates(self, name: str, anchors: Collection[str]) -> bool:
        """`anchors` are the sites that are already known to be the run's."""
        fitted = {plate for each in anchors for plate in sites.plates_of(self._sites[each])}
        others = sites.plates_of(self._sites[name]) - fitted
        return all(self._has_a_latent_in_each_row(plate, name) for plate in others)

    def _has_a_latent_in_each_row(self, plate: Plate, name: str) -> bool:
        """Whether a latent outside the plate, such as a vector with `to_event`, is used by row."""
        size = sites.batch_shape_of(self._sites[name])[plate[0]]
        for latent, value in self._draw.items():
            for axis in (axis for axis, length in enumerate(value.shape) if length == size > 1):
                moved = value.clone()
                moved.select(axis, -1).copy_(self._other_draw[latent].select(axis, -1))
                if not _moves_only_the_last_row(self._call, self._sites, {latent: moved}, plate):
                    continue
                if self._run.call is None or self._run_sites is None:
                    return True
                if _moves_only_the_last_row(
                    self._run.call, self._run_sites, {latent: moved}, plate
                ):
                    return True
        return False

    def _new_steps(self, candidates: list[str], summed_out: list[str]) -> set[str]:
        """Those that are steps of a sequence, which is not the run's."""
        steps = {name for name in candidates if sites.is_step(self._sites[name])}
        if len(summed_out) < len(self._run.discrete_names):  # the sequence is shorter
            return steps
        enumerable = [x for x in self._values if x in summed_out or self._is_new_step(x)]
        names = self._preceding(enumerable, self._observations)
        if not (steps & {*names} or len({*candidates} & {*names}) > 1):
            return set()
        parents = self._conditionals(names).parents
        steps |= self._with_own_observations(candidates, parents)
        groups = [
            (parents[x] | {x}) & steps.union(enumerable) - ({*candidates} - steps) for x in names
        ]
        observed = {parent for name in self._observations for parent in parents[name]}
        return steps & _connected(observed - ({*candidates} - steps), groups)

    def _is_new_step(self, name: str) -> bool:
        site = self._sites[name]
        return sites.is_step(site) and sites.is_enumerable(site)

    def _with_own_observations(self, names: list[str], parents: dict[str, set[str]]) -> set[str]:
        """Steps of a plain Python loop: several sites, each with one observed number of its own."""
        children: dict[str, list[str]] = {name: [] for name in names}
        for observation in self._observations:
            for parent in parents[observation] & children.keys():
                children[parent].append(observation)
        own = {
            name: found[0]
            for name, found in children.items()
            if len(found) == 1 and not sites.plates_of(self._sites[found[0]])
        }
        return {*own} if len({*own.values()}) > 1 else set()

    def _recoverable(self, names: list[str]) -> list[str]:
        """Those of these discrete sites that the run's own model can draw."""
        if not names:
            return []
        if self._run_sites is None:
            self._doubt_for_want_of_the_run(names[0])
            return []
        return [x for x in names if self._run_sites[x]["value"].shape == self._values[x].shape]

    def _doubt_for_want_of_the_run(self, name: str) -> None:
        self._doubts.append(
            f"Site {name!r} should keep the run's posterior, but is drawn afresh, as the run's "
            "data cannot be recovered. Fit again with the data as tensors or arrays among the "
            "model's arguments, or let the model observe the run's data in this call too."
        )

    def _informed(
        self, fresh: list[str], summed_out: list[str], evidence: set[str]
    ) -> tuple[list[str], list[str]]:
        """The fresh sites on which the evidence depends: those that are not discrete, and those."""
        fresh = self._preceding(fresh, evidence)
        discrete = [name for name in fresh if name in summed_out]
        unknown = [name for name in fresh if name not in summed_out]
        if not self._bears_on(unknown, {*evidence, *discrete}):
            unknown = []
        discrete += [name for name in unknown if sites.is_enumerable(self._sites[name])]
        conditioned = []
        if discrete:
            parents = self._conditionals([x for x in fresh if x in discrete]).parents
            ancestors = _ancestors(evidence, parents)
            conditioned = [name for name in fresh if name in discrete and name in ancestors]
        others = [name for name in unknown if name not in discrete]
        if not self._bears_on(others, {*evidence, *conditioned}):
            return [], conditioned
        # Later ones first: the evidence depends on an earlier one only through them.
        culprits = (x for x in reversed(others) if self._bears_on([x], {*evidence, *conditioned}))
        self._doubts.append(
            f"New site {next(culprits, others[0])!r} is drawn from its prior, although this call "
            "observes something that depends on it. To learn from those observations, fit the "
            "model again with them."
        )
        return others, conditioned

    def _preceding(self, names: Collection[str], later: Collection[str]) -> list[str]:
        """Those of `names` that the model samples before some site of `later`."""
        order = [*self._sites]
        end = max((place for place, name in enumerate(order) if name in later), default=0)
        return [name for name in order[:end] if name in names]

    def _conditionals(self, names: list[str]) -> Conditionals:
        values = {name: value for name, value in self._values.items() if name not in names}
        return Conditionals(self._call, names, values)

    def _bears_on(self, names: list[str], targets: set[str]) -> bool:
        """Whether other values of these sites change the term of any of the `targets`."""
        if not names:
            return False
        for values in _assignments(self._sites):
            values |= {x: value for x, value in self._values.items() if x in self._draw}
            before = sites_at(self._call, values)
            others = {x: _another_value(before[x]) for x in names if x in before}
            after = sites_at(self._call, values | others)
            for name in targets & before.keys() & after.keys():
                terms = (log_probs.stated_log_prob(each[name]) for each in (before, after))
                if _differs(*terms).any():
                    return True
        return False

    def _warn_of_priors(self, uninformed: list[str], fresh: list[str]) -> None:
        """A label for each predicted row is plainly new. That of a group or a step may not be."""
        predicted = [x for x in fresh if x not in self._run.discrete_names]
        rows = {sites.plates_of(self._sites[name]) for name in predicted} - {frozenset()}
        for name in uninformed:
            site = self._sites[name]
            if self._doubts or sites.plates_of(site) in rows or sites.holds_missing_values(site):
                continue
            if (
                self._run_sites is None
                or self._run_sites[name]["value"].shape == site["value"].shape
            ):
                self._doubts.append(
                    f"Discrete site {name!r} is drawn from its prior, as for a new group or "
                    "sequence. If the run's data bear on it, let the model observe them in this "
                    "call too."
                )


def _assignments(found: Mapping[str, Site]) -> Iterator[Values]:
    """The sites' values; then with each discrete site at its first value, and at its last.

    One assignment could hide a dependence, as an indicator that is off does.
    """
    values = values_of(found)
    yield dict(values)
    discrete = [name for name in values if sites.is_enumerable(found[name])]
    for end in (0, -1) if discrete else ():
        ends = {x: values_in_support(found[x]["fn"])[end].expand_as(values[x]) for x in discrete}
        yield values | ends


def _another_value(site: Site) -> Tensor:
    """For a discrete site, the next in its support. For any other, a new draw."""
    if not sites.is_enumerable(site):
        return site["fn"](*site["args"], **site["kwargs"])
    support, value = values_in_support(site["fn"]), site["value"]
    is_first = (value == support[0]).reshape(*sites.batch_shape_of(site), -1).all(-1)
    return support[is_first.long().clamp(max=len(support) - 1)]


def _differs(first: Tensor, second: Tensor) -> Tensor:
    return (first != second) & ~(first.isnan() & second.isnan())


def _is_alike(first: Site | None, second: Site | None) -> bool:
    """Whether two sites have the same mask, and the same values and terms where it is open."""
    if first is None or second is None or first["is_observed"] != second["is_observed"]:
        return False
    terms = [log_probs.pointwise_log_prob(site) for site in (first, second)]
    masks = [log_probs.counted(site) for site in (first, second)]
    if terms[0].shape != terms[1].shape or masks[0] is None or masks[1] is None:
        return False
    return bool((masks[0] == masks[1]).all()) and torch.allclose(terms[0], terms[1].to(terms[0]))


def _moves_only_the_last_row(
    call: ModelCall, example: Mapping[str, Site], change: Values, plate: Plate
) -> bool:
    """Whether the `change` moves terms in the plate's last row, and in none of its others."""
    moves_last = False
    for values in _assignments(example):
        before, after = sites_at(call, values), sites_at(call, values | change)
        for name in before.keys() & after.keys():
            if plate not in sites.plates_of(before[name]) or sites.is_derived(before[name]):
                continue
            terms = (log_probs.unmasked_log_prob(each[name]) for each in (before, after))
            is_moved = _differs(*terms).movedim(plate[0] - log_probs.split_rank(before[name]), 0)
            if is_moved[:-1].any():
                return False
            moves_last |= bool(is_moved.any())
    return moves_last


def _ancestors(names: Collection[str], parents: Mapping[str, set[str]]) -> set[str]:
    found, waiting = set[str](), [*names]
    while waiting:
        new = parents.get(waiting.pop(), set()) - found
        found |= new
        waiting += new
    return found


def _connected(names: set[str], groups: list[set[str]]) -> set[str]:
    """The names, and all that a chain of overlapping groups joins to them."""
    neighbours: dict[str, set[str]] = {}
    for group in groups:
        for name in group:
            neighbours.setdefault(name, set()).update(group)
    return names | _ancestors(names, neighbours)

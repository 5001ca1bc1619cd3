"""Sum discrete variables out of a sum of log terms, by variable elimination within plates.

The order is that of Obermeyer et al. (2019), "Tensor variable elimination for plated factor
graphs": the deepest plates first. Everything stays on the log scale. Pyro's own contraction
exponentiates each term, which underflows where terms disagree, and then clamps the gradient.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..compiler import without_function_modes

# How many structures of a model keep their order of elimination. The number is arbitrary.
_NUM_CACHED_ORDERS = 16


class Variable(NamedTuple):
    """A discrete variable, of which each row of its plates has its own copy.

    Attributes:
        size: The number of its values.
        plates: The batch axis and the name of each plate that it is in.
    """

    size: int
    plates: frozenset[tuple[int, str]]

    @property
    def axes(self) -> set[int]:
        """The batch axes of the variable's plates."""
        return {axis for axis, _ in self.plates}


class Term(NamedTuple):
    """A log table with an axis for each of `names`, and then the batch axes that all terms have."""

    names: tuple[str, ...]
    table: Tensor

    def over(self, names: Sequence[str]) -> Tensor:
        """Return the table with an axis for each of `names`, which must include the term's own."""
        num_variables = len(self.names)
        variable_axes = [self.names.index(name) for name in names if name in self.names]
        shape = self.table.shape
        sizes = dict(zip(self.names, shape))
        variable_shape = [sizes.get(name, 1) for name in names]
        permuted = self.table.permute([*variable_axes, *range(num_variables, len(shape))])
        if len(names) == num_variables:
            return permuted
        return permuted.reshape([*variable_shape, *shape[num_variables:]])

    def marginal(self, names: Sequence[str]) -> "Term":
        """Return the term with all variables but `names` summed out."""
        summed_out = [name for name in self.names if name not in names]
        table = self.over([*summed_out, *names])
        for _ in range(len(self.names) - len(names)):
            table = log_sum(table)
        return Term(tuple(names), table)


class CrossedPlates(Exception):
    """Two variables meet in a term, but their plates are not nested. The arguments name both."""


class _Step(NamedTuple):
    """The elimination of one variable.

    Attributes:
        joint: The sum of the terms that hold the variable. The variable has the first axis.
        message: That sum with the variable summed out.
    """

    joint: Term
    message: Term


class Elimination:
    """The joint distribution that some terms define. Each row of a plate has its own variables."""

    @without_function_modes
    def __init__(self, variables: Mapping[str, Variable], terms: Sequence[Term]) -> None:
        self._variables = variables
        scopes = tuple(term.names for term in terms)
        order = _elimination_order(tuple(variables.items()), scopes)
        self._place_in_order = {name: place for place, name in enumerate(order)}
        self._steps: dict[str, _Step] = {}
        # Each term waits for the first of its variables to go. None holds the terms with none.
        waiting: dict[str | None, list[Term]] = {name: [] for name in order}
        waiting[None] = []
        for term in terms:
            waiting[self._first_eliminated(term.names)].append(term)
        for name in order:
            joint = self._joint_term(name, waiting[name])
            message = Term(joint.names[1:], log_sum(joint.table))
            self._steps[name] = _Step(joint, message)
            waiting[self._first_eliminated(message.names)].append(message)
        self._constants = waiting[None]

    @property
    def total(self) -> Tensor:
        """The sum of the terms, with all variables summed out on the scale of densities."""
        first, *rest = [term.table.sum() for term in self._constants]
        return sum(rest, start=first)

    @without_function_modes
    def log_marginal(self, names: Sequence[str]) -> Term:
        """Return the log probabilities of one variable, or of variables that meet in one term."""
        first = self._first_eliminated(names)
        assert first is not None
        return self._beliefs[first].marginal(names)

    def draw(self) -> dict[str, Tensor]:
        """Return one joint draw, as an index for each variable over the batch axes."""
        indices: dict[str, Tensor] = {}
        for name, step in reversed(self._steps.items()):
            already_drawn = step.message.names
            probabilities = _log_conditional(step).exp().movedim(0, len(already_drawn))
            for other in already_drawn:
                probabilities = _select_along_first_axis(probabilities, indices[other])
            indices[name] = _draw_along_first_axis(probabilities)
        return indices

    @functools.cached_property
    def _beliefs(self) -> dict[str, Term]:
        """The log probabilities of the variables in each step's joint term."""
        beliefs: dict[str, Term] = {}
        for name, step in reversed(self._steps.items()):
            table = _log_conditional(step)
            others = step.message.names
            parent = self._first_eliminated(others)
            if parent is not None:
                table = table + beliefs[parent].marginal(others).table
            beliefs[name] = Term(step.joint.names, table)
        return beliefs

    def _first_eliminated(self, names: Sequence[str]) -> str | None:
        """Return the variable among `names` that is summed out first, or None if there is none."""
        return min(names, key=self._place_in_order.__getitem__, default=None)

    def _joint_term(self, name: str, terms: Sequence[Term]) -> Term:
        """Return the sum of the terms, and of their rows in any plate that `name` is not in."""
        mentioned = [name]
        for term in terms:
            mentioned += term.names
        names = tuple(dict.fromkeys(mentioned))
        tables = []
        for term in terms:
            batch_rank = term.table.ndim - len(term.names)
            table = term.over(names)
            foreign_axes = set(range(-batch_rank, 0)) - self._variables[name].axes
            summed_axes = sorted(axis for axis in foreign_axes if table.shape[axis] > 1)
            if summed_axes:
                table = table.sum(summed_axes, keepdim=True)
            tables.append(table)
        # Small tables come first, so that few sums have the full size.
        smallest, *rest = sorted(tables, key=Tensor.numel)
        return Term(names, sum(rest, start=smallest))


def log_sum(table: Tensor) -> Tensor:
    """Return `logsumexp` over the first axis, with a gradient of 0, not NaN, where all are -inf."""
    largest = table.detach().amax(0)
    is_empty = largest == -math.inf
    shift = largest.masked_fill(is_empty, 0)
    total = (table - shift).exp().sum(0)
    return (total + is_empty).log() + largest


def _log_conditional(step: _Step) -> Tensor:
    """Return the log probabilities of the step's variable, given the step's other variables."""
    normaliser = step.message.table
    return step.joint.table - normaliser.masked_fill(normaliser == -math.inf, 0)


def _select_along_first_axis(table: Tensor, index: Tensor) -> Tensor:
    """Return the entry of the first axis that `index` gives for each row of the batch."""
    places = torch.arange(len(table), device=table.device)
    unit_axes = [1] * (table.ndim - 1)
    is_selected = places.view(-1, *unit_axes) == index
    return (table * is_selected).sum(0)


def _draw_along_first_axis(probabilities: Tensor) -> Tensor:
    """Return a random index into the first axis, by inverting the cumulative probabilities."""
    cumulative = probabilities.cumsum(0)
    boundaries = cumulative[:-1]
    threshold = torch.rand_like(cumulative[-1]) * cumulative[-1]
    return (boundaries <= threshold).sum(0)


@functools.lru_cache(maxsize=_NUM_CACHED_ORDERS)
def _elimination_order(
    named_variables: tuple[tuple[str, Variable], ...], scopes: tuple[tuple[str, ...], ...]
) -> list[str]:
    """Return the names of the variables in the order in which to sum them out.

    The deepest plates come first, and within them the variable that makes the smallest table.
    `scopes` holds the names of each term's variables.
    """
    variables = dict(named_variables)
    neighbours = {name: {name} for name in variables}
    for scope in scopes:
        for name in scope:
            neighbours[name].update(scope)

    def priority(name: str) -> tuple[int, int]:
        depth = len(variables[name].plates)
        table_size = math.prod(variables[neighbour].size for neighbour in neighbours[name])
        return -depth, table_size

    priorities = {name: priority(name) for name in variables}
    order = []
    while priorities:
        name = min(priorities, key=priorities.__getitem__)
        order.append(name)
        del priorities[name]
        others = neighbours[name] - {name}
        for other in sorted(others):
            if not variables[other].plates <= variables[name].plates:
                raise CrossedPlates(name, other)
            neighbours[other] = (neighbours[other] | others) - {name}
            priorities[other] = priority(other)
    return order
